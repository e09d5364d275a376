"""One rank's share of a matrix, and its way into PETSc."""

from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_fvm._backend.arrays import Array, sum_by
from dolfinx_fvm._backend.halo import Halo
from dolfinx_fvm._backend.loops import Loops

LOOPS = Loops(Path(__file__).with_suffix(".c"))


class Rows(NamedTuple):
    """A matrix in CSR format, with int32 indices."""

    offsets: Array
    columns: Array
    values: Array

    def times_differences(self, u: Array) -> Array:
        """Return Σ a_ij (u_j - u_i) for each row, to which a large offset adds no round-off."""
        sums = np.empty(u.size)
        LOOPS.multiply_differences(u.size, *self, u, sums)
        return sums


class Entries(NamedTuple):
    """Entries of a matrix, with local rows."""

    rows: Array
    columns: Array
    values: Array

    def where(self, chosen: Array) -> "Entries":
        """Return some of the entries."""
        return Entries(self.rows[chosen], self.columns[chosen], self.values[chosen])

    def times(self, u: Array) -> Array:
        """Return the product with a vector, if the columns are local too."""
        return sum_by(self.rows, self.values * u[self.columns], u.size)


class LocalMatrix:
    """The sum of element matrices, over the owned and ghost unknowns."""

    def __init__(self, cells: Array, halo: Halo) -> None:
        """Start at zero, with the entries that the cells' unknowns (n, width) need."""
        self._cells = cells
        self._halo = halo
        n, width = cells.shape
        start = np.zeros(halo.size + 2, np.int32)
        around = np.empty_like(cells)
        mark = np.full(halo.size, -1, np.int32)
        offsets = np.empty(halo.size + 1, np.int32)
        columns = np.empty(n * width * (width - 1) + halo.size + 1, np.int32)
        count = LOOPS.find_pattern(
            width - 1, n, cells, halo.size, start, around, mark, offsets, columns
        )
        self._rows = Rows(offsets, columns[:count], np.zeros(count))

    @property
    def pattern(self) -> Rows:
        """The entries, with local columns."""
        return self._rows

    def add(self, cells: Array, matrices: Array) -> None:
        """Add the element matrices (n, width²) of the listed cells."""
        add_matrices(self._rows, self._cells, cells, matrices)

    def rows(self, chosen: Array) -> Entries:
        """Return this rank's entries in some rows, with local columns."""
        offsets, columns, values = self._rows
        lengths = offsets[chosen + 1] - offsets[chosen]
        shifts = offsets[chosen] - (lengths.cumsum() - lengths)
        at = np.arange(lengths.sum()) + shifts.repeat(lengths)
        return Entries(chosen.repeat(lengths), columns[at], values[at])

    def to_petsc(self) -> PETSc.Mat:
        """Return the sum over all ranks. Collective."""
        halo = self._halo
        offsets, columns, values = self._rows
        end_of_owned = offsets[halo.owned]
        in_ghost_columns = np.flatnonzero(columns[:end_of_owned] >= halo.owned)
        in_ghost_rows = np.arange(end_of_owned, offsets[-1])
        remote = np.concatenate([in_ghost_columns, in_ghost_rows])
        rows = np.searchsorted(offsets, remote.astype(np.int32), "right") - 1
        more = Entries(*halo.to_owners(rows, halo.global_indices(columns[remote]), values[remote]))
        block = Rows(offsets[: halo.owned + 1], columns, values)
        return _create_matrix(halo.comm, block, halo.owned_range, more)


def add_vectors(sums: Array, unknowns: Array, listed: Array, vectors: Array) -> None:
    """Add vectors (n, width) for the listed rows of `unknowns` to the sums of those."""
    listed = np.ascontiguousarray(listed, np.int32)
    vectors = np.ascontiguousarray(vectors, float)
    if vectors.size != listed.size * unknowns.shape[1]:
        raise ValueError(f"{vectors.size} values do not fit {listed.size} cells.")
    LOOPS.add_vectors(unknowns.shape[1], unknowns, listed.size, listed, vectors, sums)


