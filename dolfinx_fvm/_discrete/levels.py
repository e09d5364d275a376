"""Which solver takes the steady levels of a problem."""

from collections.abc import Sequence

from dolfinx_fvm._algebra.linear_solver import IN_FULL, Tolerance
from dolfinx_fvm._algebra.options import Options
from dolfinx_fvm._backend.stopwatch import Stopwatch
from dolfinx_fvm._discrete.initial import Initial, InitialData
from dolfinx_fvm._discrete.limited_solver import LimitedSolver
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.newton_solver import NewtonSolver
from dolfinx_fvm._discrete.solver import Solver
from dolfinx_fvm._discrete.system import (
    Approximation,
    SourceFits,
    System,
    source_fits,
    system_on,
    systems_on,
)
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh
from dolfinx_fvm._mesh.forest import Forest


class LevelSolver:
    """Solves all species on a mesh and on its refinements. All calls are collective."""

    def __init__(
        self,
        methods: Sequence[Method],
        forest: Forest,
        initial: InitialData | None,
        options: Options | None,
        watch: Stopwatch,
    ) -> None:
        """Take the initial mesh, and the user's `initial` and `petsc_options`."""
        self._methods = methods
        self._watch = watch
        self._fits: SourceFits | None = None
        self._solver: Solver | NewtonSolver
        if methods[0].law.needs_newton:
            guess = None if initial is None else Initial(initial, methods, forest)
            self._solver = NewtonSolver(methods, guess, options, watch)
        else:
            kind = LimitedSolver if methods[0].is_limited else Solver
            self._solver = kind(methods[0], options, watch)

    @property
    def linear(self) -> Solver | None:
        """The solver of one linear equation, or None if Newton's method has the levels."""
        return self._solver if isinstance(self._solver, Solver) else None

    def systems(self, mesh: AdaptiveMesh) -> list[System]:
        """Return the system of each species on the next mesh."""
        with self._watch("assemble"):
            if self.linear is None:
                return systems_on(mesh, self._methods)
            system = system_on(mesh, self._methods[0], self._fits)
            self._fits = source_fits(system)
            return [system]

    def solve(self, systems: list[System], tolerance: Tolerance = IN_FULL) -> list[Approximation]:
        """Solve the next level. Only a linear solver may stop early."""
        if isinstance(self._solver, NewtonSolver):
            return self._solver.solve(systems)
        return [self._solver.solve(systems[0], tolerance)]

    def finish(self, rough: list[Approximation]) -> list[Approximation]:
        """Solve the latest level, or a stored one, in full."""
        if isinstance(self._solver, NewtonSolver):
            return self._solver.finish(rough)
        return [self._solver.finish(rough[0])]

    def continue_from(self, stored: list[Approximation]) -> None:
        """Take a stored level as the latest, so that Newton's method stays on its branch."""
        if isinstance(self._solver, NewtonSolver):
            self._solver.continue_from(stored)

    def forget(self) -> None:
        """Free the matrices of the levels so far."""
        self._fits = None
        if self.linear is not None:
            self.linear.forget()
