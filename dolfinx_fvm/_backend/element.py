"""Lagrange polynomials on the reference simplex. Their nodes start with the vertices."""

import functools
from dataclasses import dataclass

import basix
import numpy as np

from dolfinx_fvm._backend.arrays import Array, to_barycentric
from dolfinx_fvm._backend.cpp import CELL_NAMES, ufl_element

DEGREES = (1, 2, 3)


@dataclass(frozen=True, eq=False)
class Element:
    """DOLFINx's element `("Lagrange", degree)`.

    Attributes:
        d: The dimension.
        degree: The degree k.
        basix: The element itself.
        hats: (width, d + 1), the barycentric coordinates of the nodes; exactly 0 on a facet.
    """

    d: int
    degree: int
    basix: basix.finite_element.FiniteElement
    hats: Array

    @property
    def width(self) -> int:
        """The number of nodes."""
        return len(self.hats)

    @property
    def points(self) -> Array:
        """The nodes (width, d)."""
        return np.ascontiguousarray(self.hats[:, 1:])

    @functools.cached_property
    def facet_nodes(self) -> Array:
        """The nodes (d + 1, m) on each facet. Facet f is opposite vertex f."""
        return np.array([np.flatnonzero(hat == 0) for hat in self.hats.T])

    def values(self, barycentric: Array) -> Array:
        """Return the basis (..., width) at points with these coordinates (..., d + 1)."""
        if self.degree == 1:
            return barycentric
        table = _tabulate(self.basix, 0, barycentric.reshape(-1, self.d + 1)[:, 1:])[0]
        table[np.abs(table) < 1e-14] = 0
        return table.reshape(*barycentric.shape[:-1], self.width)

    def gradients(self, points: Array) -> Array:
        """Return the basis's gradients (n, d, width) at points (n, d)."""
        return _tabulate(self.basix, 1, points)[1:].swapaxes(0, 1)


def _tabulate(element: basix.finite_element.FiniteElement, order: int, points: Array) -> Array:
    """Return a scalar basis and its derivatives, as (derivatives, n, width), at points (n, d)."""
    # A Basix that was built with its assertions, as Debian's is, aborts if there is no point.
    some = points if len(points) else np.zeros((1, points.shape[1]))
    return element.tabulate(order, np.ascontiguousarray(some))[:, : len(points), :, 0]


@functools.cache
def lagrange(d: int, degree: int) -> Element:
    """Return the element of a degree."""
    element = ufl_element("P", d, degree, ()).basix_element
    hats = to_barycentric(element.points)
    hats[np.abs(hats) < 1e-14] = 0
    return Element(d, degree, element, hats)


def orthonormal(degree: int, points: Array) -> Array:
    """Return at points (n, d) an orthonormal basis (n, m) of the polynomials of a degree."""
    n, d = points.shape
    if d == 0:
        return np.ones((n, 1))
    cell = basix.CellType[CELL_NAMES[d]]
    kind = basix.PolynomialType.legendre
    return basix.tabulate_polynomials(kind, cell, degree, np.ascontiguousarray(points)).T
