"""Bounds of a UFL expression on boxes, by interval arithmetic in NumPy."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from dolfinx_fvm._backend.arrays import Array


class Interval(NamedTuple):
    """Lower and upper bounds. A condition is 1 where it holds, and 0 where it does not."""

    lower: Array
    upper: Array


#: Gives the bounds of one component of a terminal, such as x or a constant.
Leaves = Callable[[Expr, tuple[int, ...]], Interval]

ANYTHING = Interval(np.array(-np.inf), np.array(np.inf))


@functools.lru_cache(maxsize=16)  # UFL's algorithms leave reference cycles behind at every call.
def in_scalars(expression: Expr) -> Expr:
    """Rewrite a scalar expression without tensors and derivatives, as `enclose` needs it."""
    return expand_indices(expand_derivatives(expression))


def enclose(expression: Expr, leaves: Leaves) -> Interval:
    """Return bounds of an expression from `in_scalars`. They are infinite where none are known."""

    def bounds(node: Expr, *operands: Interval) -> Interval:
        if isinstance(node, classes.RealValue | classes.Zero):
            return exactly(np.array(float(node)))
        if isinstance(node, classes.Indexed) and isinstance(node.ufl_operands[0], classes.Terminal):
            terminal, component = node.ufl_operands
            return leaves(terminal, tuple(map(int, component)))
        if isinstance(node, ufl.Constant | ufl.Coefficient) and not node.ufl_shape:
            return leaves(node, ())
        if type(node) not in _RULES:
            return ANYTHING
        lower, upper = _RULES[type(node)](*operands)
        # A NaN, as from ∞ - ∞, says nothing.
        return Interval(np.fmax(lower, -np.inf), np.fmin(upper, np.inf))

    with np.errstate(all="ignore"):
        return map_expr_dag(bounds, expression, compress=False)


def exactly(values: Array) -> Interval:
    """Return intervals without width."""
    return Interval(values, values)


def magnitude(a: Interval) -> Interval:
    """Return the bounds of |a|."""
    least = np.maximum(np.maximum(a.lower, -a.upper), 0)
    return Interval(least, np.maximum(-a.lower, a.upper))


def _rising(function: Callable[..., Array]) -> Callable[..., Interval]:
    """Return the rule for a function that grows with each of its arguments."""

    def rule(*operands: Interval) -> Interval:
        lower = function(*(operand.lower for operand in operands))
        upper = function(*(operand.upper for operand in operands))
        return Interval(lower, upper)

    return rule


def _hull(*values: Array) -> Interval:
    return Interval(functools.reduce(np.fmin, values), functools.reduce(np.fmax, values))


def _product(a: Interval, b: Interval) -> Interval:
    if a is b:
        return _rising(np.square)(magnitude(a))
    return _hull(a.lower * b.lower, a.lower * b.upper, a.upper * b.lower, a.upper * b.upper)


def _inverse(a: Interval) -> Interval:
    crosses_zero = (a.lower < 0) & (a.upper >= 0)
    lower = np.where(crosses_zero, -np.inf, 1 / a.upper)
    upper = np.where(crosses_zero, np.inf, 1 / np.where(a.lower == 0, 0.0, a.lower))
    return Interval(lower, upper)


def _power(base: Interval, exponent: Interval) -> Interval:
    is_fixed = exponent.lower.ndim == 0 and exponent.lower == exponent.upper
    if not is_fixed or not float(exponent.lower).is_integer():
        ends = _not_negative(base)
        return _hull(*(np.power(end, power) for end in ends for power in exponent))
    n = int(exponent.lower)
    power = _rising(lambda x: x ** abs(n))(base if n % 2 else magnitude(base))
    return power if n >= 0 else _inverse(power)


def _not_negative(a: Interval) -> Interval:
    return Interval(np.maximum(a.lower, 0), np.maximum(a.upper, 0))


def _wave(function: Callable[[Array], Array]) -> Callable[[Interval], Interval]:
    """Return the rule for a function whose values and slopes are at most 1 in size."""

    def rule(a: Interval) -> Interval:
        centre = function((a.lower + a.upper) / 2)
        radius = (a.upper - a.lower) / 2
        return Interval(np.fmax(centre - radius, -1), np.fmin(centre + radius, 1))

    return rule


def _less(a: Interval, b: Interval) -> Interval:
    return Interval(1.0 * (a.upper < b.lower), 1.0 * (a.lower < b.upper))


def _not(a: Interval) -> Interval:
    return Interval(1 - a.upper, 1 - a.lower)


def _equal(a: Interval, b: Interval) -> Interval:
    return _rising(np.minimum)(_not(_less(a, b)), _not(_less(b, a)))


def _conditional(test: Interval, if_true: Interval, if_false: Interval) -> Interval:
    first = [np.where(test.upper > 0, end, np.nan) for end in if_true]
    second = [np.where(test.lower < 1, end, np.nan) for end in if_false]
    return _hull(*first, *second)


_RULES: dict[type, Callable[..., Interval]] = {
    classes.Sum: _rising(np.add),
    classes.Product: _product,
    classes.Division: lambda a, b: _product(a, _inverse(b)),
    classes.Power: _power,
    classes.Abs: magnitude,
    classes.Conj: lambda a: a,
    classes.Real: lambda a: a,
    classes.Sqrt: lambda a: _rising(np.sqrt)(_not_negative(a)),
    classes.Ln: lambda a: _rising(np.log)(_not_negative(a)),
    classes.Exp: _rising(np.exp),
    classes.Sin: _wave(np.sin),
    classes.Cos: _wave(np.cos),
    classes.Sinh: _rising(np.sinh),
    classes.Cosh: lambda a: _rising(np.cosh)(magnitude(a)),
    classes.Tanh: _rising(np.tanh),
    classes.Atan: _rising(np.arctan),
    classes.Erf: _rising(np.vectorize(math.erf, otypes=[float])),
    classes.MinValue: _rising(np.minimum),
    classes.MaxValue: _rising(np.maximum),
    classes.LT: _less,
    classes.GT: lambda a, b: _less(b, a),
    classes.LE: lambda a, b: _not(_less(b, a)),
    classes.GE: lambda a, b: _not(_less(a, b)),
    classes.EQ: _equal,
    classes.NE: lambda a, b: _not(_equal(a, b)),
    classes.AndCondition: _rising(np.minimum),
    classes.OrCondition: _rising(np.maximum),
    classes.NotCondition: _not,
    classes.Conditional: _conditional,
}
