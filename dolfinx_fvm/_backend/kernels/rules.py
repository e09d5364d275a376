"""Quadrature rules with a single point, which FFCx 0.11 cannot have beside other rules.

It takes all values at such a point for constants on the cell, and may reuse them at the points of
the other rules. A second point of weight 0 prevents that.
"""

import numpy as np
import ufl


def has_several_rules(form: ufl.Form) -> bool:
    """Tell whether the integrals of a form differ in their custom quadrature points."""
    points = (integral.metadata().get("quadrature_points", ()) for integral in form.integrals())
    return len({np.asarray(each).tobytes() for each in points}) > 1


def without_single_points(form: ufl.Form) -> ufl.Form:
    """Return an equal form that can be added to any other."""
    return ufl.Form([_with_second_point(integral) for integral in form.integrals()])


def _with_second_point(integral: ufl.Integral) -> ufl.Integral:
    metadata = integral.metadata()
    points = metadata.get("quadrature_points", ())
    if len(points) != 1 or points.size == 0:  # A facet of an interval has no other point.
        return integral
    rule = {
        "quadrature_points": np.vstack([points, 0.9 * points]),
        "quadrature_weights": np.append(metadata["quadrature_weights"], 0.0),
    }
    return integral.reconstruct(metadata=metadata | rule)
