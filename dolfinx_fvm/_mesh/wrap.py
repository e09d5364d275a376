"""Take over a user's DOLFINx mesh."""

import warnings
import weakref
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._base.checks import point_text
from dolfinx_fvm._base.parallel import any_rank, private, reduce, together
from dolfinx_fvm._mesh import bisection, cpp, topology
from dolfinx_fvm._mesh.groups import label_entities
from dolfinx_fvm._mesh.labelling import maubach_order
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.numbering import add_ghosts, find_sharers
from dolfinx_fvm._mesh.patch import Cells

Members = tuple[tuple[int, ...], ...]
_copies: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def wrap(msh: Any, cell_tags: Any, facet_tags: Any) -> tuple[Layout, Array, Members, Members]:
    """Give a mesh its bisection state. Collective.

    The layout is that of `msh` itself if it has ghost cells, straight cells and double precision.
    Otherwise it is that of a copy which has, with the same owned cells in the same order.

    Returns:
        The layout, where each Maubach vertex stands in the owned cells of `msh`, and the tags of
        the cell labels and of the facet labels.
    """
    d = _dimension(msh)
    comm = private(msh.comm)
    topology.LOOPS.load(comm)
    bisection.LOOPS.load(comm)
    if facet_tags is not None or comm.size > 1:
        msh.topology.create_connectivity(d - 1, d)
    with together(comm):
        _check_tags("cell_tags", cell_tags, msh, d)
        _check_tags("facet_tags", facet_tags, msh, d - 1)
    theirs = _untagged(comm, msh)
    layout = theirs if _serves_as_it_is(msh, theirs) else _untagged(comm, _copy(msh, theirs))

    at = topology.positions(layout.state.simplices, layout.dolfinx_cells[: layout.owned])
    cell_members: Members = ((),)
    facet_members: Members = ((),)
    if cell_tags is not None:
        regions, cell_members = label_entities(theirs.cell_halo, cell_tags)
        layout.regions = layout.cell_halo.extend(regions)
        layout.state.region = layout.regions[: layout.owned]
    if facet_tags is not None:
        facet_halo = cpp.halo_of(comm, msh.topology.index_map(d - 1))
        labels, facet_members = label_entities(facet_halo, facet_tags)
        layout.state.labels[:] = np.take_along_axis(labels[cell_facets(msh)[: layout.owned]], at, 1)
    layout.flag_boundary(_unpaired_facets(layout))
    return layout, at, cell_members, facet_members


def _untagged(comm: MPI.Intracomm, msh: Any) -> Layout:
    """Return the layout of a mesh as it is, with its first bisection edges. Collective."""
    d, space = msh.topology.dim, dolfinx.fem.functionspace(msh, ("Lagrange", 1))
    cells = np.array(space.dofmap.list, np.int32).reshape(-1, d + 1)
    cell_halo = cpp.halo_of(comm, msh.topology.index_map(d))
    vertex_halo = cpp.halo_of(comm, space.dofmap.index_map)
    owned, keys = cell_halo.owned, vertex_halo.global_indices().view(np.uint64)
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

    simplices, regions = maubach_order(comm, cells[:owned], x, keys), np.zeros(len(cells), np.int32)
    state = Cells(simplices, np.full(owned, d, np.int8), np.zeros_like(simplices), regions[:owned])
    sharing = find_sharers(
        comm, topology.used_vertices(simplices, len(x)), keys, vertex_halo.ranks()
    )
    corners = topology.sort_cells(cells, topology.height(x), keys)
    layout = Layout(
        msh.ufl_domain(), points, corners, state, regions, cell_halo, vertex_halo, sharing, nodes
    )
    layout.space = space
    return layout


def _copy(msh: Any, theirs: Layout) -> Any:
    """Return a straight, ghosted copy that numbers the owned cells and P1 alike. Collective.

    It is made once, so that all solutions on `msh` live on one mesh.
    """
    copy, x = _copies.get(msh), theirs.x
    if any_rank(theirs.comm, copy is None or not np.array_equal(copy.geometry.x[: len(x)], x)):
        cells = theirs.dolfinx_cells[: theirs.owned]
        copy = _copies[msh] = add_ghosts(
            cells, theirs.state, x, theirs.vertex_halo, theirs.sharing
        ).space.mesh
    return copy


