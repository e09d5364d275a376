"""From the ranks' patches to one mesh: owners, global numbers and a layer of ghost cells."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend import cpp
from dolfinx_fvm._backend.arrays import Array, find, find_rows, join, stack
from dolfinx_fvm._backend.halo import Halo
from dolfinx_fvm._backend.parallel import exchange, offset, reduce
from dolfinx_fvm._mesh import topology
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.patch import Cells, Vertices


def build_layout(comm: MPI.Intracomm, cells: Cells, vertices: Vertices) -> tuple[Layout, Array]:
    """Make a ghosted mesh in which each rank owns its cells, in their order. Collective.

    Vertices are numbered by first use, owned ones first. That is cache-friendly, and it is how
    DOLFINx numbers P1, so a P1 space that the user makes on the mesh agrees with ours. The cells'
    vertices are renumbered in place.

    Returns:
        The mesh, and for each owned vertex its row in `vertices`.
    """
    corners = topology.sort_cells(cells.simplices, topology.height(vertices.x), vertices.key)
    return connect(comm, corners, cells, vertices)


def connect(
    comm: MPI.Intracomm, corners: Array, cells: Cells, vertices: Vertices
) -> tuple[Layout, Array]:
    """Like `build_layout`, but list each cell's vertices as `corners` (n, d + 1) does."""
    used = topology.used_vertices(corners, len(vertices))
    sharing = find_sharers(comm, used[vertices.border[used]], vertices.key, vertices.home)
    rows, halo = number_by_owner(comm, used, vertices.key, sharing)

    index = np.empty(len(vertices), np.int32)
    index[rows] = np.arange(rows.size)
    sharing[:, 0] = index[sharing[:, 0]]
    state = Cells(topology.renumber(cells.simplices, index), cells.g, cells.labels, cells.region)
    x = vertices.x.take(rows, axis=0)
    layout = add_ghosts(topology.renumber(corners, index), state, x, halo, sharing)
    return layout, rows[: halo.owned]


def find_sharers(comm: MPI.Intracomm, rows: Array, keys: Array, homes: Array) -> Array:
    """Return the pairs (row, other rank) for which that rank offers the same key. Collective."""
    holder, row, key = exchange(comm, homes[rows], rows, keys[rows])
    order = np.argsort(key)  # Searching is much faster for sorted keys.
    i, j = join(key[order], key[order])
    asking = order[i[i != j]]
    sharing = order[j[i != j]]
    _, row, other = exchange(comm, holder[asking], row[asking], holder[sharing])
    return np.column_stack([row, other]).astype(np.int32)


def number_by_owner(
    comm: MPI.Intracomm, used: Array, keys: Array, sharing: Array
) -> tuple[Array, Halo]:
    """Let the lowest rank own each row. Return the used rows, owned first, and their halo."""
    foreign = np.zeros(keys.size, bool)
    foreign[sharing[sharing[:, 1] < comm.rank, 0]] = True
    is_ghost = foreign[used]
    mine = used[~is_ghost]
    theirs = used[is_ghost]
    start = offset(comm, mine.size)
    number = np.empty(keys.size, np.int64)
    number[mine] = np.arange(start, start + mine.size)
    row, rank = sharing[~foreign[sharing[:, 0]]].T
    owner, key, number = exchange(comm, rank, keys[row], number[row])
    at = find(key, keys[theirs])
    halo = Halo(comm, start, mine.size, int(reduce(comm, mine.size)), number[at], owner[at])
    return np.concatenate([mine, theirs]), halo


