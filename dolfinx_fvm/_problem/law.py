"""The physics: a problem's equation and conditions in UFL, for a mesh and all its refinements."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import ufl
from ufl.core.expr import Expr

from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._problem.expressions import divergence
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm._problem.sources import FacetSource, PointSource
from dolfinx_fvm._problem.symbols import Symbols

#: A counts as symmetric if its entries differ by less than this times its trace.
ASYMMETRY = 1e-10


class InTime(NamedTuple):
    """The parts of the source of a law in time, which is given + reacting - rate.

    Attributes:
        given: What depends on no species, or None.
        reacting: What does, the reaction -cu included, or None.
        rate: The placeholder for ∂m/∂t, with which one instant is a steady problem.
    """

    given: Expr | None
    reacting: Expr | None
    rate: ufl.Coefficient


@dataclass(frozen=True, eq=False)
class Law:
    """The conservation law div flux(u) + sink(u) = f, with the paper's symbols.

    The methods take any UFL expression for u. Nothing here knows how u is discretised. The data
    of a nonlinear law hold the `Symbols.states`, so the methods are linear in their u all the same.

    Attributes:
        problem: What the user stated.
        symbols: The placeholders in the expressions, and their values.
        A: The diffusion, a scalar or a tensor.
        b: The velocity, or None.
        c: The reaction, or None.
        f: The source.
        exact: The solution, or None.
        conditions: The boundary conditions. They cover the boundary once.
        point_sources: What enters at points, beside f.
        facet_sources: What enters on interior facets.
        capacity: The factor of u in the stored amount m, unless that is 1 or m is no product.
        storage: m, if the user has given it, or a capacity.
        is_coupled: Whether this is one species of a `Coupled`.
        in_time: For a law in time, the parts of f. Such a law has no c and no α, as f and the
            conditions' g take them up.
    """

    problem: Problem
    symbols: Symbols
    A: Expr
    b: Expr | None
    c: Expr | None
    f: Expr
    exact: Expr | None
    conditions: tuple[Condition, ...] = ()
    point_sources: tuple[PointSource, ...] = ()
    facet_sources: tuple[FacetSource, ...] = ()
    capacity: Expr | None = None
    storage: Expr | None = None
    is_coupled: bool = False
    in_time: InTime | None = None

    @functools.cached_property
    def needs_newton(self) -> bool:
        """Whether the law is in time, is one of several, or has data that depend on u."""
        if self.in_time or self.is_coupled:
            return True
        return bool(self.symbols.species_in(*self.data.values()))

    @functools.cached_property
    def carries_itself(self) -> bool:
        """Whether the velocity depends on u, so that shocks can form."""
        return self.symbols.own in self.symbols.species_in(self.b)

    @property
    def is_immobile(self) -> bool:
        """Whether the species neither diffuses nor flows."""
        return self.b is None and self.symbols.is_zero(self.A)

    @property
    def radius(self) -> Expr | None:
        """The distance from the axis in a body of revolution, or None."""
        return self.symbols.x[0] if self.problem.axisymmetric else None

    def flux(self, u: Expr) -> Expr:
        """Return the total flux -A∇u + bu."""
        diffusive = self.diffusive_flux(u)
        return diffusive if self.b is None else diffusive + self.b * u

    def diffusive_flux(self, u: Expr) -> Expr:
        """Return -A∇u."""
        return -self.A * ufl.grad(u)

    def checked_diffusive_flux(self, u: Expr) -> Expr:
        """Return -A∇u where A is symmetric and positive definite, and NaN elsewhere."""
        return -self.checked_diffusion * ufl.grad(u)

    @property
    def checked_diffusion(self) -> Expr:
        """A where it is symmetric and positive definite, and NaN elsewhere.

        Under Newton's method A may vanish. If it depends on a species, an iterate may make it
        negative, so only the solution is checked; see `_discrete/definite.py`.
        """
        A = self.A
        if not self.needs_newton:
            return _nan_unless_definite(A, self.symbols.nan)
        if self.symbols.species_in(A):
            return A if A.ufl_shape else ufl.max_value(A, 0)
        size = abs(self.diffusivity)
        shift = ufl.conditional(size > 0, ASYMMETRY * size, 1e-50)
        unit = ufl.Identity(self.symbols.d) if A.ufl_shape else 1
        return ufl.conditional(_is_definite(A + shift * unit), 1.0, self.symbols.nan) * A

    def sink(self, u: Expr) -> Expr:
        """Return what the reaction consumes, cu."""
        return ufl.zero() if self.c is None else self.c * u

    def operator(self, u: Expr) -> Expr:
        """Return div(-A∇u + bu) + cu, cell by cell."""
        flux = self.flux(u)
        spreading = 0 if self.radius is None else flux[0] / self.radius
        return divergence(flux) + spreading + self.sink(u)

    def boundary_operator(self, condition: Condition, u: Expr) -> Expr:
        """Return the side of a flux condition that must equal its g."""
        flux = self.flux(u) if condition.is_total else self.diffusive_flux(u)
        transfer = 0 if condition.alpha is None else condition.alpha * u
        return transfer - self.outward(flux)

    def outward(self, vector: Expr) -> Expr:
        """Return a vector's normal component on a facet, as the facet's cell sees it."""
        return ufl.dot(self.symbols.from_inside(vector), self.symbols.n)

    def prescribed_outflow(self, condition: Condition, u: Expr) -> Expr:
        """Return the total outward flux that a flux condition asks for, if the solution is u."""
        return self.transfer(condition) * u - condition.g

    def transfer(self, condition: Condition) -> Expr:
        """Return by how much a flux condition's outflow grows with u."""
        alpha = ufl.zero() if condition.alpha is None else condition.alpha
        return alpha if self.b is None or condition.is_total else alpha + self.outward(self.b)

    def resisted(self, vector: Expr) -> Expr:
        """Return A⁻¹ times a vector or a matrix."""
        return ufl.inv(self.A) * vector if self.A.ufl_shape else vector / self.A

    @property
    def expansion(self) -> Expr:
        """The divergence of b, cell by cell."""
        if self.b is None:
            return ufl.zero()
        return divergence(self.b) + (0 if self.radius is None else self.b[0] / self.radius)

    def energy(self, e: Expr) -> Expr:
        """Return the integrand of |||e|||², which is A∇e·∇e + max(c, 0) e²."""
        return ufl.dot(self.A * ufl.grad(e), ufl.grad(e)) + self.decay * e**2

    @property
    def is_pure_diffusion(self) -> bool:
        """Whether there is neither a velocity nor a reaction."""
        return self.b is None and self.c is None

    @property
    def diffusivity(self) -> Expr:
        """The mean eigenvalue of A."""
        return ufl.tr(self.A) / self.A.ufl_shape[0] if self.A.ufl_shape else self.A

    @property
    def normal_diffusivity(self) -> Expr:
        """n·An on a facet."""
        return self.outward(self.A * self.symbols.n)

    @property
    def speed(self) -> Expr:
        """|b|."""
        return ufl.zero() if self.b is None else ufl.sqrt(ufl.dot(self.b, self.b))

    @property
    def decay(self) -> Expr:
        """max(c, 0)."""
        return ufl.zero() if self.c is None else ufl.max_value(self.c, 0)

    @property
    def operator_data(self) -> list[Expr]:
        """The coefficients on which `operator` depends."""
        return [value for value in (self.A, self.b, self.c) if value is not None]

    @property
    def coefficients(self) -> dict[str, Expr]:
        """The data on the cells, by their keywords in `Problem`."""
        data = {
            "diffusion": self.A,
            "velocity": self.b,
            "reaction": self.c,
            "source": self.f,
            "exact": self.exact,
        }
        return {name: value for name, value in data.items() if value is not None}

    @property
    def data(self) -> dict[str, Expr]:
        """All data of the steady equation, in the cells and on facets and points, by name."""
        data = self.coefficients
        for condition in self.conditions:
            data |= condition.coefficients
        data |= {each.name: each.density for each in self.facet_sources}
        return data | {each.name: each.rate for each in self.point_sources}


def _nan_unless_definite(A: Expr, nan: Expr) -> Expr:
    if not A.ufl_shape:
        return ufl.conditional(A > 0, A, nan)
    return ufl.conditional(_is_definite(A), 1.0, nan) * A


def _is_definite(A: Expr) -> Expr:
    if not A.ufl_shape:
        return A > 0
    d = A.ufl_shape[0]
    tests = [A[0, 0] > 0]
    if d > 1:
        tests.append(A[0, 0] * A[1, 1] > A[0, 1] * A[1, 0])
    if d == 3:
        tests.append(ufl.det(A) > 0)
    for i in range(d):
        tests += [abs(A[i, j] - A[j, i]) < ASYMMETRY * ufl.tr(A) for j in range(i)]
    return functools.reduce(ufl.And, tests)
