"""The time steps of both peers, on matrices that the peer has assembled once.

The unknowns are numbered row by row, so the matrices are stored by diagonals. A product with them
is then faster than with compressed rows, and CG with it is faster than a stored Cholesky factor.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dscal
from scipy.sparse import dia_array
from time_problems import CASES, GAUSSIAN_DIFFUSION, barenblatt, gaussian, gaussian_source

#: CG reduces the residual of the extrapolated solution by this factor. A looser one adds error.
REDUCTION = 0.01
MAX_ITERATIONS = 200
#: The least u at which u² is linearised, so that its derivative can be divided by.
DRY = 1e-12


@dataclass(frozen=True)
class Discretisation:
    """What a peer makes of a uniform mesh."""

    cells: int
    points: np.ndarray  # Shape (2, unknowns).
    mass: dia_array
    stiffness: dia_array  # Of −Δ.
    load: dia_array  # From a function's values at the points to its load vector.
    error: Callable[[np.ndarray], float]  # Of values at the end time.


class ConjugateGradients:
    """CG with Jacobi's preconditioner, which counts its iterations over all solves."""

    def __init__(self) -> None:
        self.iterations = 0

    def solve(self, matrix: dia_array, residual: np.ndarray, reduction: float) -> np.ndarray:
        """Return the correction for `residual`, and leave what remains of it in that array."""
        inverse_diagonal = 1 / matrix.diagonal()
        goal = reduction**2 * ddot(residual, residual)
        correction = np.zeros_like(residual)
        z = inverse_diagonal * residual
        direction = z.copy()
        rz = ddot(residual, z)
        for _ in range(MAX_ITERATIONS):
            self.iterations += 1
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
        raise ArithmeticError(
            f"CG did not converge in {MAX_ITERATIONS} iterations. Take more steps."
        )


def step_gaussian(space: Discretisation, times: np.ndarray, cg: ConjugateGradients) -> np.ndarray:
    """Take equal steps of Crank-Nicolson, with Simpson's rule for the source."""
    x = space.points
    dt = times[1] - times[0]
    stiffness = dt * GAUSSIAN_DIFFUSION * space.stiffness
    matrix = (space.mass + stiffness / 2).todia()
    load = dt / 6 * space.load

    u = gaussian(x, times[0], np)
    if (defect := space.load @ u - space.mass @ u).any():
        u += cg.solve(space.mass, defect, REDUCTION)  # The L² projection.
    f_end = gaussian_source(x, times[0], np)
    change = np.zeros_like(u)
    last_change = np.zeros_like(u)
    for i, t in enumerate(times[1:]):
        f_start = f_end
        f_middle = gaussian_source(x, t - dt / 2, np)
        f_end = gaussian_source(x, t, np)
        guess = 2 * change - last_change if i > 1 else change
        residual = load @ (f_start + 4 * f_middle + f_end) - stiffness @ u - matrix @ guess
        reduction = REDUCTION if i > 1 else REDUCTION**2
        last_change = change
        change = guess + cg.solve(matrix, residual, reduction)
        u += change
    return u


def step_barenblatt(space: Discretisation, times: np.ndarray, cg: ConjugateGradients) -> np.ndarray:
    """Take BDF2 steps of M u_t + K u² = 0, with lumped M and one Newton iteration in each.

    Newton's system is solved for the change of u². It is then symmetric, and only its diagonal
    differs from K, so nothing is assembled again.
    """
    stiffness = space.stiffness
    stiffness_diagonal = stiffness.diagonal()
    volumes = space.mass @ np.ones(len(stiffness_diagonal))
    matrix = stiffness.copy()
    diagonal = matrix.data[list(matrix.offsets).index(0)]

    def newton(u: np.ndarray, known: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Improve u as a solution of weights · (u − known) + K u² = 0."""
        wet = np.maximum(u, DRY)
        slope = 2 * wet
        residual = weights * (known - u) - stiffness @ (wet * wet)
        diagonal[:] = stiffness_diagonal + weights / slope
        change = cg.solve(matrix, residual, REDUCTION)
        # A Jacobi sweep on the remaining residual carries the front into the dry points.
        return u + (change + residual / diagonal) / slope

    dts = np.diff(times)
    last_u = barenblatt(space.points, times[0], np)
    u = last_u
    for _ in range(3):  # The first step is Euler's, and has nothing to extrapolate from.
        u = newton(u, last_u, volumes / dts[0])
    for dt, ratio in zip(dts[1:], dts[1:] / dts[:-1], strict=True):
        change = u - last_u
        known = u + ratio**2 / (1 + 2 * ratio) * change
        weights = (1 + 2 * ratio) / ((1 + ratio) * dt) * volumes
        last_u = u
        u = newton(u + ratio * change, known, weights)
    return u


def step_times(problem: str, steps: int, graded: bool) -> np.ndarray:
    """Return the ends of the steps, which are evenly spaced in t, or in √t if graded."""
    case = CASES[problem]
    if graded:
        return np.linspace(case.start**0.5, case.until**0.5, steps + 1) ** 2
    return np.linspace(case.start, case.until, steps + 1)


SCHEMES = {"gaussian": step_gaussian, "barenblatt": step_barenblatt}
