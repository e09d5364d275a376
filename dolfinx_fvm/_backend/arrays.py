"""Index arithmetic on NumPy arrays."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]


def find(haystack: Array, needles: Array) -> Array:
    """Return the position of each needle in an unsorted 1D array, or -1 where it is missing."""
    if haystack.size == 0:
        return np.full(needles.shape, -1)
    order = np.argsort(haystack)
    at = order[np.searchsorted(haystack[order], needles).clip(max=haystack.size - 1)]
    return np.where(haystack[at] == needles, at, -1)


def find_rows(haystack: Array, needles: Array) -> Array:
    """Like `find`, for the rows of two integer arrays of shapes (m, k) and (n, k)."""
    ids = number_rows(np.concatenate([haystack, needles]))
    return find(ids[: len(haystack)], ids[len(haystack) :])


def number_rows(rows: Array) -> Array:
    """Number the distinct rows of an (n, k) array from 0, in lexicographic order: shape (n,)."""
    order = np.lexsort(rows.T[::-1])
    ids = np.zeros(len(rows), dtype=np.int64)
    columns = rows.T.take(order, axis=1)
    ids[order[1:]] = np.cumsum((columns[:, 1:] != columns[:, :-1]).any(axis=0))
    return ids


def join(left: Array, right: Array) -> tuple[Array, Array]:
    """Return all pairs of positions (i, j) with left[i] == right[j], ordered by i."""
    order = np.argsort(right)
    ordered = right[order]
    start = np.searchsorted(ordered, left, "left")
    stop = np.searchsorted(ordered, left, "right")
    count = stop - start
    i = np.repeat(np.arange(left.size), count)
    first_pair = np.cumsum(count) - count
    j = order[np.arange(i.size) + (start - first_pair)[i]]
    return i, j


def groups(codes: Array) -> list[tuple[int, Array]]:
    """Return each distinct integer of a 1D array with the positions that hold it."""
    order = codes.argsort(kind="stable")
    codes = codes[order]
    changes = (codes[1:] != codes[:-1]).nonzero()[0] + 1
    bounds = [0, *changes.tolist(), codes.size]
    return [(int(codes[a]), order[a:b]) for a, b in itertools.pairwise(bounds) if a < b]


def sum_by(index: Array, values: Array, count: int) -> Array:
    """Add up values for each index below `count`. Unlike `bincount`, it always gives floats."""
    return np.bincount(index, values, count).astype(float, copy=False)


def distinct(codes: Array) -> tuple[Array, Array]:
    """Return the distinct ones of integers (n,) from 0 up, and each one's place (int32) there."""
    if codes.max(initial=0) > 2**16:
        found, index = np.unique(codes, return_inverse=True)
        return found, index.astype(np.int32)
    occurs = np.bincount(codes) > 0
    return np.flatnonzero(occurs), (occurs.cumsum(dtype=np.int32) - 1).take(codes)


def stack(parts: Sequence[Array]) -> Array:
    """Concatenate rows in C order, which NumPy does not promise. A lone part is not copied."""
    filled = [part for part in parts if len(part)]
    return np.ascontiguousarray(filled[0] if len(filled) == 1 else np.concatenate(parts))


def narrow(counts: Array) -> Array:
    """Return integers that are not negative in the smallest type that holds them."""
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))


def dot(a: Array, b: Array) -> float:
    """Return Σ a b, without the BLAS threads that `@` would start beside MPI's ranks."""
    return float(np.einsum("i,i->", a, b))


def to_barycentric(points: Array) -> Array:
    """Turn points (n, d) of the reference simplex into barycentric coordinates (n, d + 1)."""
    return np.column_stack([1 - points.sum(axis=1), points])
