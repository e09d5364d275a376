"""Step (ii): the residual estimator η and the data oscillations osc."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._base.checks import check_choice
from dolfinx_fvm._base.parallel import reduce, together
from dolfinx_fvm._problem.binding import Binding
from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._problem.expressions import is_cellwise_constant, is_continuous
from dolfinx_fvm._problem.model import Model
from dolfinx_fvm._solve.balances import Parts
from dolfinx_fvm._solve.solution import Solution

MESH_SIZES = ("volume", "diameter")
_ROUND_OFF = 100 * np.finfo(float).eps  # Of u, relative to its size.
_CANCELLATION = 1e-13  # Of ‖R‖² - |T| mean(R)², relative to ‖R‖².


@dataclass(frozen=True)
class Estimate:
    """The refinement indicators and their sums.

    Attributes:
        eta2: η(T)² for each owned cell, without ghosts.
        osc2: osc(T)² for each owned cell; 0 where it is round-off.
        eta: η, over all ranks.
        osc: osc, over all ranks.
    """

    eta2: Array = field(repr=False)
    osc2: Array = field(repr=False)
    eta: float
    osc: float
    _is_noise: bool = field(repr=False)  # Whether η comes from round-off in u.
    _energy: float = field(repr=False)  # The least energy error that could cause this η.


def estimate(
    solution: Solution, mesh_size: str = "volume", *, dirichlet_oscillation: bool = True
) -> Estimate:
    """Compute η(T) and osc(T) for a solution. Collective.

    Args:
        solution: From `solve`, from an adaptive run, or `Solution(problem, mesh, u)`.
        mesh_size: h_T is |T|^(1/d) for "volume", and diam(T) for "diameter".
        dirichlet_oscillation: Whether η includes how far u is from the Dirichlet values between
            the vertices.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}.")
    return Estimator(solution._binding.model, mesh_size, dirichlet_oscillation)(solution)


