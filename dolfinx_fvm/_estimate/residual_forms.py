"""The paper's residuals and their weights, as UFL forms. docs/method.md has the formulas."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_fvm._backend.kernels.kernel import Evaluator, Kernel
from dolfinx_fvm._discrete.measure import Integrand
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._dual.quadrature import Rule, simplex_rule
from dolfinx_fvm._estimate.projected import Projected
from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._problem.expressions import is_cellwise_constant, is_continuous

type Integral = Callable[[Integrand, Rule], ufl.Form]

MESH_SIZES = ("volume", "diameter")
ROUND_OFF = 100 * np.finfo(float).eps  # Of u, relative to its size.


class Moments[T](NamedTuple):
    """What a form gives for a residual R on a facet τ, in UFL or as numbers.

    Attributes:
        square: ‖R‖², which makes η.
        mean: ±‖ΠR‖, at degree 1 ∫R / √|τ|. The square less the square of this is ‖(1 - Π)R‖²,
            which makes osc.
    """

    square: T
    mean: T


class CellTerms[T](NamedTuple):
    """What the form on a cell gives, in UFL or as numbers.

    Attributes:
        square: See `Moments`.
        mean: See `Moments`.
        round_off: The η(T)² that round-off in u and in x could cause.
        cell_weight: The mean weight of the volume residual; in the paper, h².
        facet_weight: That of the residuals on the cell's facets; in the paper, h.
        units: What turns η² into the units of |||·|||².
    """

    square: T
    mean: T
    round_off: T
    cell_weight: T
    facet_weight: T
    units: T


class ResidualForms:
    """Compiles the forms for u alone, or for u with its correction. `small` picks the rule."""

    def __init__(self, method: Method, mesh_size: str, is_corrected: bool) -> None:
        """Take one of `MESH_SIZES`."""
        self._method = method
        self._law = method.law
        self._measure = method.measure
        self._domain = method.law.symbols.domain
        self._is_corrected = is_corrected
        self._u = method.functions.corrected if is_corrected else method.functions.u
        self._degree = method.measure.element.degree
        # Where A and c may vanish together, only a velocity gives the other weights a meaning.
        law = method.law
        self._is_plain = law.is_pure_diffusion or (law.needs_newton and law.b is None)
        self._h = ufl.CellDiameter(self._domain)
        if mesh_size == "volume":
            self._h = self._measure.cell_volume ** (1 / self._measure.d)

    def on_cells(self, small: bool) -> Evaluator:
        """Return the `CellTerms` of R = f - div(-A∇u + bu) - cu."""
        law = self._law
        u = self._u
        x = law.symbols.x
        volume = self._measure.of_cell
        R = self._method.source(small) - law.operator(u)
        units = 1 / law.diffusivity if self._is_plain else 1
        blur2 = (ROUND_OFF * self._degree**2) ** 2 * (
            u**2 + ufl.dot(x, x) * ufl.dot(ufl.grad(u), ufl.grad(u))
        )
        terms = CellTerms(
            square=R**2,
            mean=R / ufl.sqrt(volume),
            round_off=blur2 / (self._facet_weight() * self._h * units**2),
            cell_weight=self._cell_weight() / volume,
            facet_weight=self._facet_weight() / volume,
            units=units / volume,
        )
        if self._is_plain and law.needs_newton:  # A may vanish, and each level is solved in full.
            terms = terms._replace(round_off=blur2 * (law.diffusivity / self._h) ** 2, units=0)
        least = 2 if is_cellwise_constant(law.c) else 4
        measure = self._measure
        rule = measure.cell_rule(small, least)
        if self._degree == 1:
            return measure.compile(measure.over_cells(terms, rule))
        weights = measure.over_cells(terms[2:], simplex_rule(measure.d, 1 if small else 2))
        return self._projected(measure.over_cells, R, rule, measure.compile(weights))

    def on_interior_facets(self, small: bool, density: Expr | None = None) -> Evaluator:
        """Return the `Moments` of the jump J of the normal flux, less a source's density."""
        law = self._law
        n = law.symbols.n("+")
        A = law.symbols.from_inside(law.A)
        gradient = ufl.grad(self._u)
        if is_continuous(A):  # Then one evaluation serves both sides.
            J = ufl.dot(A * (gradient("+") - gradient("-")), n)
        else:
            J = ufl.dot((A * gradient)("+") - (A * gradient)("-"), n)
        least = 2
        if law.b is not None and not is_continuous(law.b):
            b = law.symbols.from_inside(law.b)
            J -= ufl.dot(b("+") - b("-"), n) * self._u("+")
            least = 2 if is_cellwise_constant(law.b) else 4
        if density is not None:
            J -= ufl.avg(law.symbols.from_inside(density))
        measure = self._measure
        rule = measure.facet_rule(small, least)
        return self._moments(measure.over_interior_facets, J, rule, measure.of_facet("+"))

    def on_boundary(self, condition: Condition) -> Evaluator:
        """Return the `Moments` of what a condition's data and u differ by."""
        u = self._u
        g = condition.g
        if condition.is_dirichlet:
            J = self._conductance() * self._significant(g - u, g)
        else:
            J = g - self._law.boundary_operator(condition, u)
        if condition.alpha is not None:
            J = self._significant(J, g)
            # A large α holds u at g / α, and the term turns into that of a Dirichlet value.
            J /= ufl.max_value(1, abs(condition.alpha) / self._conductance())
        measure = self._measure
        return self._moments(measure.over_facets, J, measure.facet_rule(), measure.of_facet)

    def squared_flux(self) -> ufl.Form:
        """Return ‖A∇u‖² in the units of η²."""
        flux = self._law.diffusive_flux(self._u)
        integrand = self._facet_weight() / self._h * ufl.dot(flux, flux)
        return self._measure.over_cells(integrand, self._measure.cell_rule(small=True))

    def _moments(self, over: Integral, J: Expr, rule: Rule, size: Expr) -> Evaluator:
        if self._degree > 1:
            return self._projected(over, J, rule)
        return self._measure.compile(over(Moments(J**2, J / ufl.sqrt(size)), rule))

    def _projected(
        self, over: Integral, R: Expr, rule: Rule, rest: Kernel | None = None
    ) -> Projected:
        samples = self._measure.compile_by_point(over([R, 1], rule))
        return Projected(samples, rule, self._degree - 1, rest)

    # Beyond pure diffusion, each weight is the inverse of the strongest of diffusion, convection
    # and reaction at the scale h. So η measures the energy norm, and stays bounded as A → 0.

    def _cell_weight(self) -> Expr:
        if self._is_plain:
            return self._h**2
        return 1 / ufl.max_value(self._transport() / self._h, self._law.decay)

    def _facet_weight(self) -> Expr:
        law = self._law
        if self._is_plain:
            return self._h
        return 1 / ufl.max_value(self._transport(), ufl.sqrt(law.diffusivity * law.decay))

    def _transport(self) -> Expr:
        transport = ufl.max_value(self._law.diffusivity / self._h, self._law.speed)
        return ufl.max_value(transport, 1e-100) if self._law.needs_newton else transport

    def _conductance(self) -> Expr:
        """Return κ, the flux that a misfit of 1 on a facet drives into its cell.

        √10 / h is a parabola's gradient over its size.
        """
        law = self._law
        conductance = law.normal_diffusivity / self._h
        if law.b is not None:
            conductance += abs(law.outward(law.b))
        if law.c is not None:
            conductance += ufl.sqrt(law.normal_diffusivity * law.symbols.from_inside(law.decay))
        return math.sqrt(10) * conductance

    def _significant(self, residual: Expr, g: Expr) -> Expr:
        """Drop the round-off of g from a residual: a corrected u is more accurate than that."""
        if not self._is_corrected:
            return residual
        return ufl.conditional(abs(residual) > ROUND_OFF * abs(g), 1.0, 0.0) * residual
