"""Polynomials on the cells of a picture, as a piecewise linear function on finer cells."""

import numpy as np

from dolfinx_fvm._backend.arrays import Array, number_rows
from dolfinx_fvm._backend.element import Element
from dolfinx_fvm._pictures.simplices import Simplices

#: By dimension, the number of fine cells that a picture aims at, and the most parts of an edge.
_FINE_CELLS = {1: 4000, 2: 40_000}
_MOST_PARTS = {1: 128, 2: 32}


def subdivided(mesh: Simplices, element: Element, values: Array) -> tuple[Simplices, Array]:
    """Return finer cells, and at their vertices the polynomials with these values (n, width)."""
    d = element.d
    affordable = int((_FINE_CELLS[d] / max(len(mesh.cells), 1)) ** (1 / d))
    parts = int(np.clip(affordable, element.degree, _MOST_PARTS[d]))
    steps, children = _interval_lattice(parts) if d == 1 else _triangle_lattice(parts)
    barycentric = steps / parts

    numbers = _number_points(mesh.cells, steps)
    count = numbers.max(initial=-1) + 1
    x = np.empty((count, mesh.x.shape[1]))
    x[numbers] = barycentric @ mesh.x[mesh.cells]
    u = np.empty(count)
    u[numbers] = values @ element.values(barycentric).T
    cells = numbers[:, children].reshape(-1, d + 1)
    return Simplices(x, cells, np.zeros(cells.shape, bool)), u


def _interval_lattice(parts: int) -> tuple[Array, Array]:
    """Return the points (m, 2) as barycentric coordinates times `parts`, and the cells (n, 2)."""
    i = np.arange(parts + 1)
    return np.column_stack([parts - i, i]), np.column_stack([i[:-1], i[1:]])


def _triangle_lattice(parts: int) -> tuple[Array, Array]:
    """Likewise for a triangle. The cells run the same way round as it does."""
    i, j = np.indices((parts + 1, parts + 1))
    rest = parts - i - j
    is_inside = rest >= 0
    number = np.cumsum(is_inside).reshape(is_inside.shape) - 1
    here = number[:-1, :-1]
    right = number[1:, :-1]
    above = number[:-1, 1:]
    across = number[1:, 1:]
    upright = np.stack([here, right, above], axis=2)[is_inside[1:, :-1]]
    inverted = np.stack([across, above, right], axis=2)[is_inside[1:, 1:]]
    return np.stack([rest, i, j], axis=2)[is_inside], np.concatenate([upright, inverted])


def _number_points(cells: Array, steps: Array) -> Array:
    """Return a number (n, m) for each cell's lattice points, which neighbours agree on."""
    # A point is known by the vertices that have a share in it, and by these shares.
    shares = cells[:, None, :].astype(np.int64) * (steps.max() + 1) + steps
    keys = np.sort(np.where(steps > 0, shares, 0), axis=2)
    return number_rows(keys.reshape(-1, cells.shape[1])).reshape(keys.shape[:2])
