"""A PETSc matrix for several species, whose pattern lasts while its values change."""

from petsc4py import PETSc

import numpy as np

from dolfinx_fvm._algebra.sparse import LocalMatrix, Rows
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
        self._pattern = LocalMatrix(cells, halo).pattern
        self._rows = np.arange(halo.size).repeat(np.diff(self._pattern.offsets))
        self._columns = self._pattern.columns.astype(np.intp)
        self._diagonal = np.flatnonzero(self._rows == self._columns)
        self._vertices = self._rows[self._diagonal]  # A ghost may lie in no owned cell.

        first = count * halo.global_indices().astype(PETSc.IntType)
        species = np.arange(count, dtype=PETSc.IntType)
        rows, columns = np.empty((2, count, count, self._rows.size), PETSc.IntType)
        rows[:] = first[self._rows] + species[:, None, None]
        columns[:] = first[self._columns] + species[:, None]
        self.matrix = PETSc.Mat().create(halo.comm)
        self.matrix.setSizes([(count * halo.owned, count * halo.total)] * 2, bsize=count)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(rows.ravel(), columns.ravel())

    def zeros(self) -> Array:
        """Return new values. Not collective."""
        return np.zeros((self._count, self._count, self._rows.size))

    def empty_block(self) -> Rows:
        """Return new couplings of one species to one. Not collective."""
        return self._pattern._replace(values=np.zeros(self._rows.size))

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

    def factors(self, left: Array, right: Array) -> Array:
        """Return what scales values by rows and by columns, given on (species, owned)."""
        rows, columns = (extended(self.halo, each) for each in (left, right))
        return rows.take(self._rows, axis=1)[:, None] * columns.take(self._columns, axis=1)

    def add_to_diagonal(self, values: Array, diagonal: Array) -> None:
        """Add a diagonal (species, owned) to values. Not collective."""
        owned = self.halo.owned
        for species, row in enumerate(diagonal):
            values[species, species, self._diagonal[:owned]] += row[self._vertices[:owned]]

    def set(self, values: Array) -> None:
        """Give the matrix these values."""
        self.matrix.setValuesCOO(values.ravel())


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
