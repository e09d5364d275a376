"""Convergence plots."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._loop.history import History
from dolfinx_fvm._pictures.canvas import (
    COLOURS,
    IN_LEGEND,
    LONGEST_LEGEND,
    VERBATIM,
    add_grid,
    add_legend,
    new_figure,
)
from dolfinx_fvm._pictures.slopes import Curve, draw_triangles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMES = {
    "error": "energy error",
    "eta": "η",
    "l2_error": "L² error",
    "distance": "energy norm of the difference",
    "total_ratio": "FVM / FEM",
    "lower_bound": "lower bound",
    "upper_bound": "upper bound",
    "goal_error": "goal's half-width",
}
_BAND_OPACITY = 0.22
_NO_VALUES = "no positive values"
_STYLES = (("-", "o"), ("--", "s"), (":", "^"), ("-.", "D"))


def draw_convergence(
    axes: "Axes",
    histories: Mapping[str, History],
    columns: Sequence[str],
    slopes: Sequence[float] | None,
    if_empty: str = _NO_VALUES,
) -> None:
    """Draw columns over the number of cells on log-log axes, with slope triangles.

    The bounds of the energy error come with η, as a band of which it is the upper edge.
    """
    curves = _draw_columns(axes, histories, columns, if_empty)
    if "eta" in columns:
        _draw_bounds(axes, histories, columns.index("eta"))
    if axes.lines:
        axes.set_yscale("log")
    draw_triangles(axes, curves, slopes)
    add_legend(axes)


def draw_goal(axes: "Axes", histories: Mapping[str, History]) -> None:
    """Draw a goal's value in the band of its interval, over the number of cells."""
    for k, (run, history) in enumerate(histories.items()):
        cells = history.column("cells")
        value = history.column("goal")
        half_width = history.column("goal_error")
        colour = COLOURS[k % len(COLOURS)]
        _draw_band(axes, cells, value - half_width, value + half_width, colour)
        axes.plot(
            cells,
            value,
            label=run,
            gid=IN_LEGEND if run else None,
            color=colour,
            linewidth=1.2,
            **_marker_style("o", k),
        )
    _frame(axes, ["goal"])
    _thin_out_ticks(axes)
    axes.ticklabel_format(axis="y", useOffset=False)
    add_legend(axes)


def comparison_figure(fvm: History, fem: History) -> "Figure":
    """Draw the errors, estimators, goals and imbalances of both methods, as far as known."""
    histories = {"FVM": fvm, "FEM": fem}
    has_errors = any(np.isfinite(h.column("total_ratio")).any() for h in histories.values())
    has_goal = {"goal", "goal_error"} <= set(fvm.columns)
    figure, panels = _figure_with_panels(3 + has_errors + 2 * has_goal)
    # What relates the two methods is known on the meshes of each.
    meshes = {f"meshes of {name}": history for name, history in histories.items()}
    if len(fvm) == len(fem) and np.allclose(fvm.column("distance"), fem.column("distance"), atol=0):
        meshes = {"": fvm}

    titles = ["Error and estimator" if has_errors else "Estimator", "Distance between the methods"]
    draw_convergence(panels[0], histories, ["error", "eta"], None)
    _add_legend_above_curves(panels[0])
    draw_convergence(panels[1], meshes, ["distance"], None, if_empty="the solutions coincide")
    if has_errors:
        titles.append("Ratio of the total errors")
        _draw_total_ratio(panels[2], meshes)
    if has_goal:
        titles += ["Goal and its interval", "Half-width of the interval"]
        draw_goal(panels[-3], histories)
        draw_convergence(panels[-2], histories, ["goal_error"], None)
    titles.append("Largest imbalance of a box")
    _draw_columns(panels[-1], histories, ["imbalance"])
    panels[-1].set_yscale("log")
    _add_legend_above_curves(panels[-1])
    for axes, letter, title in zip(panels, "abcdef", titles, strict=False):
        axes.set_title(f"({letter}) {title}", loc="left", fontsize="medium")
    return figure


def _figure_with_panels(count: int) -> tuple["Figure", list["Axes"]]:
    """Return a figure with three to six panels."""
    if count == 3:
        figure = new_figure(10.5, 3.4)
        return figure, list(figure.subplots(1, 3))
    in_a_row = math.ceil(count / 2)
    figure = new_figure(4 * in_a_row, 6.4)
    return figure, [figure.add_subplot(2, in_a_row, 1 + k) for k in range(count)]


def _draw_bounds(axes: "Axes", histories: Mapping[str, History], column: int) -> None:
    """Shade between the bounds where they are guaranteed, in the colour of a column's curve."""
    colours = []
    for k, history in enumerate(histories.values()):
        if _has_bounds(history):
            colour = COLOURS[(k if len(histories) > 1 else column) % len(COLOURS)]
            lower = history.column("lower_bound")
            upper = history.column("upper_bound")
            _draw_band(axes, history.column("cells"), lower, upper, colour)
            colours.append(colour)
    if colours:
        in_legend = colours[0] if len(colours) == 1 else "0.3"
        style = {"linewidth": 7, "alpha": _BAND_OPACITY, "solid_capstyle": "butt"}
        axes.plot([], [], label="error bounds", gid=IN_LEGEND, color=in_legend, **style)


