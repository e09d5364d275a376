"""The two discretisations. They share the trial space P1, and differ in how they test."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, cast

import ufl
from ufl.core.expr import Expr

from dolfinx_fvm._algebra import sparse
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import check_choice
from dolfinx_fvm._backend.kernels.kernel import Kernel
from dolfinx_fvm._discrete.measure import Graded, Measure
from dolfinx_fvm._dual.convection import CONVECTIONS, convective_flux, upwind_share
from dolfinx_fvm._dual.geometry import Box, Face, barycentric
from dolfinx_fvm._dual.quadrature import Rule, box_rule, face_rule, simplex_rule, vertex_rule
from dolfinx_fvm._mesh.forest import Forest
from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._problem.expressions import is_cellwise_constant
from dolfinx_fvm._problem.law import Law, law_of
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm._problem.sources import FacetSource

# These take long to write in UFL, and there is only one abstract mesh for each dimension.
_box_on = functools.cache(Box)
_face_on = functools.cache(Face)


class Functions(NamedTuple):
    """The discrete functions in the forms.

    Attributes:
        trial: The trial function.
        test: The test function.
        u: A solution, as in `solution.u`. This is what most forms need.
        correction: The digits beyond those, which only fluxes at extreme contrast need. Not every
            solution has them; see `Parts`.
        sampled_source: What stands for f on small cells, if it varies there: its projection onto
            linear functions. It is evaluated once, and serves both the load and the estimator.
    """

    trial: ufl.Argument
    test: ufl.Argument
    u: ufl.Coefficient
    correction: ufl.Coefficient
    sampled_source: ufl.Coefficient | None


class Kernels(NamedTuple):
    """All that assembly runs on a level.

    Attributes:
        matrix: The element matrix.
        row_sums: Its product with u = 1, or None if that is 0. Diffusion adds no round-off to it.
        load: The element load.
        source_samples: f at the d + 1 points of the rule of degree 2, for `sampled_source`.
        facet_sources: For each, half of its tested density: each of a facet's cells takes one.
        facet_matrix: For flux conditions with α or convection, what u adds to the outward flux.
        facet_load: For flux conditions, the tested g.
        boundary_values: For Dirichlet conditions, g at the vertices of a cell.
    """

    matrix: Graded
    row_sums: Graded | None
    load: Graded
    source_samples: Kernel | None
    facet_sources: dict[FacetSource, Kernel]
    facet_matrix: dict[Condition, Kernel]
    facet_load: dict[Condition, Kernel]
    boundary_values: dict[Condition, Kernel]


class Method(ABC):
    """A law, tested on the abstract mesh. It serves all levels. Creating it is collective.

    In each form, `small` picks the rule for small cells.

    Attributes:
        law: The law.
        measure: The measure.
        functions: The discrete functions.
        convection: One of `CONVECTIONS`.
        kernels: The compiled forms.
    """

    def __init__(self, law: Law, measure: Measure, functions: Functions, convection: str) -> None:
        """Compile the forms."""
        self.law = law
        self.measure = measure
        self.functions = functions
        self.convection = convection
        self.kernels = self._compile()
        self._cache: dict[object, object] = {}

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
    def at_point(self, barycentric: Array, blur: Array) -> Array:
        """Return the test functions (n, d + 1) at points, whose coordinates have this round-off."""

    @abstractmethod
    def points(self, d: int) -> Array:
        """Return the points at which a density is seen on a large cell or facet of dimension d."""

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
        operator = functools.partial(self.operator, self.functions.trial)
        row_sums = None
        if not law.is_pure_diffusion:
            on_constants = functools.partial(self.operator, law.symbols.one)
            row_sums = measure.compile_graded(on_constants, law.operator_data)
        source_samples = None
        if self.functions.sampled_source is not None:
            source_samples = measure.compile(law.f, measure.sample_points)

        def load(small: bool) -> ufl.Form:
            return self.in_cells(self.source(small), small)

        def half_of(source: FacetSource) -> ufl.Form:
            return self.on_facets(law.symbols.from_inside(source.density) / 2)

        dirichlet = [each for each in law.conditions if each.is_dirichlet]
        others = [each for each in law.conditions if not each.is_dirichlet]
        vertices = vertex_rule(measure.d).points
        return Kernels(
            matrix=measure.compile_graded(operator, law.operator_data),
            row_sums=row_sums,
            load=measure.compile_graded(load, self.load_data),
            source_samples=source_samples,
            facet_sources={each: measure.compile(half_of(each)) for each in law.facet_sources},
            facet_matrix=self._facet_matrices(others),
            facet_load={each: measure.compile(self.on_facets(each.g)) for each in others},
            boundary_values={each: measure.compile(each.g, vertices) for each in dirichlet},
        )

    def _facet_matrices(self, conditions: list[Condition]) -> dict[Condition, Kernel]:
        u = self.functions.trial
        kernels = {}
        for condition in conditions:
            terms = []
            if condition.alpha is not None:
                terms.append(condition.alpha * u)
            if self.law.b is not None and not (condition.is_total or condition.is_axis):
                terms.append(self.outflow(u))
            if terms:
                kernels[condition] = self.measure.compile(self.on_facets(sum(terms)))
        return kernels


class FiniteVolumes(Method):
    """Tests with the characteristic functions of the boxes."""

    def operator(self, u: Expr, small: bool) -> ufl.Form:
        """See `Method`."""
        face = _face_on(self.law.symbols.domain)
        tested = self.through(u, face) * face.drop(self.functions.test)
        form = self.measure.over_cells(tested, self.face_rule(small))
        return form if self.law.c is None else form + self.sink(u, small)

    def through(self, u: Expr, face: Face) -> Expr:
        """Return the numerical flux through a dual face."""
        law = self.law
        flux = ufl.dot(law.checked_diffusive_flux(u), face.normal)
        if law.b is None:
            return flux
        return flux + convective_flux(self.convection, law.A, law.b, u, face)

    def face_rule(self, small: bool) -> Rule:
        """Return the rule on the dual faces."""
        # The maximum principle holds only as well as the flows out of a box add up to ∫ div b.
        is_linear = small and is_cellwise_constant(self.law.b)
        return face_rule(self.measure.d, self.measure.degree_for(is_linear, 1))

    def sink(self, u: Expr, small: bool) -> ufl.Form:
        """Return cu, tested."""
        least = 1 if is_cellwise_constant(self.law.c) else 2
        return self._in_boxes(self.law.sink(u), self.measure.degree_for(small, least))

    def in_cells(self, density: Expr, small: bool) -> ufl.Form:
        """See `Method`."""
        return self._in_boxes(density, self.measure.degree_for(small, 1))

    def on_facets(self, density: Expr) -> ufl.Form:
        """See `Method`."""
        rule = box_rule(self.measure.d - 1, self.measure.degree)
        return self.measure.over_facets(density * self._box_value(self.functions.test), rule)

    def at_point(self, barycentric: Array, blur: Array) -> Array:
        """See `Method`. The boxes that meet at a point share it equally."""
        holds = barycentric >= barycentric.max(axis=1, keepdims=True) - blur
        return holds / holds.sum(axis=1, keepdims=True)

    def points(self, d: int) -> Array:
        """See `Method`."""
        return box_rule(d, self.measure.degree).points

    def outflow(self, u: Expr) -> Expr:
        """Lean towards the box's own value, as on the dual faces."""
        law = self.law
        flow = law.outward(law.b)
        conductance = law.normal_diffusivity / ufl.CellDiameter(law.symbols.domain)
        share = upwind_share(self.convection, abs(flow), conductance)
        return flow * (u + share * (self._box_value(u) - u))

    def _in_boxes(self, density: Expr, degree: int) -> ufl.Form:
        rule = box_rule(self.measure.d, degree)
        return self.measure.over_cells(density * self._box_value(self.functions.test), rule)

    def _box_value(self, function: Expr) -> Expr:
        return _box_on(self.law.symbols.domain).value(function)


