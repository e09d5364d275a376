"""Questions about UFL expressions, and operations that UFL lacks."""

import numbers
from collections.abc import Mapping

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_fvm._backend.expressions import rebuilt, replace


def is_continuous(expression: Expr) -> bool:
    """Tell whether an expression is made of x and constants, without conditions."""
    kinds = (ufl.Coefficient, ufl.classes.Conditional, ufl.classes.GeometricQuantity)
    found = extract_type(expression, kinds)
    return all(isinstance(node, ufl.SpatialCoordinate) for node in found)


def is_cellwise_constant(*expressions: Expr | None) -> bool:
    """Tell whether each expression, unless it is None, is constant on each cell."""
    terminals = terminals_of(*expressions)
    return all(isinstance(t, ufl.classes.MultiIndex) or t.is_cellwise_constant() for t in terminals)


def is_finite_everywhere(expression: Expr) -> bool:
    """Tell whether a formula in x has no jump and no pole that a vertex could lie on."""
    singular = (ufl.classes.Ln, ufl.classes.Tan, ufl.classes.Atan2, ufl.classes.BesselFunction)
    kinds = (*singular, ufl.classes.Inverse, ufl.classes.Derivative)
    suspects = list(extract_type(expression, kinds))
    suspects += [each.ufl_operands[1] for each in extract_type(expression, ufl.classes.Division)]
    for power in extract_type(expression, ufl.classes.Power):
        base, exponent = power.ufl_operands
        if not (isinstance(exponent, ufl.classes.RealValue) and float(exponent) >= 0):
            suspects.append(base)
    has_pole = any(isinstance(each, ufl.SpatialCoordinate) for each in terminals_of(*suspects))
    conditions = extract_type(expression, ufl.classes.Condition)
    has_jump = any(isinstance(each, ufl.SpatialCoordinate) for each in terminals_of(*conditions))
    fields = extract_type(expression, (ufl.Coefficient, ufl.classes.GeometricQuantity))
    is_formula = all(isinstance(each, ufl.SpatialCoordinate) for each in fields)
    return is_formula and not has_jump and not has_pole


def is_numeric(value: object) -> bool:
    """Tell whether a value is a real number, or an array or nested list of them."""
    if isinstance(value, list | tuple):
        return all(map(is_numeric, value))
    if isinstance(value, Expr):
        return False
    array = np.asarray(value)
    if array.dtype == object:  # NumPy keeps long integers as objects.
        return all(isinstance(entry, numbers.Real) for entry in array.flat)
    return array.dtype.kind in "fiu"


def divergence(F: Expr) -> Expr:
    """Return div(F), also for an expression that knows no mesh."""
    return ufl.div(F) if ufl.domain.extract_domains(F) else ufl.zero()


def terminals_of(*expressions: Expr | None) -> set[Expr]:
    """Return the placeholders, numbers and geometric quantities in some expressions."""
    return {t for e in expressions if e is not None for t in traverse_unique_terminals(e)}


def partial(expression: Expr, placeholder: Expr) -> Expr:
    """Return the derivative by a scalar placeholder. Its gradient counts as another variable."""
    variable = ufl.variable(placeholder)
    derivative = ufl.diff(with_values(expression, {placeholder: variable}), variable)
    return replace(ufl.algorithms.expand_derivatives(derivative), {variable: placeholder})


def with_values(expression: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """Replace the values of some terminals, and leave their gradients as they are."""
    if extract_type(expression, ufl.classes.Derivative):
        expression = ufl.algorithms.expand_derivatives(expression)
    gradients = {each: each for each in extract_type(expression, ufl.classes.Grad)}
    return replace(expression, {**values, **gradients})


def with_safe_roots(expression: Expr, unknowns: set[Expr]) -> Expr:
    """Let roots and fractional powers be 0 where the unknowns make their base negative.

    An iterate may fall a little below 0 where the solution vanishes, as ahead of a front.
    """

    def guarded(node: Expr, *operands: Expr) -> Expr:
        if not (_is_root(node) and unknowns & terminals_of(operands[0])):
            return rebuilt(node, *operands)
        base, *exponent = operands
        # Both branches are evaluated, and so the derivative of the root must be finite too.
        root = rebuilt(node, ufl.max_value(base, 1e-100), *exponent)
        return ufl.conditional(base > 0, root, 0.0)

    return map_expr_dag(guarded, expression)


def roots_in(*expressions: Expr) -> list[Expr]:
    """Return the roots and fractional powers in some expressions."""
    kinds = (ufl.classes.Power, ufl.classes.Sqrt)
    return [node for each in expressions for node in extract_type(each, kinds) if _is_root(node)]


def _is_root(node: Expr) -> bool:
    if not isinstance(node, ufl.classes.Power):
        return isinstance(node, ufl.classes.Sqrt)
    exponent = node.ufl_operands[1]
    if not isinstance(exponent, ufl.classes.RealValue):
        return False
    return float(exponent) > 0 and not float(exponent).is_integer()
