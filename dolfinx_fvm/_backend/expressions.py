"""Rewriting of UFL expressions, so that C computes what they say."""

import sys
from collections.abc import Mapping

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.classes import Condition, Expr
from ufl.corealg.map_dag import map_expr_dag


def replace(expression: Expr, mapping: Mapping[Expr, Expr]) -> Expr:
    """Like `ufl.replace`, which leaves a large reference cycle behind at every call."""

    def rebuild(node: Expr, *operands: Expr) -> Expr:
        return mapping[node] if node in mapping else rebuilt(node, *operands)

    return map_expr_dag(rebuild, expression)


def as_expression(value: object) -> Expr:
    """Turn a scalar, or an array or nested list of them, into UFL."""
    is_tensor = isinstance(value, list | tuple | np.ndarray)
    return ufl.as_tensor(value) if is_tensor else ufl.as_ufl(value)


def computable(name: str, f: Expr) -> Expr:
    """Return f with its masks as numbers, and refuse what FFCx would turn into something else.

    A mask is a condition that is used as a number, as in `2 * (x[0] > 0)`.
    """
    for bessel in extract_type(f, ufl.classes.BesselFunction):
        order = float(bessel.ufl_operands[0])
        if not order.is_integer():
            raise ValueError(
                f"{name} holds a Bessel function of order {order:g}, but C has integer orders "
                "only. Interpolate SciPy's function into a Function instead."
            )
    if any(abs(n.value()) > sys.float_info.max for n in extract_type(f, ufl.classes.IntValue)):
        raise ValueError(f"{name} must be finite, but holds an integer beyond double precision.")
    return _as_number(map_expr_dag(_with_numeric_operands, f))


def _with_numeric_operands(node: Expr, *operands: Expr) -> Expr:
    if isinstance(node, ufl.classes.Conditional):
        return rebuilt(node, operands[0], *map(_as_number, operands[1:]))
    if isinstance(
        node, ufl.classes.AndCondition | ufl.classes.OrCondition | ufl.classes.NotCondition
    ):
        return rebuilt(node, *operands)
    return rebuilt(node, *map(_as_number, operands))


def _as_number(f: Expr) -> Expr:
    return ufl.conditional(f, 1.0, 0.0) if isinstance(f, Condition) else f


def without_integers(f: Expr) -> Expr:
    """Return f with floats for its integers, which DOLFINx would divide and wrap as C does."""

    def with_floats(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, ufl.classes.IntValue):
            return ufl.as_ufl(float(node))
        if isinstance(node, ufl.Identity):
            return ufl.as_tensor(np.eye(node.ufl_shape[0]))
        return rebuilt(node, *operands)

    # UFL itself computes with integers unless a conditional chooses among them.
    if extract_type(f, (ufl.classes.Conditional, ufl.classes.MinValue, ufl.classes.MaxValue)):
        f = ufl.algorithms.expand_derivatives(f)
    return map_expr_dag(with_floats, f)


def rebuilt(node: Expr, *operands: Expr) -> Expr:
    """Return a node with these operands."""
    is_same = all(a is b for a, b in zip(node.ufl_operands, operands, strict=True))
    return node if is_same else node._ufl_expr_reconstruct_(*operands)
