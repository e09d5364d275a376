"""How far simple rules misjudge the integral of a source on each cell. All calls are collective."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array, sum_by
from dolfinx_fvm._backend.kernels.kernel import Kernel
from dolfinx_fvm._backend.parallel import extremes, reduce
from dolfinx_fvm._discrete.measure import Graded
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._dual.quadrature import Rule, near_vertex_rule, simplex_rule
from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._problem.sources import FacetSource

_SLACK = 6  # Times rtol, for a source's error of interpolation. Most of that cancels in its sum.


class Density(NamedTuple):
    """A source of the species with an index. Its `place` is None if it lies on the cells."""

    species: int
    expression: Expr
    place: Condition | FacetSource | None

    def entities(self, system: System) -> Array:
        """Return the owned cells or facets on which it acts."""
        return system.space.owned_cells if self.place is None else system.facets_of(self.place)


class Misfit(NamedTuple):
    """How far the vertices and the centroids misjudge a density f.

    Attributes:
        squares: For each owned cell, as `squared_errors` returns them.
        length: Likewise.
        doubts: For each owned cell, the misfit of its integral as a share of the power.
        power: ∫|f|.
    """

    squares: Array
    length: float
    doubts: Array
    power: float


class Gauge:
    """Measures the misfit of one density on any mesh."""

    def __init__(self, method: Method, density: Density, rtol: float) -> None:
        """Compile."""
        self._density = density
        self._rtol = rtol
        self._kernel = _compile(method, density)

    def misfit(self, systems: Sequence[System], t: float) -> Misfit:
        """Return the misfit at a time, from the systems of all species."""
        system = systems[self._density.species].at_time(t)
        space = system.space
        owned = space.layout.owned
        entities = self._density.entities(system)
        cells = entities if entities.ndim == 1 else entities[:, 0]
        found = space.evaluate_unchecked(self._kernel, system.inputs(), entities)
        misfits, at_centroid, squares, measures, powers = np.abs(np.nan_to_num(found, posinf=0)).T
        # The vertices alone do not notice a jump in the middle of a cell.
        misfits = np.maximum(misfits, at_centroid)
        widths = space.volumes[cells] ** (1 / space.layout.dim)
        sums = [squares.sum(), measures.sum(), (misfits / widths).sum(), powers.sum()]
        square, measure, variation, power = reduce(space.comm, sums)
        if square == 0 or variation == 0:
            return Misfit(np.zeros(owned), math.inf, np.zeros(owned), power)
        size = math.sqrt(square / measure)
        power = max(power, 1e-16 * size * measure)
        measures = np.maximum(measures, 1e-300)
        shares = (misfits / (_SLACK * self._rtol * size)) ** 2 / (measures * measure)
        _, peak = extremes(space.comm, np.sqrt(squares / measures))
        return Misfit(
            squares=sum_by(cells, shares, owned) * space.domain_volume / space.volumes[:owned],
            length=self._rtol**2 * square / (peak * variation),
            doubts=sum_by(cells, misfits, owned) / power,
            power=power,
        )


def _compile(method: Method, density: Density) -> Graded:
    """Compile how far the vertices and the centroid misjudge ∫f, and then ∫f², ∫1 and ∫|f|."""
    f = density.expression
    is_on_cells = density.place is None
    measure = method.measure
    over = measure.over_cells if is_on_cells else measure.over_facets
    d = measure.d if is_on_cells else measure.d - 1
    at_vertices = over([-f, 0, f**2 / 2, 0, 0], near_vertex_rule(d))
    at_centroid = over([0, -f, 0, 0, 0], simplex_rule(d, 1))

    def kernel(rule: Rule) -> Kernel:
        inside = over([f, f, f**2 / 2, 1, abs(f)], rule)
        return measure.compile(inside + at_vertices + at_centroid)

    large = kernel(method.large_rule(d))
    return Graded(large, kernel(measure.sample_rule) if is_on_cells else large)
