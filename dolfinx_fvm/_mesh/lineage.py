"""Where the cells and vertices of a mesh come from, and how functions are handed down.

A function travels as a *table* (cells, dofs, components) of its coefficients on each owned cell.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from basix.finite_element import FiniteElement

from dolfinx_fvm._backend.arrays import Array, distinct, to_barycentric
from dolfinx_fvm._backend.lanes import multiply_each
from dolfinx_fvm._backend.parallel import fetch


@dataclass(frozen=True)
class Interpolation:
    """P1 interpolation from a mesh to its refinement.

    Attributes:
        ancestors: (n, d + 1) global coarse vertices, for each owned fine vertex.
        weights: (n, d + 1) their weights; unused places have weight 0.
        columns: The coarse vertices that this rank owns.
    """

    ancestors: Array
    weights: Array
    columns: range


@dataclass(frozen=True)
class Generation:
    """One pass of bisections. The arrays cover the owned cells after it.

    Attributes:
        parent_rank: See `Children`.
        parent: See `Children`.
        path: See `Children`.
        g: See `Cells`.
    """

    parent_rank: Array
    parent: Array
    path: Array
    g: Array

    def inherit(self, comm: MPI.Intracomm, values: Array) -> Array:
        """Give each cell its parent's row of `values`. Collective."""
        return fetch(comm, self.parent_rank, self.parent, values)

    def hand_down(self, comm: MPI.Intracomm, element: FiniteElement, table: Array) -> Array:
        """Turn a table of the parents into one of the children, in Maubach's order. Collective."""
        codes = self.path.astype(np.int64) * 4 + self.g
        return _restrict(element, self.inherit(comm, table), codes, _corners)


def reorder(element: FiniteElement, table: Array, at: Array) -> Array:
    """Rewrite a table for cells whose vertex i is the present vertex at[:, i]."""
    codes = sum(at[:, i].astype(np.uint8) << 2 * i for i in range(at.shape[1]))
    return _restrict(element, table, np.asarray(codes), _permuted_corners)


@functools.cache
def to_halves(element: FiniteElement) -> Array:
    """Return the matrices (d, 2, dofs, dofs) from a cell with g = 1, ..., d to its two halves."""
    d = element.points.shape[1]
    codes = [[4 * path + (g - 1 or d) for path in (0b10, 0b11)] for g in range(1, d + 1)]
    return np.array([[_restriction(element, _corners, code) for code in pair] for pair in codes])


@functools.cache
def from_halves(element: FiniteElement) -> Array:
    """Like `to_halves`, from each half to its share of the L² projection onto the cell."""
    mass = element.coefficient_matrix @ element.coefficient_matrix.T
    shares = np.linalg.solve(mass, to_halves(element).swapaxes(2, 3) @ mass) / 2
    return np.ascontiguousarray(shares)


def snapped(matrix: Array) -> Array:
    """Make zeros and ones exact, so that values which are only copied stay as they are."""
    return np.where(np.abs(matrix - matrix.round()) < 1e-14, matrix.round(), matrix)


def _permuted_corners(d: int, code: int) -> Array:
    """Return the barycentric coordinates of the vertices that a code of `reorder` lists."""
    return np.eye(d + 1)[code >> 2 * np.arange(d + 1) & 3]


def _corners(d: int, code: int) -> Array:
    """Return the barycentric coordinates, in its parent, of the child with the code 4 path + g."""
    path, g = divmod(code, 4)
    halves = bin(path)[3:]
    g = (g - 1 + len(halves)) % d + 1
    corners = np.eye(d + 1)
    for half in halves:
        midpoint = (corners[0] + corners[g]) / 2
        if half == "1":
            corners[:g] = corners[1 : g + 1].copy()
        corners[g] = midpoint
        g = g - 1 or d
    return corners


def _restrict(
    element: FiniteElement, table: Array, codes: Array, corners: Callable[[int, int], Array]
) -> Array:
    """Express each cell's polynomial on the simplex with the barycentric `corners` of its code."""
    if element.dim == 1 or len(table) == 0:
        return table
    if np.iscomplexobj(table):
        real = _restrict(element, table.real, codes, corners)
        return real + 1j * _restrict(element, table.imag, codes, corners)
    found, index = distinct(codes)
    matrices = [_restriction(element, corners, code) for code in found.tolist()]
    return multiply_each(np.array(matrices), index, table)


@functools.lru_cache(maxsize=4096)
def _restriction(element: FiniteElement, corners: Callable[[int, int], Array], code: int) -> Array:
    points = to_barycentric(element.points)
    inside = np.ascontiguousarray((points @ corners(points.shape[1] - 1, code))[:, 1:])
    return snapped(element.interpolation_matrix @ element.tabulate(0, inside)[0, :, :, 0])
