"""Every call into `dolfinx.cpp`, whose interface changes between DOLFINx releases."""

import functools
from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import cpp

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.halo import Halo

CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}


@dataclass(frozen=True)
class InputNumbers:
    """DOLFINx's `original_cell_index` and `input_global_indices`, as int64."""

    cells: Array
    vertices: Array


@dataclass(frozen=True)
class _Elements:
    """P1 on one kind of cell, in the forms that UFL and DOLFINx's C++ classes ask for."""

    cell_type: dolfinx.mesh.CellType
    vector: ufl.AbstractFiniteElement
    scalar: ufl.AbstractFiniteElement
    cpp_coordinates: cpp.fem.CoordinateElement_float64
    cpp_scalar: cpp.fem.FiniteElement_float64
    dof_layout: cpp.fem.ElementDofLayout


def halo_of(comm: MPI.Intracomm, index_map: cpp.common.IndexMap) -> Halo:
    """Copy an index map."""
    ghosts = np.array(index_map.ghosts)
    owners = np.array(index_map.owners)
    start = int(index_map.local_range[0])
    return Halo(comm, start, index_map.size_local, index_map.size_global, ghosts, owners)


@functools.cache
def ufl_element(
    family: str, d: int, degree: int, shape: tuple[int, ...]
) -> ufl.AbstractFiniteElement:
    """Return an element on the simplex."""
    element = basix.ufl.element(family, CELL_NAMES[d], degree, shape=shape or None)
    # UFL asks for the cell at every turn, and Basix takes a millisecond to build it anew.
    element.__class__ = type(type(element).__name__, (type(element),), {"cell": element.cell})
    return element


def create_domain(d: int, ufl_id: int | None = None) -> ufl.Mesh:
    """Return a UFL mesh of straight simplices."""
    return ufl.Mesh(_elements(d).vector, ufl_id)


def create_p1_space(
    domain: ufl.Mesh,
    cells: Array,
    x: Array,
    cell_halo: Halo,
    vertex_halo: Halo,
    numbers: InputNumbers | None = None,
) -> dolfinx.fem.FunctionSpace:
    """Wrap numbered, ghosted arrays as a mesh, and return its P1 space. Collective.

    Unlike `create_mesh` and `functionspace`, this partitions and reorders nothing: vertices,
    geometry nodes and degrees of freedom share one numbering. The input `numbers` cover the ghosts
    too, and are the global indices by default.
    """
    d = cells.shape[1] - 1
    elements = _elements(d)
    if numbers is None:
        numbers = InputNumbers(cell_halo.global_indices(), vertex_halo.global_indices())
    cell_map = _index_map(cell_halo, tag=2)
    vertex_map = _index_map(vertex_halo, tag=3)
    offsets = np.arange(0, cells.size + 1, d + 1, dtype=np.int32)
    links = cpp.graph.AdjacencyList_int32(cells.reshape(-1), offsets)
    topology = cpp.mesh.Topology(elements.cell_type, vertex_map, cell_map, links, numbers.cells)
    geometry = cpp.mesh.Geometry_float64(
        vertex_map,
        cells,
        elements.cpp_coordinates,
        np.ascontiguousarray(x[:, :d]),
        numbers.vertices,
    )
    cpp_mesh = cpp.mesh.Mesh_float64(cell_halo.comm, topology, geometry)
    dofmap = cpp.fem.DofMap(elements.dof_layout, vertex_map, 1, links, 1)
    space = cpp.fem.FunctionSpace_float64(cpp_mesh, elements.cpp_scalar, dofmap)
    return dolfinx.fem.FunctionSpace(dolfinx.mesh.Mesh(cpp_mesh, domain), elements.scalar, space)


def point_cloud(comm: MPI.Intracomm, values: Array) -> cpp.mesh.Geometry_float64:
    """Wrap each rank's rows of up to three numbers as a geometry, for `XDMFFile`. Collective."""
    x = np.zeros((len(values), 3))
    x[:, : values.shape[1]] = values
    points = cpp.common.IndexMap(comm, len(x))
    no_cells = np.empty((0, 4), np.int32)
    element = _elements(3).cpp_coordinates
    return cpp.mesh.Geometry_float64(points, no_cells, element, x, np.arange(len(x)))


def tags_belong_to(tags: object, msh: dolfinx.mesh.Mesh) -> bool:
    """Tell whether tags were made on this mesh. Those that name no mesh pass."""
    ours = msh.topology._cpp_object
    return getattr(tags, "topology", ours) is ours


def _index_map(halo: Halo, tag: int) -> cpp.common.IndexMap:
    return cpp.common.IndexMap(halo.comm, halo.owned, halo.ghosts, halo.owners, tag)


@functools.cache
def _elements(d: int) -> _Elements:
    cell_type = dolfinx.mesh.to_type(CELL_NAMES[d])
    vector = ufl_element("P", d, 1, (d,))
    scalar = ufl_element("P", d, 1, ())
    coordinates = dolfinx.fem.coordinate_element(vector.basix_element)._cpp_object
    cpp_scalar = dolfinx.fem.finiteelement(cell_type, scalar, np.dtype(np.float64))._cpp_object
    return _Elements(
        cell_type, vector, scalar, coordinates, cpp_scalar, coordinates.create_dof_layout()
    )
