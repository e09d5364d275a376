"""Which cells of two meshes of one family overlap, by look-up in tree order."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from basix.finite_element import FiniteElement

from dolfinx_fvm._backend.arrays import Array, to_barycentric
from dolfinx_fvm._backend.loops import Loops
from dolfinx_fvm._backend.parallel import exchange
from dolfinx_fvm._mesh import lineage, tree
from dolfinx_fvm._mesh.patch import Cells
from dolfinx_fvm._mesh.tree import Tree, with_width

LOOPS = Loops(Path(__file__).with_suffix(".c"))


class Matching:
    """The old cells that overlap this rank's new ones. Creating it is collective.

    Of two cells that overlap, one holds the other. The old cells are *brought* to each rank whose
    new cells they overlap, so only a rank's first and last one can be on another rank too.

    Attributes:
        comm: The private communicator.
        new: The new cells.
        arrays: How the C loops take the cells: the codes' width, the codes of the brought cells,
            the number and the codes of the new cells in tree order, and `first` (see matching.c).
    """

    def __init__(self, comm: MPI.Intracomm, old: Tree, new: Tree) -> None:
        """Match two trees."""
        self.comm = comm
        self.new = new
        self._old = old
        width = max(old.width, new.width)
        old_codes = with_width(old.codes, width)
        new_codes = with_width(new.ordered(new.codes), width)
        self._route = _route(comm, old.ordered(old_codes), new_codes) if comm.size > 1 else None
        brought = self.bring(old_codes)
        self._brought = brought
        self._first = np.empty(len(new) + 1, np.int32)
        tree.LOOPS.find_starts(width, len(brought), brought, len(new), new_codes, self._first)
        self.arrays = (width, brought, len(new), new_codes, self._first)

    def bring(self, rows: Array) -> Array:
        """Turn rows by owned old cell into rows by brought cell. Collective."""
        rows = np.ascontiguousarray(self._old.ordered(rows))
        if self._route is None:
            return rows
        ranks, cells = self._route
        return exchange(self.comm, ranks, rows.take(cells, axis=0))[1]

    def gains(self) -> Array:
        """Return how much deeper each new cell is than the old one in which it starts."""
        old_depth = Tree(self._brought).depth.take(self._first[:-1])
        return self.new.depth - self.new.unordered(old_depth)

    def add_across_ranks(self, sums: Array) -> None:
        """Add up rows by brought cell over all ranks that have the cell, in place. Collective."""
        if self.comm.size == 1:
            return
        ends = sorted({0, len(sums) - 1}) if len(sums) else []
        told = self.comm.allgather((self._brought[ends], sums[ends]))
        codes, parts = map(np.concatenate, zip(*told, strict=True))
        for end in ends:
            sums[end] = parts[(codes == self._brought[end]).all(axis=1)].sum(axis=0)

    def at_vertices(self, cells: Cells, table: Array, count: int) -> Array:
        """Interpolate linear functions. Collective.

        Args:
            cells: The new cells.
            table: (owned old cells, d + 1, k), the values in Maubach's order.
            count: The number of new vertices.

        Returns:
            The values (count, k). Only those at the owned cells' vertices are set.
        """
        _, corners, k = table.shape
        values = np.zeros((count, k))
        state = (self.new.ordered(cells.g), self.new.ordered(cells.simplices))
        LOOPS.interpolate_vertices(corners - 1, *self.arrays, *state, k, self.bring(table), values)
        return values

    def table(self, cells: Cells, element: FiniteElement, table: Array) -> Array:
        """Turn a real table of the old cells into one of the new; see `lineage`. Collective.

        A cell that lies in an old one gets its polynomial. One that consists of several gets the
        interpolant of a continuous function, and the L² projection of a discontinuous one.
        """
        table = self.bring(table)
        d = cells.simplices.shape[1] - 1
        shape = table.shape[1:]
        result = np.empty((len(self.new), *shape))
        stack = np.empty((64 * self._brought.shape[1], *shape))
        walk = (d, *self.arrays, self.new.ordered(cells.g))
        LOOPS.restrict_tables(*walk, *shape, lineage.to_halves(element), table, stack, result)
        is_merged = self.new.ordered(self.gains()) < 0
        if is_merged.any() and element.discontinuous:
            LOOPS.merge_tables(*walk, *shape, lineage.from_halves(element), table, stack, result)
        elif is_merged.any():
            points = np.ascontiguousarray(to_barycentric(element.points))
            holders = np.empty((is_merged.sum(), len(points)), np.int32)
            barycentric = np.empty((holders.size, d + 1))
            LOOPS.locate_points(*walk, len(points), points, holders, barycentric)
            values = _evaluate(element, table, holders.ravel(), barycentric)
            result[is_merged] = element.interpolation_matrix @ values.reshape(*holders.shape, -1)
        return self.new.unordered(result)


def _route(comm: MPI.Intracomm, old: Array, new: Array) -> tuple[Array, Array]:
    """Return the pairs of a rank and an old cell that it needs, given ordered codes. Collective."""
    width = new.shape[1]
    mine = np.zeros(1 + width, np.uint64)  # The number of new cells, and the first one's code.
    if len(new):
        mine[0] = len(new)
        mine[1:] = new[0]
    told = np.empty((comm.size, 1 + width), np.uint64)
    comm.Allgather(mine, told)
    filled = np.flatnonzero(told[:, 0])
    starts = np.ascontiguousarray(told[filled, 1:])
    ended = np.empty(filled.size, np.int64)
    begun = np.empty(filled.size, np.int64)
    tree.LOOPS.count_before(len(old), width, old, filled.size, starts, ended, begun)
    # A rank needs the cells that have not ended at its start, and have begun before the next's.
    counts = np.append(begun[1:], len(old)) - ended
    shifts = ended - (counts.cumsum() - counts)
    return filled.repeat(counts), np.arange(counts.sum()) + shifts.repeat(counts)


def _evaluate(element: FiniteElement, table: Array, cells: Array, barycentric: Array) -> Array:
    """Return the values (n, k) of a table at one point (n, d + 1) in each of the cells (n,)."""
    values = np.empty((cells.size, table.shape[2]))
    batch = 2**14  # Each point takes a row of the basis and a cell's whole table.
    for start in range(0, cells.size, batch):
        rows = slice(start, start + batch)
        basis = element.tabulate(0, np.ascontiguousarray(barycentric[rows, 1:]))[0, :, :, 0]
        values[rows] = np.einsum("pa,pak->pk", lineage.snapped(basis), table[cells[rows]])
    return values
