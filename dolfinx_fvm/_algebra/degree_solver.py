"""The linear solver of the higher degrees."""

import math
from collections.abc import Callable
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from dolfinx_fvm._algebra import krylov, options
from dolfinx_fvm._algebra.degree_cycle import DegreeCycle, at_vertices
from dolfinx_fvm._algebra.equations import Equations
from dolfinx_fvm._algebra.linear_solver import IN_FULL, LinearSolver, Result, Tolerance
from dolfinx_fvm._algebra.multigrid import Hierarchy
from dolfinx_fvm._algebra.operator import Unassembled, with_entries
from dolfinx_fvm._algebra.options import Options
from dolfinx_fvm._backend.arrays import Array, dot
from dolfinx_fvm._backend.parallel import reduce


class DegreeSolver(LinearSolver):
    """A `LinearSolver` for matrices that are `Unassembled`.

    Small levels are assembled for LU, and so are all if multigrid is slow or the user names a
    preconditioner. The others get a `DegreeCycle` above the hierarchy of the linear functions.
    """

    _linear: Hierarchy | None = None
    _has_guess = False

    def solve(
        self,
        equations: Equations,
        prolongation: Callable[[], PETSc.Mat],
        tolerance: Tolerance,
        guess: Callable[[], Array] | None = None,
    ) -> Result:
        """See `LinearSolver`. The prolongation is that of the vertices."""
        is_small = equations.size <= options.LU_BEATS_DEGREE_CYCLE[self._d]
        is_hard = self._is_hard and options.fits_lu(self._comm, self._d, equations.size)
        if is_small or is_hard or "pc_type" in self._user:
            return self._solve_alone(equations, equations.values)

        self._latest = None
        self._hierarchy = None
        matrix: Unassembled = equations.matrix.getPythonContext()
        self._linear = self._with_level(matrix, prolongation)
        chosen = options.overridden(options.for_hierarchy(self._is_convective), self._user)
        self._hierarchy = DegreeCycle(matrix, self._linear, chosen)
        self._has_guess = guess is not None
        if guess is None:
            return self._solve_by_multigrid(equations, equations.values, IN_FULL)
        first = np.where(equations.fixed, equations.values, guess())
        return self._solve_by_multigrid(equations, first, tolerance)

    def forget(self) -> None:
        """See `LinearSolver`."""
        self._linear = None
        super().forget()

    def _with_level(self, matrix: Unassembled, prolongation: Callable[[], PETSc.Mat]) -> Hierarchy:
        """Return the grids of the linear functions, up to this mesh."""
        halo = matrix.embedding.vertex_halo
        fixed = np.zeros(halo.owned, bool)
        fixed[at_vertices(matrix.embedding, matrix.fixed)] = True
        linear = matrix.linear.assembled(len(matrix.embedding.cells))
        linear.zeroRowsColumns((halo.start + np.flatnonzero(fixed)).astype(PETSc.IntType), 1.0)
        if self._linear is not None and halo.total > options.LU_BEATS_MULTIGRID[self._d]:
            self._linear.add(linear, fixed, prolongation())
            return self._linear
        first, *_ = options.for_one_mesh(
            self._comm, self._d, halo.total, self._is_convective, is_hard=False
        )
        with krylov.solver(linear, first) as ksp:
            return Hierarchy(self._comm, linear, fixed, ksp.getPC())

    def _multigrid_options(self, tolerance: Tolerance, guess: Array) -> tuple[Options, float]:
        """See `LinearSolver`."""
        chosen = options.for_degree_cycle(self._d, is_early=tolerance != IN_FULL)
        if tolerance != IN_FULL:
            return {**chosen, "ksp_rtol": tolerance.share or 1e-8}, tolerance.energy
        if not self._has_guess:
            return {**chosen, "ksp_rtol": 1e-13}, 0.0
        # The guess can be so good that its error need not fall by 1e-8.
        count, total = reduce(self._comm, [guess.size, guess.sum()])
        deviation = guess - total / count
        spread = math.sqrt(reduce(self._comm, dot(deviation, deviation)))
        return {**chosen, "ksp_rtol": 1e-8}, 0.0 if self._user else 1e-12 * spread

    def _solve_alone(self, equations: Equations, guess: Array, spent: int = 0) -> Result:
        """Assemble the matrix, and take LU if it fits: algebraic multigrid does not suit it."""
        self.forget()
        assembled = replace(equations, matrix=with_entries(equations.matrix))
        solvers = options.for_one_mesh(
            self._comm, self._d, equations.size, self._is_convective, is_hard=True
        )
        outcome = self._improve(assembled, guess, solvers[-1])
        return Result(outcome.values, spent + outcome.iterations, is_accurate=True)
