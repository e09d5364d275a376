"""Where each cell stands in the bisection trees that grow from the cells of an initial mesh.

*Tree order* goes root by root, and takes a left half before a right one. Every mesh of a family
has its cells in that order, rank after rank. Only the initial mesh keeps the user's order within
each rank.
"""

import functools
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.loops import Loops
from dolfinx_fvm._backend.parallel import reduce

LOOPS = Loops(Path(__file__).with_suffix(".c"))

_DEPTH_BITS = 16


@dataclass(frozen=True, eq=False)
class Tree:
    """The owned cells of one mesh, each as a root and a path.

    Attributes:
        codes: (n, 1 + words) uint64, equally wide on all ranks. The first column is 2¹⁶ root +
            depth. The path follows from the highest bit down, with 1 for a right half, and is
            filled up with zeros.
    """

    codes: Array

    @classmethod
    def of(cls, root: Array, depth: Array, paths: Array) -> "Tree":
        """Put a tree together from roots (n,), depths (n,) and paths (n, words) of uint64."""
        heads = root.astype(np.uint64) << _DEPTH_BITS | depth.astype(np.uint64)
        return cls(np.ascontiguousarray(np.column_stack([heads, paths])))

    @classmethod
    def of_roots(cls, start: int, order: Array) -> "Tree":
        """Make each cell a root. They are numbered from `start`, in the given order."""
        root = np.empty(order.size, np.int64)
        root[order] = np.arange(start, start + order.size)
        return cls.of(root, np.zeros_like(root), np.zeros((order.size, 1), np.uint64))

    def __len__(self) -> int:
        """Return the number of owned cells."""
        return len(self.codes)

    @property
    def root(self) -> Array:
        """The number (int64) of each cell's root. It depends on the initial mesh's partition."""
        return (self.codes[:, 0] >> _DEPTH_BITS).view(np.int64)

    @property
    def depth(self) -> Array:
        """How many bisections (int16) lie between each cell and its root."""
        return self.codes[:, 0].astype(np.int16)

    @property
    def paths(self) -> Array:
        """The paths (n, words)."""
        return self.codes[:, 1:]

    @property
    def width(self) -> int:
        """The number of columns of `codes`."""
        return self.codes.shape[1]

    @functools.cached_property
    def order(self) -> Array | None:
        """The cells (int32) in tree order, or None if they stand in it."""
        root = self.root
        if (root[:-1] <= root[1:]).all():
            return None
        return root.argsort(kind="stable").astype(np.int32)

    def ordered(self, rows: Array) -> Array:
        """Return rows by cell in tree order."""
        return rows if self.order is None else rows.take(self.order, axis=0)

    def unordered(self, rows: Array) -> Array:
        """Undo `ordered`."""
        if self.order is None:
            return rows
        result = np.empty_like(rows)
        result[self.order] = rows
        return result


def with_width(codes: Array, width: int) -> Array:
    """Return codes with more or fewer columns. Those that are cut off must be zero."""
    if width <= codes.shape[1]:
        return np.ascontiguousarray(codes[:, :width])
    return np.pad(codes, ((0, 0), (0, width - codes.shape[1])))


def descended(comm: MPI.Intracomm, parents: Array, path: Array) -> Array:
    """Return the codes of `Children`, given their parents' codes, which are spent. Collective."""
    deepest = LOOPS.deepest_child(len(parents), parents.shape[1], parents, path)
    words = max(1, -(-int(reduce(comm, deepest, MPI.MAX)) // 64))
    codes = with_width(parents, 1 + words)
    LOOPS.append_paths(len(codes), codes.shape[1], codes, path)
    return codes
