"""Slope triangles beside the curves of a log-log plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dolfinx_fvm._backend.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The rates -k/d of the energy error and -(k + 1)/d of the L² error, for the degrees k up to 3.
_USUAL = (-1 / 3, -1 / 2, -2 / 3, -1, -4 / 3, -3 / 2, -2, -3, -4)
_NEAR = 0.05  # A curve has a slope if its rate is this close, or within this share of it.


@dataclass(frozen=True)
class Curve:
    """The decimal logarithms of at least two points, and their fitted rate."""

    x: Array
    y: Array
    rate: float

    def at(self, x: Array) -> Array:
        """Return y at these x, and NaN beyond the ends."""
        return np.interp(x, self.x, self.y, left=np.nan, right=np.nan)


class _Triangle(NamedTuple):
    """A slope triangle, in decimal logarithms.

    Attributes:
        x: The ends of its hypotenuse.
        y: Likewise.
        slope: That of the hypotenuse.
        side: It lies below (-1) or above (1) its curve.
        detour: How far the obstacles have pushed it from the curve.
    """

    x: Array
    y: Array
    slope: float
    side: int
    detour: float

    @property
    def upright(self) -> int:
        """The end, 0 or 1, that has the upright leg. The right angle points away from the curve."""
        return int(self.side * self.slope < 0)

    @property
    def base(self) -> float:
        """The y of the horizontal leg."""
        return float(self.y[1 - self.upright])


def draw_triangles(axes: "Axes", curves: Sequence[Curve], slopes: Sequence[float] | None) -> None:
    """Draw each slope beside a curve that has it; by default, the usual ones that occur."""
    if not curves:
        return
    if slopes is None:
        slopes = [s for s in _USUAL if any(abs(c.rate - s) < _leeway(s) for c in curves)]
    gap = 0.03 * np.ptp(np.concatenate([c.y for c in curves]))
    obstacles = list(curves)
    for slope in slopes:
        reach = max(_leeway(slope), min(abs(c.rate - slope) for c in curves))
        near_curves = [curve for curve in curves if abs(curve.rate - slope) <= reach]
        candidates = [
            _place(curve, side, back, slope, gap, obstacles)
            for back in (0.1, 0.0, 0.3)
            for curve in near_curves
            for side in (-1, 1)
        ]
        best = min(candidates, key=lambda triangle: triangle.detour)
        obstacles.append(Curve(best.x, best.y, slope))
        obstacles.append(Curve(best.x, np.full(2, best.base), 0))
        _draw(axes, best)


def _leeway(slope: float) -> float:
    return _NEAR * max(1, abs(slope))


def _place(
    curve: Curve, side: int, back: float, slope: float, gap: float, obstacles: Sequence[Curve]
) -> _Triangle:
    """Try a triangle on one side of a curve, this share of its length `back` from its end."""
    x = curve.x[-1] - np.ptp(curve.x) * (back + np.linspace(0.2, 0, 9))
    touching = np.max(side * (curve.at(x) - slope * x))
    room = abs(slope) * np.ptp(x) + 2 * gap
    bands = [side * (other.at(x) - slope * x) for other in obstacles]
    ranges = [(np.nanmin(band), np.nanmax(band)) for band in bands if np.isfinite(band).any()]
    offset = touching
    for near, far in sorted(ranges):
        if near < offset + room:
            offset = max(offset, far)
    ends = x[[0, -1]]
    y = slope * ends + side * (offset + gap)
    return _Triangle(ends, y, slope, side, detour=float(offset - touching))


def _draw(axes: "Axes", triangle: _Triangle) -> None:
    """Draw a triangle, with its slope beside the upright leg."""
    x = triangle.x
    corners_x = np.r_[x, x[triangle.upright]]
    corners_y = np.r_[triangle.y, triangle.base]
    axes.fill(10**corners_x, 10**corners_y, fc="0.93", ec="0.3", lw=0.7)
    is_text_right = triangle.upright == 1
    if is_text_right:  # Make room for it.
        axes.update_datalim([(10 ** (x[1] + 0.4 * np.ptp(x)), 10**triangle.base)])
    axes.annotate(
        _text(triangle.slope),
        (10 ** x[triangle.upright], 10 ** triangle.y.mean()),
        (3 if is_text_right else -3, 0),
        textcoords="offset points",
        ha="left" if is_text_right else "right",
        va="center",
        fontsize="small",
    )


def _text(slope: float) -> str:
    fraction = Fraction(slope).limit_denominator(6)
    text = str(fraction) if abs(fraction - slope) < 1e-9 else f"{slope:.3g}"
    return text.replace("-", "−")
