"""Graphs over one coordinate: the pictures of 1D meshes, and u along a line."""

from typing import TYPE_CHECKING

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import point_text
from dolfinx_fvm._pictures.canvas import (
    COLOURS,
    DECADES,
    IN_LEGEND,
    MARKED,
    VERBATIM,
    add_grid,
    add_legend,
    is_constant,
    rank_scale,
)
from dolfinx_fvm._pictures.options import COORDINATES
from dolfinx_fvm._pictures.simplices import Simplices

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_line(axes: "Axes", points: Array, u: Array, label: str | None) -> None:
    """Draw u at points (n, d) of a line, over the one coordinate that varies or the distance."""
    varying = np.flatnonzero(points[0] != points[-1])
    if len(varying) == 1:
        positions = points[:, varying[0]]
        name = COORDINATES[varying[0]]
    else:
        positions = np.linalg.norm(points - points[0], axis=1)
        name = f"distance from {point_text(points[0])} towards {point_text(points[-1])}"
    axes.update_datalim([(positions[0], 0), (positions[-1], 0)], updatey=False)
    _draw_u(axes, positions, u, label)
    _frame(axes, name, "u")
    add_legend(axes)


def draw_solution(axes: "Axes", mesh: Simplices, u: Array) -> None:
    """Draw the graph of a P1 function."""
    _draw_u(axes, *_path(mesh, u[mesh.cells]), None)
    _frame(axes, "x", "u")


def draw_frame(
    axes: "Axes", mesh: Simplices, u: Array, limits: tuple[float, float], name: str, has_mesh: bool
) -> None:
    """Draw the graph of a P1 function within fixed limits, perhaps above the mesh's vertices."""
    _draw_u(axes, *_path(mesh, u[mesh.cells]), None)
    low, high = limits
    margin = 0.05 * (high - low)
    axes.set_ylim(low - (2.5 if has_mesh else 1) * margin, high + margin)
    if has_mesh:
        _draw_ticks(axes, mesh.x[:, 0], "0.1", 11, "vertices")
    _frame(axes, "x", name)


def draw_indicators(axes: "Axes", mesh: Simplices, values: Array, text: str) -> None:
    """Draw a step for each cell on a logarithmic scale. What lies below it, like 0, is cut off."""
    top = values.max() or 1.0
    floor = top / 10**DECADES
    _draw_steps(axes, mesh, values.clip(floor / 10), "indicators")
    bottom = np.clip(values[values > 0].min(initial=top), floor, top / 10)
    axes.set_ylim(bottom / 1.5, top * 1.5)
    _frame(axes, "x", text)


def draw_mesh(axes: "Axes", mesh: Simplices, boxes: bool) -> None:
    """Draw the vertices, and above them the cells' lengths, which show what is too fine to see."""
    ends = mesh.x[mesh.cells, 0]
    lengths = np.ptp(ends, axis=1)
    _draw_steps(axes, mesh, lengths, "lengths")
    room = max(2, (lengths.max() / lengths.min()) ** 0.1)
    axes.set_ylim(lengths.min() / room**2, lengths.max() * room)
    _draw_ticks(axes, mesh.x[:, 0], "0.1", 11, "vertices")
    if boxes:
        _draw_ticks(axes, ends.mean(axis=1), COLOURS[0], 6, "boxes")
    _frame(axes, "x", "length of the cell")


def draw_marked(axes: "Axes", mesh: Simplices, marked: Array, beside_ranks: bool) -> None:
    """Shade the flagged cells."""
    _shade(axes, mesh.only(marked), ("0.35", 0.5) if beside_ranks else MARKED, "marked")


def draw_ranks(axes: "Axes", mesh: Simplices, ranks: Array, size: int) -> None:
    """Shade the cells by their owner."""
    from matplotlib.ticker import MaxNLocator

    scale = rank_scale(size)
    _shade(axes, mesh, scale.to_rgba(ranks), "ranks")
    ticks = MaxNLocator(integer=True, min_n_ticks=1)
    axes.figure.colorbar(scale, cax=axes.inset_axes((1.03, 0, 0.03, 1)), label="rank", ticks=ticks)


def _path(mesh: Simplices, values: Array) -> tuple[Array, Array]:
    """Join values (n, 2) at the cells' ends from left to right, with NaN across each gap."""
    ends = mesh.x[mesh.cells, 0]
    rows = ends.min(axis=1).argsort()[:, None]
    columns = ends.argsort(axis=1)[rows[:, 0]]
    x = ends[rows, columns]
    gaps = 2 * (np.flatnonzero(x[1:, 0] > x[:-1, 1]) + 1)
    return np.insert(x, gaps, np.nan), np.insert(values[rows, columns], gaps, np.nan)


def _draw_u(axes: "Axes", x: Array, u: Array, label: str | None) -> None:
    """Add a curve in the next colour."""
    if is_constant(u[~np.isnan(u)]):
        u = np.where(np.isnan(u), np.nan, np.nanmin(u))
    colour = COLOURS[len(axes.lines) % len(COLOURS)]
    (curve,) = axes.plot(x, u, color=colour, linewidth=1.4)
    if label is not None:
        curve.set(label=str(label), gid=IN_LEGEND)


def _draw_steps(axes: "Axes", mesh: Simplices, values: Array, name: str) -> None:
    x, y = _path(mesh, np.column_stack([values, values]))
    axes.plot(x, y, color=COLOURS[0], linewidth=1.2, gid=name)
    axes.set_yscale("log")


def _draw_ticks(axes: "Axes", x: Array, colour: str, size: float, name: str) -> None:
    """Mark positions near the bottom of the axes."""
    style = {"color": colour, "markersize": size, "markeredgewidth": 0.6, "gid": name}
    axes.plot(x, np.full(len(x), 0.045), "|", transform=axes.get_xaxis_transform(), **style)


def _shade(axes: "Axes", mesh: Simplices, colours: object, name: str) -> None:
    """Fill the whole height of the axes above the cells."""
    from matplotlib.collections import PolyCollection

    x = mesh.x[mesh.cells[:, [0, 1, 1, 0]], 0]
    y = np.broadcast_to([0, 0, 1, 1], x.shape)
    strips = PolyCollection(np.stack([x, y], axis=2), facecolors=colours, antialiased=False)
    strips.set(transform=axes.get_xaxis_transform(), linewidth=0, zorder=0, gid=name)
    axes.add_collection(strips, autolim=False)


def _frame(axes: "Axes", x_text: str, y_text: str) -> None:
    axes.set_xlabel(x_text)
    axes.set_ylabel(str(y_text), **VERBATIM)
    axes.margins(x=0.02)
    add_grid(axes)
