"""Compare the rows of integer tables that are spread over the ranks."""

from collections import Counter

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array, find, find_rows
from dolfinx_fvm._backend.parallel import any_rank, exchange


def match(table: Array, rows: Array) -> Array:
    """Like `find_rows`, but sorts one column of hashes where that would sort all columns."""
    at = find(_hashes(table), _hashes(rows))
    found = at >= 0
    return at if np.array_equal(table[at[found]], rows[found]) else find_rows(table, rows)


def look_up(comm: MPI.Intracomm, table: Array, rows: Array) -> tuple[Array, Array]:
    """Find rows (n, k) in a table (m, k) of which each rank has a part. Collective.

    Returns:
        For each row a rank that has it and its position there, or -1 twice.
    """
    holder, position, table = exchange(comm, _home(comm, table), np.arange(len(table)), table)
    asker, slot, wanted = exchange(comm, _home(comm, rows), np.arange(len(rows)), rows)
    at = match(table, wanted)
    hit = at >= 0
    _, slot, *answers = exchange(comm, asker[hit], slot[hit], holder[at[hit]], position[at[hit]])
    result = np.full((2, len(rows)), -1)
    result[:, slot] = answers
    return result[0], result[1]


def find_surplus(comm: MPI.Intracomm, rows: Array, most: int) -> Array | None:
    """Return a row that all ranks together have more than `most` times, or None. Collective."""
    hashes = _hashes(rows)
    met = np.sort(exchange(comm, hashes % comm.size, hashes)[1] if comm.size > 1 else hashes)
    # A few suspects are enough, as hashes hardly ever agree by chance.
    suspects = np.unique(met[most:][met[most:] == met[:-most]])[:16]
    if not any_rank(comm, suspects.size):
        return None
    mine = rows[np.isin(hashes, np.concatenate(comm.allgather(suspects)))]
    counts = comm.allreduce(Counter(map(tuple, mine.tolist())))
    surplus = [row for row, count in counts.items() if count > most]
    return np.array(min(surplus)) if surplus else None


def _home(comm: MPI.Intracomm, rows: Array) -> Array:
    return _hashes(rows) % comm.size


def _hashes(rows: Array) -> Array:
    """Mix each row of (n, k) into 63 bits."""
    mixed = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        mixed += column.astype(np.uint64)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            mixed ^= mixed >> np.uint64(31)
            mixed *= np.uint64(factor)
    return (mixed >> np.uint64(1)).view(np.int64)