def cell_facets(msh: Any) -> Array:
    """Return DOLFINx's facets (n, d + 1) of each owned and ghost cell. Collective."""
    d = msh.topology.dim
    msh.topology.create_connectivity(d, d - 1)
    return msh.topology.connectivity(d, d - 1).array.reshape(-1, d + 1)


def check_shapes(x: Array, cells: Array) -> None:
    """Refuse cells without volume, on a scale that does not depend on the unit of length."""
    d = cells.shape[1] - 1
    corners = x[cells, :d]
    if not (finite := np.isfinite(corners).all(axis=(1, 2))).all():
        points = ", ".join(map(point_text, corners[finite.argmin()]))
        raise ValueError(
            f"The cell with the vertices {points} has a coordinate that is not finite."
        )
    size = np.ptp(corners, axis=1).max(axis=1)
    blur = 4 * np.finfo(float).eps * np.abs(corners).max(axis=(1, 2))
    flat = np.abs(topology.determinants(x, cells)) <= (1e-13 * size + blur) * size ** (d - 1)
    if flat.any():
        points = ", ".join(map(point_text, corners[flat.argmax()]))
        raise ValueError(
            f"The cell with the vertices {points} is degenerate: it has no "
            f"{'area' if d == 2 else 'volume'}. Repair the mesh there."
        )


def _dimension(msh: Any) -> int:
    if not isinstance(msh, dolfinx.mesh.Mesh):
        raise TypeError(
            f"Expected an AdaptiveMesh or a dolfinx.mesh.Mesh, not {type(msh).__name__}."
        )
    d, name = msh.topology.dim, msh.topology.cell_name()
    if name != cpp.CELL_NAMES.get(d):
        raise ValueError(
            f"The mesh has {name} cells, but bisection and dual boxes need triangles or tetrahedra."
        )
    if msh.geometry.dim != d:
        raise ValueError(
            f"The mesh is a surface in space: its triangles have {msh.geometry.dim} coordinates. "
            "If it is planar, create it with two (gdim=2), or use read_mesh."
        )
    return int(d)


def _check_tags(name: str, tags: Any, msh: Any, dim: int) -> None:
    if tags is None:
        return
    if not all(hasattr(tags, field) for field in ("dim", "indices", "values")):
        raise TypeError(f"{name} must be MeshTags, not {type(tags).__name__}.")
    if tags.dim != dim:
        raise ValueError(f"{name} must tag entities of dimension {dim}, not {tags.dim}.")
    entities = msh.topology.index_map(dim)
    outside = (tags.indices < 0) | (tags.indices >= entities.size_local + entities.num_ghosts)
    if outside.any() or (hasattr(tags, "topology") and not cpp.tags_belong_to(tags, msh)):
        raise ValueError(f"{name} belongs to another mesh.")
    values = np.asarray(tags.values)
    if (bad := (values != np.round(values)) | (np.abs(values.astype(float)) >= 2**31)).any():
        raise ValueError(f"{name} must be 32-bit integers, but one is {values[bad][0]}.")


def _serves_as_it_is(msh: Any, layout: Layout) -> bool:
    if msh.geometry.cmaps[0].degree > 1:
        warnings.warn(
            "The mesh's higher-order cells are straightened. Use projections to follow a curved "
            "boundary.",
            stacklevel=4,
        )
        return False
    if msh.geometry.x.dtype != np.float64:
        return False
    if layout.comm.size == 1:
        return True
    # A facet with one cell that is not on the boundary lacks its ghost cell.
    exterior = dolfinx.mesh.exterior_facet_indices(msh.topology)
    return bool(reduce(layout.comm, len(_unpaired_facets(layout)) - exterior.size) == 0)


def _unpaired_facets(layout: Layout) -> Array:
    return topology.pair_facets(layout.cells, layout.owned, layout.vertex_halo.size)[1]
