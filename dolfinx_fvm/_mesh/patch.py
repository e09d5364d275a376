"""One rank's cells and vertices on their way to a new mesh: no ghosts, and no global numbers."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from dolfinx_fvm._backend.arrays import Array, stack


@dataclass
class Table:
    """Arrays with one row per entry."""

    def columns(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]

    def __len__(self) -> int:
        return len(self.columns()[0])

    def __getitem__(self, rows: Array | slice) -> Self:
        if isinstance(rows, slice):
            return type(self)(*(column[rows] for column in self.columns()))
        return type(self)(*(column.take(rows, axis=0) for column in self.columns()))

    def __setitem__(self, rows: Array | slice, other: Self) -> None:
        for column, values in zip(self.columns(), other.columns(), strict=True):
            column[rows] = values

    def padded(self, before: int, after: int) -> Self:
        """Return these rows between others that are yet to be set."""
        if before == after == 0:
            return self
        n = before + len(self) + after
        result = type(self)(*(np.empty((n, *c.shape[1:]), c.dtype) for c in self.columns()))
        result[before : n - after] = self
        return result

    @classmethod
    def stack(cls, *tables: Self) -> Self:
        return cls(*map(stack, zip(*(table.columns() for table in tables), strict=True)))


@dataclass
class Cells(Table):
    """Cells with their bisection state.

    Attributes:
        simplices: (n, d + 1) int32, the vertices in Maubach's order.
        g: (n,) int8; the bisection edge joins the vertices 0 and g.
        labels: (n, d + 1) int32, the label of the facet opposite each vertex (see `Groups`).
            On the boundary it is stored as ~label, which is negative.
        region: (n,) int32, the label of the cell.
    """

    simplices: Array
    g: Array
    labels: Array
    region: Array


def unsigned(labels: Array) -> Array:
    """Return stored facet labels without their mark for the boundary."""
    return np.maximum(labels, ~labels)


@dataclass
class Children(Cells):
    """Cells that know where they come from.

    Attributes:
        parent_rank: (n,) int32, the rank that owns the parent.
        parent: (n,) int32, the parent's local index there.
        path: (n,) uint32; after a leading 1, one bit per bisection tells which half was taken.
    """

    parent_rank: Array
    parent: Array
    path: Array


@dataclass
class Vertices(Table):
    """Vertices, as all ranks that hold them describe them.

    Attributes:
        x: (n, 3) float64.
        key: (n,) uint64, the same on all ranks. An old vertex has its old global index. A midpoint
            has a 63-bit hash of its ends' keys, which is compared only among vertices on the
            borders between a few ranks, and only during one refinement.
        home: (n,) int32, the rank at which those who hold the vertex find each other.
        border: (n,) bool, true at least where another rank holds the vertex too.
        ancestors: (n, d + 1) int64, global vertices of the coarser mesh.
        weights: (n, d + 1) float32, which is exact for halves; the vertex is this mean of them.
    """

    x: Array
    key: Array
    home: Array
    border: Array
    ancestors: Array
    weights: Array

    @classmethod
    def initial(cls, x: Array, key: Array, home: Array) -> Self:
        """Describe the vertices of a mesh that has no coarser one."""
        n = len(x)
        return cls(
            np.pad(x.astype(np.float64), ((0, 0), (0, 3 - x.shape[1]))),
            key.astype(np.uint64),
            home.astype(np.int32),
            np.ones(n, bool),
            np.empty((n, 0), np.int64),
            np.empty((n, 0)),
        )
