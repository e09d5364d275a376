"""The point sources of a law in the cells of one mesh."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import point_text
from dolfinx_fvm._backend.kernels.kernel import Field, Inputs, Kernel
from dolfinx_fvm._backend.parallel import reduce
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.topology import height
from dolfinx_fvm._problem.sources import PointSource


class Wells(NamedTuple):
    """Each point source's part in each owned cell that holds its point.

    The cells that hold one point take equal parts.

    Attributes:
        cells: (n,), the cell of each part.
        loads: (n, width), what each part gives to the equations of its cell's unknowns.
        barycentric: (n, d + 1), where the point lies in the cell; exactly 0 on its sides.
        shares: The loads for rates of 1.
        points: (n,), which of all the law's points each part belongs to.
    """

    cells: Array
    loads: Array
    barycentric: Array
    shares: Array
    points: Array


def place_wells(method: Method, layout: Layout, data: Mapping[Expr, Array | Field]) -> Wells:
    """Find the cells of the point sources, and refuse a point outside the mesh. Collective."""
    cells = [np.empty(0, np.int32)]
    shares = [np.empty((0, method.measure.element.width))]
    points = [np.empty(0, int)]
    places = [np.empty((0, layout.dim + 1))]
    if not method.law.point_sources:
        return Wells(cells[0], shares[0], places[0], shares[0], points[0])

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
            cells.append(candidates[holds].astype(np.int32))
            shares.append(method.at_point(barycentric[holds], blur[holds]) / count)
            points.append(np.full(len(shares[-1]), len(points) - 1))
            places.append(np.where(barycentric > blur, barycentric, 0.0)[holds])
    columns: list[list[Array]] = [cells, shares, places, shares, points]
    unit_wells = Wells(*(np.concatenate(each) for each in columns))
    return with_rates(unit_wells, method, data)


def with_rates(wells: Wells, method: Method, data: Mapping[Expr, Array | Field]) -> Wells:
    """Return the wells with the loads that these data give. Collective."""
    sources = method.law.point_sources
    if not sources:
        return wells
    rates = np.concatenate([rates_of(source, method, data) for source in sources])
    return wells._replace(loads=rates[wells.points, None] * wells.shares)


def rates_of(source: PointSource, method: Method, data: Mapping[Expr, Array | Field]) -> Array:
    """Return the rate at each of a source's points, on all ranks. Collective."""
    count, d = source.points.shape
    if source.rate in data:
        rates = np.full(count, data[source.rate])
    else:  # Each point stands for a cell whose vertices coincide.
        cells = np.arange(count, dtype=np.int32)
        x = np.pad(source.points, [(0, 0), (0, 3 - d)])
        inputs = Inputs(x, cells[:, None].repeat(d + 1, axis=1), data)
        rates = method.cached(_rate_kernels)[source](inputs, cells).ravel()
    if not np.isfinite(rates).all():
        raise ValueError(f"{source.name} must be finite, but is {rates[~np.isfinite(rates)][0]}.")
    return rates


def _rate_kernels(method: Method) -> dict[PointSource, Kernel]:
    formulas = [each for each in method.law.point_sources if each.rate.ufl_operands]
    origin = np.zeros((1, method.measure.d))
    return {each: method.measure.compile(each.rate, origin) for each in formulas}


def _barycentric(corners: Array, point: Array) -> tuple[Array, Array]:
    """Return a point's coordinates (n, d + 1) in cells (n, d + 1, d), and their round-off."""
    gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    local = np.einsum("ci,cij->cj", point - corners[:, 0], gradients)
    size = np.abs(corners).max(axis=(1, 2))
    blur = 1e-12 + 8 * np.finfo(float).eps * size * np.abs(gradients).sum(axis=(1, 2))
    return np.column_stack([1 - local.sum(axis=1), local]), blur[:, None]
