"""Find the cell that holds each of some points, which all ranks know."""

from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.loops import Loops
from dolfinx_fvm._backend.parallel import reduce
from dolfinx_fvm._mesh import topology
from dolfinx_fvm._mesh.layout import Layout

LOOPS = Loops(Path(__file__).with_suffix(".c"))

#: A point that misses the mesh by this share of its extent still lies on the boundary.
_REACH = 1e-9
#: A leaf of the tree of points holds at most so many.
_LEAF = 16
#: Below any depth or height. The C loops are compiled for finite numbers only.
_LOWEST = np.finfo(float).min


class Located(NamedTuple):
    """The points in the cells that this rank owns. No point is on two ranks.

    Attributes:
        rows: (m,), which of the points they are.
        cells: (m,), the cell of each.
        barycentric: (m, d + 1), its coordinates there.
        is_outside: (n,), which of all the points no rank has.
    """

    rows: Array
    cells: Array
    barycentric: Array
    is_outside: Array


class _Candidates(NamedTuple):
    """For each point, the best owned cell so far.

    Attributes:
        cells: (n,), the cell, or -1.
        depths: (n,), the signed distance to its nearest facet, by which cells are ranked.
        heights: (n,), the sum of its vertices' heights, which breaks ties.
        barycentric: (n, d + 1), the point's coordinates in it.
    """

    cells: Array
    depths: Array
    heights: Array
    barycentric: Array


def locate(layout: Layout, points: Array) -> Located:
    """Find finite points (n, 3), which are the same on all ranks. Collective."""
    comm = layout.comm
    LOOPS.load(comm)
    n = len(points)
    found = _Candidates(
        cells=np.full(n, -1, np.int32),
        depths=np.full(n, _LOWEST),
        heights=np.full(n, _LOWEST),
        barycentric=np.empty((n, layout.dim + 1)),
    )
    _search(layout, points, np.arange(n), 0.0, found)
    depths = reduce(comm, found.depths, MPI.MAX)

    # Only the points that are left get the reach, which can span many cells of a graded mesh.
    missing = np.flatnonzero(depths == _LOWEST)
    if missing.size:
        _search(layout, points, missing, _REACH * _extent(layout), found)
        depths = reduce(comm, found.depths, MPI.MAX)

    is_best = (found.cells >= 0) & (found.depths == depths)
    is_best &= found.heights == reduce(comm, np.where(is_best, found.heights, _LOWEST), MPI.MAX)
    is_best &= comm.rank == reduce(comm, np.where(is_best, comm.rank, comm.size), MPI.MIN)
    rows = np.flatnonzero(is_best)
    barycentric = found.barycentric[rows].clip(min=0)
    barycentric /= barycentric.sum(axis=1, keepdims=True)
    return Located(rows, found.cells[rows], barycentric, is_outside=depths == _LOWEST)


def bounding_box_text(layout: Layout) -> str:
    """Write the mesh's bounding box for an error message. Collective."""
    return " × ".join(f"[{low:.9g}, {high:.9g}]" for low, high in layout.bounding_box())


def _extent(layout: Layout) -> float:
    """Return the longest side of the mesh's bounding box. Collective."""
    return max(greatest - least for least, greatest in layout.bounding_box())


def _search(layout: Layout, points: Array, rows: Array, reach: float, found: _Candidates) -> None:
    """Improve the candidates of some rows of the points, by the owned cells within reach."""
    if layout.owned == 0:
        return
    x = layout.x
    margin = 2 * reach + 1e-13 * np.abs(x).max()
    is_near = (points >= x.min(axis=0) - margin) & (points <= x.max(axis=0) + margin)
    order = rows[is_near.all(axis=1)[rows]]
    boxes = np.empty((4 * (order.size // _LEAF + 1), 6))
    mesh = (layout.dim, layout.owned, layout.cells, x, topology.height(x))
    LOOPS.locate(*mesh, points, order.size, order, _LEAF, boxes, reach, *found)
