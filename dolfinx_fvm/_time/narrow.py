"""The mesh that narrow sources need, on the cells and on the boundary. All calls are collective.

Around a small spot, u may be smooth enough for cells that are larger than the spot. Their
quadrature would then get its power wrong, or lose it. So the sources have a wish of their own.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array, sum_by
from dolfinx_fvm._backend.kernels.kernel import Kernel
from dolfinx_fvm._backend.parallel import any_rank, extremes, reduce
from dolfinx_fvm._discrete.measure import Graded
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._dual.quadrature import Rule, near_vertex_rule
from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._problem.sources import FacetSource
from dolfinx_fvm._review.sources import can_hide, cells_that_miss
from dolfinx_fvm._time.remeshing import Budget, Wish, wish_for

_SLACK = 6  # Times rtol, for a source's error of interpolation. Most of that cancels in its sum.
_STEEP_FALL = 3  # A source that seems to fall by this factor may have moved out of sight.


class _Density(NamedTuple):
    """A source of the species with an index, and the kernel for its misfit, square and measure."""

    species: int
    expression: Expr
    place: Condition | FacetSource | None
    kernel: Graded


class NarrowSources:
    """Watches those sources of a run that can lie between the quadrature points."""

    def __init__(self, methods: Sequence[Method], rtol: float) -> None:
        """Compile."""
        self._rtol = rtol
        self._densities = [
            _Density(species, expression, place, _compile(method, expression, place is None))
            for species, method in enumerate(methods)
            for expression, place in _sources(method)
            if can_hide(expression)
        ]
        self._sizes = np.zeros(len(self._densities))  # The latest root mean squares.

    def __bool__(self) -> bool:
        return bool(self._densities)

    def wish(
        self, systems: Sequence[System], times: Sequence[float], budget: Budget, search: bool
    ) -> Wish:
        """Return the mesh on which the sources are integrated well at some times.

        Args:
            systems: Those of the species.
            times: The times.
            budget: The cells that the mesh may have.
            search: Whether to look for unseen parts even of those sources that are in sight.
        """
        space = systems[0].space
        squares = np.zeros(space.layout.owned)
        length = math.inf
        unseen = []
        for t in times:
            present = [system.at_time(t) for system in systems]
            for i, density in enumerate(self._densities):
                system = present[density.species]
                entities = _entities(system, density)
                errors, own_length, size = self._errors(system, density.kernel, entities)
                squares = np.maximum(squares, errors)
                length = min(length, own_length)
                if search or _STEEP_FALL * size <= self._sizes[i]:
                    unseen += cells_that_miss(system, density.expression, entities)
                self._sizes[i] = size
        wish = wish_for(space, squares, length, self._rtol, budget)
        if not any_rank(space.comm, unseen):
            return wish
        self._sizes[:] = math.inf  # So the next mesh is searched too.
        return wish.with_urgent(unseen, space.layout.dim + 1)

    def _errors(
        self, system: System, kernel: Graded, entities: Array
    ) -> tuple[Array, float, float]:
        """Return what `squared_errors` does, for a density. The last is its root mean square."""
        space = system.space
        owned = space.layout.owned
        cells = entities if entities.ndim == 1 else entities[:, 0]
        found = space.evaluate_unchecked(kernel, system.inputs(), entities)
        misfits, squares, measures = np.nan_to_num(found, posinf=0).T
        misfits = np.abs(misfits)
        widths = space.volumes[cells] ** (1 / space.layout.dim)
        sums = [squares.sum(), measures.sum(), (misfits / widths).sum()]
        square, measure, variation = reduce(space.comm, sums)
        if square == 0 or variation == 0:
            return np.zeros(owned), math.inf, math.sqrt(square / (measure or 1))
        size = math.sqrt(square / measure)
        measures = np.maximum(measures, 1e-300)
        shares = (misfits / (_SLACK * self._rtol * size)) ** 2 / (measures * measure)
        _, peak = extremes(space.comm, np.sqrt(squares / measures))
        length = self._rtol**2 * square / (peak * variation)
        errors = sum_by(cells, shares, owned) * space.domain_volume / space.volumes[:owned]
        return errors, length, size


def _sources(method: Method) -> Iterator[tuple[Expr, Condition | FacetSource | None]]:
    law = method.law
    assert law.in_time is not None
    for density in (law.in_time.given, law.in_time.reacting):
        if density is not None:
            yield density, None
    if law.symbols.d > 1:
        yield from ((each.density, each) for each in law.facet_sources)
        yield from ((each.g, each) for each in law.conditions if not each.is_dirichlet)


def _entities(system: System, density: _Density) -> Array:
    return system.space.owned_cells if density.place is None else system.facets_of(density.place)


def _compile(method: Method, density: Expr, is_on_cells: bool) -> Graded:
    """Compile how far the vertices misjudge a density, and the integrals of its square and 1."""
    measure = method.measure
    over = measure.over_cells if is_on_cells else measure.over_facets
    d = measure.d if is_on_cells else measure.d - 1
    outer = over([-density, density**2 / 2, 0], near_vertex_rule(d))

    def kernel(rule: Rule) -> Kernel:
        return measure.compile(over([density, density**2 / 2, 1], rule) + outer)

    large = kernel(method.large_rule(d))
    return Graded(large, kernel(measure.sample_rule) if is_on_cells else large)
