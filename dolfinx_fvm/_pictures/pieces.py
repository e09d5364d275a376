"""What a rank adds to a picture: its cells, its part of the surface, or its part of a cut."""

from dataclasses import dataclass

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._discrete.space import Space
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.topology import facet_vertices
from dolfinx_fvm._pictures.options import Plane

#: The triangles of a cut, by the number of vertices below the plane. With the vertices ordered by
#: height, each is the three edges (lower, upper) that hold its corners, and its `is_edge`.
_TRIANGLES = (
    (1, [(0, 1), (0, 2), (0, 3)], [True, True, True]),
    (2, [(0, 2), (0, 3), (1, 3)], [True, True, False]),
    (2, [(0, 2), (1, 3), (1, 2)], [False, True, True]),
    (3, [(0, 3), (1, 3), (2, 3)], [True, True, True]),
)
#: A vertex lies in a plane if its distance is below this share of its coordinates.
_ROUND_OFF = 1e-14
_BATCH = 2**14  # Pieces in which the basis is evaluated at a time.


@dataclass(frozen=True)
class CellPieces:
    """Triangles or intervals in owned cells, whose corners lie on the cells' edges.

    Attributes:
        cells: (n,), the cell that holds each piece.
        starts: (n, corners), the local vertex at which the edge of each corner starts.
        ends: Likewise. For a corner in a vertex, both are that vertex.
        shares: (n, corners), how far along its edge each corner lies.
        is_edge: (n, corners), see `Simplices`.
    """

    cells: Array
    starts: Array
    ends: Array
    shares: Array
    is_edge: Array

    def at_corners(self, values: Array) -> Array:
        """Interpolate values (vertices,) on the owned and ghost vertices: shape (n, corners)."""
        start = values[self.starts]
        return start + self.shares * (values[self.ends] - start)

    def at_points(self, space: Space, values: Array, points: Array) -> Array:
        """Evaluate a function at barycentric points (m, corners) of each piece: shape (n, m)."""
        result = np.empty((len(self.cells), len(points)))
        corners = self._barycentric(space.layout)
        for start in range(0, len(result), _BATCH):
            batch = slice(start, start + _BATCH)
            basis = space.element.values(points @ corners[batch])
            coefficients = values[space.unknowns[self.cells[batch]]]
            result[batch] = np.einsum("cpi,ci->cp", basis, coefficients)
        return result

    def _barycentric(self, layout: Layout) -> Array:
        """Return the coordinates (n, corners, d + 1) of the corners in their cells."""
        vertices = layout.cells[self.cells, None, :]
        is_start = vertices == self.starts[:, :, None]
        is_end = vertices == self.ends[:, :, None]
        shares = self.shares[:, :, None]
        return (1 - shares) * is_start + shares * is_end


def whole_cells(layout: Layout) -> CellPieces:
    """Return the owned intervals, or the owned triangles with the reference edge first."""
    state = layout.state
    vertices = state.simplices
    if layout.dim == 2:
        vertices = np.where(state.g[:, None] == 1, vertices, vertices[:, [0, 2, 1]])
    return _between_vertices(np.arange(layout.owned), vertices)


def surface(layout: Layout) -> CellPieces:
    """Return the boundary facets of the owned tetrahedra, anticlockwise from outside."""
    cells, vertices, opposite = _boundary(layout)
    x = layout.x
    spans = x[vertices] - x[opposite, None]
    is_outward = np.linalg.det(spans) > 0
    return _between_vertices(cells, np.where(is_outward[:, None], vertices, vertices[:, ::-1]))


def section(layout: Layout, plane: Plane) -> CellPieces:
    """Return the triangles in which a plane meets the owned tetrahedra.

    A facet in the plane comes once: from the cell below it, or else from the cell above.
    """
    heights = _heights(layout.x, plane)
    below = (heights < 0)[layout.cells[: layout.owned]].sum(axis=1)
    parts = [
        _crossings(layout, heights, np.flatnonzero(below == count), edges, is_edge)
        for count, edges, is_edge in _TRIANGLES
    ]
    cells, vertices, opposite = _boundary(layout)
    is_floor = (heights[vertices] == 0).all(axis=1) & (heights[opposite] > 0)
    parts.append(_between_vertices(cells[is_floor], vertices[is_floor]))
    return CellPieces(
        np.concatenate([part.cells for part in parts]),
        np.concatenate([part.starts for part in parts]),
        np.concatenate([part.ends for part in parts]),
        np.concatenate([part.shares for part in parts]),
        np.concatenate([part.is_edge for part in parts]),
    )


def _heights(x: Array, plane: Plane) -> Array:
    """Return the signed distances (n,) of points (n, 3) from a plane; 0 if they are round-off."""
    heights = ((x - plane.point) * plane.normal).sum(axis=1)
    sizes = ((np.abs(x) + np.abs(plane.point)) * np.abs(plane.normal)).sum(axis=1)
    return np.where(np.abs(heights) <= _ROUND_OFF * sizes, 0, heights)


def _crossings(
    layout: Layout, heights: Array, cells: Array, edges: list[tuple[int, int]], is_edge: list[bool]
) -> CellPieces:
    """Return one of `_TRIANGLES` in each of the cells, unless it has no area."""
    vertices = layout.cells[cells]
    vertices = np.take_along_axis(vertices, heights[vertices].argsort(axis=1), axis=1)
    lower, upper = np.transpose(edges)
    starts = vertices[:, upper]
    ends = vertices[:, lower]
    shares = heights[starts] / (heights[starts] - heights[ends])
    ends = np.where(heights[starts] == 0, starts, ends)

    # Two corners coincide if their edges meet in a vertex in the plane.
    is_repeated = (starts == np.roll(starts, 1, axis=1)) & (starts == ends)
    has_area = ~is_repeated.any(axis=1)
    # A quadrilateral then loses one half, and its diagonal becomes a side.
    touches = heights[vertices[:, 2:3]] == 0
    flags = np.array(is_edge) | touches
    return CellPieces(
        cells[has_area], starts[has_area], ends[has_area], shares[has_area], flags[has_area]
    )


def _boundary(layout: Layout) -> tuple[Array, Array, Array]:
    """Return each boundary facet's cell (n,), vertices (n, 3) and opposite vertex (n,)."""
    cells, facets = layout.boundary_facets.T
    vertices = facet_vertices(layout.cells, layout.boundary_facets)
    return cells, vertices, layout.cells[cells, facets]


def _between_vertices(cells: Array, vertices: Array) -> CellPieces:
    shares = np.zeros(vertices.shape)
    is_edge = np.ones(vertices.shape, bool)
    return CellPieces(cells, vertices, vertices, shares, is_edge)
