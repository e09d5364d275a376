"""Take over a user's DOLFINx mesh."""

from dataclasses import dataclass
from typing import Literal

from mpi4py import MPI

import dolfinx
import numpy as np

from dolfinx_fvm._backend import cpp, lanes
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import private, reduce, together
from dolfinx_fvm._mesh import bisection, topology, tree
from dolfinx_fvm._mesh.contact import contact_warning
from dolfinx_fvm._mesh.copies import ghosted_copy
from dolfinx_fvm._mesh.first_edges import maubach_order
from dolfinx_fvm._mesh.groups import Groups, Members, TagList, label_entities
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.merging import merge
from dolfinx_fvm._mesh.numbering import find_sharers
from dolfinx_fvm._mesh.patch import Cells
from dolfinx_fvm._mesh.shapes import check_shapes, sliver_warning

type Tags = dolfinx.mesh.MeshTags | TagList
Unjoined = Literal["warn", "merge", "keep"]

_STRAIGHTENED = (
    "The mesh's higher-order cells are straightened. Use projections to follow a curved boundary."
)


@dataclass(frozen=True)
class Wrapped:
    """A user's mesh with its bisection state.

    Attributes:
        layout: That of the mesh itself, if it has ghost cells, straight cells and double precision,
            and no nodes were merged. Otherwise that of a copy with the same owned cells in order.
        positions: (n, d + 1), where each Maubach vertex stands in the user's owned cells.
        cell_members: The tags of each cell label.
        facet_members: The tags of each facet label.
        warnings: What the user should be told; the same on all ranks.
    """

    layout: Layout
    positions: Array
    cell_members: Members
    facet_members: Members
    warnings: list[str]


def wrap(
    msh: dolfinx.mesh.Mesh, cell_tags: Tags | None, facet_tags: Tags | None, unjoined: Unjoined
) -> Wrapped:
    """Check a mesh, and give it its bisection state. Collective."""
    d = _dimension(msh)
    comm = private(msh.comm)
    topology.LOOPS.load(comm)
    bisection.LOOPS.load(comm)
    tree.LOOPS.load(comm)
    lanes.LOOPS.load(comm)
    if facet_tags is not None or comm.size > 1:
        msh.topology.create_connectivity(d - 1, d)
    with together(comm):
        _check_tags("cell_tags", cell_tags, msh, d)
        _check_tags("facet_tags", facet_tags, msh, d - 1)

    theirs = _untagged(comm, msh)
    layout = theirs
    if not _serves_as_it_is(msh, theirs):
        layout = _untagged(comm, ghosted_copy(msh, theirs))
    is_merged = None
    if unjoined == "merge":
        layout, is_merged = _with_merged_nodes(layout)

    positions = layout.dolfinx_positions()
    cell_members: Members = ((),)
    if cell_tags is not None:
        regions, cell_members = label_entities(theirs.cell_halo, cell_tags)
        layout.regions = layout.cell_halo.extend(regions)
        layout.state.region = layout.regions[: layout.owned]
    facet_members: Members = ((),)
    if facet_tags is not None:
        labels, facet_members = _side_labels(comm, msh, facet_tags)
        if is_merged is not None:
            both_sides = _tags_of_sides(layout.space.mesh, labels, facet_members)
            labels, facet_members = _side_labels(comm, layout.space.mesh, both_sides)
        layout.label_facets(np.take_along_axis(labels, positions, axis=1))

    findings = [
        _STRAIGHTENED if _is_curved(msh) else None,
        None if unjoined == "keep" else contact_warning(layout, is_merged),
        sliver_warning(layout),
    ]
    warnings = [finding for finding in findings if finding is not None]
    return Wrapped(layout, positions, cell_members, facet_members, warnings)


def _untagged(comm: MPI.Intracomm, msh: dolfinx.mesh.Mesh) -> Layout:
    """Return the layout of a mesh as it is, with its first bisection edges. Collective.

    Each facet that lacks a second cell on this rank is flagged as boundary.
    """
    d = msh.topology.dim
    space = dolfinx.fem.functionspace(msh, ("Lagrange", 1))
    cells = np.array(space.dofmap.list, np.int32).reshape(-1, d + 1)
    cell_halo = cpp.halo_of(comm, msh.topology.index_map(d))
    vertex_halo = cpp.halo_of(comm, space.dofmap.index_map)
    owned = cell_halo.owned
    keys = vertex_halo.global_indices().view(np.uint64)
    if cell_halo.total == 0:
        raise ValueError("The mesh has no cells.")

    corner_nodes = msh.geometry.dofmaps[0][:, : d + 1]
    nodes = np.zeros(vertex_halo.size, np.int32)
    nodes[cells] = corner_nodes
    points = msh.geometry.x.astype(np.float64, copy=False)
    x = points[nodes]
    with together(comm):
        elsewhere = nodes[cells] != corner_nodes
        if (x[cells[elsewhere]] != points[corner_nodes[elsewhere]]).any():
            raise ValueError("Periodic meshes, whose vertices have two places, are not supported.")
        check_shapes(x, cells[:owned])

    simplices = maubach_order(comm, cells[:owned], x, keys)
    regions = np.zeros(len(cells), np.int32)
    state = Cells(simplices, np.full(owned, d, np.int8), np.zeros_like(simplices), regions[:owned])
    used = topology.used_vertices(simplices, len(x))
    sharing = find_sharers(comm, used, keys, vertex_halo.ranks())
    corners = topology.sort_cells(cells, topology.height(x), keys)
    layout = Layout(
        msh.ufl_domain(), points, corners, state, regions, cell_halo, vertex_halo, sharing, nodes
    )
    layout.space = space
    _, unpaired = topology.pair_facets(corners, owned, vertex_halo.size)
    layout.flag_boundary(unpaired)
    return layout


