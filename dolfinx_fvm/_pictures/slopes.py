"""Slope triangles beside the curves of a log-log plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from dolfinx_fvm._backend.arrays import Array

_USUAL = (-1 / 3, -1 / 2, -2 / 3, -1)
_NEAR = 0.05  # A curve has a slope if its rate is this close.


@dataclass(frozen=True)
class Curve:
    """The decimal logarithms of at least two points, and their fitted rate."""

    x: Array
    y: Array
    rate: float

    def at(self, x: Array) -> Array:
        """Return y at these x, and NaN beyond the ends."""
        return np.interp(x, self.x, self.y, left=np.nan, right=np.nan)


def draw_triangles(axes: Any, curves: Sequence[Curve], slopes: Sequence[float] | None) -> None:
    """Draw each slope beside a curve that has it; by default, the usual ones that occur."""
    if not curves:
        return
    if slopes is None:
        slopes = [s for s in _USUAL if any(abs(c.rate - s) < _NEAR for c in curves)]
    gap = 0.03 * np.ptp(np.concatenate([c.y for c in curves]))
    obstacles = list(curves)
    for slope in slopes:
        reach = max(_NEAR, min(abs(c.rate - slope) for c in curves))
        places = [
            _place(curve, side, back, slope, gap, obstacles)
            for back in (0.1, 0.0, 0.3)
            for curve in curves
            if abs(curve.rate - slope) <= reach
            for side in (-1, 1)
        ]
        _, side, x, y = min(places, key=lambda place: place[0])
        # The right angle points away from the curve, and the upright side has the label.
        end = int(side * slope < 0)
        level = y[1 - end]
        obstacles += [Curve(x, y, slope), Curve(x, np.full(2, level), 0)]
        axes.fill(10 ** np.r_[x, x[end]], 10 ** np.r_[y, level], fc="0.93", ec="0.3", lw=0.7)
        if end:  # Make room for the label.
            axes.update_datalim([(10 ** (x[1] + 0.4 * np.ptp(x)), 10**level)])
        axes.annotate(
            _text(slope),
            (10 ** x[end], 10 ** y.mean()),
            (3 if end else -3, 0),
            textcoords="offset points",
            ha="left" if end else "right",
            va="center",
            fontsize="small",
        )


def _place(
    curve: Curve, side: int, back: float, slope: float, gap: float, obstacles: Sequence[Curve]
) -> tuple[float, int, Array, Array]:
    """Try a triangle below (-1) or above (1) a curve, this share of its length `back` from its end.

    Returns:
        How far the obstacles push it from the curve, the side, and the ends of its hypotenuse.
    """
    x = curve.x[-1] - np.ptp(curve.x) * (back + np.linspace(0.2, 0, 9))
    start = offset = np.max(side * (curve.at(x) - slope * x))
    bands = [side * (other.at(x) - slope * x) for other in obstacles]
    for near, far in sorted((np.nanmin(b), np.nanmax(b)) for b in bands if np.isfinite(b).any()):
        if near < offset + abs(slope) * np.ptp(x) + 2 * gap:
            offset = max(offset, far)
    ends = x[[0, -1]]
    return float(offset - start), side, ends, slope * ends + side * (offset + gap)


def _text(slope: float) -> str:
    fraction = Fraction(slope).limit_denominator(6)
    return (str(fraction) if abs(fraction - slope) < 1e-9 else f"{slope:.3g}").replace("-", "−")
