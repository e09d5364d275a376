"""The box or the dual face that holds a quadrature point, in UFL.

Each form is a single integral whose points find their box by their barycentric coordinates. One
integral per box would be slower to compile, and FFCx 0.11 mixes up the points of several one-point
rules in one form.
"""

import math
from collections.abc import Sequence

import ufl
from ufl.core.expr import Expr

from dolfinx_fvm._dual.quadrature import edges


class _Largest:
    """Chooses, at each point, the option with the largest score."""

    def __init__(self, scores: Sequence[Expr]) -> None:
        best = scores[0]
        self._better: list[Expr] = []
        for score in scores[1:]:
            self._better.append(ufl.gt(score, best))
            best = ufl.conditional(self._better[-1], score, best)

    def choose(self, options: Sequence[Expr | float]) -> Expr:
        """Return the option of the box or face that holds the point."""
        chosen = options[0]
        for better, option in zip(self._better, options[1:], strict=True):
            chosen = ufl.conditional(better, option, chosen)
        return chosen


def corners(domain: ufl.Mesh) -> list[Expr]:
    """Return the cell's vertices a_i."""
    vertices = ufl.classes.CellVertices(domain)
    d = domain.geometric_dimension
    return [ufl.as_vector([vertices[i, k] for k in range(d)]) for i in range(d + 1)]


def barycentric(domain: ufl.Mesh) -> tuple[list[Expr], list[Expr]]:
    """Return the barycentric coordinates λ_i and their gradients."""
    K = ufl.JacobianInverse(domain)
    d = domain.geometric_dimension
    gradients = [ufl.as_vector([K[i, k] for k in range(d)]) for i in range(d)]
    offset = ufl.SpatialCoordinate(domain) - corners(domain)[0]
    values = [ufl.dot(g, offset) for g in gradients]
    return [1 - sum(values), *values], [-sum(gradients[1:], gradients[0]), *gradients]


def centroid(domain: ufl.Mesh) -> Expr:
    """Return the mean of the cell's vertices."""
    first, *others = corners(domain)
    return sum(others, first) / (1 + len(others))


def facet_centroid(domain: ufl.Mesh) -> Expr:
    """Return the mean of the vertices of the facet that holds the point."""
    d = domain.geometric_dimension
    values, _ = barycentric(domain)
    opposite = _Largest([-value for value in values]).choose(corners(domain))
    return ((d + 1) * centroid(domain) - opposite) / d


def at_vertex(v: Expr, vertex: Expr, domain: ufl.Mesh) -> Expr:
    """Return the value at a vertex of the cell of a function that is affine on it."""
    return v + ufl.dot(ufl.grad(v), vertex - ufl.SpatialCoordinate(domain))


class Box(_Largest):
    """The box V_i that holds a point of `box_rule`, in a cell or on a facet."""

    def __init__(self, domain: ufl.Mesh) -> None:
        """Set up the choice on a UFL mesh."""
        super().__init__(barycentric(domain)[0])
        self._domain = domain

    def value(self, v: Expr) -> Expr:
        """Return v(a_i) for a P1 function v: the piecewise constant test function."""
        return at_vertex(v, self.choose(corners(self._domain)), self._domain)


class Face(_Largest):
    """The dual face between V_i and V_j, i < j, that holds a point of `face_rule`.

    Attributes:
        start: The vertex a_i.
        edge: The vector a_j - a_i.
        normal: The face's area times its unit normal from V_i to V_j, over the Jacobian determinant
            with which UFL scales an integral.
    """

    def __init__(self, domain: ufl.Mesh) -> None:
        """Set up the choice on a UFL mesh."""
        d = domain.geometric_dimension
        a = corners(domain)
        values, gradients = barycentric(domain)
        super().__init__([values[i] + values[j] for i, j in edges(d)])
        self.start = self.choose([a[i] for i, _ in edges(d)])
        self.edge = self.choose([a[j] - a[i] for i, j in edges(d)])
        scale = 1 / math.factorial(d + 1)
        self.normal = self.choose([scale * (gradients[j] - gradients[i]) for i, j in edges(d)])

    def drop(self, v: Expr) -> Expr:
        """Return v(a_i) - v(a_j) for a P1 function v."""
        return -ufl.dot(ufl.grad(v), self.edge)
