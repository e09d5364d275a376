"""Know the roots of a family again in another run, where they have other numbers.

A root's *mark* is a point inside it. Its weights on the vertices all differ, so that it also tells
Maubach's order, on which the meaning of a path depends.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import any_rank, exchange, offset, reduce
from dolfinx_fvm._mesh.proximity import Bounds, BoundsTree, destinations, overlaps
from dolfinx_fvm._mesh.topology import determinants


class Marks(NamedTuple):
    """The marks of this rank's roots, in the order of their numbers.

    Attributes:
        points: (n, d).
        tolerances: (n,), far above round-off, and far below the distance to any other mark.
    """

    points: Array
    tolerances: Array


def marks_of(x: Array, simplices: Array) -> Marks:
    """Return the marks of cells (n, d + 1) in Maubach's order, whose vertices are at x."""
    d = simplices.shape[1] - 1
    corners = x[simplices, :d]
    weights = 2.0 ** np.arange(d + 1)
    points = np.einsum("cak,a->ck", corners, weights / weights.sum())
    extent = np.abs(corners[:, 1:] - corners[:, :1]).max(axis=(1, 2), initial=0)
    thickness = np.abs(determinants(x, simplices)) / extent ** (d - 1)
    return Marks(points, 1e-4 * thickness)


def find_roots(comm: MPI.Intracomm, marks: Marks, points: Array) -> Array | None:
    """Return the number of the root that each point (m, d) marks. Collective.

    The result is None on all ranks, unless the points and the roots pair off.
    """
    count, d = marks.points.shape
    if reduce(comm, count - len(points)):
        return None
    margin = marks.tolerances[:, None]
    ours = BoundsTree(Bounds(marks.points - margin, marks.points + margin, d))
    ranks, rows = destinations(comm, Bounds(points, points, d), ours)
    asker, rows, asked = exchange(comm, ranks, rows, points[rows])
    pairs = map(np.stack, overlaps(ours, BoundsTree(Bounds(asked, asked, d))))
    root, hit = np.hstack([np.empty((2, 0), np.int64), *pairs])
    _, rows, numbers = exchange(comm, asker[hit], rows[hit], root + offset(comm, count))

    uses = np.r_[np.bincount(root, minlength=count), np.bincount(rows, minlength=len(points))]
    if any_rank(comm, (uses != 1).any()):
        return None
    return numbers[rows.argsort()]
