"""What the two discretisations share: the forms of a law, once it is known how to test."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import cast

import ufl
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.kernels.kernel import Evaluator, Kernel
from dolfinx_fvm._discrete import higher
from dolfinx_fvm._discrete.kernels import Functions, Kernels
from dolfinx_fvm._discrete.measure import Graded, Measure
from dolfinx_fvm._discrete.sampled import Test
from dolfinx_fvm._dual.quadrature import Rule
from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._problem.expressions import (
    is_cellwise_constant,
    is_finite_everywhere,
    terminals_of,
)
from dolfinx_fvm._problem.law import Law


class Method(ABC):
    """A law, tested on the abstract mesh. It serves all levels. Creating it is collective.

    The forms are tested at degree 1, and `small` picks their rule for small cells. At a higher
    degree, `higher` has the integrals. In time, all that depends on a species without a derivative
    is *lumped*: each test function sees the species' values at its own vertex.

    Attributes:
        law: The law.
        measure: The measure.
        functions: The discrete functions.
        convection: The linear flux: one of `CONVECTIONS`, but "central" under a limiter.
        is_limited: Whether a `Limiter` adds to that flux.
        integrals: Those of the higher degrees.
    """

    #: The weights that test at a higher degree.
    test: Test

    def __init__(self, law: Law, measure: Measure, functions: Functions, convection: str) -> None:
        """Compile the forms."""
        self.law = law
        self.measure = measure
        self.functions = functions
        can_limit = self.test == "with_boxes" or law.in_time is not None
        self.is_limited = convection == "limited" and can_limit
        self.convection = "central" if self.is_limited else convection
        self.integrals = higher.Integrals(law, measure, self.test)
        self._cache: dict[object, object] = {}
        if not law.needs_newton:
            _ = self.kernels

    @functools.cached_property
    def kernels(self) -> Kernels:
        """The compiled forms. Newton's method has others, and then the first use is collective."""
        return self._compile()

    @functools.cached_property
    def boundary_values(self) -> dict[Condition, Kernel]:
        """For Dirichlet conditions, g at the nodes of a cell. The first use is collective."""
        points = self.measure.element.points
        dirichlet = [each for each in self.law.conditions if each.is_dirichlet]
        return {each: self.measure.compile(each.g, points) for each in dirichlet}

    @abstractmethod
    def operator(self, u: Expr, small: bool) -> ufl.Form:
        """Return div(-A∇u + bu) + cu, tested, without what crosses the boundary."""

    @abstractmethod
    def in_cells(self, density: Expr, small: bool) -> ufl.Form:
        """Return a density on the cells, tested."""

    @abstractmethod
    def on_facets(self, density: Expr) -> ufl.Form:
        """Return a density on facets, tested."""

    @abstractmethod
    def _lumped(self, density: Expr, fields: Iterable[Expr]) -> Expr:
        """Return a density times the test function, with some affine fields at its vertex."""

    @abstractmethod
    def _lumping_rule(self, d: int, degree: int) -> Rule:
        """Return the rule for `_lumped` that is exact for a density of this degree."""

    def lumped_in_cells(self, density: Expr, degree: int, at_vertex: bool = False) -> ufl.Form:
        """Return a density on the cells, lumped. With `at_vertex`, that goes for x too."""
        symbols = self.law.symbols
        fields = self._lumped_fields
        if at_vertex:
            density = symbols.from_inside(density)
            fields = [*fields, symbols.x]
        rule = self._lumping_rule(self.measure.d, degree + self.measure.is_revolved)
        return self.measure.over_cells(self._lumped(density, fields), rule)

    def on_sides(self, density: Expr) -> ufl.Form:
        """Return a density on facets, tested. In time it is lumped if it depends on a species."""
        if not (self.law.in_time and self.law.symbols.species_in(density)):
            return self.on_facets(density)
        rule = self._lumping_rule(self.measure.d - 1, self.measure.degree)
        return self.measure.over_facets(self._lumped(density, self._lumped_fields), rule)

    def given(self, small: bool) -> ufl.Form:
        """Return `InTime.given`, tested."""
        assert self.law.in_time is not None
        given = self.law.in_time.given
        if small and self.has_nodal_source:
            return self.lumped_in_cells(given, 0, at_vertex=True)
        return self.in_cells(given, small)

    @functools.cached_property
    def has_nodal_source(self) -> bool:
        """Whether small cells see `InTime.given` at their vertices, where the storage sees u.

        A box's mean of the source would go into the value at its vertex, and double the error.
        """
        given = None if self.law.in_time is None else self.law.in_time.given
        return given is not None and is_finite_everywhere(given) and not is_cellwise_constant(given)

    def reacting(self, small: bool) -> ufl.Form:
        """Return `InTime.reacting`, tested."""
        assert self.law.in_time is not None
        degree = 1 if small else self.measure.degree
        return self.lumped_in_cells(self.law.in_time.reacting, degree)

    def load(self, small: bool) -> ufl.Form:
        """Return f, tested."""
        parts = self.law.in_time
        if parts is None:
            return self.in_cells(self.source(small), small)
        form = -self.lumped_in_cells(parts.rate, 0)
        if parts.given is not None:
            form += self.given(small)
        return form if parts.reacting is None else form + self.reacting(small)

    def grading(self, *data: Expr) -> list[Expr]:
        """Return those data for which large cells need a finer rule; see `Measure.graded`.

        In time the mesh resolves the species, so that they give no reason for one.
        """
        if self.law.in_time is None:
            return list(data)
        if self.has_flat_diffusion:
            data = tuple(each for each in data if each is not self.law.A)
        return list(terminals_of(*data).difference(self._lumped_fields))

    @functools.cached_property
    def has_flat_diffusion(self) -> bool:
        """Whether this is a law in time whose A is constant on each cell, or a mean over it."""
        law = self.law
        varying = terminals_of(law.A)
        if law.symbols.species_in(law.A):
            varying = {each for each in varying if isinstance(each, ufl.Coefficient)}
        varying.difference_update(self._lumped_fields)
        return law.in_time is not None and is_cellwise_constant(*varying)

    def losses(self, condition: Condition, u: Expr) -> list[Expr]:
        """Return the terms that u adds to the outward flux under a flux condition, at degree 1."""
        terms = [] if condition.alpha is None else [condition.alpha * u]
        if self._has_outflow(condition):
            terms.append(self.outflow(u))
        return terms

    @property
    def _lumped_fields(self) -> list[Expr]:
        states = list(self.law.symbols.states.values())
        return states if self.law.in_time is None else [*states, self.law.in_time.rate]

    def at_point(self, barycentric: Array, blur: Array) -> Array:
        """Return the test functions (n, width) at points, whose coordinates have this round-off.

        SUPG's streamline term leaves point sources out.
        """
        return self.measure.element.values(barycentric)

    @abstractmethod
    def large_rule(self, d: int) -> Rule:
        """Return the rule by which a density is seen on a large cell or facet of dimension d."""

    @property
    def load_data(self) -> list[Expr]:
        """The coefficients on which the load depends."""
        return [self.law.f]

    def source(self, small: bool) -> Expr:
        """Return f, or what stands for it on a small cell."""
        sampled = self.functions.sampled_source
        return sampled if small and sampled is not None else self.law.f

    def outflow(self, u: Expr) -> Expr:
        """Return the convective flux u b·n through a facet."""
        return self.law.outward(self.law.b) * u

    def cached[T](self, make: Callable[["Method"], T]) -> T:
        """Return `make(self)`, computed once. This is for kernels that only some runs need."""
        if make not in self._cache:
            self._cache[make] = make(self)
        return cast(T, self._cache[make])

    def _compile(self) -> Kernels:
        law = self.law
        measure = self.measure
        is_linear = measure.element.degree == 1
        matrix, row_sums, load = self._linear_in_cells() if is_linear else self._higher_in_cells()
        source_samples = None
        if self.functions.sampled_source is not None:
            source_samples = measure.compile(law.f, measure.sample_rule.points)
        halves = {each: law.symbols.from_inside(each.density) / 2 for each in law.facet_sources}
        others = [each for each in law.conditions if not each.is_dirichlet]
        facet_matrices = {each: self._facet_matrix(each) for each in others}
        _ = self.boundary_values
        return Kernels(
            matrix=matrix,
            row_sums=row_sums,
            load=load,
            source_samples=source_samples,
            facet_sources={each: self._facet_load(half) for each, half in halves.items()},
            facet_matrix={each: kernel for each, kernel in facet_matrices.items() if kernel},
            facet_load={each: self._facet_load(each.g) for each in others},
        )

    def _linear_in_cells(self) -> tuple[Graded, Graded | None, Graded]:
        """Return the matrix, its row sums and the load at degree 1."""
        law = self.law
        measure = self.measure
        operator = functools.partial(self.operator, self.functions.trial)
        data = self.grading(*law.operator_data)
        row_sums = None
        if not law.is_pure_diffusion:
            on_constants = functools.partial(self.operator, law.symbols.one)
            row_sums = measure.compile_graded(on_constants, data)

        load = measure.compile_graded(self.load, self.grading(*self.load_data))
        return measure.compile_graded(operator, data), row_sums, load

    def _higher_in_cells(self) -> tuple[Graded, Graded | None, Graded]:
        """Likewise at a higher degree."""
        terms = [*self.integrals.fluxes, *self.integrals.sinks]
        load = self.integrals.load(self.law.f, self.source(small=True))
        return higher.summed(terms), higher.on_constants(terms), load

    def _has_outflow(self, condition: Condition) -> bool:
        """Tell whether the flow carries u across a flux condition, beside what that gives."""
        return self.law.b is not None and not (condition.is_total or condition.is_axis)

    def _facet_load(self, density: Expr) -> Evaluator:
        if self.measure.element.degree > 1:
            return self.integrals.on_facets(density)
        return self.measure.compile(self.on_sides(density))

    def _facet_matrix(self, condition: Condition) -> Evaluator | None:
        if self.measure.element.degree == 1:
            terms = self.losses(condition, self.functions.trial)
            return self.measure.compile(self.on_facets(sum(terms))) if terms else None
        has_flow = self._has_outflow(condition)
        if condition.alpha is None and not has_flow:
            return None
        transfer = self.law.transfer(condition) if has_flow else condition.alpha
        return self.integrals.on_facets(transfer, "value")
