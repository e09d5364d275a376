"""The parts of a density that may be so narrow that they lie between the quadrature points."""

import ufl
from ufl import classes
from ufl.core.expr import Expr

from dolfinx_fvm._backend.expressions import replace

_SHARP = (
    *(classes.Conditional, classes.MaxValue, classes.MinValue, classes.Abs),
    *(classes.Exp, classes.Tanh, classes.Cosh, classes.Erf),
)


def can_hide(density: Expr) -> bool:
    """Tell whether a density can have a feature that lies between the quadrature points."""
    is_narrow = _is_sharp(density) and _holds(density, ufl.SpatialCoordinate)
    return is_narrow and not _holds(density, ufl.FacetNormal)


def features_of(density: Expr) -> list[Expr]:
    """Take the sums in a density apart, and return the parts that can hide.

    So a feature counts however large the background is on which it stands.
    """
    if not can_hide(density):
        return []
    operands = density.ufl_operands
    if isinstance(density, classes.Sum):
        return [feature for each in operands for feature in features_of(each)]
    if isinstance(density, classes.Product | classes.Division):
        varying = [each for each in operands if _holds(each, ufl.SpatialCoordinate)]
        is_denominator = isinstance(density, classes.Division) and varying[0] is not operands[0]
        if len(varying) == 1 and not is_denominator:
            return [replace(density, {varying[0]: each}) for each in features_of(varying[0])]
    if isinstance(density, classes.MaxValue | classes.MinValue):
        gap = operands[0] - operands[1]
        return [ufl.max_value(gap, 0), ufl.max_value(-gap, 0)]
    if isinstance(density, classes.Conditional):
        test, first, second = operands
        features = [ufl.conditional(test, each, 0) for each in features_of(first)]
        features += [ufl.conditional(test, 0, each) for each in features_of(second)]
        if _holds(test, ufl.SpatialCoordinate):
            gap = first - second
            features += [ufl.conditional(test, gap, 0), ufl.conditional(test, 0, gap)]
        return features
    return [density]


def _is_sharp(density: Expr) -> bool:
    """Tell whether a density can have a peak so narrow that its flanks are not seen."""
    powers = ufl.algorithms.analysis.extract_type(density, classes.Power)
    exponents = [power.ufl_operands[1] for power in powers]
    is_mild = all(isinstance(n, classes.RealValue) and abs(float(n)) <= 4 for n in exponents)
    return _holds(density, _SHARP) or not is_mild


def _holds(expression: Expr, kinds: type | tuple[type, ...]) -> bool:
    return bool(ufl.algorithms.analysis.extract_type(expression, kinds))
