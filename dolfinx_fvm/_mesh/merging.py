"""Join the boundary vertices of a mesh that coincide."""

from dataclasses import dataclass

import dolfinx
import numpy as np

from dolfinx_fvm._backend import cpp
from dolfinx_fvm._backend.arrays import Array, number_rows
from dolfinx_fvm._backend.parallel import any_rank, exchange
from dolfinx_fvm._mesh import copies, shapes, topology
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.numbering import connect
from dolfinx_fvm._mesh.patch import Cells, Table, Vertices
from dolfinx_fvm._mesh.places import lowest_place
from dolfinx_fvm._mesh.proximity import Bounds, BoundsTree, destinations, overlaps


@dataclass(frozen=True)
class Merged:
    """A mesh whose coincident nodes are joined.

    Attributes:
        mesh: It has the same owned cells as before, and they and their corners keep their order.
        is_joined: (n, d + 1), whether each corner of those cells stands for several nodes.
    """

    mesh: dolfinx.mesh.Mesh
    is_joined: Array


@dataclass
class _Nodes(Table):
    """For each vertex, the node that takes its place.

    Attributes:
        key: (n,), its global index.
        x: (n, 3), its coordinates.
        input_number: (n,), its number in the user's input.
        is_joined: (n,), whether it stands for several vertices.
    """

    key: Array
    x: Array
    input_number: Array
    is_joined: Array


def merge(layout: Layout) -> Merged | None:
    """Join the coincident vertices of a ghosted initial mesh, if it has any. Collective."""
    comm = layout.comm
    numbers = copies.input_numbers(layout)
    nodes = _replacements(layout, numbers.vertices)
    if not any_rank(comm, nodes.is_joined.any()):
        return None
    _refuse_overlap(layout, nodes)

    old_corners = layout.dolfinx_cells[: layout.owned]
    _, first, inverse = np.unique(nodes.key, return_index=True, return_inverse=True)
    kept = nodes[first]
    corners = inverse.astype(np.int32)[old_corners]
    state = layout.state
    cells = Cells(corners.copy(), state.g, state.labels, state.region)
    vertices = Vertices.initial(kept.x, kept.key, kept.key % comm.size)
    joined, rows = connect(comm, corners, cells, vertices)
    mesh = copies.as_mesh(joined, cpp.InputNumbers(numbers.cells, kept.input_number[rows]))
    return Merged(mesh, nodes.is_joined[old_corners])


def _replacements(layout: Layout, input_numbers: Array) -> _Nodes:
    """Choose one node for each cluster of coincident vertices, ghosts too. Collective."""
    comm = layout.comm
    halo = layout.vertex_halo
    x = layout.x
    nodes = _Nodes(halo.global_indices(), x.copy(), input_numbers.copy(), np.zeros(halo.size, bool))

    rim, resolution = _boundary_vertices(layout)
    points = x[rim, : layout.dim]
    boxes = Bounds(points - resolution[:, None], points + resolution[:, None], layout.dim)
    tree = BoundsTree(boxes)
    ranks, rows = destinations(comm, boxes, tree)
    _, their_points, their_resolution = exchange(comm, ranks, points[rows], resolution[rows])

    ours = [np.empty(0, np.int64)]
    theirs = [np.empty(0, np.int64)]
    for i, j in overlaps(tree, BoundsTree(Bounds(their_points, their_points, layout.dim))):
        is_mutual = np.abs(points[i] - their_points[j]).max(axis=1) <= their_resolution[j]
        ours.append(rim[i[is_mutual]])
        theirs.append(j[is_mutual])
    vertex = np.concatenate(ours)
    partner = np.concatenate(theirs)
    nodes.is_joined = np.bincount(vertex, minlength=halo.size) > 1  # Each is its own partner.

    # A cluster may be wider than the resolution, so the choice spreads until it settles.
    has_changed = True
    while has_changed:
        _, *columns = exchange(comm, ranks, *nodes[rim[rows]].columns())
        offers = _Nodes(*columns)[partner]
        order = np.lexsort([offers.key, offers.input_number, topology.height(offers.x), vertex])
        best = order[np.diff(vertex[order], prepend=-1) > 0]
        has_changed = any_rank(comm, (nodes.key[vertex[best]] != offers.key[best]).any())
        nodes[vertex[best]] = offers[best]
    return _Nodes(*map(halo.extend, nodes.columns()))


def _boundary_vertices(layout: Layout) -> tuple[Array, Array]:
    """Return the owned boundary vertices, and the finest resolution of their cells. Collective."""
    halo = layout.vertex_halo
    on_boundary = np.zeros(halo.size, bool)
    on_boundary[topology.facet_vertices(layout.cells, layout.boundary_facets)] = True
    on_boundary = halo.combine(on_boundary, np.logical_or)

    owned_cells = layout.cells[: layout.owned]
    cells = owned_cells[topology.cells_with(owned_cells, on_boundary, at_least=1)]
    corners = layout.x[cells, : layout.dim]
    _, heights = shapes.sides(corners)
    resolution = np.full(halo.size, np.inf)
    np.minimum.at(resolution, cells, shapes.resolution(layout.comm, corners, heights)[:, None])
    rim = np.flatnonzero(on_boundary[: halo.owned])
    return rim, halo.collect(resolution, np.minimum)[rim]


def _refuse_overlap(layout: Layout, nodes: _Nodes) -> None:
    """Refuse to make one facet of two whose cells lie on the same side of it. Collective."""
    comm = layout.comm
    facets = layout.boundary_facets
    vertices = topology.facet_vertices(layout.cells, facets)
    vertices = np.take_along_axis(vertices, nodes.key[vertices].argsort(axis=1), axis=1)
    opposite = layout.cells[facets[:, 0], facets[:, 1]]
    side = topology.determinants(nodes.x, np.column_stack([vertices, opposite])) > 0
    names = np.column_stack([nodes.key[vertices], side])
    centres = nodes.x[vertices, : layout.dim].mean(axis=1)
    _, names, centres = exchange(comm, names[:, 0] % comm.size, names, centres)

    ids = number_rows(names)
    repeated = centres[np.bincount(ids)[ids] > 1]
    if any_rank(comm, len(repeated)):
        raise ValueError(
            f"The nodes cannot be merged: at {lowest_place(comm, repeated)}, two "
            "bodies lie on the same side of a facet, so they overlap. Remove one of them."
        )
