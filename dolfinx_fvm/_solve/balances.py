"""The terms of the boxes' balances for given values of u, without loss of digits.

In a good conductor, or under a large offset, u changes from vertex to vertex in its last digits or
below them. So u comes as a sum of *parts*, the rounded values and perhaps a correction, and
diffusion acts on the differences within each part.
"""

from collections.abc import Sequence

import numpy as np

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._problem.binding import Binding
from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._solve.scheme import Scheme

#: Arrays on the owned and ghost vertices, the largest first, which add up to u.
Parts = Sequence[Array]


def supply(scheme: Scheme, binding: Binding, cells: Array) -> Array:
    """Return by vertex the source in these cells. Call it inside `together`."""
    layout = binding.layout
    sums = np.zeros(layout.vertex_halo.size)
    for chunk, loads in binding.run(scheme.load, cells):
        np.add.at(sums, layout.cells.take(chunk, axis=0).ravel(), loads.ravel())
    return sums


def loss(scheme: Scheme, binding: Binding, parts: Parts, cells: Array) -> Array:
    """Return by vertex what leaves or reacts in these cells. Call it inside `together`."""
    layout = binding.layout
    width = layout.dim + 1
    sums = np.zeros(layout.vertex_halo.size)
    for chunk, matrices in binding.run(scheme.matrix, cells):
        vertices = layout.cells[chunk]
        differences = sum(part[vertices][:, None] - part[vertices][:, :, None] for part in parts)
        losses = np.einsum("cij,cij->ci", matrices.reshape(-1, width, width), differences)
        np.add.at(sums, vertices.ravel(), losses.ravel())
    if scheme.row_sums is not None:
        for chunk, row_sums in binding.run(scheme.row_sums, cells):
            vertices = layout.cells[chunk]
            losses = sum(row_sums * part[vertices] for part in parts)
            np.add.at(sums, vertices.ravel(), np.ravel(losses))
    return sums


def outflow(
    scheme: Scheme, binding: Binding, parts: Parts, condition: Condition, with_data: bool = True
) -> Array:
    """Return the outflow (n, d + 1) under a flux condition, by facet and by its cell's vertex.

    Without the data, this is the share that is linear in u. Call it inside `together`.
    """
    layout = binding.layout
    width = layout.dim + 1
    facets = binding.facets[condition]
    fluxes = np.zeros((len(facets), width))
    if with_data:
        fluxes -= binding.evaluate(scheme.facet_load[condition], facets)
    if condition in scheme.facet_matrix:
        matrices = binding.evaluate(scheme.facet_matrix[condition], facets)
        for part in parts:
            values = part[layout.cells[facets[:, 0]]]
            fluxes += (matrices.reshape(-1, width, width) * values[:, None]).sum(axis=2)
    return fluxes


def round_off(scheme: Scheme, binding: Binding, parts: Parts, cells: Array) -> Array:
    """Return by vertex how much rounding the last part can change `loss`. See there."""
    layout = binding.layout
    sums = np.zeros(layout.vertex_halo.size)
    for chunk, matrices in binding.run(scheme.matrix, cells):
        vertices = layout.cells[chunk]
        diagonal = matrices[:, :: layout.dim + 2]
        np.add.at(sums, vertices, np.abs(diagonal * parts[-1][vertices]))
    return np.finfo(float).eps * sums
