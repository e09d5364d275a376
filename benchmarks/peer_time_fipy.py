"""FiPy on a uniform grid, with its own terms, variables and `solve`, which assembles each time."""

import fipy
import numpy as np
from fipy.solvers.scipy import LinearCGSolver
from fipy.solvers.scipy.preconditioners.scipyPreconditioner import ScipyPreconditioner
from peer_time_cells import Grid
from peer_time_common import Result, command_line, main
from peer_time_schemes import REDUCTION, bdf2, crank_nicolson
from scipy.sparse import csr_matrix, dia_array, diags_array
from time_problems import CASES, GAUSSIAN_DIFFUSION, gaussian


class Jacobi(ScipyPreconditioner):
    """Jacobi's preconditioner. FiPy's own factorises the diagonal in every iteration."""

    def _applyToMatrix(self, matrix: csr_matrix) -> tuple[dia_array, csr_matrix]:
        return diags_array(1 / matrix.diagonal()), matrix


def solve_gaussian(grid: Grid, times: np.ndarray) -> np.ndarray:
    """Write Crank-Nicolson as an implicit half step, which needs only one diffusion term."""
    dt = times[1] - times[0]
    middle = fipy.CellVariable(mesh=grid.mesh, hasOld=True)
    source = fipy.CellVariable(mesh=grid.mesh)
    equation = fipy.TransientTerm() == fipy.DiffusionTerm(GAUSSIAN_DIFFUSION) + source
    solver = LinearCGSolver(criterion="initial", precon=None)

    def step(u: np.ndarray, f: np.ndarray, guess: np.ndarray, reduction: float) -> np.ndarray:
        middle.old.value = u
        middle.value = u + guess / 2
        source.value = f
        solver.tolerance = reduction
        equation.solve(middle, dt=dt / 2, solver=solver)
        return 2 * (middle.value - u)

    return crank_nicolson(grid.centres, gaussian(grid.centres, times[0], np), times, step)


def solve_barenblatt(grid: Grid, times: np.ndarray) -> np.ndarray:
    """Solve for u², so that the diffusion term keeps a constant coefficient."""
    square = fipy.CellVariable(mesh=grid.mesh)
    sink = fipy.CellVariable(mesh=grid.mesh)
    source = fipy.CellVariable(mesh=grid.mesh)
    equation = fipy.ImplicitSourceTerm(sink) == fipy.DiffusionTerm(1.0) + source
    equation.cacheMatrix()
    equation.cacheRHSvector()
    solver = LinearCGSolver(tolerance=REDUCTION, criterion="initial", precon=Jacobi())

    def step(w: np.ndarray, c: np.ndarray, g: np.ndarray) -> np.ndarray:
        square.value = w
        sink.value = c
        source.value = g + c * w
        equation.solve(square, solver=solver)
        matrix = equation.matrix.matrix
        residual = equation.RHSvector - matrix @ square.value
        return square.value - w + residual / matrix.diagonal()

    return bdf2(grid.centres, times, step)


def solve(problem: str, squares: int, times: np.ndarray) -> Result:
    grid = Grid(CASES[problem], squares)
    solver = solve_gaussian if problem == "gaussian" else solve_barenblatt
    return grid.result(solver(grid, times))


if __name__ == "__main__":
    main(solve, command_line(__doc__).parse_args())