def _has_bounds(history: History) -> bool:
    """Tell whether some level has both bounds of the energy error."""
    if not {"lower_bound", "upper_bound"} <= set(history.columns):
        return False
    return bool((history.column("upper_bound") > 0).any())


def _draw_band(axes: "Axes", cells: Array, lower: Array, upper: Array, colour: str) -> None:
    """Shade between two curves. The bars show a level that has no neighbour."""
    axes.fill_between(cells, lower, upper, color=colour, alpha=_BAND_OPACITY, linewidth=0)
    axes.vlines(cells, lower, upper, color=colour, alpha=0.5, linewidth=0.8)


def _marker_style(marker: str, run: int) -> dict[str, Any]:
    """Every other run has hollow markers, so that curves that coincide both stay visible."""
    is_hollow = run % 2 == 1
    return {
        "marker": marker,
        "markersize": 5 if is_hollow else 3,
        "markerfacecolor": "none" if is_hollow else None,
        "markeredgewidth": 0.8,
    }


def _add_legend_above_curves(axes: "Axes") -> None:
    """Extend a logarithmic axis for a legend of two columns. Curves may leave no corner free."""
    if not axes.lines:
        return
    low, high = axes.get_ylim()
    rows = math.ceil(len(axes.lines) / 2)
    axes.set_ylim(low, high * (high / low) ** (0.05 + 0.11 * rows))
    add_legend(axes, loc="upper right", ncols=2)


def _draw_total_ratio(axes: "Axes", histories: Mapping[str, History]) -> None:
    _draw_columns(axes, histories, ["total_ratio"])
    axes.axhline(1, color="0.3", linewidth=0.7, zorder=1)
    axes.ticklabel_format(axis="y", useOffset=False)
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, 0.98), max(high, 1.02))  # Round-off is not worth a curve.
    add_legend(axes)


def _draw_columns(
    axes: "Axes",
    histories: Mapping[str, History],
    columns: Sequence[str],
    if_empty: str = _NO_VALUES,
) -> list[Curve]:
    """Draw the positive values, a colour for each history and a style for each column."""
    curves = []
    styles = {}  # Of the columns that were drawn, by name.
    drawn = set()
    # A long legend names each colour and each style once.
    has_several_of_each = len(columns) > 1 and len(histories) > 1
    is_crowded = has_several_of_each and len(columns) * len(histories) > LONGEST_LEGEND
    for k, (run, history) in enumerate(histories.items()):
        cells = history.column("cells")
        lines_before = len(axes.lines)
        for j, column in enumerate(columns):
            if column not in history.columns:
                continue
            values = history.column(column)
            is_shown = np.isfinite(values) & (values > 0)
            if not is_shown.any():
                continue
            name = _NAMES.get(column, column) if len(columns) > 1 else ""
            if is_crowded:
                text = str(run) if len(axes.lines) == lines_before else ""
            else:
                text = ", ".join(filter(None, [str(run), name]))
            line, marker = _STYLES[j % len(_STYLES)]
            colour = k if len(histories) > 1 else j
            axes.plot(
                cells,
                np.where(is_shown, values, np.nan),
                label=text,
                gid=IN_LEGEND if text else None,
                color=COLOURS[colour % len(COLOURS)],
                linestyle=line,
                linewidth=1.2,
                **_marker_style(marker, k),
            )
            styles[name] = {"linestyle": line, "marker": marker, "markersize": 3}
            drawn.add(column)
            rate = history.rate(column)
            if math.isfinite(rate):
                curves.append(Curve(np.log10(cells[is_shown]), np.log10(values[is_shown]), rate))
    if is_crowded:
        for name, style in styles.items():
            axes.plot([], [], label=name, gid=IN_LEGEND, color="0.4", **style)
    _frame(axes, [column for column in columns if column in drawn] or columns)
    if styles:
        _thin_out_ticks(axes)
    else:
        axes.text(0.5, 0.5, if_empty, ha="center", transform=axes.transAxes)
        axes.tick_params(which="both", left=False, labelleft=False, labelbottom=False)
    return curves


def _frame(axes: "Axes", columns: Sequence[str]) -> None:
    axes.set(xscale="log", xlabel="number of cells")
    axes.set_ylabel(", ".join(_NAMES.get(column, column) for column in columns), **VERBATIM)
    add_grid(axes)


def _thin_out_ticks(axes: "Axes") -> None:
    """Write fewer numbers at the minor ticks, where matplotlib's would overlap."""
    low, high = axes.get_xlim()
    span = high / low
    if span > 2.5:
        axes.xaxis.set_minor_formatter(_tick_text if span < 100 else "")


def _tick_text(x: float, _: int) -> str:
    digit, power = f"{x:.0e}".split("e")
    return rf"${digit}\times10^{{{int(power)}}}$" if digit in "25" else ""
