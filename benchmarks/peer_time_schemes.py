"""The schemes in time that all peers follow. Each peer supplies the solve within a step.

All arrays hold values at the points that the rank owns, and `x` has the shape (2, points).
"""

from collections.abc import Callable

import numpy as np
from time_problems import barenblatt, gaussian_source

#: CG reduces the residual of the extrapolated solution by this factor. A looser one adds error.
REDUCTION = 0.01
#: The least u at which u² is linearised, so that its derivative can be divided by.
DRY = 1e-12

#: From u, the source's mean, a guess of u's change, and CG's reduction, to u's change in the step.
LinearStep = Callable[[np.ndarray, np.ndarray, np.ndarray, float], np.ndarray]
#: From w, c and g to the δ that solves c δ − Δ(w + δ) = g. A Jacobi sweep must follow CG, which
#: leaves δ inaccurate at the dry points, so that the front can move into them.
NewtonStep = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def crank_nicolson(x: np.ndarray, u: np.ndarray, times: np.ndarray, step: LinearStep) -> np.ndarray:
    """Advance the Gaussian u in equal steps, with Simpson's rule for the source."""
    dt = times[1] - times[0]
    f_end = gaussian_source(x, times[0], np)
    change = np.zeros_like(u)
    last_change = np.zeros_like(u)
    for i, t in enumerate(times[1:]):
        f_start = f_end
        f_middle = gaussian_source(x, t - dt / 2, np)
        f_end = gaussian_source(x, t, np)
        f_mean = (f_start + 4 * f_middle + f_end) / 6
        guess = 2 * change - last_change if i > 1 else change
        reduction = REDUCTION if i > 1 else REDUCTION**2
        last_change = change
        change = step(u, f_mean, guess, reduction)
        u = u + change
    return u


def bdf2(x: np.ndarray, times: np.ndarray, step: NewtonStep) -> np.ndarray:
    """Solve Barenblatt's problem in equal steps, with one Newton iteration in each.

    Newton's system is solved for the change of u². With lumped mass it is then symmetric, and only
    its diagonal changes from step to step.
    """

    def newton(u: np.ndarray, known: np.ndarray, rate: float) -> np.ndarray:
        """Improve u as a solution of rate · (u − known) = Δu²."""
        wet = np.maximum(u, DRY)
        slope = 2 * wet
        return u + step(wet * wet, rate / slope, rate * (known - u)) / slope

    dt = times[1] - times[0]
    last_u = barenblatt(x, times[0], np)
    u = last_u
    for _ in range(3):  # The first step is Euler's, and has nothing to extrapolate from.
        u = newton(u, last_u, 1 / dt)
    for _ in times[2:]:
        change = u - last_u
        last_u = u
        u = newton(u + change, u + change / 3, 1.5 / dt)
    return u
