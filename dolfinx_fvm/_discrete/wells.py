"""The point sources of a law in the cells of one mesh."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import point_text
from dolfinx_fvm._backend.kernels.kernel import Field
from dolfinx_fvm._backend.parallel import reduce
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.topology import height


class Wells(NamedTuple):
    """Each point source's part in each owned cell that holds its point.

    The cells that hold one point take equal parts.

    Attributes:
        cells: (n,), the cell of each part.
        loads: (n, width), what each part gives to the equations of its cell's unknowns.
        barycentric: (n, d + 1), where the point lies in the cell; exactly 0 on its sides.
    """

    cells: Array
    loads: Array
    barycentric: Array


def place_wells(method: Method, layout: Layout, data: Mapping[Expr, Array | Field]) -> Wells:
    """Find the cells of the point sources, and refuse a point outside the mesh. Collective."""
    cells = [np.empty(0, np.int32)]
    loads = [np.empty((0, method.measure.element.width))]
    places = [np.empty((0, layout.dim + 1))]
    if not method.law.point_sources:
        return Wells(cells[0], loads[0], places[0])

    # Cells list their vertices by height, so the first and the last bound a cell's points.
    x = layout.x
    heights = height(x)
    owned = layout.cells[: layout.owned]
    lowest = heights[owned[:, 0]]
    highest = heights[owned[:, -1]]
    slack = 1e-9 * (highest - lowest) + 1e-14 * np.abs(x).max(initial=0)
    if layout.nodes is not None:  # The user may have moved this mesh since it was sorted.
        slack += np.inf
    lowest -= slack
    highest += slack

    for source in method.law.point_sources:
        for point in source.points:
            level = height(np.pad(point, (0, 3 - layout.dim)))
            candidates = np.flatnonzero((lowest <= level) & (level <= highest))
            barycentric, blur = _barycentric(x[owned[candidates], : layout.dim], point)
            holds = (barycentric >= -blur).all(axis=1)
            count = int(reduce(layout.comm, np.count_nonzero(holds)))
            if count == 0:
                raise ValueError(f"{source.name} lies outside the mesh, at {point_text(point)}.")
            rate = float(np.asarray(data[source.rate]))
            if not np.isfinite(rate):
                raise ValueError(f"{source.name} must be finite, but is {rate}.")
            cells.append(candidates[holds].astype(np.int32))
            loads.append(rate / count * method.at_point(barycentric[holds], blur[holds]))
            places.append(np.where(barycentric > blur, barycentric, 0.0)[holds])
    return Wells(np.concatenate(cells), np.concatenate(loads), np.concatenate(places))


def _barycentric(corners: Array, point: Array) -> tuple[Array, Array]:
    """Return a point's coordinates (n, d + 1) in cells (n, d + 1, d), and their round-off."""
    gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    local = np.einsum("ci,cij->cj", point - corners[:, 0], gradients)
    size = np.abs(corners).max(axis=(1, 2))
    blur = 1e-12 + 8 * np.finfo(float).eps * size * np.abs(gradients).sum(axis=(1, 2))
    return np.column_stack([1 - local.sum(axis=1), local]), blur[:, None]
