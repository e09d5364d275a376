"""The largest of all ranks' values, found in linear time without sorting. All is collective."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array, dot
from dolfinx_fvm._backend.parallel import reduce

_DIGIT = 11  # Bits of a key that one round of the selection settles.


def leading(
    comm: MPI.Intracomm,
    values: Array,
    weights: Array,
    goal: float,
    order: Callable[[Array], Array],
    tie: float,
) -> Array:
    """Flag the largest of some values ≥ +0, until their weights add up to the goal.

    Values that differ by at most the share `tie` count as equal. Of those, the ones come first to
    whose indices `order` gives the lowest numbers.
    """
    threshold = _select(comm, values.view(np.int64), weights, goal).view(np.float64)
    above: Array = values > threshold * (1 + tie)
    tied = np.flatnonzero(~above & (values >= threshold * (1 - tie)))
    keys = _descending_keys(order(tied))
    missing = goal - float(reduce(comm, dot(weights, above)))
    last = _select(comm, keys, weights[tied], missing)
    above[tied[keys >= last]] = True
    return above


def _select(comm: MPI.Intracomm, keys: Array, weights: Array, goal: float) -> np.int64:
    """Return the largest key such that it and the larger keys weigh at least `goal`.

    This is radix selection on int64 keys: each round sums the weights by one more digit of the key,
    and keeps only the entries in the bin that reaches the goal.
    """
    low = -(2**63)
    high = 2**63 - 1
    while True:
        # ~k reverses the order of integers without overflow, so one reduction gives both ends.
        ends = [~keys.min(initial=high), keys.max(initial=low)]
        ends = reduce(comm, np.array(ends, np.int64), MPI.MAX).tolist()
        low = ~ends[0]
        high = ends[1]
        if low == high:
            return np.int64(high)
        shift = max((high - low).bit_length() - _DIGIT, 0)
        bins = (high >> shift) - (keys >> shift)
        sums = np.bincount(bins, weights, minlength=2**_DIGIT + 1).astype(np.float64)
        sums = np.cumsum(reduce(comm, sums))
        chosen = int(np.searchsorted(sums, min(max(goal, np.finfo(float).tiny), sums[-1])))
        goal -= sums[chosen - 1] if chosen else 0
        inside = np.flatnonzero(bins == chosen)
        keys = keys[inside]
        weights = weights[inside]


def _descending_keys(order: Array) -> Array:
    """Map numbers to int64 keys, the smallest number to the largest key."""
    bits = (-np.asarray(order, np.float64)).view(np.int64)
    return np.where(bits < 0, -(bits & (2**63 - 1)), bits)
