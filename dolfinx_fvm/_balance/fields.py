"""Raviart-Thomas fields of degree k on the reference cell, in the terms in which they balance.

A field's *moments* are, in this order: those of its outward flux on each facet, those of its
divergence beyond the mean, and those that neither of these sees. The first of a facet is its whole
outflow. Two sorted cells list a facet's vertices alike, so their moments there differ in sign only.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from dolfinx_fvm._backend.arrays import Array, to_barycentric
from dolfinx_fvm._backend.element import Element, lagrange, orthonormal
from dolfinx_fvm._dual.quadrature import box_rule, simplex_rule
from dolfinx_fvm._mesh.nodes import Pattern
from dolfinx_fvm._mesh.topology import facet_corners


def modes(degree: int, points: Array) -> Array:
    """Return at points (n, d) the polynomials (n, m) that are orthonormal in the mean, 1 first."""
    return orthonormal(degree, points) / math.sqrt(math.factorial(points.shape[1]))


def on_facet(d: int, facet: int, points: Array) -> Array:
    """Return the barycentric coordinates (n, d + 1) in the cell of points (n, d - 1) of a facet."""
    return to_barycentric(points) @ np.eye(d + 1)[facet_corners(d)[facet]]


@dataclass(frozen=True, eq=False)
class Directions:
    """Fields that keep the balance, except perhaps for the whole outflow of single facets.

    Attributes:
        pattern: The parts of the cell that they belong to.
        moments: (size, width), their moments in a cell of positive orientation.
        is_leaky: (width,), whether one is such an outflow.
    """

    pattern: Pattern
    moments: Array
    is_leaky: Array


class Fields:
    """The tables of one dimension and degree.

    Attributes:
        d: The dimension.
        degree: The degree k of u, of the normal fluxes and of the divergence.
        finer: The element of degree k + 1, which holds each component of a field.
        per_facet: The number of moments on a facet.
        traces: The slice of the moments on all facets.
        divergence: That of the divergence.
        size: The number of moments.
        nodal: (finer.width · d, size), the field of each moment.
    """

    def __init__(self, d: int, degree: int) -> None:
        """Tabulate."""
        self.d = d
        self.degree = degree
        self.finer: Element = lagrange(d, degree + 1)
        self.per_facet = math.comb(degree + d - 1, d - 1)
        self.traces = slice(0, (d + 1) * self.per_facet)
        self.divergence = slice(self.traces.stop, self.traces.stop + math.comb(degree + d, d) - 1)
        self._rule = simplex_rule(d, 2 * degree + 3)
        self._facet_rule = simplex_rule(d - 1, 2 * degree + 3)
        by_facet = [on_facet(d, facet, self._facet_rule.points) for facet in range(d + 1)]
        self._points = np.vstack([*by_facet, to_barycentric(self._rule.points)])

        span = self._span()
        self._weights = self._balance_weights()
        _, _, rotation = np.linalg.svd(self.moments_of_nodal() @ span)
        bubbles = span @ rotation[self.divergence.stop :].T
        self._weights = np.concatenate([self._weights, self._products_with(bubbles)])
        self.size = len(self._weights)
        self.nodal = span @ np.linalg.inv(self.moments_of_nodal() @ span)

    def moments_of_nodal(self, hat: int | None = None) -> Array:
        """Return the moments (size, finer.width · d) of nodal fields, or of a hat times them."""
        values = self.finer.values(self._points)
        if hat is not None:
            values = values * self._points[:, hat, None]
        return np.einsum("mqa,qi->mia", self._weights, values).reshape(len(self._weights), -1)

    def on_facets(self, facets: Array) -> tuple[Array, Array]:
        """Return the index that takes from all cells' moments those (m, per_facet) on facets."""
        return facets[:, :1], self.per_facet * facets[:, 1:] + np.arange(self.per_facet)

    def outflows(self, moments: Array) -> Array:
        """Return from moments (n, size) the whole outflow (n, d + 1) through each facet."""
        return moments[:, self.traces][:, :: self.per_facet]

    def at_modes(self) -> Array:
        """Return the fields' coefficients (m, d, size) in an orthonormal basis of degree k."""
        points, weights = self._rule
        values = self.finer.values(to_barycentric(points))
        by_mode = orthonormal(self.degree, points).T * weights @ values
        return np.einsum("mi,ias->mas", by_mode, self.nodal.reshape(-1, self.d, self.size))

    @functools.cache  # noqa: B019, as `fields` keeps each instance anyway.
    def tested(self, with_boxes: bool) -> Array:
        """Return what each moment on a facet sends out of each vertex's box or hat: (m, d + 1)."""
        d = self.d
        points, weights = (box_rule if with_boxes else simplex_rule)(d - 1, self.degree + 1)
        by_mode = modes(self.degree, points).T * weights / weights.sum()
        blocks = []
        for facet in range(d + 1):
            tests = on_facet(d, facet, points)
            if with_boxes:
                tests = np.eye(d + 1)[tests.argmax(axis=1)]
            blocks.append(by_mode @ tests)
        return np.vstack(blocks)

    @functools.cached_property
    def of_pieces(self) -> Array:
        """The moments ((d + 1)², m) of a linear flux, by facet and by the vertex where it peaks."""
        d = self.d
        by_facet = self.tested(with_boxes=False).reshape(d + 1, self.per_facet, d + 1)
        return d * np.einsum("fia,fg->fagi", by_facet, np.eye(d + 1)).reshape((d + 1) ** 2, -1)

    @functools.cache  # noqa: B019
    def directions(self, with_leaks: bool) -> Directions:
        """Return the circulations around the ridges, then the facets' moments, then the rest."""
        d = self.d
        unit = np.eye(self.size)
        # A facet's own orientation, by its sorted vertices, is outward in every other case.
        by_facet = unit[self.traces].reshape(d + 1, self.per_facet, -1)
        by_facet = by_facet * (-1) ** np.arange(d + 1)[:, None, None]
        parts: list[tuple[list[int], int]] = []
        columns: list[Array] = []
        for i, j in itertools.combinations(range(d + 1), 2) if d > 1 else ():
            parts.append(([a for a in range(d + 1) if a not in (i, j)], 1))
            columns.append((-1) ** (j - 1) * by_facet[i, :1] + (-1) ** i * by_facet[j, :1])
        for facet, corners in enumerate(facet_corners(d).tolist()):
            columns.append(by_facet[facet, 0 if with_leaks else 1 :])
            parts.append((corners, len(columns[-1])))
        columns.append(unit[self.divergence.stop :])
        parts.append((list(range(d + 1)), len(columns[-1])))
        moments = np.vstack(columns).T.copy()
        outflows = self.outflows(moments.T).sum(axis=1)
        return Directions(Pattern(d, parts), moments, outflows != 0)

    def _span(self) -> Array:
        """Return a nodal basis (finer.width · d, size) of the space P_k^d + x P_k."""
        nodes = self.finer.points
        polynomials = modes(self.degree, nodes)
        plain = np.kron(polynomials, np.eye(self.d))
        radial = (nodes[:, :, None] * polynomials[:, None, :]).reshape(len(plain), -1)
        basis, sizes, _ = np.linalg.svd(np.hstack([plain, radial]), full_matrices=False)
        return basis[:, sizes > 1e-9 * sizes[0]]

    def _balance_weights(self) -> Array:
        """Return the moments on the facets and of the divergence, as weights (m, points, d)."""
        d = self.d
        points, weights = self._facet_rule
        count = len(weights)
        normals = -np.vstack([-np.ones(d), np.eye(d)])  # These scale the rule to each facet.
        outflow = np.zeros((len(self._points), d))
        outflow[: (d + 1) * count] = (normals[:, None, :] * weights[:, None]).reshape(-1, d)
        on_facets = np.zeros((self.traces.stop, len(self._points)))
        on_facets[:, : (d + 1) * count] = np.kron(np.eye(d + 1), modes(self.degree, points).T)

        # ∫ m div σ = ∮ m σ·n - ∫ ∇m·σ
        element = lagrange(d, self.degree)
        at_nodes = modes(self.degree, element.points)[:, 1:]
        inside = (element.values(self._points) @ at_nodes).T[:, :, None] * outflow
        gradients = element.gradients(self._rule.points) @ at_nodes
        inside[:, (d + 1) * count :] = -np.einsum("qam,q->mqa", gradients, self._rule.weights)
        return np.concatenate([on_facets[:, :, None] * outflow, inside])

    def _products_with(self, nodal: Array) -> Array:
        """Return the L² products with some nodal fields, as weights (m, points, d)."""
        points, weights = self._rule
        values = self.finer.values(to_barycentric(points)) * weights[:, None]
        by_node = nodal.reshape(self.finer.width, self.d, nodal.shape[1])
        result = np.zeros((nodal.shape[1], len(self._points), self.d))
        result[:, -len(weights) :] = np.einsum("qi,iam->mqa", values, by_node)
        return result


fields = functools.cache(Fields)
