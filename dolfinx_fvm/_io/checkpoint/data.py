"""A mesh with its bisection state and a solution, in one XDMF file.

DOLFINx reads back coordinates but no functions, so every array is stored as the points of a grid,
three columns at a time. Rows are in global order, and each rank reads an even slice.
"""

import copy
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np

from dolfinx_fvm._backend import cpp
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.element import Element
from dolfinx_fvm._backend.parallel import fetch
from dolfinx_fvm._discrete.space import Space
from dolfinx_fvm._mesh.forest import Forest
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.numbering import build_layout
from dolfinx_fvm._mesh.patch import Cells, Vertices
from dolfinx_fvm._mesh.topology import positions
from dolfinx_fvm._mesh.transfer import maubach_table, table_element

Functions = Sequence[dolfinx.fem.Function]


class StoredValues(NamedTuple):
    """A solution as it is read.

    Attributes:
        at_vertices: Its values at the owned and ghost vertices.
        table: Its `Space.table` at a higher degree, and otherwise None.
    """

    at_vertices: Array
    table: Array | None

    def on(self, space: Space) -> Array:
        """Return the values on the owned and ghost unknowns. Collective."""
        if self.table is None:
            return self.at_vertices
        return space.halo.extend(space.from_table(self.table))


def size_on_disk(space: Space, functions: Functions) -> int:
    """Return about how many bytes `write_data` writes, and rather more."""
    layout = space.layout
    columns = 12 + sum(table_element(f, layout.dim).dim + 2 for f in functions)
    if space.element.degree > 1:
        columns += space.element.width + 2
    return 8 * (columns * layout.cell_halo.total + 6 * layout.vertex_halo.total) + 2**16


def write_data(path: Path, space: Space, u: Array, functions: Functions) -> None:
    """Write the mesh, u on its unknowns, and the functions that are coefficients. Collective."""
    layout = space.layout
    halo = layout.vertex_halo
    tables = {f"function{i}": maubach_table(space.forest, f) for i, f in enumerate(functions)}
    if space.element.degree > 1:
        tables["polynomials"] = space.table(u)
    u = space.at_vertices(u)
    if layout.nodes is None:
        u = u[: halo.owned]
    else:  # The user's own mesh numbers its nodes unlike its vertices.
        vertices = Vertices.initial(layout.x, halo.global_indices(), halo.ranks())
        layout, rows = build_layout(layout.comm, copy.deepcopy(layout.state), vertices)
        u = u[rows]

    arrays = {"state": _encoded_state(layout), "u": u[:, None]}
    for name, table in tables.items():
        arrays[name] = table.reshape(len(table), table.shape[1] * table.shape[2])
    with dolfinx.io.XDMFFile(layout.comm, path, "w") as file:
        file.write_mesh(layout.space.mesh)
        for name, array in arrays.items():
            for k in range(0, array.shape[1], 3):
                points = cpp.point_cloud(layout.comm, array[:, k : k + 3])
                file.write_geometry(points, f"{name}_{k // 3}")


def read_data(
    path: Path, initial: Forest, element: Element, functions: Functions
) -> tuple[Forest, StoredValues]:
    """Return the mesh, with the initial one's groups, and u, which has this element. Collective."""
    comm = initial.comm
    d = initial.layout.dim
    with dolfinx.io.XDMFFile(comm, path, "r") as file:

        def read(name: str, columns: int) -> Array:
            grids = [file.read_geometry_data(f"{name}_{k}") for k in range(math.ceil(columns / 3))]
            return np.column_stack(grids)[:, :columns]

        corners = file.read_topology_data("mesh").reshape(-1, d + 1)
        state = read("state", d + 3).astype(np.int32)
        x = file.read_geometry_data("mesh")[:, :d]  # XDMF has at least two coordinates.
        nodes = np.column_stack([x, read("u", 1)])
        polynomials = read("polynomials", element.width)[:, :, None] if element.degree > 1 else None
        tables = {}
        for i, f in enumerate(functions):
            stored = table_element(f, d)
            table = read(f"function{i}", stored.dim)
            shape = (len(table), stored.basix_element.dim, stored.block_size)
            tables[f.count()] = table.reshape(shape)

    numbers, local = np.unique(corners, return_inverse=True)
    homes, rows = _slices(comm, len(nodes), numbers)
    nodes = fetch(comm, homes, rows, nodes)
    cells = _decoded_state(state, local.reshape(corners.shape).astype(np.int32))
    layout, rows = build_layout(comm, cells, Vertices.initial(nodes[:, :d], numbers, homes))
    u = StoredValues(layout.vertex_halo.extend(nodes[rows, d]), polynomials)
    return initial.restored(layout, tables), u


def _encoded_state(layout: Layout) -> Array:
    """Return the array `state` (n, d + 3) of the format."""
    state = layout.state
    at = positions(state.simplices, layout.cells[: layout.owned])
    code = at @ 4 ** np.arange(layout.dim + 1) + 256 * state.g.astype(int)
    return np.column_stack([code, state.region, state.labels])


def _decoded_state(state: Array, corners: Array) -> Cells:
    """Undo `_encoded_state` for cells with these vertices (n, d + 1)."""
    code = state[:, 0]
    at = (code[:, None] >> 2 * np.arange(corners.shape[1])) & 3
    return Cells(
        simplices=np.take_along_axis(corners, at, axis=1),
        g=(code >> 8).astype(np.int8),
        labels=state[:, 2:].copy(),
        region=state[:, 1].copy(),
    )


def _slices(comm: MPI.Intracomm, count: int, numbers: Array) -> tuple[Array, Array]:
    """Return the rank and the row at which each global row was read, given each rank's count."""
    starts = np.cumsum([0, *comm.allgather(count)])
    ranks = np.searchsorted(starts, numbers, "right") - 1
    return ranks, numbers - starts[ranks]