class Estimator:
    """The compiled forms of the estimator. Creating and calling it are collective.

    Each form gives the two moments ‖R‖² and ∫R / √|τ| of a residual R on a cell or facet τ. The
    first makes η, and the first less the square of the second, ‖(1 - Π)R‖², makes osc.
    """

    def __init__(
        self, model: Model, mesh_size: str, dirichlet_oscillation: bool, corrected: bool = False
    ) -> None:
        """Compile the forms, for u alone or for u with its correction."""
        self._options = mesh_size, dirichlet_oscillation
        self._is_corrected = corrected
        self.u = model.u + model.correction if corrected else model.u
        check_choice("mesh_size", mesh_size, MESH_SIZES)
        self.model = m = model
        domain = m.symbols.domain
        self.h = m.volume ** (1 / m.d) if mesh_size == "volume" else ufl.CellDiameter(domain)
        self._cells = m.graded(self._cell_form, m.A, m.b, m.c, m.f)
        self._jumps = m.graded(self._jump_form, m.A, m.b)
        self._boundary = {
            condition: m.kernel(self._boundary_form(condition))
            for condition in m.conditions
            if dirichlet_oscillation or not condition.is_dirichlet
        }

    def __call__(self, solution: Solution) -> Estimate:
        """Evaluate the forms."""
        comm, binding, u = self.model.comm, solution._binding, solution._parts()
        if solution._is_delicate and len(u) > 1 and not self._is_corrected:
            return self._with_correction(solution)
        noise2, least_units = 0.0, np.inf
        with together(comm):
            eta2, osc2 = (sums[: binding.owned.size] for sums in self._facet_sums(binding, u))
            for cells, values in binding.run(self._cells, binding.owned, *u):
                square, mean, noise, cell_weight, facet_weight, units = values.T
                eta2[cells] = whole = cell_weight * square + facet_weight * eta2.take(cells)
                rest = cell_weight * (square - mean**2) + facet_weight * osc2.take(cells)
                osc2[cells] = np.where(rest > np.maximum(_CANCELLATION * whole, noise), rest, 0)
                noise2, least_units = noise2 + noise.sum(), min(least_units, units.min())
        eta, osc, noise = np.sqrt(reduce(comm, [eta2.sum(), osc2.sum(), noise2])).tolist()
        is_noise = eta <= noise and self._above_noise(binding, u, eta2) <= 0.1 * eta**2
        if is_noise and self._is_corrected:
            is_noise = eta <= self._noise_of_corrected(binding, u)
        energy = eta * math.sqrt(reduce(comm, least_units, MPI.MIN))
        return Estimate(eta2, osc2, eta, osc, is_noise, energy)

    @functools.cached_property
    def _with_correction(self) -> "Estimator":
        return Estimator(self.model, *self._options, corrected=True)

    def _noise_of_corrected(self, binding: Binding, u: Parts) -> float:
        """Return the η that the solver and the rounding of the data leave in a corrected u."""
        m, comm = self.model, self.model.comm
        flux = m.A * ufl.grad(self.u)
        kernel = m.kernel(
            self._weights()[1] / self.h * ufl.dot(flux, flux) * m.dx(metadata=m.rule(m.d, True))
        )
        with together(comm):
            square = sum(values.sum() for _, values in binding.run(kernel, binding.owned, *u))
        top, minus_bottom = reduce(
            comm, [u[0].max(initial=-np.inf), -u[0].min(initial=np.inf)], MPI.MAX
        )
        if top + minus_bottom <= _ROUND_OFF * abs(top):
            return math.inf
        offset = max(top, minus_bottom) / (top + minus_bottom)
        cells_across = binding.layout.cell_halo.total ** (1 / m.d)
        return math.sqrt(reduce(comm, float(square))) * (1e-7 + _ROUND_OFF * offset * cells_across)

    def _above_noise(self, binding: Binding, u: Parts, eta2: Array) -> float:
        """Return η² over the cells where no round-off, their own or a neighbour's, explains it.

        In the sums alone, a stiff material's round-off would cover the true error in a soft one.
        """
        layout, noise = binding.layout, np.empty(eta2.size)
        for cells, values in binding.run(self._cells, binding.owned, *u):
            noise[cells] = values[:, 2]
        noise, sides = layout.cell_halo.extend(noise), layout.interior_facets()[:, ::2]
        np.maximum.at(noise, sides, noise[sides[:, ::-1]])
        return float(reduce(layout.comm, eta2[eta2 > noise[: eta2.size]].sum()))

    def _facet_sums(self, binding: Binding, u: Parts) -> tuple[Array, Array]:
        """Return the unweighted facet terms of η² and osc², summed for each cell."""
        layout = binding.layout
        eta2, osc2 = np.zeros((2, len(layout.cells)))
        pairs = layout.interior_facets()
        for condition in self.model.conditions:
            if condition.is_interior:  # The flux may jump where u is given.
                pairs = pairs[~np.isin(layout.facet_labels(pairs[:, :2]), condition.labels)]
        jobs: list[Any] = [(self._jumps, pairs)]
        jobs += [(kernel, binding.facets[c]) for c, kernel in self._boundary.items()]
        for kernel, facets in jobs:
            for part, values in binding.run(kernel, facets, *u):
                square = values[:, 0].copy()
                rest = square - values[:, 1] ** 2 if values.shape[1] > 1 else 0.0
                for cells in part.T[::2].astype(np.intp):
                    np.add.at(eta2, cells, square)
                    np.add.at(osc2, cells, rest)
        return eta2, osc2

    def _weights(self) -> tuple[Any, Any]:
        """Return the weights of the volume and of the facet residuals."""
        m, h = self.model, self.h
        if m.b is None and m.c is None:
            return h**2, h
        # Each weight is the inverse of the strongest of diffusion, convection and reaction at the
        # scale h. So η measures the energy norm, and stays bounded as A → 0.
        a = _size(m.A)
        speed = 0 if m.b is None else ufl.sqrt(ufl.dot(m.b, m.b))
        c = 0 if m.c is None else ufl.max_value(m.c, 0)
        strongest = ufl.max_value(a / h, speed)
        return 1 / ufl.max_value(strongest / h, c), 1 / ufl.max_value(strongest, ufl.sqrt(a * c))

    def _cell_form(self, small: bool) -> ufl.Form:
        m, u, x = self.model, self.u, self.model.symbols.x
        R = (m.f_small if small else m.f) - m.operator(u)
        cell_weight, facet_weight = self._weights()
        # What turns η² into the units of |||·|||², and the η² of round-off in u and in x.
        units = 1 / _size(m.A) if m.b is None and m.c is None else 1
        blur2 = _ROUND_OFF**2 * (u**2 + ufl.dot(x, x) * ufl.dot(ufl.grad(u), ufl.grad(u)))
        means = [cell_weight, facet_weight, units]
        outputs = [R**2, R / ufl.sqrt(m.volume), blur2 / (facet_weight * self.h * units**2)]
        outputs += [value / m.volume for value in means]
        least = 2 if is_cellwise_constant(m.c) else 4
        return m.outputs(outputs) * m.dx(metadata=m.rule(m.d, small, least))

    def _jump_form(self, small: bool) -> ufl.Form:
        m, n = self.model, self.model.symbols.n("+")
        A, gradient = m.symbols.from_inside(m.A), ufl.grad(self.u)
        least = 2
        if is_continuous(A):  # Then one evaluation serves both sides.
            J = ufl.dot(A * (gradient("+") - gradient("-")), n)
        else:
            J = ufl.dot((A * gradient)("+") - (A * gradient)("-"), n)
        if m.b is not None and not is_continuous(b := m.symbols.from_inside(m.b)):
            J -= ufl.dot(b("+") - b("-"), n) * self.u("+")
            least = 2 if is_cellwise_constant(m.b) else 4
        moments = [J**2, J / ufl.sqrt(ufl.FacetArea(m.symbols.domain)("+"))]
        return m.outputs(moments, "+") * m.dS(metadata=m.rule(m.d - 1, small, least))

    def _boundary_form(self, condition: Condition) -> ufl.Form:
        m, u, n = self.model, self.u, self.model.symbols.n
        A = m.symbols.from_inside(m.A)
        if condition.is_dirichlet:
            # This term is of order 3/2, and would hide osc's order 2, so it counts for η alone.
            R = self._conductance() * self._significant(condition.g - u, condition.g)
            moments = [R**2]
        else:
            R = condition.g - ufl.dot(A * ufl.grad(u), n)
            if condition.alpha is not None:
                R = self._significant(R - condition.alpha * u, condition.g)
                # A large α holds u at g / α, and the term turns into that of a Dirichlet value.
                R /= ufl.max_value(1, abs(condition.alpha) / self._conductance())
            moments = [R**2, R / ufl.sqrt(ufl.FacetArea(m.symbols.domain))]
        return m.outputs(moments) * m.ds(metadata=m.rule(m.d - 1, small=False))

    def _conductance(self) -> Any:
        """Return the flux that a misfit of 1 on a facet drives into its cell.

        √10 / h is a parabola's gradient over its size.
        """
        m, n = self.model, self.model.symbols.n
        across = ufl.dot(m.symbols.from_inside(m.A) * n, n)
        conductance = across / self.h
        if m.b is not None:
            conductance += abs(ufl.dot(m.symbols.from_inside(m.b), n))
        if m.c is not None:
            conductance += ufl.sqrt(across * ufl.max_value(m.symbols.from_inside(m.c), 0))
        return math.sqrt(10) * conductance

    def _significant(self, residual: Any, g: Any) -> Any:
        """Drop the round-off of g from a residual: a corrected u is more accurate than that."""
        if not self._is_corrected:
            return residual
        return ufl.conditional(abs(residual) > _ROUND_OFF * abs(g), 1.0, 0.0) * residual


def _size(A: Any) -> Any:
    """Return the mean eigenvalue."""
    return ufl.tr(A) / A.ufl_shape[0] if A.ufl_shape else A
