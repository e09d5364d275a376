"""The two transient problems, for all solvers. Each has no flux through its boundary.

The functions take `x` as a pair of coordinates, and `lib` is NumPy or UFL.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

#: The relative L² error that every solver must reach at the end time.
ERROR = 1e-3
GAUSSIAN_DIFFUSION = 0.01


def gaussian(x: Any, t: Any, lib: Any) -> Any:
    """Return a bump that travels half a circle. It solves u_t = 0.01 Δu + f."""
    dx = x[0] - lib.cos(math.pi * t) / 2
    dy = x[1] - lib.sin(math.pi * t) / 2
    return lib.exp(-100 * (dx * dx + dy * dy))


def gaussian_source(x: Any, t: Any, lib: Any) -> Any:
    """Return the f of `gaussian`."""
    a = lib.cos(math.pi * t) / 2
    b = lib.sin(math.pi * t) / 2
    exponent = -100 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)
    motion = (200 * math.pi * a) * x[1] - (200 * math.pi * b) * x[0]
    return lib.exp(exponent) * (motion + 400 * GAUSSIAN_DIFFUSION * (1 + exponent))


def barenblatt(x: Any, t: Any, lib: Any) -> Any:
    """Return Barenblatt's solution of u_t = Δu²."""
    parabola = (1 - (x[0] * x[0] + x[1] * x[1]) / lib.sqrt(t)) / (16 * lib.sqrt(t))
    return (parabola + abs(parabola)) / 2


@dataclass(frozen=True)
class Case:
    """An exact solution on the square (−radius, radius)², from `start` to `until`."""

    exact: Callable[[Any, Any, Any], Any]
    radius: float
    start: float
    until: float


CASES = {
    "gaussian": Case(gaussian, radius=1.0, start=0.0, until=1.0),
    "barenblatt": Case(barenblatt, radius=1.5, start=1 / 16, until=1.0),
}
