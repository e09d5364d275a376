"""Convergence plots."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dolfinx_fvm._loop.history import History
from dolfinx_fvm._pictures.canvas import COLOURS, IN_LEGEND, LONGEST_LEGEND, add_legend, new_figure
from dolfinx_fvm._pictures.slopes import Curve, draw_triangles

_NAMES = {
    "error": "energy error",
    "eta": "η",
    "l2_error": "L² error",
    "distance": "energy norm of the difference",
    "total_ratio": "FVM / FEM",
}
_STYLES = (("-", "o"), ("--", "s"), (":", "^"), ("-.", "D"))


def draw_convergence(
    axes: Any,
    histories: Mapping[str, History],
    columns: Sequence[str],
    slopes: Sequence[float] | None,
) -> None:
    """Draw columns over the number of cells on log-log axes, with slope triangles."""
    curves = _draw_columns(axes, histories, columns)
    if axes.lines:
        axes.set_yscale("log")
    draw_triangles(axes, curves, slopes)
    add_legend(axes)


def comparison_figure(fvm: History, fem: History) -> Any:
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
    draw_convergence(panels[1], meshes, ["distance"], None)
    if has_errors:
        titles.append("Ratio of the total errors")
        _draw_columns(panels[2], meshes, ["total_ratio"])
        panels[2].axhline(1, color="0.3", linewidth=0.7, zorder=1)
        panels[2].ticklabel_format(axis="y", useOffset=False)
        low, high = panels[2].get_ylim()
        panels[2].set_ylim(min(low, 0.98), max(high, 1.02))  # Round-off is not worth a curve.
        add_legend(panels[2])
    titles.append("Largest imbalance of a box")
    _draw_columns(panels[-1], histories, ["imbalance"])
    panels[-1].set_yscale("log")
    add_legend(panels[-1])
    for axes, letter, title in zip(panels, "abcd", titles, strict=False):
        axes.set_title(f"({letter}) {title}", loc="left", fontsize="medium")
    return figure


def _short_label(x: float, _: int) -> str:
    digit, power = f"{x:.0e}".split("e")
    return rf"${digit}\times10^{{{int(power)}}}$" if digit in "25" else ""


def _draw_columns(
    axes: Any, histories: Mapping[str, History], columns: Sequence[str]
) -> list[Curve]:
    """Draw the positive values, a colour for each history and a style for each column."""
    curves, drawn = [], {}
    # A long legend names each colour and each style once.
    is_crowded = (
        len(columns) > 1 < len(histories) and len(columns) * len(histories) > LONGEST_LEGEND
    )
    for k, (label, history) in enumerate(histories.items()):
        cells, first = history.column("cells"), len(axes.lines)
        for j, (column, (line, marker)) in enumerate(zip(columns, itertools.cycle(_STYLES))):
            values = history.column(column)
            shown = np.isfinite(values) & (values > 0)
            if not shown.any():
                continue
            name = _NAMES.get(column, column) if len(columns) > 1 else ""
            text = ", ".join(filter(None, [str(label), name]))
            if is_crowded:
                text = str(label) if len(axes.lines) == first else ""
            axes.plot(
                cells,
                np.where(shown, values, np.nan),
                label=text,
                gid=IN_LEGEND if text else None,
                color=COLOURS[(k if len(histories) > 1 else j) % len(COLOURS)],
                linestyle=line,
                linewidth=1.2,
                marker=marker,
                markersize=5 if k % 2 else 3,  # Curves that coincide both stay visible.
                markerfacecolor="none" if k % 2 else None,
                markeredgewidth=0.8,
            )
            drawn[name] = {"linestyle": line, "marker": marker, "markersize": 3}
            if math.isfinite(rate := history.rate(column)):
                curves.append(Curve(np.log10(cells[shown]), np.log10(values[shown]), rate))
    for name, style in drawn.items() if is_crowded else []:
        axes.plot([], [], label=name, gid=IN_LEGEND, color="0.4", **style)
    axes.set(xscale="log", xlabel="number of cells")
    if not drawn:
        text = "the solutions coincide" if columns == ["distance"] else "no positive values"
        axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes)
        axes.tick_params(which="both", left=False, labelleft=False, labelbottom=False)
    elif (span := np.divide(*axes.get_xlim()[::-1])) > 2.5:  # Matplotlib's labels would overlap.
        axes.xaxis.set_minor_formatter(_short_label if span < 100 else "")
    if len(columns) == 1:
        axes.set_ylabel(_NAMES.get(columns[0], columns[0]))
    axes.grid(color="0.9", linewidth=0.6)
    axes.set_axisbelow(True)
    return curves
