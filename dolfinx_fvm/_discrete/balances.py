"""The terms of the boxes' balances for given values of u, without loss of digits.

In a good conductor, or under a large offset, u changes from vertex to vertex in its last digits or
below them. So u comes in `Parts`, and diffusion acts on the differences within each part.

The results are this rank's share, on the owned and ghost unknowns. At a higher degree,
`Space.by_box` combines them to those of the boxes. Call these functions inside `together`.
"""

import numpy as np

from dolfinx_fvm._backend.arrays import Array, find_rows
from dolfinx_fvm._discrete.space import Parts
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._problem.conditions import Condition


def supply(system: System, cells: Array, without: Array | None = None) -> Array:
    """Return by box the sources in these cells, and on their sides except the facets `without`."""
    space = system.space
    sums = np.zeros(space.halo.size)
    for chunk, loads in system.run(system.method.kernels.load, cells):
        space.add_by_unknown(sums, chunk, loads)
    wells = system.wells
    if len(wells.cells):
        is_counted = np.isin(wells.cells, cells)
        space.add_by_unknown(sums, wells.cells[is_counted], wells.loads[is_counted])
    for source, kernel in system.method.kernels.facet_sources.items():
        facets = system.source_facets[source]
        is_counted = np.isin(facets[:, 0], cells)
        if without is not None:
            is_counted &= find_rows(without, facets) < 0
        facets = facets[is_counted]
        space.add_by_unknown(sums, facets[:, 0], system.on_pieces(kernel, facets))
    return sums


def loss(system: System, u: Parts, cells: Array) -> Array:
    """Return by box what leaves through the dual faces in these cells, or reacts there."""
    space = system.space
    kernels = system.method.kernels
    width = space.unknowns.shape[1]
    sums = np.zeros(space.halo.size)
    for chunk, entries in system.run(kernels.matrix, cells):
        by_cell = [part[space.unknowns[chunk]] for part in u]
        differences = sum(values[:, None, :] - values[:, :, None] for values in by_cell)
        matrices = entries.reshape(-1, width, width)
        space.add_by_unknown(sums, chunk, np.einsum("cij,cij->ci", matrices, differences))
    if kernels.row_sums is not None:
        for chunk, row_sums in system.run(kernels.row_sums, cells):
            for part in u:
                space.add_by_unknown(sums, chunk, row_sums * part[space.unknowns[chunk]])
    return sums


def outflow(system: System, u: Parts, condition: Condition, with_data: bool = True) -> Array:
    """Return the outflow (n, width) under a flux condition, by facet and by its cell's unknown.

    Without the data, this is the share that is linear in u.
    """
    kernels = system.method.kernels
    facets = system.facets[condition]
    unknowns = system.space.unknowns[facets[:, 0]]
    width = unknowns.shape[1]
    fluxes = np.zeros(unknowns.shape)
    if with_data:
        fluxes -= system.on_pieces(kernels.facet_load[condition], facets)
    if condition in kernels.facet_matrix:
        entries = system.on_pieces(kernels.facet_matrix[condition], facets)
        matrices = entries.reshape(-1, width, width)
        for part in u:
            fluxes += (matrices * part[unknowns][:, None, :]).sum(axis=2)
    return fluxes


def round_off_of_level(system: System, u: Parts, is_fixed: Array) -> float:
    """Return how much rounding can change a flux through terms that act on u, not on differences.

    These are convection and reaction, and a Robin condition in the boxes that are flagged as fixed.
    In the other boxes, the correction of u makes up for the rounding of αu - g.
    """
    space = system.space
    kernels = system.method.kernels
    total = 0.0
    if kernels.row_sums is not None:
        for chunk, row_sums in system.run(kernels.row_sums, space.owned_cells):
            terms = row_sums * u[0][space.unknowns[chunk]]
            total += 10 * np.sqrt((terms**2).sum()) + abs(terms.sum())
    for condition, facets in system.facets.items():
        if condition.alpha is not None:
            loads = system.on_pieces(kernels.facet_load[condition], facets)
            total += np.abs(loads[is_fixed[space.unknowns[facets[:, 0]]]]).sum()
    return float(np.finfo(float).eps * total)


def round_off(system: System, u: Parts, cells: Array) -> float:
    """Return by how much the rounding of u's last part can change the `loss` in these cells."""
    unknowns = system.space.unknowns
    total = 0.0
    for chunk, entries in system.run(system.method.kernels.matrix, cells):
        diagonals = entries[:, :: unknowns.shape[1] + 1]
        total += np.abs(diagonals * u[-1][unknowns[chunk]]).sum()
    return float(np.finfo(float).eps * total)
