"""The two discretisations. They share the trial space P1, and differ in how they test."""

from abc import ABC, abstractmethod
from typing import Any

import ufl

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._dual.convection import convective_flux, upwind_share
from dolfinx_fvm._dual.forms import boundary_form, face_form, volume_form
from dolfinx_fvm._dual.geometry import Box, Face, barycentric
from dolfinx_fvm._dual.quadrature import box_rule, simplex_rule
from dolfinx_fvm._problem.expressions import is_cellwise_constant
from dolfinx_fvm._problem.model import Model


class Method(ABC):
    """The integrals of a discretisation, for a test function v. `small` picks the rule."""

    def __init__(self, model: Model, convection: str) -> None:
        """Take the model and one of `convection.SCHEMES`."""
        self.model, self.convection = model, convection

    @abstractmethod
    def operator(self, u: Any, v: Any, small: bool) -> ufl.Form:
        """Return div(-A∇u + bu) + cu, tested, without what crosses the boundary."""

    @abstractmethod
    def volume(self, f: Any, v: Any, small: bool) -> ufl.Form:
        """Return a density on the cells, tested."""

    @abstractmethod
    def boundary(self, g: Any, v: Any) -> ufl.Form:
        """Return a density on facets, tested."""

    @abstractmethod
    def points(self, d: int) -> Array:
        """Return the points at which a density is seen on a large cell or facet of dimension d."""

    def outflow(self, u: Any) -> Any:
        """Return the convective flux u b·n through a facet."""
        symbols = self.model.symbols
        return ufl.dot(symbols.from_inside(self.model.b), symbols.n) * u


class FiniteVolumes(Method):
    """Tests with the characteristic functions of the boxes."""

    def operator(self, u: Any, v: Any, small: bool) -> ufl.Form:
        """See `Method`."""
        m = self.model
        form = face_form(lambda face: self.through(u, face), v, m.dx, self.face_degree(small))
        return form if m.c is None else form + self.reaction(u, v, small)

    def reaction(self, u: Any, v: Any, small: bool) -> ufl.Form:
        """Return cu, tested."""
        m = self.model
        least = 1 if is_cellwise_constant(m.c) else 2
        return volume_form(m.c * u, v, m.dx, degree=least if small else m.degree)

    def points(self, d: int) -> Array:
        """See `Method`."""
        return box_rule(d, self.model.degree).points

    def through(self, u: Any, face: Face) -> Any:
        """Return the numerical flux through a dual face."""
        m = self.model
        flux = -ufl.dot(m.checked_A * ufl.grad(u), face.normal)
        return flux if m.b is None else flux + convective_flux(self.convection, m.A, m.b, u, face)

    def face_degree(self, small: bool) -> int:
        """Return the degree of the rule on dual faces."""
        # The maximum principle holds only as well as the flows out of a box add up to ∫ div b.
        return 1 if small and is_cellwise_constant(self.model.b) else self.model.degree

    def volume(self, f: Any, v: Any, small: bool) -> ufl.Form:
        """See `Method`."""
        return volume_form(f, v, self.model.dx, degree=1 if small else self.model.degree)

    def boundary(self, g: Any, v: Any) -> ufl.Form:
        """See `Method`."""
        return boundary_form(g, v, self.model.ds, degree=self.model.degree)

    def outflow(self, u: Any) -> Any:
        """Lean towards the box's own value, as on the dual faces."""
        symbols, n = self.model.symbols, self.model.symbols.n
        flow = super().outflow(1.0)
        diffusive = ufl.dot(symbols.from_inside(self.model.A) * n, n) / ufl.CellDiameter(
            symbols.domain
        )
        share = upwind_share(self.convection, abs(flow), diffusive)
        return flow * (u + share * (Box(symbols.domain).value(u) - u))


class FiniteElements(Method):
    """Tests with P1 itself, and with SUPG's streamline term where convection dominates."""

    def operator(self, u: Any, v: Any, small: bool) -> ufl.Form:
        """See `Method`."""
        m = self.model
        integrand = ufl.dot(m.checked_A * ufl.grad(u), ufl.grad(v))
        if m.b is not None:
            integrand += -u * ufl.dot(m.b, ufl.grad(v)) + m.operator(u) * self._streamline(v)
        if m.c is not None:
            integrand += m.c * u * v
        least = 2 if is_cellwise_constant(m.c) else 3
        return integrand * m.dx(metadata=m.rule(m.d, small, least))

    def points(self, d: int) -> Array:
        """See `Method`."""
        return simplex_rule(d, self.model.degree).points

    def volume(self, f: Any, v: Any, small: bool) -> ufl.Form:
        """See `Method`."""
        m = self.model
        return f * (v + self._streamline(v)) * m.dx(metadata=m.rule(m.d, small))

    def boundary(self, g: Any, v: Any) -> ufl.Form:
        """See `Method`."""
        m = self.model
        return g * v * m.ds(metadata=m.rule(m.d - 1, small=False))

    def _streamline(self, v: Any) -> Any:
        """Return τ b·∇v, with τ = h / (2 |b|) times the upwind share, and h measured along b."""
        A, b = self.model.A, self.model.b
        if b is None:
            return 0
        rate = sum(abs(ufl.dot(b, g)) for g in barycentric(self.model.symbols.domain)[1])  # 2|b|/h
        share = upwind_share(self.convection, 2 * ufl.dot(b, b) ** 2, rate * ufl.dot(A * b, b))
        return share * ufl.conditional(rate > 0, 1 / rate, 0.0) * ufl.dot(b, ufl.grad(v))


METHODS: dict[str, type[Method]] = {"fvm": FiniteVolumes, "fem": FiniteElements}
