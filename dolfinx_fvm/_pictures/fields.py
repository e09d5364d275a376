"""Meshes, and values on their cells or vertices."""

from typing import TYPE_CHECKING

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._pictures.canvas import COLOURS, VERBATIM
from dolfinx_fvm._pictures.triangles import Triangles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_SEGMENTS = 10_000  # In one path; the renderer refuses very long ones.
_DECADES = 6  # The most that a logarithmic colour bar spans.


def draw_edges(axes: "Axes", mesh: Triangles, boxes: bool, reference_edges: bool) -> None:
    """Draw the edges, the finer the more there are, and fit the axes to the mesh."""
    width = float(np.clip(13 / np.sqrt(len(mesh.cells)), 0.15, 0.9))
    _draw_segments(axes, mesh.edges(), "0.55" if boxes else "0.1", width, "edges")
    if boxes:
        _draw_segments(axes, mesh.dual_faces(), COLOURS[0], 1.3 * width, "boxes")
    if reference_edges:
        _draw_segments(axes, mesh.reference_marks(), COLOURS[1], 1.5 * width, "reference edges")
    _frame(axes, mesh)


def draw_marked(axes: "Axes", mesh: Triangles, marked: Array, beside_ranks: bool) -> None:
    """Fill the flagged cells."""
    from matplotlib.colors import ListedColormap

    if not marked.any():
        return
    colour = ListedColormap(["0.35" if beside_ranks else "#F5C16C"])
    alpha = 0.5 if beside_ranks else None
    some = Triangles(mesh.x, mesh.cells[marked])
    _fill(axes, some, np.zeros(len(some.cells)), cmap=colour, alpha=alpha, gid="marked")


def draw_ranks(axes: "Axes", mesh: Triangles, ranks: Array, size: int) -> None:
    """Colour the cells by their owner."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap
    from matplotlib.ticker import MaxNLocator

    pale = colormaps["Set3"].colors[:size]
    colours = ListedColormap(pale) if len(pale) == size else colormaps["turbo"].resampled(size)
    filled = _fill(axes, mesh, ranks, cmap=colours, vmin=-0.5, vmax=size - 0.5, gid="ranks")
    _add_colour_bar(axes, filled, "rank", ticks=MaxNLocator(integer=True, min_n_ticks=1))


def draw_indicators(axes: "Axes", mesh: Triangles, values: Array, bar_text: str) -> None:
    """Colour the cells on a logarithmic scale. What lies below it, like 0, is grey."""
    from matplotlib import colormaps
    from matplotlib.colors import LogNorm

    top = values.max() or 1.0
    bottom = np.clip(values[values > 0].min(initial=top), top / 10**_DECADES, top / 10)
    colours = colormaps["plasma"].with_extremes(under="0.85")
    norm = LogNorm(bottom * (1 - 1e-9), top)
    filled = _fill(axes, mesh, values.clip(bottom / 2), cmap=colours, norm=norm, gid="indicators")
    extend = "min" if values.min() < bottom else "neither"
    _add_colour_bar(axes, filled, bar_text, extend=extend)
    _frame(axes, mesh)


def draw_contours(axes: "Axes", mesh: Triangles, u: Array) -> None:
    """Fill the bands between the contour lines of a P1 function."""
    from matplotlib.ticker import MaxNLocator

    low = u.min()
    high = u.max()
    if high - low <= 1e-10 * max(-low, high):  # A constant, whose round-off is not worth showing.
        u = np.full_like(u, low)
        spread = abs(low) or 1.0
        high = low + 0.49 * spread
        low = low - 0.51 * spread
    heights = np.linspace(low, high, 41)
    bands = axes.tricontourf(*mesh.x.T, mesh.cells, u, levels=heights, cmap="viridis")
    _add_colour_bar(axes, bands, "u", ticks=MaxNLocator(6))
    _frame(axes, mesh)


def draw_surface(axes: "Axes", mesh: Triangles, u: Array) -> None:
    """Draw the graph of a P1 function into 3D axes."""
    graph = axes.plot_trisurf(*mesh.x.T, mesh.cells, u, cmap="viridis", antialiased=False)
    graph.set(linewidth=0, rasterized=len(mesh.cells) > _SEGMENTS)
    axes.locator_params(nbins=4)
    axes.set(xlabel="x", ylabel="y", zlabel="u")
    axes.set_box_aspect(None, zoom=0.88)  # The layout does not make room for the labels.


def _draw_segments(axes: "Axes", segments: Array, colour: str, width: float, name: str) -> None:
    """Draw segments (n, 2, 2) as a few lines with gaps, as an object for each would be slow."""
    for start in range(0, len(segments), _SEGMENTS):
        some = segments[start : start + _SEGMENTS]
        gaps = np.full_like(some[:, :1], np.nan)
        points = np.concatenate([some, gaps], axis=1).reshape(-1, 2)
        axes.plot(*points.T, color=colour, linewidth=width, gid=name, solid_capstyle="round")


def _fill(axes: "Axes", mesh: Triangles, values: Array, **style: object) -> "ScalarMappable":
    """Give each cell one colour. Flat shading would make an object for each cell."""
    corners = mesh.x[mesh.cells].reshape(-1, 2)
    apart = np.arange(len(corners)).reshape(-1, 3)
    return axes.tripcolor(
        *corners.T, apart, values.repeat(3), shading="gouraud", rasterized=True, **style
    )


def _add_colour_bar(axes: "Axes", colours: "ScalarMappable", text: str, **options: object) -> None:
    bar = axes.figure.colorbar(colours, cax=axes.inset_axes((1.04, 0, 0.04, 1)), **options)
    bar.set_label(str(text), **VERBATIM)


def _frame(axes: "Axes", mesh: Triangles) -> None:
    low = mesh.x.min(axis=0)
    high = mesh.x.max(axis=0)
    margin = 0.02 * (high - low).max()
    xlim, ylim = np.column_stack([low - margin, high + margin])
    axes.set(xlim=xlim, ylim=ylim, aspect="equal")
    axes.locator_params(nbins=5)
    axes.grid(False)
