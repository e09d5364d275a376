"""Newton's step, bent where the equations are far from linear. It keeps its first direction."""

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import any_rank, reduce
from dolfinx_fvm._discrete.storage import Storage

_CLOSE_ENOUGH = 0.1  # In the logarithm of what a box gets over what was foreseen.
_MOST_ROUNDS = 12


def bent(storage: Storage, u: Array, change: Array, capacities: Array, stiffness: Array) -> Array:
    """Return a change of u (species, owned), scaled box by box for a nonlinear storage. Collective.

    In dry soil m′ is all but 0, and at the foot of an isotherm u^0.6 it is infinite. The step is
    then about right for the amount, but wrong by orders of magnitude for u. So each box goes as far
    as gives it the change of M(u) + D u that the Jacobian foresees, where D is its stiffness.
    """
    comm = storage.comm
    held = storage.amounts(u)
    foreseen = (capacities + stiffness) * change
    largest = reduce(comm, np.abs(foreseen).max(axis=1, initial=0), MPI.MAX)[:, None]
    is_open = (np.abs(foreseen) > 1e-6 * largest + 1e-12 * np.abs(held)) & storage.is_separate
    # A secant method for the logarithms of the factors, which halves its bracket where it strays.
    logs = np.zeros(u.shape)
    low = np.full(u.shape, -40.0)
    high = np.full(u.shape, 200.0)
    before = None
    for _ in range(_MOST_ROUNDS):
        scaled = np.exp(logs) * change
        got = storage.amounts(u + scaled) - held + stiffness * scaled
        misses = np.nan_to_num(np.log(np.maximum(got / foreseen, 1e-9)), nan=9.0, posinf=9.0)
        is_open &= np.abs(misses) > _CLOSE_ENOUGH
        if not any_rank(comm, is_open.any()):
            break
        low = np.where(misses < 0, logs, low)
        high = np.where(misses > 0, logs, high)
        slopes = 1.0 if before is None else (misses - before[1]) / (logs - before[0])
        before = (logs, misses)
        proposed = logs - misses / np.clip(np.nan_to_num(slopes, nan=1.0), 0.3, 10)
        proposed = np.where((low < proposed) & (proposed < high), proposed, (low + high) / 2)
        logs = np.where(is_open, proposed, logs)
    # A box that finds no such step has reached the end of the storage's range.
    return np.exp(np.where(is_open, np.minimum(logs, 0), logs)) * change


def fenced(u: Array, change: Array, lower: Array, upper: Array) -> Array:
    """Return a change that slows down once it is half of the way to a fence, and stops short."""
    room = np.where(change < 0, lower, upper) - u
    shares = change / room
    is_near = (shares > 0.5) & np.isfinite(shares)
    return np.where(is_near, room * (1 - 0.5 * np.exp(1 - 2 * shares.clip(max=4))), change)