class FiniteElements(Method):
    """Tests with P1 itself, and with SUPG's streamline term where convection dominates."""

    def operator(self, u: Expr, small: bool) -> ufl.Form:
        """See `Method`."""
        law = self.law
        v = self.functions.test
        integrand = -ufl.dot(law.checked_diffusive_flux(u), ufl.grad(v)) + law.sink(u) * v
        if law.b is not None:
            integrand += -u * ufl.dot(law.b, ufl.grad(v)) + law.operator(u) * self._streamline()
        least = 2 if is_cellwise_constant(law.c) else 3
        return self.measure.over_cells(integrand, self.measure.cell_rule(small, least))

    def in_cells(self, density: Expr, small: bool) -> ufl.Form:
        """See `Method`."""
        tested = density * (self.functions.test + self._streamline())
        return self.measure.over_cells(tested, self.measure.cell_rule(small))

    def on_facets(self, density: Expr) -> ufl.Form:
        """See `Method`."""
        return self.measure.over_facets(density * self.functions.test, self.measure.facet_rule())

    def at_point(self, barycentric: Array, blur: Array) -> Array:
        """See `Method`. SUPG's streamline term leaves point sources out."""
        return barycentric

    def points(self, d: int) -> Array:
        """See `Method`."""
        return simplex_rule(d, self.measure.degree).points

    @property
    def load_data(self) -> list[Expr]:
        """See `Method`. The streamline term depends on A and b."""
        law = self.law
        return [law.f] if law.b is None else [law.f, law.A, law.b]

    def _streamline(self) -> Expr:
        """Return τ b·∇v, with τ = h / (2 |b|) times the upwind share, and h measured along b."""
        b = self.law.b
        if b is None:
            return ufl.zero()
        _, gradients = barycentric(self.law.symbols.domain)
        rate = sum(abs(ufl.dot(b, gradient)) for gradient in gradients)  # This is 2 |b| / h.
        convective = 2 * ufl.dot(b, b) ** 2
        diffusive = rate * ufl.dot(self.law.A * b, b)
        share = upwind_share(self.convection, convective, diffusive)
        tau = share * ufl.conditional(rate > 0, 1 / rate, 0.0)
        return tau * ufl.dot(b, ufl.grad(self.functions.test))


METHODS: dict[str, type[FiniteVolumes | FiniteElements]] = {
    "fvm": FiniteVolumes,
    "fem": FiniteElements,
}


def discretise(
    problem: Problem, forest: Forest, method: str, convection: str, quadrature_degree: int | None
) -> Method:
    """Compile a problem for a mesh and its refinements, with the options of `solve`. Collective."""
    check_choice("method", method, METHODS)
    check_choice("convection", convection, CONVECTIONS)
    sparse.LOOPS.load(forest.comm)
    law = law_of(problem, forest)
    symbols = law.symbols
    measure = Measure(forest.comm, law, quadrature_degree)
    p1 = symbols.space("P", 1)
    is_sampled = measure.is_graded and not is_cellwise_constant(law.f)
    functions = Functions(
        trial=ufl.TrialFunction(p1),
        test=ufl.TestFunction(p1),
        u=symbols.field(p1),
        correction=symbols.field(p1),
        sampled_source=symbols.field(symbols.space("DG", 1)) if is_sampled else None,
    )
    return METHODS[method](law, measure, functions, convection)
