"""A PETSc matrix for several species, whose pattern lasts while its values change."""

import functools

from petsc4py import PETSc

import numpy as np

from dolfinx_fvm._algebra import sparse
from dolfinx_fvm._algebra.sparse import LocalMatrix, Rows, add_vectors
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.halo import Halo


class Blocks:
    """The couplings of all species at the vertices of each cell. All calls are collective.

    *Values* (species, species, entries) are this rank's share, with one entry for each pair of
    owned or ghost vertices in a cell. PETSc's vectors list all species of a vertex side by side.

    Attributes:
        halo: The ownership of the vertices.
        matrix: The sum over all ranks of the values that were last `set`.
    """

    def __init__(self, cells: Array, halo: Halo, count: int) -> None:
        """Take the vertices of the owned cells, and the number of species."""
        self.halo = halo
        self._count = count
        self._cells = cells
        self._pattern = LocalMatrix(cells, halo).pattern
        rows = np.arange(halo.size, dtype=np.int32).repeat(np.diff(self._pattern.offsets))
        columns = self._pattern.columns
        self._diagonal = np.flatnonzero(rows == columns)
        self._vertices = rows[self._diagonal].astype(np.intp)  # A ghost may lie in no owned cell.

        first = count * halo.global_indices().astype(PETSc.IntType)
        species = np.arange(count, dtype=PETSc.IntType)
        all_rows, all_columns = np.empty((2, count, count, rows.size), PETSc.IntType)
        all_rows[:] = first.take(rows) + species[:, None, None]
        all_columns[:] = first.take(columns) + species[:, None]
        self.matrix = PETSc.Mat().create(halo.comm)
        self.matrix.setSizes([(count * halo.owned, count * halo.total)] * 2, bsize=count)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(all_rows.ravel(), all_columns.ravel())

    def zeros(self) -> Array:
        """Return new values. Not collective."""
        return np.zeros((self._count, self._count, self._pattern.columns.size))

    def empty_block(self) -> Rows:
        """Return new couplings of one species to one. Not collective."""
        return self._pattern._replace(values=np.zeros(self._pattern.columns.size))

    def block(self, values: Array, row: int, column: int) -> Rows:
        """Return a view of the couplings of one species to another. Not collective."""
        return self._pattern._replace(values=values[row, column])

    def diagonal(self, values: Array) -> Array:
        """Return the diagonal (species, owned) of the sum over all ranks."""
        shares = np.zeros((self._count, self.halo.size))
        for species, share in enumerate(shares):
            share[self._vertices] = values[species, species, self._diagonal]
            self.halo.update_owned(share)
        return shares[:, : self.halo.owned]

    def add_cells(self, block: Rows, listed: Array, matrices: Array) -> None:
        """Add the element matrices of some owned cells to a block. Not collective."""
        add_vectors(block.values, self._places, listed, matrices)

    def add_to_diagonal(self, values: Array, diagonal: Array) -> None:
        """Add a diagonal (species, owned) to values. Not collective."""
        at = self._diagonal[: self.halo.owned]  # Each owned vertex lies in an owned cell.
        for species, row in enumerate(diagonal):
            np.add.at(values[species, species], at, row)

    def set(self, values: Array, left: Array, right: Array, is_fixed: Array) -> None:
        """Give the matrix values that are scaled by rows and by columns (species, size).

        The rows (species, owned) that are fixed get 1 added on the diagonal.
        """
        scaled = np.empty_like(values)
        offsets, columns, _ = self._pattern
        for i, j in np.ndindex(self._count, self._count):
            sparse.LOOPS.scale_entries(
                self.halo.size, offsets, columns, values[i, j], left[i], right[j], scaled[i, j]
            )
        for species, flags in enumerate(is_fixed):
            scaled[species, species, self._diagonal[: flags.size][flags]] += 1
        self.matrix.setValuesCOO(scaled.ravel())

    @functools.cached_property
    def _places(self) -> Array:
        """For each owned cell, where the entries of its matrix stand in a block."""
        n, width = self._cells.shape
        places = np.empty((n, width**2), np.int32)
        sparse.LOOPS.find_places(width, n, self._cells, *self._pattern[:2], places)
        return places


def extended(halo: Halo, species: Array) -> Array:
    """Return the values (species, size) on owned and ghost vertices, from the owned. Collective."""
    result = np.empty((len(species), halo.size), species.dtype)
    result[:, : halo.owned] = species[:, : halo.owned]
    for row in result:
        halo.update_ghosts(row)
    return result


def collected(halo: Halo, shares: Array) -> Array:
    """Add up all ranks' shares (species, size) in place, and return the owned sums. Collective."""
    for row in shares:
        halo.update_owned(row)
    return shares[:, : halo.owned]
