"""The integrals of a law at the degrees 2 and 3. The flux of u leans no way."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_fvm._discrete.measure import Graded, Measure
from dolfinx_fvm._discrete.sampled import Sampled, Test, Tested, Trial
from dolfinx_fvm._dual import weights
from dolfinx_fvm._dual.quadrature import Rule
from dolfinx_fvm._dual.weights import Accuracy, Weights
from dolfinx_fvm._problem.expressions import is_cellwise_constant
from dolfinx_fvm._problem.law import Law


class Integrals:
    """Compiles the terms of a law for one way to test. All calls are collective.

    Small cells get rules that are just exact for linear data.
    """

    def __init__(self, law: Law, measure: Measure, test: Test) -> None:
        """Take the name of the weights that test."""
        self._law = law
        self._measure = measure
        self._test = test
        self._degree = measure.element.degree
        self._to_reference = ufl.JacobianInverse(law.symbols.domain)

    @functools.cached_property
    def fluxes(self) -> list[tuple[Sampled, Sampled]]:
        """The terms of A∇u - bu, each for large and for small cells."""
        law = self._law
        K = self._to_reference
        A = K * law.checked_diffusion * K.T
        pairs = itertools.combinations_with_replacement(range(self._measure.d), 2)
        terms = [self._in_cells([A[pair] for pair in pairs], law.A, "gradient", weights.of_flux)]
        if law.b is not None:
            terms.append(self._in_cells(list(-K * law.b), law.b, "value", weights.of_flux))
        return terms

    @functools.cached_property
    def sinks(self) -> list[tuple[Sampled, Sampled]]:
        """The term of cu, if there is one."""
        c = self._law.c
        return [] if c is None else [self._in_cells([c], c, "value", weights.of_density)]

    def load(self, density: Expr, on_small_cells: Expr) -> Graded:
        """Return a density, tested. What stands for it on small cells has at most our degree."""
        measure = self._measure
        if not measure.is_graded and not is_cellwise_constant(density):
            return summed([(self._load(density, self._accurate),) * 2])
        small = self._load(on_small_cells, self._projected(self._degree))
        large = small if is_cellwise_constant(density) else self._load(density, self._accurate)
        return summed([(large, small)])

    def on_facets(self, density: Expr, trial: Trial = "one") -> Tested:
        """Return a density on facets, or its product with u, tested."""
        element = self._measure.element
        facets = range(element.d + 1)
        by_facet = tuple(weights.of_density(element, self._accurate, facet) for facet in facets)
        form = self._measure.over_facets(density, _at_points(by_facet[0]))
        return Tested([Sampled(self._measure.compile_by_point(form), by_facet, self._test, trial)])

    @property
    def _accurate(self) -> Accuracy:
        measure = self._measure
        least = self._degree + 1 + measure.is_revolved
        return Accuracy(measure.degree_for(False, 0), max(measure.degree, least))

    def _projected(self, degree: int) -> Accuracy:
        """Return the accuracy that is exact for an integrand of this degree."""
        return Accuracy(2 * (degree + self._measure.is_revolved))

    def _in_cells(
        self,
        components: list[Expr],
        data: Expr,
        trial: Trial,
        weights_for: Callable[..., Weights],
    ) -> tuple[Sampled, Sampled]:
        """Return a term of the operator for large and for small cells."""

        def term(accuracy: Accuracy) -> Sampled:
            return self._sampled(components, weights_for(self._measure.element, accuracy), trial)

        degree = self._degree - (trial == "gradient")
        if is_cellwise_constant(data):
            exact = term(self._projected(degree))
            return exact, exact
        large = term(self._accurate)
        return large, term(self._projected(degree + 1)) if self._measure.is_graded else large

    def _load(self, density: Expr, accuracy: Accuracy) -> Sampled:
        return self._sampled([density], weights.of_density(self._measure.element, accuracy), "one")

    def _sampled(self, components: list[Expr], chosen: Weights, trial: Trial) -> Sampled:
        form = self._measure.over_cells(components, _at_points(chosen))
        return Sampled(self._measure.compile_by_point(form), (chosen,), self._test, trial)


def summed(terms: Sequence[tuple[Sampled, Sampled]]) -> Graded:
    """Return the sum of terms, which are given for large and for small cells."""
    large = Tested([term for term, _ in terms])
    if all(first is second for first, second in terms):
        return Graded(large, large)
    return Graded(large, Tested([term for _, term in terms]))


def on_constants(terms: Sequence[tuple[Sampled, Sampled]]) -> Graded | None:
    """Return what the terms give for u = 1, or None if that is 0."""
    as_load = functools.cache(lambda term: replace(term, trial="one"))
    loads = [(as_load(large), as_load(small)) for large, small in terms if large.trial == "value"]
    return summed(loads) if loads else None


def _at_points(chosen: Weights) -> Rule:
    return Rule(chosen.points, np.ones(len(chosen.points)))
