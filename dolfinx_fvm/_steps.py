"""The four steps of the adaptive loop, with one run's kernels and settings."""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._base.parallel import reduce
from dolfinx_fvm._base.stopwatch import Stopwatch
from dolfinx_fvm._estimate import Estimate, Estimator
from dolfinx_fvm._history import History, Row
from dolfinx_fvm._marking import Marking, mark, urgency
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh
from dolfinx_fvm._problem.binding import Binding
from dolfinx_fvm._problem.model import Model
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm._settings import Settings
from dolfinx_fvm._solve.scheme import Scheme
from dolfinx_fvm._solve.solution import Solution
from dolfinx_fvm._solve.solver import Solver

# By dimension, the cells that make up this part of the bulk of η² get one more bisection. That
# halves the number of levels for few more cells; these parts took the least work to a given error.
_URGENT = {2: 0.9, 3: 0.4}


@dataclass
class Level:
    """One level of an adaptive run.

    Attributes:
        solution: The solution, with its mesh.
        estimate: Its indicators.
        marked_cells: The local indices of the owned cells in M.
        history: The rows up to this level's, which is `history[-1]`.
        reason: Why the run stops here, or None if it goes on: "tol", "max_cells", "max_levels",
            or "converged" if η is 0 up to round-off. If the next mesh cannot be made, the last
            level comes once more with "floating point" or "index limit".
    """

    solution: Solution
    estimate: Estimate
    marked_cells: Array = field(repr=False)
    history: History = field(repr=False)
    reason: str | None
    _phases: dict[str, float] = field(repr=False)  # The running seconds of this rank.


class Steps:
    """Solve, estimate, mark and refine. Creating this compiles all; all calls are collective."""

    def __init__(self, problem: Problem, mesh: AdaptiveMesh, settings: Settings) -> None:
        """Prepare for a mesh and its refinements."""
        self.settings, self.watch, self.history = settings, Stopwatch(), History()
        with self.watch("set-up"):
            self.model = Model(problem, mesh, settings.quadrature_degree)
            scheme = Scheme(self.model, settings.method, settings.convection)
            self.solver = Solver(scheme, settings.petsc_options, self.watch)
            self._estimator = Estimator(
                self.model, settings.mesh_size, settings.dirichlet_oscillation
            )
        self._enough = 0.0  # The algebraic error that the last level's η allows.

    def level(self, mesh: AdaptiveMesh) -> Level:
        """Solve, estimate and mark on the next mesh."""
        solution, estimate = self.solve_and_estimate(mesh)
        marking = self.mark(mesh, estimate)
        return self.record(solution, estimate, marking)

    def resume(self, binding: Binding, u: Array, is_complete: bool, history: History) -> Level:
        """Take up a stored level, with u on the owned and ghost vertices."""
        self.history, self.solver.is_complete = history[:-1], is_complete
        solution = Solution._of(self.solver.scheme, binding)
        solution.u.x.array[:], solution._iterations = u, history[-1].iterations
        estimate = self.estimate(solution)
        marking = self.mark(binding.mesh, estimate)
        level = self.record(solution, estimate, marking)
        self.watch.phases["before the restart"] = history[-1].seconds
        self.history = level.history = history
        return self.repeat(binding.mesh) if level.reason and not is_complete else level

    def repeat(self, mesh: AdaptiveMesh) -> Level:
        """Solve the latest level again and in full, as it turns out to be the last."""
        self.history, self._enough = self.history[:-1], 0.0
        self.solver.forget()
        return self.level(mesh)

    def solve_and_estimate(self, mesh: AdaptiveMesh) -> tuple[Solution, Estimate]:
        """Steps (i) and (ii). They are one, as η decides how accurate the solution must be."""
        settings, size = self.settings, (len(self.history), mesh._layout.cell_halo.total)
        with self.watch("assemble"):
            binding = Binding(self.model, mesh)
        solution = self.solver.solve(binding, None if settings.size_limit(*size) else self._enough)
        estimate = self.estimate(solution)
        allowed = settings.algebraic_fraction * estimate._energy
        is_last, has_dropped = settings.reason_to_stop(*size, estimate), self._enough > 4 * allowed
        if not self.solver.is_complete and (is_last or has_dropped):
            self.solver.complete(solution)
            estimate = self.estimate(solution)
        self._enough = allowed
        return solution, estimate

    def estimate(self, solution: Solution) -> Estimate:
        """Step (ii) alone."""
        with self.watch("estimate"):
            return self._estimator(solution)

    def mark(self, mesh: AdaptiveMesh, estimate: Estimate) -> Marking:
        """Steps (iii) and (iv)."""
        layout, (theta, theta_osc) = mesh._layout, self.settings.thetas
        with self.watch("mark"):
            bulk = None if self.settings.uniform else theta
            return mark(layout.comm, estimate.eta2, estimate.osc2, bulk, theta_osc, layout.heights)

    def bisections(self, level: Level) -> Array:
        """Return how often (int8) each owned cell is to be bisected."""
        layout, settings, estimate = level.solution.mesh._layout, self.settings, level.estimate
        d, (theta, theta_osc) = layout.dim, settings.thetas
        with self.watch("mark"):
            times = np.zeros(layout.owned, np.int8)
            if settings.bisections or settings.uniform:
                times[level.marked_cells] = settings.bisections or d
            else:
                indicators = estimate.eta2, estimate.osc2
                extra = urgency(
                    layout.comm, *indicators, _URGENT[d] * theta, theta_osc, layout.heights
                )
                times[level.marked_cells] = d - 1 + extra[level.marked_cells]
        return times

    def refine(self, mesh: AdaptiveMesh, bisections: Array) -> AdaptiveMesh:
        """Step (v)."""
        with self.watch("refine"):
            return mesh._refine(bisections)

    def record(self, solution: Solution, estimate: Estimate, marking: Marking) -> Level:
        """Add a row to the history, and return the level."""
        layout = solution.mesh._layout
        row = Row(
            level=len(self.history),
            cells=layout.cell_halo.total,
            dofs=layout.vertex_halo.total,
            eta=estimate.eta,
            osc=estimate.osc,
            error=None if self.model.exact is None else solution.energy_error(),
            marked=marking.marked,
            marked_eta=marking.marked_eta,
            osc_fraction=marking.osc_fraction,
            iterations=solution._iterations,
            seconds=float(reduce(layout.comm, self.watch.total, MPI.MAX)),
        )
        self.history = History((*self.history, row))
        reason = self.settings.reason_to_stop(row.level, row.cells, estimate)
        marked = np.flatnonzero(marking.cells).astype(np.int32)
        return Level(solution, estimate, marked, self.history, reason, dict(self.watch.phases))
