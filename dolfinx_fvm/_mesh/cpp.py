"""Every call into `dolfinx.cpp`, whose interface changes between DOLFINx releases."""

import functools
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import cpp

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._base.halo import Halo

CELL_NAMES = {2: "triangle", 3: "tetrahedron"}


def halo_of(comm: MPI.Intracomm, index_map: Any) -> Halo:
    """Copy an index map."""
    ghosts, owners = np.array(index_map.ghosts), np.array(index_map.owners)
    start = int(index_map.local_range[0])
    return Halo(comm, start, index_map.size_local, index_map.size_global, ghosts, owners)


def create_domain(d: int, ufl_id: int | None = None) -> Any:
    """Return a UFL mesh of straight simplices."""
    return ufl.Mesh(_elements(d)[1], ufl_id)


def create_p1_space(domain: Any, cells: Array, x: Array, cell_halo: Halo, vertex_halo: Halo) -> Any:
    """Wrap numbered, ghosted arrays as a mesh, and return its P1 space. Collective.

    Unlike `create_mesh` and `functionspace`, this partitions and reorders nothing: vertices,
    geometry nodes and degrees of freedom share one numbering.
    """
    d = cells.shape[1] - 1
    cell_type, _, cmap, scalar, element, dof_layout = _elements(d)
    cell_map, vertex_map = (
        cpp.common.IndexMap(h.comm, h.owned, h.ghosts, h.owners, tag)
        for tag, h in enumerate([cell_halo, vertex_halo], start=2)
    )
    offsets = np.arange(0, cells.size + 1, d + 1, dtype=np.int32)
    links = cpp.graph.AdjacencyList_int32(cells.reshape(-1), offsets)
    topology = cpp.mesh.Topology(cell_type, vertex_map, cell_map, links, cell_halo.global_indices())
    geometry = cpp.mesh.Geometry_float64(
        vertex_map, cells, cmap, np.ascontiguousarray(x[:, :d]), vertex_halo.global_indices()
    )
    cpp_mesh = cpp.mesh.Mesh_float64(cell_halo.comm, topology, geometry)
    dofmap = cpp.fem.DofMap(dof_layout, vertex_map, 1, links, 1)
    space = cpp.fem.FunctionSpace_float64(cpp_mesh, element, dofmap)
    return dolfinx.fem.FunctionSpace(dolfinx.mesh.Mesh(cpp_mesh, domain), scalar, space)


def point_cloud(comm: MPI.Intracomm, values: Array) -> Any:
    """Wrap each rank's rows of up to three numbers as a geometry, for `XDMFFile`. Collective."""
    x = np.zeros((len(values), 3))
    x[:, : values.shape[1]] = values
    points, no_cells = cpp.common.IndexMap(comm, len(x)), np.empty((0, 4), np.int32)
    return cpp.mesh.Geometry_float64(points, no_cells, _elements(3)[2], x, np.arange(len(x)))


@functools.cache
def _elements(d: int) -> tuple[Any, ...]:
    cell_type = dolfinx.mesh.to_type(CELL_NAMES[d])
    vector, scalar = (basix.ufl.element("P", CELL_NAMES[d], 1, shape=s) for s in [(d,), None])
    # UFL asks for the cell at every turn, and Basix takes a millisecond to build it anew.
    cell = scalar.cell
    for e in vector, scalar:
        e.__class__ = type(type(e).__name__, (type(e),), {"cell": cell})
    cmap = dolfinx.fem.coordinate_element(vector.basix_element)._cpp_object
    element = dolfinx.fem.finiteelement(cell_type, scalar, np.dtype(np.float64))._cpp_object
    return cell_type, vector, cmap, scalar, element, cmap.create_dof_layout()


def tags_belong_to(tags: Any, msh: Any) -> bool:
    """Tell whether `MeshTags` were made on this mesh."""
    return tags.topology is msh.topology._cpp_object
