"""Questions about UFL expressions, and operations that UFL lacks."""

import numbers

import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals


def is_continuous(expression: Expr) -> bool:
    """Tell whether an expression is made of x and constants, without conditions."""
    kinds = (ufl.Coefficient, ufl.classes.Conditional, ufl.classes.GeometricQuantity)
    found = ufl.algorithms.analysis.extract_type(expression, kinds)
    return all(isinstance(node, ufl.SpatialCoordinate) for node in found)


def is_cellwise_constant(*expressions: Expr | None) -> bool:
    """Tell whether each expression, unless it is None, is constant on each cell."""
    terminals = (t for e in expressions if e is not None for t in traverse_unique_terminals(e))
    return all(isinstance(t, ufl.classes.MultiIndex) or t.is_cellwise_constant() for t in terminals)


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
