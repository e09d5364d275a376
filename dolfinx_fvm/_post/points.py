"""The values of a discrete function at points."""

import numbers
import zlib

import numpy as np
import numpy.typing as npt

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import point_text
from dolfinx_fvm._backend.parallel import extremes, reduce, together
from dolfinx_fvm._discrete.space import Space
from dolfinx_fvm._mesh.location import bounding_box_text, locate


def values_at(space: Space, u: Array, points: npt.ArrayLike, outside: float | None) -> Array:
    """Return u (n,) at a user's points, on every rank. Collective."""
    layout = space.layout
    with together(space.comm):
        if not isinstance(outside, numbers.Real | None) or isinstance(outside, bool):
            raise TypeError(f"outside must be a number such as np.nan, or None, not {outside!r}.")
        x = as_points(points, layout.dim)
    checksum = zlib.crc32(x.ravel(), outside is None)
    least, greatest = extremes(space.comm, np.array([checksum], float))
    if least != greatest:
        raise ValueError(
            "All ranks must pass the same points to at, and the same outside, but they differ. "
            "Join the ranks' own points first: np.vstack(comm.allgather(points))."
        )

    found = locate(layout, x)
    values = np.zeros(len(x))
    basis = space.element.values(found.barycentric)
    values[found.rows] = np.einsum("ij,ij->i", basis, u[space.unknowns[found.cells]])
    values = reduce(space.comm, values)
    if outside is not None:
        values[found.is_outside] = outside
    elif found.is_outside.any():
        raise ValueError(_outside_message(space, x[found.is_outside, : layout.dim]))
    return values


def as_points(points: npt.ArrayLike, d: int) -> Array:
    """Return points as (n, 3), or refuse them."""
    wanted = f"points must be real numbers in the shape (n, {d}), or one point"
    try:
        given = np.asarray(points)
    except ValueError:
        raise ValueError(f"{wanted}, but their rows differ in length.") from None
    if given.dtype.kind not in "fiu":
        raise TypeError(f"{wanted}, but have the type {given.dtype}.")
    rows = given
    if given.ndim < 2:
        rows = given.reshape(-1, d) if d == 1 or given.size == 0 else given.reshape(1, -1)
    if rows.ndim != 2 or rows.shape[1] not in (d, 3):
        raise ValueError(f"{wanted}, but have the shape {given.shape}.")

    x = np.zeros((len(rows), 3))
    x[:, : rows.shape[1]] += rows  # The sum turns -0 into 0, for the checksum.
    is_finite = np.isfinite(x).all(axis=1)
    if not is_finite.all():
        raise ValueError(f"The point {point_text(rows[is_finite.argmin()])} is not finite.")
    is_off = x[:, d:].any(axis=1)
    if is_off.any():
        raise ValueError(
            f"The point {point_text(rows[is_off.argmax()])} has more coordinates than the mesh, "
            f"which has {d}. Each row must be one point."
        )
    return x


def _outside_message(space: Space, points: Array) -> str:
    """Name the first of the points (n, d) that lie outside. Collective."""
    others = f", and so do {len(points) - 1} more" if len(points) > 1 else ""
    return (
        f"The point {point_text(points[0])} lies outside the mesh{others}. The mesh lies within "
        f"{bounding_box_text(space.layout)}. Pass outside=np.nan to get NaN at such points."
    )
