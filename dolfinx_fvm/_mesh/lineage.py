"""Where the cells and vertices of a mesh come from, and how functions are handed down.

A function travels as a *table* (cells, dofs, components) of its coefficients on each owned cell. So
it needs none of the meshes in between, and they can be freed.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from basix.finite_element import FiniteElement

from dolfinx_fvm._backend.arrays import Array, groups, to_barycentric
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
        d = element.points.shape[1]
        codes = self.path.astype(np.int64) * 4 + self.g
        table = self.inherit(comm, table)
        return _restrict(element, table, codes, lambda code: _corners(d, *divmod(code, 4)))


def reorder(element: FiniteElement, table: Array, at: Array) -> Array:
    """Rewrite a table for cells whose vertex i is the present vertex at[:, i]."""
    shifts = 2 * np.arange(at.shape[1])
    identity = np.eye(at.shape[1])
    codes = (at @ (1 << shifts)).astype(np.uint8)
    return _restrict(element, table, codes, lambda code: identity[code >> shifts & 3])


def _corners(d: int, path: int, g: int) -> Array:
    """Return the barycentric coordinates, in its parent, of the child with this path and g."""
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
    element: FiniteElement, table: Array, codes: Array, corners: Callable[[int], Array]
) -> Array:
    """Express each cell's polynomial on the simplex with the barycentric `corners` of its code."""
    if element.dim == 1:
        return table
    points = to_barycentric(element.points)
    result = np.empty_like(table)
    for code, cells in groups(codes):
        inside = np.ascontiguousarray((points @ corners(code))[:, 1:])
        matrix = element.interpolation_matrix @ element.tabulate(0, inside)[0, :, :, 0]
        # Zeros and ones must be exact, so that values which are only copied stay as they are.
        matrix = np.where(np.abs(matrix - matrix.round()) < 1e-14, matrix.round(), matrix)
        result[cells] = np.tensordot(table[cells], matrix, (1, 1)).swapaxes(1, 2)
    return result
