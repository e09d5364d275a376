"""The physics: a problem's equation and conditions in UFL, for a mesh and all its refinements."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_fvm._backend.parallel import reduce, together
from dolfinx_fvm._mesh.forest import Forest
from dolfinx_fvm._problem.axis import check_radii
from dolfinx_fvm._problem.conditions import Condition, read_conditions
from dolfinx_fvm._problem.expressions import divergence
from dolfinx_fvm._problem.problem import Derived, Problem
from dolfinx_fvm._problem.sources import (
    FacetSource,
    PointSource,
    read_facet_sources,
    read_point_sources,
)
from dolfinx_fvm._problem.symbols import Shape, Symbols

#: A counts as symmetric if its entries differ by less than this times its trace.
ASYMMETRY = 1e-10


@dataclass(frozen=True, eq=False)
class Law:
    """The conservation law div flux(u) + sink(u) = f, with the paper's symbols.

    The methods take any UFL expression for u. Nothing here knows how u is discretised.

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
        """A where it is symmetric and positive definite, and NaN elsewhere."""
        return _nan_unless_definite(self.A, self.symbols.nan)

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


def law_of(problem: Problem, forest: Forest) -> Law:
    """Translate a user's problem on a mesh into UFL. Collective."""
    d = forest.layout.dim
    counts = np.bincount(forest.layout.state.region, minlength=len(forest.cell_groups.members))
    symbols = Symbols(d, forest.cell_groups, np.flatnonzero(reduce(forest.comm, counts)))

    def unless_zero(name: str, value: object, shape: Shape) -> Expr | None:
        if value is None:
            return None
        symbol = symbols.coefficient(name, value, shape)
        return None if symbols.is_zero(symbol) else symbol

    with together(forest.comm):
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, not {type(problem).__name__}.")
        if problem.axisymmetric not in (True, False):
            raise TypeError(f"axisymmetric must be True or False, not {problem.axisymmetric!r}.")
        law = Law(
            problem,
            symbols,
            A=symbols.coefficient("diffusion", problem.diffusion, (), (d, d)),
            b=unless_zero("velocity", problem.velocity, (d,)),
            c=unless_zero("reaction", problem.reaction, ()),
            f=ufl.zero(),
            exact=None
            if problem.exact is None
            else symbols.coefficient("exact", problem.exact, ()),
        )
        if isinstance(problem.source, Derived):
            f = symbols.kept(law.operator(law.exact))
        else:
            f = symbols.coefficient("source", problem.source, ())

    def derived_data(condition: Condition) -> Expr:
        return symbols.kept(law.boundary_operator(condition, law.exact))

    if problem.axisymmetric:
        check_radii(forest.layout)
    return replace(
        law,
        f=f,
        conditions=tuple(read_conditions(problem, forest, symbols, derived_data)),
        point_sources=tuple(read_point_sources(problem, forest, symbols)),
        facet_sources=tuple(read_facet_sources(problem, forest, symbols)),
    )


def _nan_unless_definite(A: Expr, nan: Expr) -> Expr:
    if not A.ufl_shape:
        return ufl.conditional(A > 0, A, nan)
    d = A.ufl_shape[0]
    tests = [A[0, 0] > 0]
    if d > 1:
        tests.append(A[0, 0] * A[1, 1] > A[0, 1] * A[1, 0])
    if d == 3:
        tests.append(ufl.det(A) > 0)
    for i in range(d):
        tests += [abs(A[i, j] - A[j, i]) < ASYMMETRY * ufl.tr(A) for j in range(i)]
    return ufl.conditional(functools.reduce(ufl.And, tests), 1.0, nan) * A
