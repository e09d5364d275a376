"""A hand-written SciPy loop for structured grids, on matrices that a package has assembled once.

The unknowns are numbered row by row, so the matrices are stored by diagonals. A product with them
is then faster than with compressed rows, and CG with it is faster than a stored Cholesky factor.
"""

from dataclasses import dataclass

import numpy as np
from peer_time_schemes import REDUCTION, bdf2, crank_nicolson
from scipy.linalg.blas import daxpy, ddot, dscal
from scipy.sparse import dia_array
from time_problems import GAUSSIAN_DIFFUSION, gaussian

MAX_ITERATIONS = 200


@dataclass(frozen=True)
class Stencils:
    """The points and the matrices of a uniform grid."""

    points: np.ndarray  # Shape (2, unknowns).
    mass: dia_array
    stiffness: dia_array  # Of −Δ.
    load: dia_array  # From a function's values at the points to its load vector.


def conjugate_gradients(matrix: dia_array, residual: np.ndarray, reduction: float) -> np.ndarray:
    """Return the correction for `residual`, and leave what remains of it in that array."""
    inverse_diagonal = 1 / matrix.diagonal()
    goal = reduction**2 * ddot(residual, residual)
    correction = np.zeros_like(residual)
    z = inverse_diagonal * residual
    direction = z.copy()
    rz = ddot(residual, z)
    for _ in range(MAX_ITERATIONS):
        product = matrix @ direction
        length = rz / ddot(direction, product)
        daxpy(direction, correction, a=length)
        daxpy(product, residual, a=-length)
        if ddot(residual, residual) <= goal:
            return correction
        np.multiply(inverse_diagonal, residual, out=z)
        last_rz = rz
        rz = ddot(residual, z)
        dscal(rz / last_rz, direction)
        daxpy(z, direction)
    raise ArithmeticError(f"CG did not converge in {MAX_ITERATIONS} iterations. Take more steps.")


def solve_gaussian(grid: Stencils, times: np.ndarray) -> np.ndarray:
    dt = times[1] - times[0]
    stiffness = dt * GAUSSIAN_DIFFUSION * grid.stiffness
    matrix = (grid.mass + stiffness / 2).todia()
    load = dt * grid.load

    def step(u: np.ndarray, f: np.ndarray, guess: np.ndarray, reduction: float) -> np.ndarray:
        residual = load @ f - stiffness @ u - matrix @ guess
        return guess + conjugate_gradients(matrix, residual, reduction)

    initial = gaussian(grid.points, times[0], np)
    if (defect := grid.load @ initial - grid.mass @ initial).any():
        initial += conjugate_gradients(grid.mass, defect, REDUCTION)  # The L² projection.
    return crank_nicolson(grid.points, initial, times, step)


def solve_barenblatt(grid: Stencils, times: np.ndarray) -> np.ndarray:
    stiffness_diagonal = grid.stiffness.diagonal()
    volumes = grid.mass @ np.ones(len(stiffness_diagonal))
    matrix = grid.stiffness.copy()
    diagonal = matrix.data[list(matrix.offsets).index(0)]

    def step(w: np.ndarray, c: np.ndarray, g: np.ndarray) -> np.ndarray:
        residual = volumes * g - grid.stiffness @ w
        diagonal[:] = stiffness_diagonal + volumes * c
        change = conjugate_gradients(matrix, residual, REDUCTION)
        return change + residual / diagonal

    return bdf2(grid.points, times, step)


SOLVERS = {"gaussian": solve_gaussian, "barenblatt": solve_barenblatt}
