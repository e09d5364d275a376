"""The paper's estimator η and its data oscillations osc."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._algebra.linear_solver import Tolerance
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import check_choice
from dolfinx_fvm._backend.kernels.kernel import Evaluator
from dolfinx_fvm._backend.parallel import extremes, reduce, together
from dolfinx_fvm._discrete.measure import Graded
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.space import Parts
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._estimate.estimator import Assessment, Estimate
from dolfinx_fvm._estimate.residual_forms import (
    MESH_SIZES,
    ROUND_OFF,
    CellTerms,
    Moments,
    ResidualForms,
)
from dolfinx_fvm._estimate.wells import kinks, near_wells
from dolfinx_fvm._mesh.topology import facet_vertices
from dolfinx_fvm._post.solution import Solution, approximation_of
from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._problem.sources import FacetSource

_CANCELLATION = 1e-13  # Of ‖R‖² - |T| mean(R)², relative to ‖R‖².
_SOLVER_NOISE = 1e-7  # Of the flux of a corrected u, relative to that flux.


def estimate(
    solution: Solution, mesh_size: str = "volume", *, dirichlet_oscillation: bool = True
) -> Estimate:
    """Compute η(T) and osc(T) for a solution. Collective.

    Args:
        solution: From `solve`, from an adaptive run, or `Solution(problem, mesh, u)`.
        mesh_size: h_T is |T|^(1/d) for "volume", and diam(T) for "diameter".
        dirichlet_oscillation: Whether η includes how far u is from the Dirichlet values between
            the vertices.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
        >>> solution = fvm.solve(fvm.Problem(source=1), square)  # It is 0 on two cells.
        >>> round(fvm.estimate(solution).eta ** 2, 6)  # Σ h_T² ‖f‖²_T = 2 · 1/2 · 1/2
        0.5
    """
    method = approximation_of(solution).system.method
    return ResidualEstimator(method, mesh_size, dirichlet_oscillation)(solution).estimate


class _Kernels(NamedTuple):
    """The compiled `ResidualForms`."""

    cells: Graded
    interior_facets: Graded
    facet_sources: dict[FacetSource, Evaluator]
    boundary: dict[Condition, Evaluator]


class ResidualEstimator:
    """The `Estimator` of the paper. Creating and calling it are collective."""

    def __init__(self, method: Method, mesh_size: str, dirichlet_oscillation: bool) -> None:
        """Compile the forms. The options are those of `estimate`."""
        check_choice("mesh_size", mesh_size, MESH_SIZES)
        self._method = method
        self._conditions = [
            condition
            for condition in method.law.conditions
            if not condition.is_axis and (dirichlet_oscillation or not condition.is_dirichlet)
        ]
        self._corrected_forms = ResidualForms(method, mesh_size, is_corrected=True)
        self._plain_kernels = self._compile(ResidualForms(method, mesh_size, is_corrected=False))

    def __call__(self, solution: Solution) -> Assessment:
        """Evaluate the forms, and add them up for each cell."""
        found = approximation_of(solution)
        system = found.system
        u = found.parts
        comm = system.space.comm
        kernels = self._corrected_kernels if found.is_delicate else self._plain_kernels

        round_off2 = 0.0
        least_units = np.inf
        expected_jumps = kinks(system)
        with together(comm):
            eta2, osc2 = _facet_sums(system, kernels, u, expected_jumps)
            for cells, terms in _cell_terms(system, kernels, u):
                whole = terms.cell_weight * terms.square + terms.facet_weight * eta2.take(cells)
                varying = terms.cell_weight * (terms.square - terms.mean**2)
                varying += terms.facet_weight * osc2.take(cells)
                is_significant = varying > np.maximum(_CANCELLATION * whole, terms.round_off)
                eta2[cells] = whole
                osc2[cells] = np.where(is_significant, varying, 0)
                round_off2 += terms.round_off.sum()
                least_units = min(least_units, terms.units.min())
        eta, osc, round_off = np.sqrt(reduce(comm, [eta2.sum(), osc2.sum(), round_off2])).tolist()

        is_round_off = eta <= round_off and _unexplained(system, kernels, u, eta2) <= 0.1 * eta**2
        if is_round_off and found.is_delicate:
            is_round_off = eta <= self._noise_of_corrected(system, u)
        energy = eta * math.sqrt(reduce(comm, least_units, MPI.MIN))
        # Near a point source, the energy of the error is out of all proportion to the weighted η.
        error = Tolerance(share=1.0) if system.law.point_sources else Tolerance(energy=energy)
        return Assessment(Estimate(eta2, osc2, eta, osc), error, is_round_off)

    @functools.cached_property
    def _corrected_kernels(self) -> _Kernels:
        return self._compile(self._corrected_forms)

    def _compile(self, forms: ResidualForms) -> _Kernels:
        law = self._method.law
        measure = self._method.measure
        flux_data = [law.A] if law.b is None else [law.A, law.b]
        return _Kernels(
            cells=measure.graded(forms.on_cells, [*law.operator_data, law.f]),
            interior_facets=measure.graded(forms.on_interior_facets, flux_data),
            facet_sources={
                each: forms.on_interior_facets(False, each.density) for each in law.facet_sources
            },
            boundary={each: forms.on_boundary(each) for each in self._conditions},
        )

    def _noise_of_corrected(self, system: System, u: Parts) -> float:
        """Return the η that the solver and the rounding of the data leave in a corrected u."""
        space = system.space
        least, greatest = extremes(space.comm, u[0])
        size = max(greatest, -least)
        if greatest - least <= ROUND_OFF * size:
            return math.inf
        cells_across = space.layout.cell_halo.total ** (1 / space.layout.dim)
        data_noise = ROUND_OFF * cells_across * size / (greatest - least)
        kernel = system.measure.compile(self._corrected_forms.squared_flux())
        flux = math.sqrt(system.total(kernel, space.owned_cells, u)[0])
        return float(flux * (_SOLVER_NOISE + data_noise))


def _cell_terms(
    system: System, kernels: _Kernels, u: Parts
) -> Iterator[tuple[Array, CellTerms[Array]]]:
    for cells, values in system.run(kernels.cells, system.space.owned_cells, u):
        terms = CellTerms(*values.T)
        yield cells, near_wells(system, cells, terms) if system.law.point_sources else terms


def _facet_sums(
    system: System, kernels: _Kernels, u: Parts, expected_jumps: Array | None
) -> tuple[Array, Array]:
    """Return the unweighted facet terms of η² and osc², summed for each owned cell."""
    layout = system.space.layout
    eta2 = np.zeros(len(layout.cells))
    osc2 = np.zeros(len(layout.cells))

    def add(kernel: Evaluator | Graded, facets: Array, oscillates: bool) -> None:
        for chunk, values in system.run(kernel, facets, u):
            moments = Moments(*values.T[:2])  # On two cells, the second's slots are empty.
            if expected_jumps is not None and oscillates:
                sign = 1 if chunk.shape[1] == 2 else -1  # J is g - A∇u·n, or [A∇u·n] - g.
                vertices = facet_vertices(layout.cells, chunk)[:, 0]
                mean = moments.mean + sign * expected_jumps[vertices]
                moments = Moments(mean**2, mean)
            square = moments.square.copy()  # Adding is faster from contiguous memory.
            varying = square - moments.mean**2
            for cells in chunk.T[::2].astype(np.intp):
                np.add.at(eta2, cells, square)
                if oscillates:
                    np.add.at(osc2, cells, varying)

    pairs = layout.interior_facets()
    for condition in system.law.conditions:
        if condition.is_interior:  # The flux may jump where u is given.
            pairs = pairs[~np.isin(layout.facet_labels(pairs[:, :2]), condition.labels)]
    for source, kernel in kernels.facet_sources.items():
        has_source = np.isin(layout.facet_labels(pairs[:, :2]), source.labels)
        add(kernel, pairs[has_source], oscillates=True)
        pairs = pairs[~has_source]
    add(kernels.interior_facets, pairs, oscillates=True)
    for condition, kernel in kernels.boundary.items():
        # The Dirichlet term is of order 3/2, and would hide the order 2 of osc.
        add(kernel, system.facets[condition], oscillates=not condition.is_dirichlet)
    return eta2[: layout.owned], osc2[: layout.owned]


def _unexplained(system: System, kernels: _Kernels, u: Parts, eta2: Array) -> float:
    """Return η² over the cells where no round-off, their own or a neighbour's, explains it.

    In the sums alone, a stiff material's round-off would cover the true error in a soft one.
    """
    layout = system.space.layout
    round_off = np.empty(layout.owned)
    for cells, terms in _cell_terms(system, kernels, u):
        round_off[cells] = terms.round_off
    round_off = layout.cell_halo.extend(round_off)
    neighbours = layout.interior_facets()[:, ::2]
    np.maximum.at(round_off, neighbours, round_off[neighbours[:, ::-1]])
    return float(reduce(layout.comm, eta2[eta2 > round_off[: layout.owned]].sum()))
