"""The bisection state of an initial mesh, chosen by geometry alone."""

import itertools

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import reduce
from dolfinx_fvm._mesh.topology import UP, height, sort_cells


def maubach_order(comm: MPI.Intracomm, cells: Array, x: Array, keys: Array) -> Array:
    """Order the vertices of cells (n, d + 1) for Maubach's rule with g = d. Collective."""
    if cells.shape[1] == 2:  # An interval has no other edge to choose.
        return sort_cells(cells, height(x), keys)
    if cells.shape[1] == 3:
        return _longest_edge_outside(sort_cells(cells, height(x), keys), x)
    return _along_best_diagonal(comm, cells, x, keys)


def _longest_edge_outside(cells: Array, x: Array) -> Array:
    """Make the longest edge of each triangle its reference edge. In 2D any choice closes."""
    opposite = x[cells[:, [2, 2, 1]]] - x[cells[:, [1, 0, 0]]]
    # The second term settles ties by the edges' directions, well above round-off.
    size = (opposite**2).sum(axis=2) + 1e-7 * height(opposite) ** 2
    orders = np.array([[1, 0, 2], [0, 1, 2], [0, 2, 1]])
    return np.take_along_axis(cells, orders[size.argmax(axis=1)], axis=1)


def _along_best_diagonal(comm: MPI.Intracomm, cells: Array, x: Array, keys: Array) -> Array:
    """Sort each tetrahedron by one order of all vertices.

    Any total order is a colouring in the sense of Diening, Gehring and Storn, so bisection closes
    and makes at most 36 shapes per cell. Height along a space diagonal needs no communication,
    favours long edges, and gives the Kuhn cubes of a structured mesh their ideal order. Of the
    four diagonals we take the one under which most cells start with their longest edge.
    """

    def length2(a: Array, b: Array) -> Array:
        return ((x[a] - x[b]) ** 2).sum(axis=1)

    longest = np.max([length2(a, b) for a, b in itertools.combinations(cells.T, 2)], axis=0)
    signs = itertools.product([1], [1, -1], [1, -1])
    orderings = [sort_cells(cells, height(x, UP * sign), keys) for sign in signs]
    hits = [np.sum(length2(c[:, 0], c[:, 3]) > (1 - 1e-6) * longest) for c in orderings]
    return orderings[reduce(comm, hits).argmax()]
