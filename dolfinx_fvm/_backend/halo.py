"""Owned and ghost entries of a distributed array."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import exchange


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
        ranks, indices = self.ranks(entries), self.global_indices(entries)
        _, indices, *received = exchange(self.comm, ranks, indices, *columns)
        return (indices - self.start, *received)

    def extend(self, values: Array) -> Array:
        """Return the owned rows of `values`, followed by the ghosts' rows. Collective."""
        asker, slot, wanted = exchange(
            self.comm, self.owners, np.arange(self.owned, self.size), self.ghosts
        )
        _, slot, answer = exchange(self.comm, asker, slot, values[wanted - self.start])
        result = np.empty((self.size, *values.shape[1:]), values.dtype)
        result[: self.owned] = values[: self.owned]
        result[slot] = answer
        return result

    def collect(self, values: Array, op: np.ufunc = np.add) -> Array:
        """Return the owned rows of `values`, combined with all their ghosts. Collective."""
        _, indices, parts = exchange(self.comm, self.owners, self.ghosts, values[self.owned :])
        result = values[: self.owned].copy()
        op.at(result, indices - self.start, parts)
        return result

    def combine(self, values: Array, op: np.ufunc = np.add) -> Array:
        """Like `collect`, but the result covers the ghosts too. Collective."""
        return self.extend(self.collect(values, op))