def _with_merged_nodes(layout: Layout) -> tuple[Layout, Array]:
    """Join coincident nodes, and flag the vertices that stand for several. Collective."""
    merged = merge(layout)
    if merged is None:
        return layout, np.zeros(layout.vertex_halo.size, bool)
    joined = _untagged(layout.comm, merged.mesh)
    is_merged = np.zeros(joined.vertex_halo.size, bool)
    is_merged[joined.dolfinx_cells[: joined.owned]] = merged.is_joined
    return joined, is_merged


def _side_labels(comm: MPI.Intracomm, msh: dolfinx.mesh.Mesh, tags: Tags) -> tuple[Array, Members]:
    """Return the labels (n, d + 1) of the owned cells' facets, and the labels' tags. Collective."""
    d = msh.topology.dim
    facets = cell_facets(msh)[: msh.topology.index_map(d).size_local]
    labels, members = label_entities(cpp.halo_of(comm, msh.topology.index_map(d - 1)), tags)
    return labels[facets], members


def _tags_of_sides(msh: dolfinx.mesh.Mesh, labels: Array, members: Members) -> TagList:
    """Undo `_side_labels`. A facet gets the tags that it has in either of its cells. Collective."""
    sides, tags = Groups("facet", members, {}).expand(labels.ravel())
    return TagList(msh.topology.dim - 1, cell_facets(msh).ravel()[sides], tags)


def cell_facets(msh: dolfinx.mesh.Mesh) -> Array:
    """Return DOLFINx's facets (n, d + 1) of each cell, opposite its vertices. Collective."""
    d = msh.topology.dim
    msh.topology.create_connectivity(d, d - 1)
    facets = msh.topology.connectivity(d, d - 1).array.reshape(-1, d + 1)
    return facets[:, ::-1] if d == 1 else facets  # Basix's facet f of an interval is its vertex f.


def _dimension(msh: object) -> int:
    if not isinstance(msh, dolfinx.mesh.Mesh):
        raise TypeError(
            f"Expected an AdaptiveMesh or a dolfinx.mesh.Mesh, not {type(msh).__name__}."
        )
    d = msh.topology.dim
    name = msh.topology.cell_name()
    if name != cpp.CELL_NAMES.get(d):
        raise ValueError(
            f"The mesh has {name} cells, but bisection and dual boxes need triangles or "
            "tetrahedra, or intervals in 1D."
        )
    if d == 1 and msh.geometry.dim != d:
        raise ValueError(
            f"The mesh is a curve: its intervals have {msh.geometry.dim} coordinates. "
            "If it is straight, create it with one (gdim=1), or use read_mesh."
        )
    if msh.geometry.dim != d:
        raise ValueError(
            f"The mesh is a surface in space: its triangles have {msh.geometry.dim} coordinates. "
            "If it is planar, create it with two (gdim=2), or use read_mesh."
        )
    return int(d)


def _check_tags(name: str, tags: Tags | None, msh: dolfinx.mesh.Mesh, dim: int) -> None:
    if tags is None:
        return
    if not all(hasattr(tags, field) for field in ("dim", "indices", "values")):
        raise TypeError(f"{name} must be MeshTags, not {type(tags).__name__}.")
    if tags.dim != dim:
        raise ValueError(f"{name} must tag entities of dimension {dim}, not {tags.dim}.")
    entities = msh.topology.index_map(dim)
    outside = (tags.indices < 0) | (tags.indices >= entities.size_local + entities.num_ghosts)
    is_foreign = not cpp.tags_belong_to(tags, msh)
    if outside.any() or is_foreign:
        raise ValueError(f"{name} belongs to another mesh.")
    values = np.asarray(tags.values)
    bad = (values != np.round(values)) | (np.abs(values.astype(float)) >= 2**31)
    if bad.any():
        raise ValueError(f"{name} must be 32-bit integers, but one is {values[bad][0]}.")


def _is_curved(msh: dolfinx.mesh.Mesh) -> bool:
    return msh.geometry.cmaps[0].degree > 1


def _serves_as_it_is(msh: dolfinx.mesh.Mesh, layout: Layout) -> bool:
    """Tell whether a mesh has straight cells, double precision and ghost cells. Collective."""
    if _is_curved(msh) or msh.geometry.x.dtype != np.float64:
        return False
    if layout.comm.size == 1:
        return True
    # A facet with one cell that is not on the boundary lacks its ghost cell.
    exterior = dolfinx.mesh.exterior_facet_indices(msh.topology)
    return bool(reduce(layout.comm, len(layout.boundary_facets) - exterior.size) == 0)
