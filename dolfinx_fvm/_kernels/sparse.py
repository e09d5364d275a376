"""One rank's share of a matrix, and its way into PETSc."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._base.halo import Halo
from dolfinx_fvm._base.loops import Loops

LOOPS = Loops(Path(__file__).with_suffix(".c"))


class Rows(NamedTuple):
    """A matrix in CSR format, with int32 indices."""

    offsets: Array
    columns: Array
    values: Array


class LocalMatrix:
    """The sum of element matrices, over the owned and ghost vertices."""

    def __init__(self, cells: Array, halo: Halo) -> None:
        """Start at zero, with the entries that the cells (n, d + 1) need."""
        self._cells, self._halo = cells, halo
        (n, width), rows = cells.shape, halo.size
        scratch = np.zeros(rows + 2, np.int32), np.empty_like(cells), np.full(rows, -1, np.int32)
        offsets = np.empty(rows + 1, np.int32)
        columns = np.empty(n * width * (width - 1) + rows + 1, np.int32)
        count = LOOPS.find_pattern(width - 1, n, cells, rows, *scratch, offsets, columns)
        self._rows = Rows(offsets, columns[:count], np.zeros(count))

    def add(self, cells: Array, matrices: Array) -> None:
        """Add the element matrices (n, (d + 1)²) of the listed cells."""
        d, cells = self._cells.shape[1] - 1, np.ascontiguousarray(cells)
        LOOPS.add_matrices(d, self._cells, len(cells), cells, matrices, *self._rows)

    def to_petsc(self) -> PETSc.Mat:
        """Return the sum over all ranks. Collective."""
        halo, (offsets, columns, values) = self._halo, self._rows
        n = halo.owned
        at = np.r_[np.flatnonzero(columns[: offsets[n]] >= n), offsets[n] : offsets[-1]]
        rows = np.searchsorted(offsets, at.astype(np.int32), "right") - 1
        more = halo.to_owners(rows, halo.global_indices(columns[at]), values[at])
        block = Rows(offsets[: n + 1], columns, values)
        return create_matrix(halo.comm, block, halo.owned_range, more)


def create_matrix(
    comm: MPI.Intracomm, block: Rows, owned: range, more: Sequence[Array]
) -> PETSc.Mat:
    """Return a parallel matrix. Collective.

    PETSc gets its two blocks as finished arrays, as inserting the entries takes five times as long.

    Args:
        comm: The communicator.
        block: This rank's rows, with columns counted from `owned.start`. Those that the rank does
            not own are left out.
        owned: This rank's columns.
        more: The local rows, global columns and values of entries to add.
    """
    n, (rows, columns, values) = len(block.offsets) - 1, _summed(*more)
    inside = (columns >= owned.start) & (columns < owned.stop)
    added = rows[inside].astype(np.int32), (columns[inside] - owned.start).astype(np.int32)
    room = np.count_nonzero(block.columns >= 0) + len(rows)
    own = Rows(np.empty(n + 1, np.int32), np.empty(room, np.int32), np.empty(room))
    count = LOOPS.copy_block(n, len(owned), *block, inside.sum(), *added, values[inside], *own)
    lengths = np.bincount(rows[~inside] + 1, minlength=n + 1)
    blocks = [
        (own.offsets, own.columns[:count], own.values[:count]),
        (lengths.cumsum(), columns[~inside], values[~inside]),
    ]
    csr = [(*(a.astype(PETSc.IntType, copy=False) for a in ij), v) for *ij, v in blocks]
    return PETSc.Mat().createAIJWithArrays(((n, None), (len(owned), None)), csr, comm=comm)


def _summed(rows: Array, columns: Array, values: Array) -> tuple[Array, Array, Array]:
    """Sort entries by row and column, and add up those in one place."""
    places = rows * (columns.max(initial=0) + 1) + columns
    order = np.argsort(places, kind="stable")  # It is fast on runs that are sorted already.
    first = np.flatnonzero(np.diff(places[order], prepend=-1))
    return rows[order[first]], columns[order[first]], np.add.reduceat(values[order], first)
