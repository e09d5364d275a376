"""Find which axis-aligned bounding boxes overlap, on one rank and between ranks."""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._mesh.rebalancing import curve_order

#: A node of a tree encloses this many nodes of the level below.
_CHILDREN = 2
#: So many pairs of nodes are expanded at a time, which bounds the memory.
_BATCH = 2**13
#: A rank tells the others where its boxes are by at most this many.
_OUTLINE = 16


@dataclass(frozen=True)
class Bounds:
    """Closed boxes in any number k of coordinates, of which the first `dim` are those of space.

    Attributes:
        low: (n, k), the least coordinates.
        high: (n, k), the greatest.
        dim: The dimension of space.
    """

    low: Array
    high: Array
    dim: int

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, rows: Array) -> "Bounds":
        return Bounds(self.low.take(rows, axis=0), self.high.take(rows, axis=0), self.dim)

    def overlap(self, other: "Bounds") -> Array:
        """Tell for each row whether the two boxes have a point in common."""
        return ((self.low <= other.high) & (other.low <= self.high)).all(axis=1)

    def parents(self) -> "Bounds":
        """Enclose each run of `_CHILDREN` boxes."""
        starts = np.arange(0, len(self), _CHILDREN)
        low = np.minimum.reduceat(self.low, starts)
        high = np.maximum.reduceat(self.high, starts)
        return Bounds(low, high, self.dim)


class BoundsTree:
    """A hierarchy of boxes, which follows their grading.

    Attributes:
        order: The row of the given boxes that each leaf is.
        levels: The leaves, their parents, and so on up to the root.
    """

    def __init__(self, boxes: Bounds) -> None:
        """Sort the boxes along a curve through space, and enclose neighbours."""
        centres = np.zeros((len(boxes), 3))
        centres[:, : boxes.dim] = (boxes.low + boxes.high)[:, : boxes.dim] / 2
        self.order = curve_order(centres)
        self.levels = [boxes[self.order]]
        while len(self.levels[-1]) > 1:
            self.levels.append(self.levels[-1].parents())

    def children(self, depth: int, nodes: Array) -> tuple[Array, Array]:
        """Return each child of some nodes of a level, and the position of its parent in `nodes`."""
        children = (_CHILDREN * nodes[:, None] + np.arange(_CHILDREN)).ravel()
        exists = np.flatnonzero(children < len(self.levels[depth - 1]))
        return children[exists], exists // _CHILDREN


def overlaps(left: BoundsTree, right: BoundsTree) -> Iterator[tuple[Array, Array]]:
    """Yield all pairs of rows whose boxes overlap, in batches."""
    if left.order.size == 0 or right.order.size == 0:
        return
    root = np.zeros(1, np.int64)
    waiting = [(len(left.levels) - 1, len(right.levels) - 1, root, root)]
    while waiting:
        left_depth, right_depth, i, j = waiting.pop()
        hits = np.flatnonzero(left.levels[left_depth][i].overlap(right.levels[right_depth][j]))
        for start in range(0, hits.size, _BATCH):
            batch = hits[start : start + _BATCH]
            if left_depth == right_depth == 0:
                yield left.order[i[batch]], right.order[j[batch]]
            elif left_depth >= right_depth:
                children, parent = left.children(left_depth, i[batch])
                waiting.append((left_depth - 1, right_depth, children, j[batch][parent]))
            else:
                children, parent = right.children(right_depth, j[batch])
                waiting.append((left_depth, right_depth - 1, i[batch][parent], children))


def destinations(comm: MPI.Intracomm, offered: Bounds, wanted: BoundsTree) -> tuple[Array, Array]:
    """Return the pairs (rank, row of `offered`) that may overlap a box wanted there. Collective."""
    if comm.size == 1:
        return np.zeros(len(offered), np.int64), np.arange(len(offered))
    outline = next(level for level in wanted.levels if len(level) <= _OUTLINE)
    outlines = comm.allgather(outline)
    low = np.concatenate([boxes.low for boxes in outlines])
    high = np.concatenate([boxes.high for boxes in outlines])
    ranks = np.repeat(np.arange(comm.size), [len(boxes) for boxes in outlines])

    pairs = overlaps(BoundsTree(Bounds(low, high, offered.dim)), BoundsTree(offered))
    codes = [ranks[box] << 32 | row for box, row in pairs]
    return np.divmod(np.unique(np.concatenate([np.empty(0, np.int64), *codes])), 2**32)