def _cells_to_share(corners: Array, halo: Halo, sharing: Array) -> Array:
    """Return the pairs (rank, cell) for which that rank owns a cell across a facet."""
    d = corners.shape[1] - 1
    shared = np.zeros(halo.size, bool)
    shared[sharing[:, 0]] = True
    near = topology.cells_with(corners, shared, at_least=d)
    is_shared = shared[corners[near]]
    cell, facet = np.nonzero(is_shared.sum(axis=1, keepdims=True) - is_shared == d)
    cell = near[cell]
    facets = topology.facet_vertices(corners, np.column_stack([cell, facet]))
    i, j = join(facets[:, 0], sharing[:, 0])
    names = np.sort(halo.global_indices(facets), axis=1)
    asker, asked = exchange(halo.comm, sharing[j, 1], names[i])
    at = find_rows(names, asked)
    return _distinct_pairs(asker[at >= 0], cell[at[at >= 0]])


def with_ghosts(halo: Halo, numbers: Array, owners: Array) -> tuple[Array, Array, Halo]:
    """Turn global indices (n,) into local ones. Unknown ones follow the ghosts, by first use.

    Returns:
        The local indices (int32), the position in `numbers` of each unknown one, and the new halo.
    """
    distinct, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    local = distinct - halo.start
    ghost = find(halo.ghosts, distinct)
    new = np.flatnonzero(((local < 0) | (local >= halo.owned)) & (ghost < 0))
    new = new[np.argsort(first[new])]
    local[ghost >= 0] = halo.owned + ghost[ghost >= 0]
    local[new] = halo.size + np.arange(new.size)
    at = first[new]
    ghosts = np.concatenate([halo.ghosts, numbers[at]])
    larger = replace(halo, ghosts=ghosts, owners=np.concatenate([halo.owners, owners[at]]))
    return local.astype(np.int32)[inverse], at, larger


def add_ghosts(corners: Array, state: Cells, x: Array, halo: Halo, sharing: Array) -> Layout:
    """Append the cells across shared facets, and those of their vertices that are new here.

    Collective. The result lists the vertices of each cell as `corners` does.
    """
    return _with_cells(corners, state, x, halo, sharing, _cells_to_share(corners, halo, sharing))


def with_vertex_ghosts(layout: Layout) -> Layout:
    """Return the mesh with all cells at the owned cells' vertices as ghosts. Collective.

    Its owned cells and its vertices keep their numbers.
    """
    corners = layout.cells[: layout.owned]
    sharing = layout.sharing
    near = topology.cells_with(corners, layout.shared_vertices(), at_least=1)
    i, j = join(corners[near].ravel(), sharing[:, 0])
    pairs = _distinct_pairs(sharing[j, 1], near[i // corners.shape[1]])
    return _with_cells(corners, layout.state, layout.x, layout.vertex_halo, sharing, pairs)


def _distinct_pairs(ranks: Array, cells: Array) -> Array:
    """Return the distinct rows (rank, cell), in order."""
    # Not np.unique, whose first plain call imports numpy.ma in the middle of a run.
    codes = np.sort(ranks.astype(np.int64) << 32 | cells)
    return np.column_stack(np.divmod(codes[np.diff(codes, prepend=-1) > 0], 2**32))


def _with_cells(
    corners: Array, state: Cells, x: Array, halo: Halo, sharing: Array, pairs: Array
) -> Layout:
    """Send the cells of the pairs (rank, cell), and append those that arrive. Collective."""
    comm = halo.comm
    n = len(corners)
    start = offset(comm, n)
    rank, cell = pairs.T
    v = corners[cell]
    owner, ghost, their_numbers, their_owners, their_x, regions = exchange(
        comm, rank, start + cell, halo.global_indices(v), halo.ranks(v), x[v], state.region[cell]
    )
    cell_halo = Halo(comm, start, n, int(reduce(comm, n)), ghost, owner)

    local, at, vertex_halo = with_ghosts(halo, their_numbers.ravel(), their_owners.ravel())
    corners = stack([corners, local.reshape(their_numbers.shape)])
    x = stack([x, their_x.reshape(-1, 3)[at]])
    domain = cpp.create_domain(corners.shape[1] - 1)
    return Layout(
        domain, x, corners, state, stack([state.region, regions]), cell_halo, vertex_halo, sharing
    )
