"""A problem in UFL, for a mesh and all its refinements."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._base.checks import is_integer
from dolfinx_fvm._base.parallel import reduce, together
from dolfinx_fvm._dual.quadrature import simplex_rule
from dolfinx_fvm._kernels.kernel import Kernel
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh
from dolfinx_fvm._problem.conditions import read_conditions
from dolfinx_fvm._problem.expressions import divergence, is_cellwise_constant
from dolfinx_fvm._problem.problem import Derived, Problem
from dolfinx_fvm._problem.symbols import Symbols

#: Kernels for large and for small cells.
Graded = tuple[Kernel, Kernel]
#: A counts as symmetric if its entries differ by less than this times its trace.
ASYMMETRY = 1e-10


class Model:
    """The paper's symbols as UFL expressions. Creating it is collective.

    Attributes:
        A: The diffusion, a scalar or a tensor.
        b: The velocity, or None.
        c: The reaction, or None.
        f: The source.
        f_small: What stands for f on small cells: its projection onto linear functions. It is
            evaluated once, and serves both the load and the estimator.
        exact: The solution, or None.
        u: The discrete solution.
        correction: What is added to it where its digits do not suffice.
        conditions: The boundary conditions.
        degree: The degree of quadrature, except on small cells.
        is_graded: Whether small cells get rules that are just exact for linear data.
    """

    def __init__(self, problem: Problem, mesh: AdaptiveMesh, degree: int | None) -> None:
        """See the class; a `degree` holds on all cells."""
        layout, groups = mesh._layout, mesh._cell_groups
        self.problem, self.comm, self.d = problem, layout.comm, layout.dim
        self.degree, self.is_graded = 5 if degree is None else degree, degree is None
        counts = np.bincount(layout.state.region, minlength=len(groups.members))
        self.symbols = s = Symbols(self.d, groups, np.flatnonzero(reduce(self.comm, counts)))
        self.space = s.space("P", 1)
        self.dx, self.ds, self.dS = (m(domain=s.domain) for m in (ufl.dx, ufl.ds, ufl.dS))
        self.volume = abs(ufl.JacobianDeterminant(s.domain)) / math.factorial(self.d)
        self.u = s.field(self.space)
        self.correction = s.field(self.space)
        self.one = s.number(1.0)
        self._nan = s.number(np.nan)
        with together(self.comm):
            if not isinstance(problem, Problem):
                raise TypeError(f"problem must be a Problem, not {type(problem).__name__}.")
            if not is_integer(self.degree) or not 2 <= self.degree <= 15:
                raise ValueError(
                    f"quadrature_degree must be from 2 to 15, or None, not {degree!r}."
                )
            self.A = s.coefficient("diffusion", problem.diffusion, (), (self.d, self.d))
            self.b = self._optional("velocity", (self.d,))
            self.c = self._optional("reaction", ())
            self.exact = self._optional("exact", ())
            if isinstance(problem.source, Derived):
                self.f = s.kept(self.operator(self.exact))
            else:
                self.f = s.coefficient("source", problem.source, ())
        self.is_sampled = self.is_graded and not is_cellwise_constant(self.f)
        self.f_small = s.field(s.space("DG", 1)) if self.is_sampled else self.f
        self.conditions = read_conditions(problem, mesh, s, self._boundary_data)

    def flux(self, u: Any) -> Any:
        """Return the total flux -A∇u + bu."""
        diffusive = -self.A * ufl.grad(u)
        return diffusive if self.b is None else diffusive + self.b * u

    def operator(self, u: Any) -> Any:
        """Return div(-A∇u + bu) + cu, cell by cell."""
        transport = divergence(self.flux(u))
        return transport if self.c is None else transport + self.c * u

    @property
    def checked_A(self) -> Any:
        """A where it is symmetric and positive definite, and NaN elsewhere."""
        A = self.A
        if not A.ufl_shape:
            return ufl.conditional(A > 0, A, self._nan)
        tests = [A[0, 0] > 0, A[0, 0] * A[1, 1] > A[0, 1] * A[1, 0]]
        tests += [ufl.det(A) > 0] if self.d == 3 else []
        for i in range(self.d):
            tests += [abs(A[i, j] - A[j, i]) < ASYMMETRY * ufl.tr(A) for j in range(i)]
        return ufl.conditional(functools.reduce(ufl.And, tests), 1.0, self._nan) * A

    def kernel(self, integrand: Any, points: Array | None = None) -> Kernel:
        """Compile a form, or an expression at points of the reference cell. Collective."""
        return Kernel(self.comm, integrand, points)

    def graded(self, form: Callable[[bool], Any], *data: Any) -> Graded:
        """Compile `form(small)` for both sizes of cells, unless one will do. Collective.

        The rules for small cells are exact if the `data` are constant on each cell.
        """
        if is_cellwise_constant(*data):
            return (self.kernel(form(True)),) * 2
        large = self.kernel(form(False))
        return large, self.kernel(form(True)) if self.is_graded else large

    def rule(self, d: int, small: bool, least: int = 2) -> dict[str, object]:
        """Return the metadata for integrals over whole cells or facets of dimension d.

        Small ones get the `least` degree at which the integral is exact for linear data.
        """
        return simplex_rule(d, least if small else self.degree).metadata

    @functools.cached_property
    def volumes(self) -> Kernel:
        """The kernel for |T|."""
        return self.kernel(self.volume, np.zeros((1, self.d)))

    @functools.cached_property
    def samples(self) -> Kernel:
        """The kernel for f at the d + 1 points of the rule of degree 2."""
        return self.kernel(self.f, simplex_rule(self.d, 2).points)

    @functools.cached_property
    def squared_errors(self) -> Kernel:
        """The kernel for the squares of the energy error and of the L² error."""
        if self.exact is None:
            raise ValueError("The error needs the solution: pass exact= to Problem.")
        return self._squared_norms(self.exact - self.u)

    @functools.cached_property
    def squared_sizes(self) -> Kernel:
        """The same for the norms of `u` itself."""
        return self._squared_norms(self.u)

    def _squared_norms(self, e: Any) -> Kernel:
        """Compile |||e|||² = ∫ A∇e·∇e + max(c, 0) e², and ‖e‖². Collective."""
        energy = ufl.dot(self.A * ufl.grad(e), ufl.grad(e))
        energy += 0 if self.c is None else ufl.max_value(self.c, 0) * e**2
        return self.kernel(
            self.outputs([energy, e**2]) * self.dx(metadata=self.rule(self.d, False))
        )

    def outputs(self, values: Sequence[Any], side: str | None = None) -> Any:
        """Return an integrand whose kernel gives the integral of each of the values."""
        slots = ufl.TestFunction(self.symbols.space("DG", 0, (len(values),)))
        return ufl.dot(ufl.as_vector(values), slots(side) if side else slots)

    def _optional(self, name: str, shape: tuple[int, ...]) -> Any:
        value = getattr(self.problem, name)
        if value is None:
            return None
        symbol = self.symbols.coefficient(name, value, shape)
        return None if name != "exact" and self.symbols.is_zero(symbol) else symbol

    def _boundary_data(self, alpha: Any) -> Any:
        s = self.symbols
        g = s.kept(ufl.dot(s.from_inside(self.A * ufl.grad(self.exact)), s.n))
        return g if alpha is None else g + alpha * self.exact
