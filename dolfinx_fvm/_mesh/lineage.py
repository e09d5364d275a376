"""Where the cells and vertices of a mesh come from, and how functions are handed down.

A function travels as a *table* (cells, dofs, components) of its coefficients on each owned cell. So
it needs none of the meshes in between, and they can be freed.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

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
    """One mesh in a line of refinements; the arrays cover its owned cells.

    Attributes:
        meshes: For each DOLFINx mesh with these cells, by its UFL id, where each Maubach
            vertex stands in its cells: (n, d + 1).
        parent_rank: See `Children`; like the following, empty for an initial mesh.
        parent: See `Children`.
        path: See `Children`.
        g: See `Cells`.
        tables: For a mesh from a checkpoint, which has no ancestors, the tables of the problem's
            functions, by their UFL counts.
    """

    meshes: Mapping[int, Array]
    parent_rank: Array
    parent: Array
    path: Array
    g: Array
    tables: Mapping[int, Array] = field(default_factory=dict)

    @classmethod
    def initial(cls, meshes: Mapping[int, Array], tables: Mapping[int, Array]) -> "Generation":
        """Start a line."""
        none = np.empty(0, np.int32)
        return cls(meshes, none, none, none, none, tables)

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
    matrix = element.interpolation_matrix @ element.tabulate(0, inside)[0, :, :, 0]
    # Zeros and ones must be exact, so that values which are only copied stay as they are.
    return np.where(np.abs(matrix - matrix.round()) < 1e-14, matrix.round(), matrix)
