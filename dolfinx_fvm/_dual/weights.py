"""The test functions of the higher degrees, as weights at points of the reference cell.

Galerkin's method tests with P_k. The finite volume method replaces the function φ_i of each vertex
by φ_i + χ_i - λ_i, with the box's characteristic function χ_i and the hat function λ_i. As λ_i lies
in P_k, these span the boxes and the functions of P_k that vanish at all vertices. In this basis the
system stays close to Galerkin's, and what combines the φ to a hat combines the rows to a box.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from dolfinx_fvm._backend.arrays import Array, to_barycentric
from dolfinx_fvm._backend.element import Element, orthonormal
from dolfinx_fvm._dual.quadrature import Rule, box_rule, edges, face_rule, simplex_rule


@dataclass(frozen=True)
class Accuracy:
    """The degrees of the rules of an integral.

    Attributes:
        cell: That on the cell or facet.
        boxes: That on the boxes' parts of it, or on the dual faces. If it is None, these integrate
            the projection of the integrand onto half the cell's degree, and need no more points.
    """

    cell: int
    boxes: int | None = None

    @property
    def dual(self) -> int:
        """The degree of the rule on the boxes' parts or on the dual faces, in either case."""
        return self.cell // 2 if self.boxes is None else self.boxes


@dataclass(frozen=True, eq=False)
class Weights:
    """Weights (rows, points, m) that test an integrand of m components, given at some points.

    A flux F is given in the reference cell's coordinates, and its test is ∫ F·∇v: what enters.

    Attributes:
        element: The element.
        points: (n, d) on a cell, or (n, d - 1) on a facet.
        barycentric: (n, d + 1), the same points in the cell.
        rule: The weights (n,) of the cell's or facet's own rule, and 0 at the other points.
        galerkin: For the basis of P_k.
        boxes: For the boxes.
        faces: For a flux, what passes each dual face, from the box of its first vertex.
    """

    element: Element
    points: Array
    barycentric: Array
    rule: Array
    galerkin: Array
    boxes: Array
    faces: Array | None = None

    @functools.cached_property
    def with_boxes(self) -> Array:
        """The weights of the finite volume method."""
        hats = np.einsum("ia,iqm->aqm", self.element.hats, self.galerkin)
        weights = self.galerkin.copy()
        weights[: len(hats)] += self.boxes - hats
        return weights


@functools.cache
def of_density(element: Element, accuracy: Accuracy, facet: int | None = None) -> Weights:
    """Return the weights for a density on the cell, or on one facet."""
    corners = [corner for corner in range(element.d + 1) if corner != facet]
    d = len(corners) - 1
    rule = simplex_rule(d, accuracy.cell)
    in_boxes = box_rule(d, accuracy.dual)
    points, weights, by_box = _joined(rule, in_boxes, d + 1, accuracy)

    barycentric = np.zeros((len(points), element.d + 1))
    barycentric[:, corners] = to_barycentric(points)
    galerkin = element.values(barycentric).T * weights
    boxes = np.zeros((element.d + 1, len(points)))
    boxes[corners] = by_box
    return Weights(element, points, barycentric, weights, galerkin[..., None], boxes[..., None])


@functools.cache
def of_flux(element: Element, accuracy: Accuracy) -> Weights:
    """Return the weights for a flux on the cell."""
    d = element.d
    rule = simplex_rule(d, accuracy.cell)
    on_faces = face_rule(d, accuracy.dual)
    points, weights, means = _joined(rule, on_faces, len(edges(d)), accuracy)

    # A face's area times its normal is (∇λ_j - ∇λ_i) / (d + 1)!.
    ends = np.array([np.eye(d + 1)[j] - np.eye(d + 1)[i] for i, j in edges(d)])
    normals = ends @ np.vstack([-np.ones(d), np.eye(d)]) / math.factorial(d + 1)
    faces = means[:, :, None] * normals[:, None, :]
    boxes = np.einsum("ea,eqm->aqm", ends, faces)
    galerkin = np.einsum("qmi,q->iqm", element.gradients(points), weights)
    return Weights(element, points, to_barycentric(points), weights, galerkin, boxes, faces)


def projection(rule: Rule, degree: int, points: Array) -> Array:
    """Return the matrix from values at a rule's points to their L² projection at other points."""
    return orthonormal(degree, points) @ orthonormal(degree, rule.points).T * rule.weights


def _joined(rule: Rule, dual: Rule, parts: int, accuracy: Accuracy) -> tuple[Array, Array, Array]:
    """Return points, the weights (n,) of `rule`, and those (parts, n) of each part of `dual`."""
    by_part = np.repeat(np.eye(parts), len(dual.weights) // parts, axis=1) * dual.weights
    if accuracy.boxes is None:
        return *rule, by_part @ projection(rule, accuracy.dual, dual.points)
    points = np.concatenate([rule.points, dual.points])
    weights = np.pad(rule.weights, (0, len(dual.weights)))
    return points, weights, np.pad(by_part, ((0, 0), (len(rule.weights), 0)))
