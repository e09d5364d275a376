"""A method on one space, with the values of its data there."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.kernels.kernel import Evaluator, Field, Inputs, Kernel
from dolfinx_fvm._backend.parallel import reduce, together
from dolfinx_fvm._discrete.diagnosis import explain
from dolfinx_fvm._discrete.measure import Graded, Measure
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.space import Parts, Space
from dolfinx_fvm._discrete.wells import Wells, place_wells, with_rates
from dolfinx_fvm._dual.weights import projection
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh
from dolfinx_fvm._problem.axis import check_radii
from dolfinx_fvm._problem.conditions import Condition, facets_by_condition
from dolfinx_fvm._problem.law import Law
from dolfinx_fvm._problem.sources import FacetSource


@dataclass(frozen=True, eq=False)
class System:
    """The discrete problem of one level. It runs the method's kernels, and any others.

    Running kernels is not collective, but raises where a result is not finite. So callers wrap it
    in `together`. *Entities* are cells (n,), facets (n, 2) as (cell, local facet), or interior
    facets (n, 4) as two of those.

    Attributes:
        method: The law and how it is tested.
        space: The unknowns.
        data: The values that the law's placeholders had when the system was made.
        facets: For each condition, the facets of owned cells on which it holds.
        source_facets: For each source on facets, both sides of those, where the cells are owned.
        wells: The point sources in the owned cells.
    """

    method: Method
    space: Space
    data: Mapping[Expr, Array | Field]
    facets: Mapping[Condition, Array]
    source_facets: Mapping[FacetSource, Array]
    wells: Wells

    @property
    def law(self) -> Law:
        """The method's law."""
        return self.method.law

    @property
    def measure(self) -> Measure:
        """The method's measure."""
        return self.method.measure

    def run(
        self, kernel: Evaluator | Graded, entities: Array, u: Parts = ()
    ) -> Iterator[tuple[Array, Array]]:
        """Yield some of the entities at a time, with their results (n, size)."""
        inputs = self.inputs(u)
        for chosen, some in self.space.by_size(kernel, entities):
            for chunk, values in chosen.chunks(inputs, some):
                if not np.isfinite(values).all():
                    entity = chunk[np.isfinite(values).all(axis=1).argmin()]
                    raise ValueError(explain(self.method, inputs, np.atleast_1d(entity)))
                yield chunk, values

    def evaluate(self, kernel: Evaluator, entities: Array, u: Parts = ()) -> Array:
        """Return the results (n, size) for all entities, in their order."""
        results = [values for _, values in self.run(kernel, entities, u)]
        return np.concatenate([np.empty((0, kernel.size)), *results])

    def on_pieces(self, kernel: Evaluator, facets: Array, u: Parts = ()) -> Array:
        """Evaluate a form on facets that is tested: (n, width), or (n, width²) for a matrix.

        The test function of the vertex opposite a facet vanishes on it, but for boxes only up to
        round-off. That would carry a large Robin term into the domain, so it is set to 0.
        """
        values = self.evaluate(kernel, facets, u)
        if isinstance(kernel, Kernel):  # The weights of the higher degrees have exact zeros.
            corners = self.measure.d + 1
            by_test_function = values.reshape(len(facets), corners, kernel.size // corners)
            by_test_function[np.arange(len(facets)), facets[:, 1]] = 0
        return values

    def total(self, kernel: Evaluator | Graded, entities: Array, u: Parts = ()) -> Array:
        """Return the sum (size,) of the results over the entities of all ranks. Collective."""
        total = np.zeros(kernel.size)
        with together(self.space.comm):
            for _, values in self.run(kernel, entities, u):
                total += values.sum(axis=0)
        return reduce(self.space.comm, total)

    def facets_of(self, each: Condition | FacetSource) -> Array:
        """Return the `facets` of a condition, or the `source_facets` of a source."""
        return self.facets[each] if isinstance(each, Condition) else self.source_facets[each]

    def given(self, data: Mapping[Expr, Array | Field]) -> "System":
        """Return the system with the values of more placeholders."""
        return replace(self, data={**self.data, **data})

    def at_time(self, t: float) -> "System":
        """Return the system with its data at a time. Collective."""
        data = {**self.data, self.law.symbols.t: np.array(t, float)}
        return replace(self, data=data, wells=with_rates(self.wells, self.method, data))

    def frozen(self, species: Iterable[Array]) -> "System":
        """Return the linear system whose data see these values of all species, ghosts included."""
        states = self.law.symbols.states.values()
        return self.given(dict(zip(states, map(self.space.field, species), strict=True)))

    def data_on(self, cells: Array) -> dict[Expr, Array | Field]:
        """Return the data for other simplices, each of which takes those of a listed cell."""
        return {
            symbol: value.on(cells) if isinstance(value, Field) else value
            for symbol, value in self.data.items()
        }

    def inputs(self, u: Parts = ()) -> Inputs:
        """Return what the kernels read, with the parts of u for the method's placeholders."""
        functions = self.method.functions
        fields = {functions.u: self.space.field(u[0])} if u else {}
        if len(u) > 1:
            fields |= zip(functions.summands, self.space.summands(u), strict=True)
        layout = self.space.layout
        return Inputs(layout.x, layout.cells, {**self.data, **fields})


@dataclass(frozen=True, eq=False)
class Approximation:
    """Values of a system's unknowns, and how they were found: a `Solution` inside the package.

    Attributes:
        system: The system.
        parts: The values.
        iterations: Those of the linear solvers.
        is_accurate: False if multigrid stopped early.
        is_delicate: Whether round-off in the first part would spoil even the largest flux, and η.
        doubt: What the user should be told if this is their result, or None.
    """

    system: System
    parts: Parts
    iterations: int = 0
    is_accurate: bool = True
    is_delicate: bool = False
    doubt: str | None = None


class SourceFits(NamedTuple):
    """The `sampled_source` (n, width) on the owned cells, and the flags of those that have one."""

    table: Array
    is_known: Array


def source_fits(system: System) -> SourceFits | None:
    """Return what the next level can take over, unless the user may change the source."""
    field = system.data.get(system.method.functions.sampled_source)
    if not isinstance(field, Field) or system.law.symbols.may_change(system.law.f):
        return None
    return SourceFits(field.values, system.space.is_small[: len(field.values)])


def tested_by(system: System, method: Method) -> System:
    """Return the system of another method with the same law and functions. Collective."""
    wells = place_wells(method, system.space.layout, system.data)
    return replace(system, method=method, wells=wells)


def system_on(mesh: AdaptiveMesh, method: Method, earlier: SourceFits | None = None) -> System:
    """Return a method's system on the initial mesh or on a refinement of it. Collective.

    The `earlier` fits are those of the mesh that was refined, and serve the cells that were not.
    """
    return system_in(Space(mesh, method.measure), method, earlier)


def systems_on(mesh: AdaptiveMesh, methods: Sequence[Method]) -> list[System]:
    """Return the systems of all species, on one space. Collective."""
    space = Space(mesh, methods[0].measure)
    return [system_in(space, method) for method in methods]


def system_in(space: Space, method: Method, earlier: SourceFits | None = None) -> System:
    """Like `system_on`, for a space that exists."""
    layout = space.layout
    law = method.law
    if law.radius is not None and space.forest.projections:
        check_radii(layout)
    data = law.symbols.values(space.forest)
    system = System(
        method,
        space,
        data,
        facets=facets_by_condition(law.conditions, layout),
        source_facets={each: layout.labelled_facets(each.labels) for each in law.facet_sources},
        wells=place_wells(method, layout, data),
    )
    if law.needs_newton:  # Until the species are known, they are 0.
        nothing = space.field(np.zeros(space.halo.size))
        unknown = [*law.symbols.states.values(), *([law.in_time.rate] if law.in_time else [])]
        return system.given(dict.fromkeys(unknown, nothing))
    if method.kernels.source_samples is None:
        return system
    samples = _sample_source(system, method.kernels.source_samples, earlier)
    return system.given({method.functions.sampled_source: samples})


def _sample_source(system: System, kernel: Kernel, earlier: SourceFits | None) -> Field:
    """Return the values at each small cell's nodes of the fit to its samples of f."""
    space = system.space
    to_nodes = system.method.cached(_fit)
    forest = space.forest
    is_wanted = space.is_small[: space.layout.owned]
    if earlier is None or len(forest.interpolations) != 1:
        table = np.zeros((space.layout.owned, space.element.width))
    else:
        table = forest.inherit(earlier.table)
        is_whole = forest.generations[-1].path == 1
        is_wanted = is_wanted & ~(is_whole & forest.inherit(earlier.is_known))
    with together(space.comm):
        for cells, samples in system.run(kernel, space.owned_cells[is_wanted]):
            table[cells] = samples @ to_nodes
    return Field(table)


def _fit(method: Method) -> Array:
    element = method.measure.element
    return projection(method.measure.sample_rule, element.degree, element.points).T.copy()
