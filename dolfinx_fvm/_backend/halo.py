"""Owned and ghost entries of a distributed array."""

import functools
import math
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import exchange

_OPERATIONS: dict[np.ufunc, MPI.Op] = {
    np.add: MPI.SUM,
    np.minimum: MPI.MIN,
    np.maximum: MPI.MAX,
    np.logical_or: MPI.MAX,
}


@dataclass(frozen=True)
class Halo:
    """A DOLFINx index map as plain arrays: owned entries first, then ghosts.

    Attributes:
        comm: A private communicator.
        start: Global index of the first owned entry.
        owned: Number of owned entries.
        total: Number of entries over all ranks.
        ghosts: Global index of each ghost.
        owners: Owning rank of each ghost.
    """

    comm: MPI.Intracomm
    start: int
    owned: int
    total: int
    ghosts: Array
    owners: Array

    @property
    def size(self) -> int:
        """Number of owned and ghost entries."""
        return self.owned + self.ghosts.size

    @property
    def owned_range(self) -> range:
        """The global indices of the owned entries."""
        return range(self.start, self.start + self.owned)

    def global_indices(self, entries: Array | None = None) -> Array:
        """Return the global indices of some local entries; by default of all, ghosts too."""
        if entries is None:
            result = np.arange(self.start, self.start + self.size)
            result[self.owned :] = self.ghosts
            return result
        return self._with_ghosts(entries + np.int64(self.start), entries, self.ghosts)

    def ranks(self, entries: Array | None = None) -> Array:
        """Like `global_indices`, for the owners."""
        if entries is None:
            return np.concatenate([np.full(self.owned, self.comm.rank, np.int32), self.owners])
        here = np.full(entries.shape, self.comm.rank, np.int32)
        return self._with_ghosts(here, entries, self.owners)

    def _with_ghosts(self, result: Array, entries: Array, of_ghosts: Array) -> Array:
        is_ghost = entries >= self.owned
        result[is_ghost] = of_ghosts[entries[is_ghost] - self.owned]
        return result

    def to_owners(self, entries: Array, *columns: Array) -> tuple[Array, ...]:
        """Send rows about the given local entries to their owners. Collective.

        Returns:
            The local entry that each row received is about, then the columns.
        """
        ranks = self.ranks(entries)
        indices = self.global_indices(entries)
        _, indices, *received = exchange(self.comm, ranks, indices, *columns)
        return (indices - self.start, *received)

    def extend(self, values: Array) -> Array:
        """Return the owned rows of `values`, followed by the ghosts' rows. Collective."""
        result = np.empty((self.size, *values.shape[1:]), values.dtype)
        result[: self.owned] = values[: self.owned]
        self.update_ghosts(result)
        return result

    def update_ghosts(self, values: Array) -> None:
        """Overwrite the ghosts' rows of a contiguous array with their owners'. Collective."""
        if self.comm.size > 1:
            row = MPI.BYTE.Create_contiguous(values.itemsize * math.prod(values.shape[1:])).Commit()
            owned = _as_bytes(values[: self.owned])
            ghosts = _as_bytes(values[self.owned :])
            self._star_forest.bcastBegin(row, owned, ghosts, MPI.REPLACE)
            self._star_forest.bcastEnd(row, owned, ghosts, MPI.REPLACE)
            row.Free()

    def collect(self, values: Array, op: np.ufunc = np.add) -> Array:
        """Return the owned entries of floats or flags (n,), combined with all their ghosts.

        Collective. `op` is `np.add`, `np.minimum`, `np.maximum` or `np.logical_or`.
        """
        result = values.astype(np.float64)
        self.update_owned(result, op)
        return result[: self.owned].astype(values.dtype, copy=False)

    def update_owned(self, values: Array, op: np.ufunc = np.add) -> None:
        """Like `collect`, in place in a contiguous array of floats."""
        if self.comm.size > 1:
            owned = values[: self.owned]
            ghosts = values[self.owned :]
            self._star_forest.reduceBegin(MPI.DOUBLE, ghosts, owned, _OPERATIONS[op])
            self._star_forest.reduceEnd(MPI.DOUBLE, ghosts, owned, _OPERATIONS[op])

    def combine(self, values: Array, op: np.ufunc = np.add) -> Array:
        """Like `collect`, but the result covers the ghosts too. Collective."""
        return self.extend(self.collect(values, op))

    @functools.cached_property
    def _star_forest(self) -> PETSc.SF:
        """PETSc's pattern of messages from owners to ghosts. The first use is collective."""
        PETSc.garbage_cleanup(self.comm)  # A program that only refines frees the old ones here.
        starts = np.empty(self.comm.size, np.int64)
        self.comm.Allgather(np.array([self.start], np.int64), starts)
        roots = np.column_stack([self.owners, self.ghosts - starts[self.owners]])
        star_forest = PETSc.SF().create(self.comm)
        star_forest.setGraph(self.owned, None, roots.astype(PETSc.IntType))
        return star_forest


def _as_bytes(rows: Array) -> Array:
    return rows.reshape(-1).view(np.uint8)
