"""The estimator near point sources.

There u has no finite energy, and the paper's indicators do not fall under refinement. So they are
weighted by a power of the distance, and measure the error in a weighted energy norm. The cells that
hold the point get a term for the source itself, which the mesh places only to within h.
"""

import numpy as np

from dolfinx_fvm._backend.arrays import Array, find
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._estimate.residual_forms import CellTerms
from dolfinx_fvm._problem.axis import AXIS_ROUND_OFF


def near_wells(system: System, cells: Array, terms: CellTerms[Array]) -> CellTerms[Array]:
    """Return the terms of some cells with the point sources in them, and with the weights."""
    layout = system.space.layout
    corners = layout.x[layout.cells[cells], : layout.dim]
    centroids = corners.mean(axis=1)
    volumes = system.space.volumes[cells]

    # A source counts like a constant density on its cell, which does not oscillate.
    wells = system.wells
    squared_rates = np.zeros(cells.size)
    rows = find(cells, wells.cells)
    squares = wells.loads.sum(axis=1) ** 2
    if layout.dim == 1:  # At a vertex, the mesh holds the kink exactly.
        squares *= wells.barycentric.min(axis=1)
    np.add.at(squared_rates, rows[rows >= 0], squares[rows >= 0])
    added = squared_rates / (volumes * system.measure.weight(centroids[:, 0]))

    weights = _weights(system, centroids, volumes ** (1 / layout.dim))
    return terms._replace(
        square=terms.square + added,
        mean=np.sqrt(terms.mean**2 + added),
        round_off=weights * terms.round_off,
        cell_weight=weights * terms.cell_weight,
        facet_weight=weights * terms.facet_weight,
    )


def kinks(system: System) -> Array | None:
    """Return by vertex the part of `Moments.mean` that point sources account for. Collective.

    This is for 1D, where a vertex is a facet, and a source there is the jump that the flux should
    have. Otherwise the result is None.
    """
    space = system.space
    if space.layout.dim > 1 or not system.law.point_sources:
        return None
    by_box = space.sum_by_box(system.wells.cells, system.wells.loads @ space.element.hats)
    rates = space.layout.vertex_halo.combine(by_box)
    areas = np.broadcast_to(system.measure.weight(space.layout.x[:, 0]), rates.shape)
    return np.divide(rates, np.sqrt(areas.clip(min=0)), np.zeros_like(rates), where=areas > 0)


def distance_weights(system: System) -> Array:
    """Return the weights of the owned cells' squared indicators."""
    layout = system.space.layout
    centroids = layout.x[layout.cells[: layout.owned], : layout.dim].mean(axis=1)
    return _weights(system, centroids, system.space.volumes[: layout.owned] ** (1 / layout.dim))


def _weights(system: System, centroids: Array, sizes: Array) -> Array:
    """Return min(1, (distance + h) / L)^(d - 1/2) for the nearest source, with L = |Ω|^(1/d).

    Any power between d - 2 and d gives u a finite norm. With this one, the error at a distance
    from the sources falls as fast as it would without them.
    """
    d = system.measure.d
    length = system.space.domain_volume ** (1 / d)
    weights = np.ones(len(centroids))
    for source in system.law.point_sources:
        for point in source.points:
            # On the axis of a body of revolution, a point is one of space. Elsewhere it is a ring.
            is_on_axis = system.measure.is_revolved and point[0] <= AXIS_ROUND_OFF * length
            dimension = d + is_on_axis
            distances = np.sqrt(((centroids - point) ** 2).sum(axis=1)) + sizes
            weights = np.minimum(weights, (distances / length) ** (dimension - 0.5))
    return weights
