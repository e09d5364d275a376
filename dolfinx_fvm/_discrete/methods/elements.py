"""The finite element method."""

from collections.abc import Iterable

import ufl
from ufl.core.expr import Expr

from dolfinx_fvm._discrete.methods.base import Method
from dolfinx_fvm._dual.convection import upwind_share
from dolfinx_fvm._dual.geometry import at_vertex, barycentric, corners
from dolfinx_fvm._dual.quadrature import Rule, simplex_rule
from dolfinx_fvm._problem.expressions import is_cellwise_constant, with_values


class FiniteElements(Method):
    """Tests with the trial space, and with SUPG's streamline term where convection dominates."""

    test = "galerkin"

    def operator(self, u: Expr, small: bool) -> ufl.Form:
        """See `Method`."""
        law = self.law
        v = self.functions.test
        integrand = -ufl.dot(law.checked_diffusive_flux(u), ufl.grad(v)) + law.sink(u) * v
        if law.b is not None:
            # In time, a residual without ∂m/∂t would be no better than the convection alone.
            residual = ufl.dot(law.b, ufl.grad(u)) if law.in_time else law.operator(u)
            integrand += -u * ufl.dot(law.b, ufl.grad(v)) + residual * self._streamline()
        least = 2 if is_cellwise_constant(law.c) else 3
        if self.has_flat_diffusion and law.b is None:
            least = 1
        return self.measure.over_cells(integrand, self.measure.cell_rule(small, least))

    def in_cells(self, density: Expr, small: bool) -> ufl.Form:
        """See `Method`."""
        streamline = 0 if self.law.in_time else self._streamline()
        tested = density * (self.functions.test + streamline)
        return self.measure.over_cells(tested, self.measure.cell_rule(small))

    def on_facets(self, density: Expr) -> ufl.Form:
        """See `Method`."""
        return self.measure.over_facets(density * self.functions.test, self.measure.facet_rule())

    def large_rule(self, d: int) -> Rule:
        """See `Method`."""
        return simplex_rule(d, self.measure.degree_for(False, 0))

    @property
    def load_data(self) -> list[Expr]:
        """See `Method`. The streamline term depends on A and b."""
        law = self.law
        return [law.f] if law.b is None or law.in_time else [law.f, law.A, law.b]

    def _lumped(self, density: Expr, fields: Iterable[Expr]) -> Expr:
        domain = self.law.symbols.domain
        hats, _ = barycentric(domain)
        terms = []
        for hat, vertex in zip(hats, corners(domain), strict=True):
            values = {field: at_vertex(field, vertex, domain) for field in fields}
            test = hat * at_vertex(self.functions.test, vertex, domain)
            terms.append(with_values(density, values) * test)
        return sum(terms)

    def _lumping_rule(self, d: int, degree: int) -> Rule:
        return simplex_rule(d, degree + 1)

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
