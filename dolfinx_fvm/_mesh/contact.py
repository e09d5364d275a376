"""Find where a mesh touches itself without being joined.

In a conforming mesh, a boundary facet meets other cells only in the vertices and edges that it
shares with them. Between unjoined bodies and at hanging nodes, it lies on a cell that faces it. If
the two sides approximate a curved interface differently, it cuts through such a cell.
"""

import itertools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import exchange, reduce
from dolfinx_fvm._mesh import shapes, topology
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.patch import Table
from dolfinx_fvm._mesh.places import lowest_place
from dolfinx_fvm._mesh.proximity import Bounds, BoundsTree, destinations, overlaps

#: Facets face each other if no component of the sum of their normals exceeds this. That includes
#: all within 44° of being opposite, and none at a right angle.
_FACING = 0.75


@dataclass
class _Rim(Table):
    """Boundary facets with their cells. The facet's vertices come first, then the opposite one.

    Attributes:
        vertices: (n, d + 1), global indices.
        corners: (n, d + 1, d), their coordinates.
        normals: (n, d + 1, d), the inward normal of the facet opposite each; ours is the last.
        resolution: (n,), the distance within which points coincide.
    """

    vertices: Array
    corners: Array
    normals: Array
    resolution: Array

    def bounds(self, normal_low: Array, normal_high: Array) -> Bounds:
        """Return the cells' boxes, with a range (n, d) of normals as further coordinates."""
        margin = self.resolution[:, None]
        low = np.hstack([self.corners.min(axis=1) - margin, normal_low])
        high = np.hstack([self.corners.max(axis=1) + margin, normal_high])
        return Bounds(low, high, self.corners.shape[2])

    def own_bounds(self) -> Bounds:
        """Return boxes that hold the cells and their facets' normals."""
        return self.bounds(self.normals[:, -1], self.normals[:, -1])

    def facing_bounds(self) -> Bounds:
        """Return boxes that overlap the `own_bounds` of all facets that may touch these."""
        opposite = -self.normals[:, -1]
        return self.bounds(opposite - _FACING, opposite + _FACING)


def contact_warning(layout: Layout, merged: Array | None) -> str | None:
    """Say where the mesh touches itself without being joined, if it does. Collective.

    Args:
        layout: A mesh whose boundary is flagged.
        merged: If nodes have been merged, a flag for each vertex that stands for several.
    """
    segments = _contacts(layout, merged)
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    longest = reduce(layout.comm, lengths.max(initial=-1.0), MPI.MAX)
    if longest < 0:
        return None
    middles = segments[lengths == longest].mean(axis=1)
    if longest > 0:  # The digits beyond these depend on the resolution.
        middles = middles.round(3 - int(np.floor(np.log10(longest)))) + 0.0
    place = lowest_place(layout.comm, middles)
    if merged is None:
        cause = "Bodies touch or overlap without shared nodes, or a node is hanging"
        remedy = 'Pass unjoined="merge" to join coincident nodes, or mesh'
    else:
        cause = "Merging could not join it, as the two sides do not match or a node is hanging"
        remedy = "Mesh"
    return (
        f"The mesh is not joined at {place}, and perhaps elsewhere. {cause}. "
        f"Both sides count as boundary, so nothing flows from one to the other. {remedy} "
        'the bodies together (in Gmsh, fragment them). If the crack is meant, pass unjoined="keep" '
        "to AdaptiveMesh or read_mesh."
    )


def _contacts(layout: Layout, merged: Array | None) -> Array:
    """Return segments (n, 2, d) in which our boundary facets meet other cells. Collective."""
    comm = layout.comm
    cells = _boundary_cells(layout)
    corners = layout.x[cells, : layout.dim]
    normals, heights = shapes.sides(corners)
    resolution = shapes.resolution(comm, corners, heights)
    ours = _Rim(layout.vertex_halo.global_indices(cells), corners, normals, resolution)

    wanted = BoundsTree(ours.facing_bounds())
    ranks, rows = destinations(comm, ours.own_bounds(), wanted)
    _, *columns = exchange(comm, ranks, *ours[rows].columns())
    theirs = _Rim(*columns)

    segments = [np.empty((0, 2, layout.dim))]
    for i, j in overlaps(wanted, BoundsTree(theirs.own_bounds())):
        near = ~_is_behind(ours.corners[i, :-1], theirs.corners[j], theirs.normals[j, -1])
        facets = ours[i[near]]
        others = theirs[j[near]]
        segments += _common_segments(facets, others)
        if merged is not None:
            is_gap = merged[cells[i[near], :-1]].all(axis=1) & _form_a_wedge(facets, others)
            segments.append(facets.corners[is_gap, :2])
    return np.concatenate(segments)


