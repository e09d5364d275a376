"""Bring what a picture shows to rank 0."""

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array, number_rows
from dolfinx_fvm._backend.element import lagrange
from dolfinx_fvm._backend.parallel import any_rank, extremes, together
from dolfinx_fvm._discrete.space import Space
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._pictures import pieces
from dolfinx_fvm._pictures.options import Cut, Plane, checked_plane
from dolfinx_fvm._pictures.simplices import Simplices
from dolfinx_fvm._pictures.subdivision import subdivided


class Scene:
    """A whole 1D or 2D mesh, or the surface of a 3D mesh or a cut through it. Collective.

    Attributes:
        comm: The mesh's communicator.
        dim: The mesh's dimension.
        plane: That of the cut, if there is one.
        mesh: What is shown, on rank 0. It is empty elsewhere.
    """

    def __init__(self, layout: Layout, cut: Cut | None) -> None:
        self.comm = layout.comm
        self.dim = layout.dim
        with together(self.comm):
            self.plane = None if cut is None else checked_plane(cut, self.dim)
        if self.plane is not None:
            self._pieces = pieces.section(layout, self.plane)
            if not any_rank(self.comm, len(self._pieces.cells)):
                reach = _reach(layout, self.plane)
                raise ValueError(f"cut={cut!r} has no area in the mesh. {reach}")
        elif self.dim == 3:
            self._pieces = pieces.surface(layout)
        else:
            self._pieces = pieces.whole_cells(layout)

        # Corners on the same edge of the mesh are one vertex of the picture.
        edges = np.stack([self._pieces.starts, self._pieces.ends], axis=2)
        edges = _gather(self.comm, layout.vertex_halo.global_indices(edges))
        self._cells = number_rows(edges.reshape(-1, 2)).reshape(edges.shape[:2])
        x = np.column_stack([self.vertex_values(column) for column in layout.x.T[: self.dim]])
        if self.plane is not None:
            x = self.plane.flatten(x)
        self.mesh = Simplices(x, self._cells, _gather(self.comm, self._pieces.is_edge))

    @property
    def is_solid(self) -> bool:
        """Whether it is the surface of a 3D mesh."""
        return self.dim == 3 and self.plane is None

    def cell_values(self, values: Array) -> Array:
        """Take values from the owned cells to the cells of `mesh`. Collective."""
        return _gather(self.comm, values[self._pieces.cells])

    def vertex_values(self, values: Array) -> Array:
        """Take values from the owned and ghost vertices to those of `mesh`. Collective."""
        result = np.empty(self._cells.max(initial=-1) + 1)
        result[self._cells] = _gather(self.comm, self._pieces.at_corners(values))
        return result

    def piecewise_linear(self, space: Space, values: Array) -> tuple[Simplices, Array]:
        """Return cells that show a function of the space, and its values at their vertices.

        At degree 1 they are `mesh`, and at a higher degree finer ones. Collective.
        """
        if space.element.degree == 1:
            return self.mesh, self.vertex_values(values)
        element = lagrange(min(self.dim, 2), space.element.degree)
        at_nodes = _gather(self.comm, self._pieces.at_points(space, values, element.hats))
        with together(self.comm):
            return subdivided(self.mesh, element, at_nodes)


def _gather(comm: MPI.Intracomm, rows: Array) -> Array:
    """Return the rows of all ranks on rank 0, and no rows elsewhere. Collective."""
    return np.concatenate(comm.gather(rows) or [rows[:0]])


def _reach(layout: Layout, plane: Plane) -> str:
    """Say between which parallel planes the mesh lies. Collective."""
    low, high = extremes(layout.comm, layout.x @ plane.normal)
    position = plane.point @ plane.normal
    return f"Along the normal it lies at {position:g}, and the mesh from {low:g} to {high:g}."
