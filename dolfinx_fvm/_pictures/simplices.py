"""The triangles or intervals of a picture on one rank, and the segments that show them."""

from dataclasses import dataclass

import numpy as np

from dolfinx_fvm._backend.arrays import Array


@dataclass(frozen=True)
class Simplices:
    """A mesh of intervals or triangles, the surface of a body, or a cut through it.

    Attributes:
        x: (vertices, 1, 2 or 3). Only a surface has three coordinates.
        cells: (n, 2 or 3). In a triangle mesh the reference edge joins the first two vertices.
            On a surface they run anticlockwise, seen from outside.
        is_edge: Like `cells`: whether the side from each vertex to the next is to be drawn.
            The diagonal of a quadrilateral in a cut is not.
    """

    x: Array
    cells: Array
    is_edge: Array

    def only(self, flags: Array) -> "Simplices":
        """Return the flagged cells. The vertices keep their numbers."""
        return Simplices(self.x, self.cells[flags], self.is_edge[flags])

    def side_keys(self) -> Array:
        """Return a number (n, 3) for each side, which the triangles that share it agree on."""
        following = np.roll(self.cells, -1, axis=1)
        low = np.minimum(self.cells, following)
        high = np.maximum(self.cells, following)
        return low * len(self.x) + high

    def ends(self, keys: Array) -> Array:
        """Return the ends (m, 2, coordinates) of the sides that have these keys."""
        return self.x[np.column_stack(np.divmod(keys, len(self.x)))]

    def edges(self) -> Array:
        """Return the ends (edges, 2, coordinates) of each edge."""
        return self.ends(np.unique(self.side_keys()[self.is_edge]))

    def normals(self) -> Array:
        """Return the outer unit normals (n, 3) of a surface."""
        a, b, c = self.x[self.cells.T]
        normals = np.cross(b - a, c - a)
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def dual_faces(self) -> Array:
        """Return the segments (3n, 2, coordinates) from the edges' midpoints to the centroids."""
        corners = self.x[self.cells]
        midpoints = (corners + np.roll(corners, 1, axis=1)) / 2
        centroids = np.broadcast_to(corners.mean(axis=1, keepdims=True), corners.shape)
        return np.stack([midpoints, centroids], axis=2).reshape(-1, 2, self.x.shape[1])

    def reference_marks(self) -> Array:
        """Return a segment (n, 2, 2) in each cell, which runs beside its reference edge."""
        corners = self.x[self.cells]
        centroids = corners.mean(axis=1, keepdims=True)
        return centroids + 0.7 * (corners[:, :2] - centroids)