def _boundary_cells(layout: Layout) -> Array:
    """Return for each boundary facet its vertices, and then its cell's last one: (n, d + 1)."""
    facets = layout.boundary_facets
    opposite = layout.cells[facets[:, 0], facets[:, 1]]
    return np.column_stack([topology.facet_vertices(layout.cells, facets), opposite])


def _is_behind(facets: Array, cells: Array, inward: Array) -> Array:
    """Tell whether facets (n, d, d) lie a whole cell (n, d + 1, d) behind that cell's own facet.

    This rules out the two faces of a thin plate at little cost.
    """
    depths = np.einsum("nki,ni->kn", facets - cells[:, :1], inward, order="C")
    height = np.einsum("ni,ni->n", cells[:, -1] - cells[:, 0], inward)
    return depths.min(axis=0) > 0.99 * height


def _shared_vertices(facets: _Rim, others: _Rim) -> Array:
    """Count the vertices that each facet has in common with the other cell."""
    return (facets.vertices[:, :-1, None] == others.vertices[:, None]).sum(axis=(1, 2))


def _common_segments(facets: _Rim, others: _Rim) -> list[Array]:
    """Return the parts (n, 2, d) of the facets' edges that lie in the other cells.

    A facet that shares a vertex with the cell is first shrunk to half its size. A contact that lies
    wholly within a facet's edges is found from the other side.
    """
    d = facets.corners.shape[2]
    shared = _shared_vertices(facets, others)
    points = facets.corners[:, :-1].copy()
    is_neighbour = shared > 0
    centres = points[is_neighbour].mean(axis=1, keepdims=True)
    points[is_neighbour] = (points[is_neighbour] + centres) / 2

    resolution = np.minimum(facets.resolution, others.resolution)
    depths = _depths(points, others) + resolution[:, None, None]
    is_apart = (depths < 0).all(axis=1).any(axis=1)
    is_own_cell = shared == d
    near = np.flatnonzero(~is_apart & ~is_own_cell)
    segments = []
    edges = list(itertools.combinations(range(d), 2)) or [(0, 0)]  # In 1D, a facet is a point.
    for a, b in edges:
        span = _span_inside(depths[near, a], depths[near, b])
        start = points[near, a, None]
        end = points[near, b, None]
        ends = start + span[:, :, None] * (end - start)
        segments.append(ends[span[:, 0] <= span[:, 1]])
    return segments


def _depths(points: Array, cells: _Rim) -> Array:
    """Return how far points (n, k, d) lie inside each plane that bounds the cell: (n, k, planes).

    The planes are the cell's facets and the sides of its box. Without the latter, a margin around
    the cell would reach far beyond a sharp corner.
    """
    on_facet = np.roll(cells.corners, 1, axis=1)
    offsets = points[:, :, None] - on_facet[:, None]
    inside_facets = np.einsum("nkfi,nfi->nkf", offsets, cells.normals)
    above_low = points - cells.corners.min(axis=1, keepdims=True)
    below_high = cells.corners.max(axis=1, keepdims=True) - points
    return np.concatenate([inside_facets, above_low, below_high], axis=2)


def _span_inside(start: Array, end: Array) -> Array:
    """Clip segments to the inside of all planes, given the depths (n, planes) of their ends.

    Returns:
        (n, 2), the parameters in [0, 1] at which each enters and leaves; reversed if it misses.
    """
    crosses = (start < 0) != (end < 0)
    crossing = np.divide(start, start - end, out=np.zeros_like(start), where=crosses)
    enters = np.where(start < 0, crossing, 0).max(axis=1)
    leaves = np.where(end < 0, crossing, 1).min(axis=1)
    stays_outside = ((start < 0) & (end < 0)).any(axis=1)
    return np.column_stack([enters, np.where(stays_outside, -1, leaves)])


def _form_a_wedge(facets: _Rim, others: _Rim) -> Array:
    """Tell for each facet whether the other one starts at a vertex of it, and lies in front of it.

    Merging leaves such gaps on a curved interface of which one side has only some of the nodes.
    """
    offsets = others.corners[:, :-1].mean(axis=1) - facets.corners[:, 0]
    in_front = (offsets * facets.normals[:, -1]).sum(axis=1) < -facets.resolution
    return in_front & (_shared_vertices(facets, others) > 0)
