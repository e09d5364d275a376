"""Even out the ranks' loads.

Cells stand in one global order: rank by rank, and each family in the order of its bisection tree.
Any stretch of that order is a few whole subtrees, and so is compact. Rebalancing cuts the order
into equal stretches again, which moves only the cells that must move.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array, find, groups
from dolfinx_fvm._backend.parallel import exchange, offset, reduce
from dolfinx_fvm._mesh.patch import Cells, Vertices
from dolfinx_fvm._mesh.topology import renumber, used_vertices

#: Rebalance when the fullest rank holds more than this many times the mean.
TOLERANCE = 1.04


def curve_order(points: Array) -> Array:
    """Order points (n, 3) along a Morton curve, which makes stretches of them compact."""
    if len(points) == 0:
        return np.empty(0, np.int32)
    points = points - points.min(axis=0)
    grid = (points / (points.max() or 1.0) * (2**20 - 1)).astype(np.int64)
    code = np.zeros(len(points), np.int64)
    for bit in range(20):
        code |= ((grid >> bit) & 1) @ np.array([1, 2, 4]) << (3 * bit)
    return np.argsort(code, kind="stable").astype(np.int32)


def rebalance[C: Cells](comm: MPI.Intracomm, cells: C, vertices: Vertices) -> tuple[C, Vertices]:
    """Give all ranks equally many cells, unless they nearly have. Collective."""
    n = len(cells)
    total = int(reduce(comm, n))
    fullest = reduce(comm, n, MPI.MAX)
    if fullest <= np.ceil(TOLERANCE * total / comm.size):
        return cells, vertices
    start = offset(comm, n)
    # The stretch that this rank is to hold, counted from its first cell.
    first = _first_cell(comm.rank, comm.size, total) - start
    end = _first_cell(comm.rank + 1, comm.size, total) - start
    stay = slice(*np.clip([first, end], 0, n))
    leave = np.r_[: stay.start, stay.stop : n]
    ranks = (start + leave) * comm.size // total
    kept = cells[stay]
    leaving = cells[leave]
    # A rank that receives makes room now, while those that send are packing.
    size = end - first
    below = min(max(-first, 0), size)
    result = kept.padded(below, size - below - len(kept))
    arrived, vertices = send_cells(comm, leaving, ranks, kept, vertices)
    result[:below] = arrived[:below]
    result[below + len(kept) :] = arrived[below:]
    return result, vertices


def send_cells[C: Cells](
    comm: MPI.Intracomm, leaving: C, ranks: Array, kept: C, vertices: Vertices
) -> tuple[C, Vertices]:
    """Send cells, which are spent, to their sorted `ranks`. Collective.

    Returns:
        The cells that arrive, by sender, and the vertices with theirs added.
    """
    # Each vertex goes once to each rank that needs it. One that goes to several ranks, or also
    # stays, lies on a new border.
    targets, sent = _address(leaving.simplices, ranks, len(vertices))
    if sent.size:
        holders = np.bincount(sent, minlength=len(vertices))
        holders[used_vertices(kept.simplices, len(vertices))] += 1
        vertices.border |= holders > 1

    vertex_source, *columns = exchange(comm, targets, *vertices[sent].columns())
    vertices, index = _merge(vertices, Vertices(*columns))
    source, *columns = exchange(comm, ranks, *leaving.columns())
    arrived = type(leaving)(*columns)
    first_vertex = np.searchsorted(vertex_source, source)  # Of those from each cell's sender.
    arrived.simplices = index[arrived.simplices + first_vertex[:, None]]
    return arrived, vertices


def _first_cell(rank: int, ranks: int, total: int) -> int:
    """Return where a rank's equal share of all cells starts."""
    return (rank * total + ranks - 1) // ranks


def _address(simplices: Array, ranks: Array, count: int) -> tuple[Array, Array]:
    """Return the ranks (m,) and vertices (m,) that cells need, whose sorted `ranks` are given.

    The cells are renumbered in place, by their vertices' positions among those of their rank.
    """
    index = np.empty(count, np.int32)
    trips = [np.empty((2, 0), np.int64)]
    for rank, rows in groups(ranks):
        cells = simplices[rows[0] : rows[-1] + 1]
        needed = used_vertices(cells, count)
        index[needed] = np.arange(needed.size)
        renumber(cells, index)
        trips.append(np.stack([np.full(needed.size, rank), needed]))
    return tuple(np.hstack(trips))


def _merge(here: Vertices, arrived: Vertices) -> tuple[Vertices, Array]:
    """Stack two sets of vertices, and return the index by which cells should know each arrival."""
    both = Vertices.stack(here, arrived)
    index = np.arange(len(both), dtype=np.int32)
    border = np.flatnonzero(both.border)
    keys, first = np.unique(both.key[border], return_index=True)
    index[border] = border[first[find(keys, both.key[border])]]
    return both, index[len(here) :]
