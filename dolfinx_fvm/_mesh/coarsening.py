"""Undo bisections, in sweeps over each rank's cells.

A sweep removes each vertex that is the newest one of all its cells, if these may all merge with
their siblings. That keeps the mesh conforming. Any cell on any rank can veto, so the result does
not depend on the partition.
"""

from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array, find
from dolfinx_fvm._backend.loops import Loops
from dolfinx_fvm._backend.parallel import any_rank, exchange
from dolfinx_fvm._mesh.patch import Cells, Vertices
from dolfinx_fvm._mesh.rebalancing import send_cells
from dolfinx_fvm._mesh.tree import Tree

LOOPS = Loops(Path(__file__).with_suffix(".c"))

_VETOED = 2  # The bit in a vertex's votes; see coarsening.c.


@dataclass
class Leaves(Cells):
    """Cells in tree order.

    Attributes:
        codes: See `Tree`.
        allowance: (n,) int8, how many more merges each may go through.
    """

    codes: Array
    allowance: Array


def coarsen(
    comm: MPI.Intracomm, cells: Leaves, vertices: Vertices
) -> tuple[Leaves, Vertices, bool]:
    """Sweep until no cell can merge, and tell whether any did on any rank. Collective.

    The cells' arrays are spent. Removed vertices stay in their table.
    """
    has_merged = False
    while True:
        if comm.size > 1:
            cells, vertices = _unite_siblings(comm, cells, vertices)
        n = len(cells)
        d = cells.simplices.shape[1] - 1
        state = (cells.simplices, cells.g, cells.labels, cells.region)
        arrays = (d, n, *state, cells.codes.shape[1], cells.codes, cells.allowance)
        is_pair = np.zeros(n, np.uint8)
        votes = np.zeros(len(vertices), np.uint8)
        LOOPS.cast_votes(*arrays, vertices.x, is_pair, votes)
        if comm.size > 1:
            votes[_vetoed_elsewhere(comm, vertices, votes)] |= _VETOED
        count = LOOPS.merge_pairs(*arrays, is_pair, votes)
        if not any_rank(comm, count < n):
            return cells, vertices, has_merged
        cells = cells[:count]
        has_merged = True


def _unite_siblings(
    comm: MPI.Intracomm, cells: Leaves, vertices: Vertices
) -> tuple[Leaves, Vertices]:
    """Send a rank's first cell to its left sibling, if the two may merge. Collective."""
    # Each rank tells its number of cells, and the depths of a right half at its start and of
    # whatever is at its end. Cells that may not merge are told as depths that match nothing.
    mine = np.array([len(cells), -1, -2])
    if len(cells):
        ends = Tree(cells.codes[[0, -1]])
        if cells.allowance[0] > 0 and _is_right_half(ends):
            mine[1] = ends.depth[0]
        if cells.allowance[-1] > 0:
            mine[2] = ends.depth[1]
    told = np.empty((comm.size, 3), mine.dtype)
    comm.Allgather(mine, told)
    filled = np.flatnonzero(told[:, 0])
    is_separated = told[filled[1:], 1] == told[filled[:-1], 2]
    if not is_separated.any():
        return cells, vertices

    target = filled[:-1][is_separated & (filled[1:] == comm.rank)]
    kept = cells[target.size :]
    arrived, vertices = send_cells(comm, cells[: target.size], target, kept, vertices)
    return Leaves.stack(kept, arrived), vertices


def _is_right_half(tree: Tree) -> bool:
    """Tell whether the path of the first cell ends with a 1."""
    depth = int(tree.depth[0])
    word, bit = divmod(depth - 1, 64)
    return depth > 0 and bool(int(tree.paths[0, word]) >> (63 - bit) & 1)


def _vetoed_elsewhere(comm: MPI.Intracomm, vertices: Vertices, votes: Array) -> Array:
    """Return the vertices that this rank would remove, and another would not. Collective."""
    rows = np.flatnonzero(vertices.border & (votes > 0))
    ballots = (rows, vertices.key[rows], votes[rows] >= _VETOED)
    voter, row, key, is_veto = exchange(comm, vertices.home[rows], *ballots)
    is_outvoted = ~is_veto & (find(key[is_veto], key) >= 0)
    return exchange(comm, voter[is_outvoted], row[is_outvoted])[1]
