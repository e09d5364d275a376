"""Triangles, and values on them. The first of the `panels` is the whole, a second is an inset."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._pictures.canvas import COLOURS, DECADES, MARKED, rank_scale, value_range
from dolfinx_fvm._pictures.frames import add_colour_bar
from dolfinx_fvm._pictures.options import Plane
from dolfinx_fvm._pictures.panels import Panel
from dolfinx_fvm._pictures.simplices import Simplices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BANDS = 40
_MOST_VECTORS = 10_000  # A graph with more cells is stored as pixels.


def draw_edges(
    panels: Sequence[Panel], boxes: bool, reference_edges: bool, colour: str = "0.1"
) -> None:
    """Draw the edges, the finer the more there are."""
    for panel in panels:
        mesh = panel.mesh
        width = float(np.clip(13 / np.sqrt(len(mesh.cells)), 0.15, 0.9))
        panel.draw_lines(mesh.edges(), "0.55" if boxes else colour, width, "edges")
        if boxes:
            panel.draw_lines(mesh.dual_faces(), COLOURS[0], 1.3 * width, "boxes")
        if reference_edges:
            panel.draw_lines(mesh.reference_marks(), COLOURS[1], 1.5 * width, "reference edges")


def draw_blank(panels: Sequence[Panel]) -> None:
    """Give the cells no colour."""
    for panel in panels:
        panel.fill_blank()


def draw_marked(panels: Sequence[Panel], marked: Array, beside_ranks: bool) -> None:
    """Fill the flagged cells."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    if not marked.any():
        return
    colour = ListedColormap([("0.35", 0.5) if beside_ranks else MARKED])
    scale = ScalarMappable(Normalize(0, 1), colour)
    for panel in panels:
        panel.fill_cells(np.where(marked, 0, np.nan), scale, "marked")


def draw_ranks(panels: Sequence[Panel], ranks: Array, size: int) -> None:
    """Colour the cells by their owner."""
    from matplotlib.ticker import MaxNLocator

    scale = rank_scale(size)
    for panel in panels:
        panel.fill_cells(ranks, scale, "ranks")
    ticks = MaxNLocator(integer=True, min_n_ticks=1)
    add_colour_bar(panels[0].axes, scale, "rank", len(panels) > 1, ticks=ticks)


def draw_indicators(panels: Sequence[Panel], values: Array, bar_text: str) -> None:
    """Colour the cells on a logarithmic scale. What lies below it, like 0, is grey."""
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import LogFormatterSciNotation, LogLocator

    top = values.max() or 1.0
    bottom = np.clip(values[values > 0].min(initial=top), top / 10**DECADES, top / 10)
    colours = colormaps["plasma"].with_extremes(under="0.85")
    scale = ScalarMappable(LogNorm(bottom * (1 - 1e-9), top), colours)
    for panel in panels:
        panel.fill_cells(values.clip(bottom / 2), scale, "indicators")
    extend = "min" if values.min() < bottom else "neither"
    ticks = LogLocator(subs=(1, 2, 5) if top < 30 * bottom else (1,))
    numbers = LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf))
    options = {"extend": extend, "ticks": ticks, "format": numbers}
    add_colour_bar(panels[0].axes, scale, bar_text, len(panels) > 1, **options)


def draw_contours(
    panels: Sequence[Panel], u: Array, limits: tuple[float, float] | None = None, name: str = "u"
) -> None:
    """Fill the bands between contour lines.

    Unless `limits` fix the scale, an inset has its own, as u varies little there.
    """
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.ticker import MaxNLocator

    has_inset = len(panels) > 1
    for panel in panels:
        is_whole = panel is panels[0]
        low, high = limits or value_range(u if is_whole else u[panel.mesh.cells])
        scale = ScalarMappable(Normalize(low, high), colormaps["viridis"].resampled(_BANDS))
        panel.fill_bands(u, np.linspace(low, high, _BANDS + 1), scale)
        ticks = MaxNLocator(6 if is_whole else 3, steps=[1, 2, 2.5, 5, 10])
        if is_whole or limits is None:
            add_colour_bar(panel.axes, scale, name, has_inset, ticks=ticks)


def draw_graph(
    axes: "Axes", mesh: Simplices, plane: Plane | None, u: Array, view: Array | None
) -> None:
    """Draw the graph of a P1 function on a triangle mesh or a cut into 3D axes."""
    graph = axes.plot_trisurf(*mesh.x.T, mesh.cells, u, cmap="viridis", antialiased=False)
    graph.set(linewidth=0, rasterized=len(mesh.cells) > _MOST_VECTORS)
    right, up = ("x", "y") if plane is None else plane.names()
    axes.locator_params(nbins=4)
    axes.set(xlabel=right, ylabel=up, zlabel="u")
    axes.set_box_aspect(None, zoom=0.88)  # The layout does not make room for the labels.
    if view is not None:
        axes.view_init(*view)
