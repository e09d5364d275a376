"""Why an integral is not finite. This runs only after one was not, and only on that rank."""

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array, to_barycentric
from dolfinx_fvm._backend.checks import point_text
from dolfinx_fvm._backend.kernels.kernel import Inputs, Kernel
from dolfinx_fvm._discrete.measure import Measure
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._dual.quadrature import box_rule, face_rule, simplex_rule
from dolfinx_fvm._mesh.topology import facet_corners
from dolfinx_fvm._problem.law import ASYMMETRY, Law


def explain(method: Method, inputs: Inputs, entity: Array) -> str:
    """Name the coefficient and the point that spoil an integral over a cell or facet."""
    cell = entity[:1]
    corners = inputs.x[inputs.cells[cell[0]], : method.measure.d]
    barycentric = _quadrature_points(method.measure, entity)
    reference_points = np.ascontiguousarray(barycentric[:, 1:])
    points = barycentric @ corners

    for name, expression in _suspects(method.law, on_facet=entity.size > 1).items():
        kernel = Kernel(MPI.COMM_SELF, expression, reference_points)
        values = kernel(inputs, cell).reshape(len(points), *expression.ufl_shape)
        for value, point in zip(values, points, strict=True):
            fault = _fault(value, method.law if name == "diffusion" else None)
            if fault:
                return f"{name} is {fault} at {point_text(point)}, where it is {value.tolist()}."
    return (
        f"An integral at {point_text(points.mean(axis=0))} is not finite. The data there, or their "
        "derivatives, are NaN, infinite, or too large to be squared."
    )


def _quadrature_points(measure: Measure, entity: Array) -> Array:
    """Return the points of all rules on a cell or facet, in the cell's barycentric coordinates."""
    d = measure.d
    degree = measure.degree
    higher = [] if measure.element.degree == 1 else [2, 4, 6, 8, measure.degree_for(False, 0)]
    if entity.size == 1:
        kinds = (face_rule, box_rule, simplex_rule)
        rules = [kind(d, k) for kind in kinds for k in (1, 2, degree)]
        rules += [simplex_rule(d, k) for k in higher]
        return to_barycentric(np.concatenate([rule.points for rule in rules]))
    rules = [kind(d - 1, k) for kind in (box_rule, simplex_rule) for k in (2, degree)]
    rules += [simplex_rule(d - 1, k) for k in higher]
    on_facet = to_barycentric(np.concatenate([rule.points for rule in rules]))
    return on_facet @ np.eye(d + 1)[facet_corners(d)[entity[1]]]


def _suspects(law: Law, on_facet: bool) -> dict[str, Expr]:
    suspects = law.coefficients
    source = suspects.pop("source")
    if on_facet:
        for condition in law.conditions:
            suspects |= condition.coefficients
        suspects |= {each.name: each.density for each in law.facet_sources}
    else:
        if law.storage is not None:
            suspects["storage" if law.capacity is None else "capacity"] = law.storage
        suspects["source"] = source  # It comes last, as it may be derived from the others.
    return {name: value for name, value in suspects.items() if not has_type(value, ufl.FacetNormal)}


def _fault(value: Array, diffusing: Law | None) -> str | None:
    """Say what is wrong with a value, which may be the diffusion of a law."""
    if not np.isfinite(value).all():
        return "not finite"
    if diffusing is None:
        return None
    A = np.atleast_2d(value)
    size = abs(np.trace(A))
    if np.abs(A - A.T).max() > ASYMMETRY * size:
        return "not symmetric"
    least = np.linalg.eigvalsh(A)[0]
    if diffusing.needs_newton:
        return "negative" if least < -1e-16 * size else None
    return "not positive definite" if least <= 1e-16 * size else None
