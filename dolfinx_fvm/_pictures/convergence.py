"""Convergence plots."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_fvm._loop.history import History
from dolfinx_fvm._pictures.canvas import (
    COLOURS,
    IN_LEGEND,
    LONGEST_LEGEND,
    VERBATIM,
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
}
_NO_VALUES = "no positive values"
_STYLES = (("-", "o"), ("--", "s"), (":", "^"), ("-.", "D"))


def draw_convergence(
    axes: "Axes",
    histories: Mapping[str, History],
    columns: Sequence[str],
    slopes: Sequence[float] | None,
    if_empty: str = _NO_VALUES,
) -> None:
    """Draw columns over the number of cells on log-log axes, with slope triangles."""
    curves = _draw_columns(axes, histories, columns, if_empty)
    if axes.lines:
        axes.set_yscale("log")
    draw_triangles(axes, curves, slopes)
    add_legend(axes)


def comparison_figure(fvm: History, fem: History) -> "Figure":
    """Draw the errors, estimators and imbalances of both methods, as far as they are known."""
    histories = {"FVM": fvm, "FEM": fem}
    has_errors = any(np.isfinite(h.column("total_ratio")).any() for h in histories.values())
    figure = new_figure(8, 6.4) if has_errors else new_figure(10.5, 3.4)
    panels = figure.subplots(2, 2).ravel() if has_errors else figure.subplots(1, 3)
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
    titles.append("Largest imbalance of a box")
    _draw_columns(panels[-1], histories, ["imbalance"])
    panels[-1].set_yscale("log")
    _add_legend_above_curves(panels[-1])
    for axes, letter, title in zip(panels, "abcd", titles, strict=False):
        axes.set_title(f"({letter}) {title}", loc="left", fontsize="medium")
    return figure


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
            is_hollow = k % 2 == 1  # Curves that coincide both stay visible.
            axes.plot(
                cells,
                np.where(is_shown, values, np.nan),
                label=text,
                gid=IN_LEGEND if text else None,
                color=COLOURS[colour % len(COLOURS)],
                linestyle=line,
                linewidth=1.2,
                marker=marker,
                markersize=5 if is_hollow else 3,
                markerfacecolor="none" if is_hollow else None,
                markeredgewidth=0.8,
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
    axes.grid(color="0.9", linewidth=0.6)
    axes.set_axisbelow(True)


def _thin_out_ticks(axes: "Axes") -> None:
    """Write fewer numbers at the minor ticks, where matplotlib's would overlap."""
    low, high = axes.get_xlim()
    span = high / low
    if span > 2.5:
        axes.xaxis.set_minor_formatter(_tick_text if span < 100 else "")


def _tick_text(x: float, _: int) -> str:
    digit, power = f"{x:.0e}".split("e")
    return rf"${digit}\times10^{{{int(power)}}}$" if digit in "25" else ""
