"""The place that a message names, which must be the same on any number of ranks."""

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import point_text
from dolfinx_fvm._backend.parallel import any_rank, first_found, reduce


def lowest_place(comm: MPI.Intracomm, points: Array) -> str | None:
    """Write the first of all ranks' points (n, d), in the order of coordinates. Collective.

    Return None if no rank has a point.
    """
    if not any_rank(comm, len(points)):
        return None
    for axis in range(points.shape[1]):
        least = reduce(comm, points[:, axis].min(initial=np.inf), MPI.MIN)
        points = points[points[:, axis] == least]
    return first_found(comm, point_text(points[0]) if len(points) else None)