def add_matrices(rows: Rows, unknowns: Array, listed: Array, matrices: Array) -> None:
    """Add matrices (n, width²) for the listed rows of `unknowns`. Their entries must exist."""
    width = unknowns.shape[1]
    arguments = (unknowns, len(listed), np.ascontiguousarray(listed), matrices, *rows)
    if width <= 4:
        LOOPS.add_matrices(width - 1, *arguments)
    else:
        LOOPS.add_wide_matrices(width, *arguments, np.empty(len(rows.offsets) - 1, np.int32))


def interpolation_matrix(
    comm: MPI.Intracomm, columns: Array, weights: Array, owned: range
) -> PETSc.Mat:
    """Return the matrix whose owned rows have these global columns and weights (n, k). Collective.

    Places with the weight 0 are unused. The rank owns the columns `owned`.
    """
    n, width = weights.shape
    columns = columns.ravel()
    weights = weights.ravel().astype(float)
    is_used = weights > 0
    is_owned = (columns >= owned.start) & (columns < owned.stop)
    local = np.where(is_used & is_owned, columns.astype(np.int64) - owned.start, -1)
    offsets = np.arange(0, n * width + 1, width, dtype=np.int32)
    block = Rows(offsets, local.astype(np.int32), weights)
    remote = np.flatnonzero(is_used & ~is_owned)
    more = Entries(remote // width, columns[remote].astype(np.int64), weights[remote])
    return _create_matrix(comm, block, owned, more)


def _create_matrix(comm: MPI.Intracomm, block: Rows, owned: range, more: Entries) -> PETSc.Mat:
    """Return a parallel matrix. Collective.

    PETSc gets its two blocks as finished arrays, as inserting the entries takes five times as long.

    Args:
        comm: The communicator.
        block: This rank's rows, with columns counted from `owned.start`. Those that the rank does
            not own are left out.
        owned: This rank's columns.
        more: Entries to add, with global columns.
    """
    n = len(block.offsets) - 1
    more = _summed(more)
    is_owned = (more.columns >= owned.start) & (more.columns < owned.stop)
    diagonal = _diagonal_block(block, owned, more.where(is_owned))
    remote = more.where(~is_owned)
    offsets = np.bincount(remote.rows + 1, minlength=n + 1).cumsum()
    blocks = [_for_petsc(diagonal), _for_petsc(Rows(offsets, remote.columns, remote.values))]
    return PETSc.Mat().createAIJWithArrays(((n, None), (len(owned), None)), blocks, comm=comm)


def _diagonal_block(block: Rows, owned: range, more: Entries) -> Rows:
    """Return the block's owned columns with more entries, which are sorted, added to them."""
    n = len(block.offsets) - 1
    room = np.count_nonzero(block.columns >= 0) + len(more.rows)
    result = Rows(np.empty(n + 1, np.int32), np.empty(room, np.int32), np.empty(room))
    rows = more.rows.astype(np.int32)
    columns = (more.columns - owned.start).astype(np.int32)
    count = LOOPS.copy_block(n, len(owned), *block, len(rows), rows, columns, more.values, *result)
    return Rows(result.offsets, result.columns[:count], result.values[:count])


def _for_petsc(rows: Rows) -> tuple[Array, Array, Array]:
    offsets = rows.offsets.astype(PETSc.IntType, copy=False)
    return offsets, rows.columns.astype(PETSc.IntType, copy=False), rows.values


def _summed(entries: Entries) -> Entries:
    """Sort entries by row and column, and add up those in one place."""
    rows, columns, values = entries
    places = rows * (columns.max(initial=0) + 1) + columns
    order = np.argsort(places, kind="stable")  # It is fast on runs that are sorted already.
    first = np.flatnonzero(np.diff(places[order], prepend=-1))
    return Entries(rows[order[first]], columns[order[first]], np.add.reduceat(values[order], first))
