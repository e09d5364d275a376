"""Why an integral is not finite. This runs only after one was not, and only on that rank."""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_fvm._base.arrays import Array, to_barycentric
from dolfinx_fvm._base.checks import point_text
from dolfinx_fvm._dual.quadrature import box_rule, face_rule, simplex_rule
from dolfinx_fvm._kernels.kernel import Inputs, Kernel
from dolfinx_fvm._mesh.topology import facet_corners
from dolfinx_fvm._problem.model import ASYMMETRY, Model


def explain(model: Model, inputs: Inputs, entity: Array) -> str:
    """Name the coefficient and the point that spoil an integral over a cell or facet."""
    d, cell = model.d, entity[:1]
    corners = inputs.x[inputs.cells[cell[0]], :d]
    if entity.size == 1:
        rules = [
            rule(d, k) for rule in (face_rule, box_rule, simplex_rule) for k in (1, 2, model.degree)
        ]
        points = to_barycentric(np.concatenate([rule.points for rule in rules]))
    else:
        rules = [rule(d - 1, k) for rule in (box_rule, simplex_rule) for k in (2, model.degree)]
        on_facet = to_barycentric(np.concatenate([rule.points for rule in rules]))
        points = on_facet @ np.eye(d + 1)[facet_corners(d)[entity[1]]]

    for name, expression in _suspects(model, entity.size > 1):
        kernel = Kernel(MPI.COMM_SELF, expression, np.ascontiguousarray(points[:, 1:]))
        values = kernel(inputs, cell).reshape(len(points), *expression.ufl_shape)
        for value, point in zip(values, points @ corners, strict=True):
            if fault := _fault(value, must_be_definite=name == "diffusion"):
                return f"{name} is {fault} at {point_text(point)}, where it is {value.tolist()}."
    return (
        f"An integral at {point_text(points.mean(axis=0) @ corners)} is not finite. The data "
        "there, or their derivatives, are NaN, infinite, or too large to be squared."
    )


def _suspects(model: Model, on_facet: bool) -> Iterator[tuple[str, Any]]:
    named = {"diffusion": model.A, "velocity": model.b, "reaction": model.c, "exact": model.exact}
    named["source"] = None if on_facet else model.f
    for condition in model.conditions if on_facet else []:
        named |= {condition.name: condition.g, f"α of {condition.name}": condition.alpha}
    for name, expression in named.items():
        if expression is not None and not ufl.algorithms.analysis.has_type(
            expression, ufl.FacetNormal
        ):
            yield name, expression


def _fault(value: Array, must_be_definite: bool) -> str | None:
    if not np.isfinite(value).all():
        return "not finite"
    A = np.atleast_2d(value)
    if must_be_definite and np.abs(A - A.T).max() > ASYMMETRY * abs(np.trace(A)):
        return "not symmetric"
    if must_be_definite and np.linalg.eigvalsh(A)[0] <= 1e-16 * abs(np.trace(A)):
        return "not positive definite"
    return None
