"""The coordinates of nodes that other ranks may have read."""

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import point_text
from dolfinx_fvm._backend.parallel import fetch, find_holders, first_found, reduce


def coordinates(comm: MPI.Intracomm, x: Array, nodes: Array) -> Array:
    """Return the places (n, 3) of nodes (n,), given each rank's rows of the file. Collective."""
    total = int(reduce(comm, len(x)))
    if first(comm, nodes, (nodes < 0) | (nodes >= total)) is not None:
        raise ValueError(f"An element has a node that is not among the {total:,} nodes.")
    ranks, rows = find_holders(comm, len(x), nodes)
    return in_space(fetch(comm, ranks, rows, x))


def in_space(x: Array) -> Array:
    """Give points (n, 1 to 3) three coordinates."""
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1])))


def place(comm: MPI.Intracomm, x: Array, nodes: Array) -> str:
    """Write for an error message where an element's nodes are. Collective."""
    return ", ".join(map(point_text, coordinates(comm, x, nodes.astype(np.int64))))


def first(comm: MPI.Intracomm, rows: Array, where: Array) -> Array | None:
    """Return on all ranks the first of the rows where a condition holds, or None. Collective."""
    return first_found(comm, rows[where.argmax()] if where.any() else None)
