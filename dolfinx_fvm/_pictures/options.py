"""The user's points, planes and zooms, checked."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import check_choice, check_number

Cut = tuple[str, float] | tuple[npt.ArrayLike, npt.ArrayLike]
Zoom = tuple[npt.ArrayLike, float]

COORDINATES = ("x", "y", "z")
_VIEW = (24.0, 32.0)


@dataclass(frozen=True)
class Plane:
    """The plane through a point, with a unit normal."""

    point: Array
    normal: Array

    def directions(self) -> Array:
        """Return the rows (2, 3) that point right and up in its picture.

        Up is as near to z as the plane allows. The normal's sign does not matter.
        """
        if not self.normal[:2].any():
            return np.eye(3)[:2]
        right = np.cross([0, 0, 1], self.normal)
        right /= np.linalg.norm(right)
        up = np.cross(self.normal, right)
        return np.array([right * np.sign(right[np.abs(right).argmax()]), up])

    def flatten(self, x: Array) -> Array:
        """Return the coordinates (..., 2) in its picture of points (..., 3)."""
        return x @ self.directions().T

    def names(self) -> tuple[str, str]:
        """Return the formulas of those two coordinates."""
        right, up = self.directions()
        return _formula(right), _formula(up)


def _formula(direction: Array) -> str:
    """Write the coordinate along a unit vector, such as "y" or "0.6 x − 0.8 y"."""
    used = np.flatnonzero(direction)
    if len(used) == 1:
        return COORDINATES[used[0]]
    terms = " + ".join(f"{direction[k]:.3g} {COORDINATES[k]}" for k in used)
    return terms.replace("+ -", "− ").replace("-", "−")


class Detail(NamedTuple):
    """What an inset shows: all within `radius` of `centre`, to the sides and up and down."""

    centre: Array
    radius: float


def checked_numbers(name: str, value: object, count: int) -> Array:
    """Return so many finite numbers as an array (count,)."""
    wanted = "a finite number" if count == 1 else f"{count} finite numbers"
    message = f"{name} must be {wanted}, not {value!r}."
    try:
        numbers = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        raise TypeError(message) from None
    if numbers.shape != (count,) or not np.isfinite(numbers).all():
        raise ValueError(message)
    return numbers


def checked_plane(cut: Cut, dim: int) -> Plane:
    """Return the plane that `cut` names."""
    if dim != 3:
        raise ValueError(f"cut needs a 3D mesh, but this one is {dim}D. Try plot.line.")
    if not isinstance(cut, tuple | list) or len(cut) != 2:
        raise TypeError(f"cut must be like ('z', 0.5), or (point, normal), not {cut!r}.")
    if isinstance(cut[0], str):
        check_choice("The coordinate of cut", cut[0], COORDINATES)
        normal = np.eye(3)[COORDINATES.index(cut[0])]
        return Plane(checked_numbers("The position of cut", cut[1], 1) * normal, normal)
    point = checked_numbers("The point of cut", cut[0], 3)
    normal = checked_numbers("The normal of cut", cut[1], 3)
    if not normal.any():
        raise ValueError("The normal of cut must not be zero.")
    normal = normal / np.linalg.norm(normal)
    return Plane(point, np.where(np.abs(normal) < 1e-14, 0, normal))


def checked_detail(zoom: Zoom, dim: int) -> Detail:
    """Return the detail that `zoom` names."""
    if not isinstance(zoom, tuple | list) or len(zoom) != 2:
        raise TypeError(f"zoom must be (point, radius), not {zoom!r}.")
    centre = checked_numbers("The point of zoom", zoom[0], dim)
    check_number("The radius of zoom", zoom[1])
    return Detail(centre, checked_numbers("The radius of zoom", zoom[1], 1).item())


def checked_view(view: tuple[float, float]) -> Array:
    """Return the elevation and the azimuth in degrees."""
    return checked_numbers("view (elevation, azimuth)", view, 2)


def checked_camera(view: tuple[float, float] | None) -> Array:
    """Return the rows (3, 3) that point right, up and at the viewer."""
    elevation, azimuth = np.radians(_VIEW if view is None else checked_view(view))
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    level = np.array([np.cos(azimuth), np.sin(azimuth), 0])
    towards = np.cos(elevation) * level + [0, 0, np.sin(elevation)]
    return np.array([right, np.cross(towards, right), towards])
