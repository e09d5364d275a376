"""A whole triangle mesh on one rank, and the segments that show it."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._mesh.layout import Layout


def gather(comm: MPI.Intracomm, rows: Array) -> Array:
    """Return the rows of all ranks on rank 0, and no rows elsewhere. Collective."""
    return np.concatenate(comm.gather(rows) or [rows[:0]])


@dataclass(frozen=True)
class Triangles:
    """A mesh in its global numbering.

    Attributes:
        x: (vertices, 2).
        cells: (n, 3); the reference edge joins the first two vertices.
    """

    x: Array
    cells: Array

    @classmethod
    def gathered(cls, layout: Layout) -> "Triangles":
        """Return the whole mesh on rank 0, and an empty one elsewhere. Collective."""
        if layout.dim != 2:
            raise ValueError(
                "Pictures show triangle meshes only. Write tetrahedra for ParaView with "
                "dolfinx_fvm.Series."
            )
        state = layout.state
        halo = layout.vertex_halo
        local_cells = np.where(
            state.g[:, None] == 1, state.simplices, state.simplices[:, [0, 2, 1]]
        )
        cells = halo.global_indices()[local_cells]
        x = layout.x[: halo.owned, :2]
        return cls(gather(layout.comm, x), gather(layout.comm, cells))

    def edges(self) -> Array:
        """Return the ends (edges, 2, 2) of each edge."""
        pairs = self.cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
        low, high = np.sort(pairs).T
        keys = np.unique(low * len(self.x) + high)
        ends = np.divmod(keys, len(self.x))
        return self.x[np.column_stack(ends)]

    def dual_faces(self) -> Array:
        """Return the segments (3n, 2, 2) from the midpoints of the edges to the centroids."""
        corners = self.x[self.cells]
        midpoints = (corners + np.roll(corners, 1, axis=1)) / 2
        centroids = np.broadcast_to(corners.mean(axis=1, keepdims=True), corners.shape)
        return np.stack([midpoints, centroids], axis=2).reshape(-1, 2, 2)

    def reference_marks(self) -> Array:
        """Return a segment (n, 2, 2) in each cell, which runs beside its reference edge."""
        corners = self.x[self.cells]
        centroids = corners.mean(axis=1, keepdims=True)
        return centroids + 0.7 * (corners[:, :2] - centroids)
