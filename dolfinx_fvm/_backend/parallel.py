"""Sparse messages between ranks, and errors that reach every rank."""

import contextlib
import math
import pickle
from collections.abc import Iterator, Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_fvm._backend.arrays import Array, groups, stack
from dolfinx_fvm._backend.interrupts import all_arrive

_private: list[MPI.Intracomm] = []
_kept_for_petsc: list[PETSc.Comm] = []
_exchanges: dict[int, int] = {}


def private(comm: MPI.Intracomm) -> MPI.Intracomm:
    """Return the package's own duplicate of a communicator. Collective.

    There is one for each group of ranks, kept for good: our messages cannot meet the user's, it
    outlives the mesh that it came from, and long runs do not use up MPI's communicators.
    """
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise TypeError(f"comm must be an MPI communicator such as MPI.COMM_WORLD, not {comm!r}.")
    for known in _private:
        if MPI.Comm.Compare(known, comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _private.append(comm.Dup())
    # PETSc frees its own duplicate with the last object on it. Python's collector can make that
    # happen on some ranks only, and these would then wait for ever to make a new one.
    _kept_for_petsc.append(PETSc.Comm(_private[-1]).duplicate())
    return _private[-1]


def exchange(comm: MPI.Intracomm, ranks: Array, *columns: Array) -> tuple[Array, ...]:
    """Send row i of each column to ranks[i]. Collective, on a `private` communicator.

    No rank needs to know who writes to it, and none handles anything of the communicator's size
    (the non-blocking consensus of Hoefler, Siebert and Lumsdaine).

    Returns:
        The sender of each row received, then the columns. Rows are ordered by sender, and keep
        the order in which they were sent.
    """
    if comm.size == 1:
        return (np.zeros(len(ranks), np.int32), *(column.copy() for column in columns))
    outgoing = {rank: [c.take(rows, axis=0) for c in columns] for rank, rows in groups(ranks)}
    incoming = {comm.rank: outgoing.pop(comm.rank, [c[:0] for c in columns])}
    width = sum(c.itemsize * math.prod(c.shape[1:]) for c in columns)

    # A rank can be one exchange ahead of another, so successive exchanges differ in their tag.
    tag = _exchanges[id(comm)] = 1 - _exchanges.get(id(comm), 0)
    row = MPI.BYTE.Create_contiguous(width).Commit()  # A count of bytes could overflow.
    sends = [comm.Issend([_pack(parts), row], rank, tag) for rank, parts in outgoing.items()]
    barrier = None
    status = MPI.Status()
    while barrier is None or not barrier.Test():
        if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            message = np.empty((status.Get_count(row), width), np.uint8)
            comm.Recv([message, row], status.source, tag)
            incoming[status.source] = _unpack(message, columns)
        if barrier is None and MPI.Request.Testall(sends):
            barrier = comm.Ibarrier()
    row.Free()

    senders = sorted(incoming)
    return (
        np.array(senders, np.int32).repeat([len(incoming[s][0]) for s in senders]),
        *map(stack, zip(*(incoming[s] for s in senders), strict=True)),
    )


def _pack(columns: Sequence[Array]) -> Array:
    """Return the bytes of one column after another."""
    return np.concatenate([column.reshape(-1).view(np.uint8) for column in columns])


def _unpack(message: Array, like: Sequence[Array]) -> list[Array]:
    """Undo `_pack` for len(message) rows of such columns."""
    columns = []
    start = 0
    for c in like:
        column = np.ndarray((len(message), *c.shape[1:]), c.dtype, message, start)
        columns.append(column if column.flags.aligned else column.copy())
        start += column.nbytes
    return columns


def fetch(comm: MPI.Intracomm, ranks: Array, rows: Array, values: Array) -> Array:
    """Return, for each i, what values[rows[i]] is on ranks[i]. Collective."""
    remote = np.flatnonzero(ranks != comm.rank)
    asker, slot, wanted = exchange(comm, ranks[remote], remote, rows[remote])
    _, slot, answer = exchange(comm, asker, slot, values[wanted])
    if len(values) == 0:
        result = np.empty((len(rows), *values.shape[1:]), values.dtype)
    else:
        result = values.take(rows, axis=0, mode="clip")
    result[slot] = answer
    return result


def find_holders(comm: MPI.Intracomm, count: int, numbers: Array) -> tuple[Array, Array]:
    """Return the rank and the row of some global rows, given this rank's count. Collective."""
    starts = np.cumsum([0, *comm.allgather(count)])
    ranks = np.searchsorted(starts, numbers, "right") - 1
    return ranks, numbers - starts[ranks]


def offset(comm: MPI.Intracomm, count: int) -> int:
    """Return the sum of the counts of all lower ranks. Collective."""
    total = np.array([count], dtype=np.int64)
    comm.Scan(MPI.IN_PLACE, total)
    return int(total[0]) - count


def reduce(comm: MPI.Intracomm, values: object, op: MPI.Op = MPI.SUM) -> Array:
    """Combine a number or an array over all ranks. Collective."""
    result = np.array(values)
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def extremes(comm: MPI.Intracomm, values: Array) -> tuple[float, float]:
    """Return the least and the greatest of the values of all ranks. Collective."""
    ends = [-values.min(initial=np.inf), values.max(initial=-np.inf)]
    minus_least, greatest = reduce(comm, ends, MPI.MAX).tolist()
    return -minus_least, greatest


def any_rank(comm: MPI.Intracomm, flag: object) -> bool:
    """Tell whether the flag is true on some rank. Collective."""
    return bool(reduce(comm, int(bool(flag)), MPI.MAX))


def first_found[T](comm: MPI.Intracomm, value: T | None) -> T | None:
    """Return the value of the lowest rank on which it is not None. Collective."""
    root = int(reduce(comm, comm.size if value is None else comm.rank, MPI.MIN))
    return comm.bcast(value, root) if root < comm.size else None


@contextlib.contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. Collective; the block must not be."""
    try:
        yield
    except Exception as error:
        first_found(comm, _portable(error))
        raise
    if (elsewhere := first_found(comm, None)) is not None:
        raise elsewhere


@contextlib.contextmanager
def together_with_user(comm: MPI.Intracomm) -> Iterator[None]:
    """Like `together`, for a block of the user's, which may be collective.

    A rank that fails waits a while for the others. If they do not come, they may be waiting for it
    inside the block. It then raises alone, which ends the job unless the error is caught.
    """
    meeting = comm.Dup()
    try:
        yield
    except Exception:
        if not all_arrive(meeting):
            raise
        meeting.Free()
        with together(comm):
            raise
    meeting.Ibarrier().Wait()
    meeting.Free()
    with together(comm):
        pass


def _portable(error: Exception) -> Exception:
    """Return the error, or a stand-in with its message if it would not survive being sent."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
