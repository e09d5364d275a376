"""Which linear solver takes which level."""

import contextlib
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._mesh.lineage import Interpolation
from dolfinx_fvm._solve import options
from dolfinx_fvm._solve.linear import ConvergenceError, free_dropped, multiply, solve_linear
from dolfinx_fvm._solve.multigrid import Hierarchy, interpolation
from dolfinx_fvm._solve.system import System

# Multigrid starts from the last level's solution, so these reductions go a long way.
_COMPLETE = {"ksp_rtol": 1e-8, "ksp_max_it": 50}
_EARLY = {"ksp_rtol": 1e-8, "ksp_max_it": 16, "ksp_min_it": 1}
# With convection no norm of the residual estimates the error, so the estimator cannot stop it.
_EARLY_CONVECTIVE = {"ksp_rtol": 1e-3, "ksp_max_it": 20}


class Strategy:
    """Solves the systems of successive levels. All calls are collective.

    The first level, and all small ones, get LU or AMG. The others get multigrid on the levels so
    far. If that is slow, as for strong anisotropy, the rest of the run does without it.

    Attributes:
        u: The last solution, on the owned vertices.
        iterations: Those spent on the last level.
        is_complete: Whether it was solved to the full accuracy.
    """

    u: Array
    system: System
    _last: tuple[options.Options, PETSc.PC | None]  # The PC is None for the hierarchy's cycle.

    def __init__(
        self, comm: MPI.Intracomm, d: int, convective: bool, user: options.Options | None
    ) -> None:
        """Take what the choice of solvers depends on."""
        self._comm, self._d, self._convective = comm, d, convective
        self._user = options.checked(user)
        self._hierarchy: Hierarchy | None = None
        self._is_hard = False
        self.iterations, self.is_complete = 0, True

    def solve(self, system: System, steps: Sequence[Interpolation], enough: float) -> None:
        """Take over the next level's system, and solve it until the energy error is `enough`."""
        self.system, self.iterations = system, 0
        system.eliminate()
        if self._hierarchy is None or system.matrix.size[0] <= options.SMALL[self._d]:
            self.u = system.values.copy()
            self._solve_alone()
        else:
            self._add_grid(self._hierarchy, steps)
            self.improve(enough)

    def improve(self, enough: float = 0.0) -> None:
        """Iterate on the last level until the energy error is `enough`, or to the end."""
        if self._hierarchy is None:
            return
        if self._user or not self._hierarchy.is_exact:  # AMG's iterates depend on the partition.
            enough = 0.0
        accuracy = _COMPLETE if not enough else _EARLY_CONVECTIVE if self._convective else _EARLY
        chosen = options.with_hierarchy(self._convective) | accuracy
        if self._user or not options.fits_lu(self._comm, self._d, self.system.matrix.size[0]):
            chosen["ksp_max_it"] = 2000  # LU cannot take over.
        if self._correct(chosen, bool(self._user), 0.0 if self._convective else enough):
            self.is_complete = not enough
        else:
            self._is_hard = True
            self._solve_alone()

    def forget(self) -> None:
        """Drop the levels so far."""
        self._hierarchy = None
        vars(self).pop("system", None)
        vars(self).pop("_last", None)

    def again(self, rhs: Array) -> Array:
        """Solve the last system for another right-hand side, as it was solved in full."""
        chosen, pc = self._last
        if pc is None and self._hierarchy is not None:
            prepared: Any = self._hierarchy.cycle
            chosen = {**chosen, "ksp_max_it": 2000}
        else:

            def prepared(ksp: PETSc.KSP) -> Any:
                return contextlib.nullcontext(ksp.setPC(pc))

        step, iterations, _ = solve_linear(self.system.matrix, rhs, chosen, [], prepared)
        step[self.system.fixed] = 0
        self.iterations += iterations
        return step

    def _add_grid(self, hierarchy: Hierarchy, steps: Sequence[Interpolation]) -> None:
        system, prolongation = self.system, interpolation(self._comm, steps)
        self.u = np.where(system.fixed, system.values, multiply(prolongation, self.u))
        hierarchy.add(system.matrix, system.fixed, prolongation)

    def _solve_alone(self) -> None:
        self._hierarchy, self.is_complete, system = None, True, self.system
        size = system.matrix.size[0]
        solvers = options.without_hierarchy(
            self._comm, self._d, size, self._convective, self._is_hard
        )
        for solver in solvers:
            if pc := self._correct(solver, must=bool(self._user) or solver is solvers[-1]):
                break
        if not self._is_hard and "pc_type" not in self._user:
            self._hierarchy = Hierarchy(self._comm, system.matrix, system.fixed, pc)

    def _correct(
        self, defaults: options.Options, must: bool, enough: float = 0.0
    ) -> PETSc.PC | None:
        """Solve for the error of u. Return the preconditioner, or None if it may and does fail."""
        free_dropped(self._comm)
        system, chosen = self.system, options.overridden(defaults, self._user)
        prepared = self._hierarchy.cycle if self._hierarchy else contextlib.nullcontext
        # Multigrid's options may be meant for later levels.
        due = [k for k in self._user if self._hierarchy or not k.startswith(("mg_", "pc_mg_"))]
        try:
            step, iterations, pc = solve_linear(
                system.matrix, system.defect(self.u), chosen, due, prepared, enough
            )
        except ConvergenceError:
            if must:
                raise
            self.iterations += chosen["ksp_max_it"]
            return None
        step[system.fixed] = 0
        self._last = chosen, None if self._hierarchy else pc
        self.u += step
        self.iterations += iterations
        return pc
