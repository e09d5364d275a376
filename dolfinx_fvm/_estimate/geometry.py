"""By how much a goal may change from the polygon to the curved shapes. This is an estimate."""

import math

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._balance.distance import distances
from dolfinx_fvm._balance.equilibration import Equilibration
from dolfinx_fvm._mesh.projection import gaps
from dolfinx_fvm._mesh.topology import facet_vertices, simplex_measures


def geometric_doubts(primal: Equilibration, dual: Equilibration, value: float) -> Array:
    """Return the estimate for each owned cell. Collective.

    The gap beside a facet lacks its share of what the cell adds to the goal's integrals. A flux
    condition lacks the area by which the shape exceeds the facet.
    """
    space = primal.system.space
    layout = space.layout
    forest = space.forest
    doubts = np.zeros(layout.owned)
    if not forest.projections:
        return doubts
    facets, widths = gaps(layout, forest.facet_groups, forest.projections)
    cells = facets[:, 0]
    areas = simplex_measures(layout.x[facet_vertices(layout.cells, facets)])
    parallelograms = math.factorial(layout.dim - 1) * areas

    def energies(found: Equilibration) -> Array:
        pair = found.first
        return distances(found.medium, found.system, pair.function, pair.flux.moments).function

    def peaks(found: Equilibration) -> Array:
        return np.abs(found.first.function.u[space.unknowns[: layout.owned]]).max(axis=1)

    def sources(found: Equilibration) -> Array:
        return np.abs(found.first.residual.divergence[:, 0])

    in_cells = np.sqrt(energies(primal) * energies(dual)) + sources(primal) * peaks(dual)
    in_cells += sources(dual) * (peaks(primal) + abs(value))
    np.add.at(doubts, cells, in_cells[cells] * widths * parallelograms / space.volumes[cells])

    on_sides = np.zeros((layout.owned, layout.dim + 1))
    for found, other in ((primal, dual), (dual, primal)):
        sides = found.first.residual.sides
        outflows = np.abs(sides.outflow).sum(axis=1) * peaks(other)[sides.facets[:, 0]]
        np.add.at(on_sides, tuple(sides.facets.T), outflows)
    squared_lengths = parallelograms ** (2 / max(layout.dim - 1, 1))
    np.add.at(doubts, cells, on_sides[*facets.T] * 4 * widths**2 / squared_lengths)
    return doubts
