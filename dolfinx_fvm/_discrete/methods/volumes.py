"""The finite volume method."""

import functools
from collections.abc import Iterable

import ufl
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._discrete.methods.base import Method
from dolfinx_fvm._dual.convection import convective_flux, upwind_share
from dolfinx_fvm._dual.geometry import Box, Face
from dolfinx_fvm._dual.quadrature import Rule, box_rule, face_rule, simplex_rule
from dolfinx_fvm._problem.expressions import is_cellwise_constant, with_values

# These take long to write in UFL, and there is only one abstract mesh for each dimension.
_box_on = functools.cache(Box)
_face_on = functools.cache(Face)


class FiniteVolumes(Method):
    """Tests with the characteristic functions of the boxes."""

    test = "with_boxes"

    def operator(self, u: Expr, small: bool) -> ufl.Form:
        """See `Method`."""
        if self.has_flat_diffusion and self.law.b is None and not self.measure.is_revolved:
            # Galerkin's form then has the same entries, and needs only one point.
            flux = self.law.checked_diffusive_flux(u)
            tested = -ufl.dot(flux, ufl.grad(self.functions.test))
            return self.measure.over_cells(tested, simplex_rule(self.measure.d, 1))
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
        values = super().at_point(barycentric, blur).copy()
        values[:, : holds.shape[1]] -= barycentric
        values[:, : holds.shape[1]] += holds / holds.sum(axis=1, keepdims=True)
        return values

    def large_rule(self, d: int) -> Rule:
        """See `Method`."""
        return box_rule(d, self.measure.degree)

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

    def _lumped(self, density: Expr, fields: Iterable[Expr]) -> Expr:
        frozen = with_values(density, {field: self._box_value(field) for field in fields})
        return frozen * self._box_value(self.functions.test)

    def _lumping_rule(self, d: int, degree: int) -> Rule:
        return box_rule(d, degree)

    def _box_value(self, function: Expr) -> Expr:
        return _box_on(self.law.symbols.domain).value(function)
