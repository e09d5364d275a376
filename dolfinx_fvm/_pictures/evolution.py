"""The history of a run in time: its steps, its cells and its balance."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_fvm._loop.history import History
from dolfinx_fvm._pictures.canvas import (
    COLOURS,
    IN_LEGEND,
    VERBATIM,
    add_grid,
    add_legend,
    new_figure,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANELS = 4


def prepare_panels(axes: "Sequence[Axes] | None", title: str | None) -> "list[Axes]":
    """Return the given four axes or those of a new figure, with the title above the first."""
    if axes is None:
        figure = new_figure(5.8, 6.6)
        panels = list(figure.subplots(_PANELS, sharex=True, height_ratios=[1, 1, 1.7, 1]))
    else:
        panels = list(np.ravel(np.array(axes, object)))
        if len(panels) != _PANELS or not all(hasattr(each, "add_collection") for each in panels):
            raise TypeError("axes must be four matplotlib Axes: for dt, cells, balance and defect.")
    if title is not None:
        panels[0].set_title(str(title), **VERBATIM)
    return panels


def draw_history(panels: "Sequence[Axes]", history: History, species: str | None) -> None:
    """Draw dt, the cells, the balance and its defect over t; the last two perhaps of a species."""
    from matplotlib.ticker import MaxNLocator

    steps, cells, balance, defect = panels
    suffix = "" if species is None else f"_{species}"
    t = history.column("t")
    style = {"color": COLOURS[0], "linewidth": 1.2}

    # A row's dt and cells are those of the step that ends at its time.
    dt = history.column("dt")
    dt = np.where(dt > 0, dt, dt[min(1, len(dt) - 1)])
    steps.plot(t, dt, drawstyle="steps-pre", **style)
    if dt.min() > 0 and dt.max() > 10 * dt.min():
        steps.set_yscale("log")
    else:
        steps.set_ylim(0, 1.1 * dt.max() or 1)

    counts = history.column("cells")
    cells.plot(t, counts, drawstyle="steps-pre", **style)
    cells.set_ylim(0, 1.1 * counts.max())
    cells.yaxis.set_major_locator(MaxNLocator(4, integer=True))

    amount = history.column("amount" + suffix)
    curves = [
        ("amount − first amount", amount - amount[0], "-"),
        ("source", history.column("source" + suffix), "--"),
        ("outflow", history.column("outflow" + suffix), "-."),
    ]
    for colour, (label, values, dashes) in zip(COLOURS, curves, strict=False):
        balance.plot(t, values, dashes, color=colour, linewidth=1.4, label=label, gid=IN_LEGEND)
    if max(np.abs(values).max() for _, values, _ in curves) < 1e-10 * abs(amount[0]):
        balance.set_ylim(-abs(amount[0]), abs(amount[0]))  # Round-off is not worth magnifying.
    add_legend(balance)

    defects = history.column("defect" + suffix)
    defect.plot(t, defects, **style)
    defect.set_ylim(0, 1.1 * max(defects.max(), np.finfo(float).eps))
    defect.set_xlabel("t")
    defect.ticklabel_format(axis="x", scilimits=(-3, 4))  # Longer labels would touch.

    of_species = "" if species is None else f" of {species}"
    for panel, name in zip(panels, ["dt", "cells", f"balance{of_species}", "defect"], strict=True):
        panel.set_ylabel(name, **VERBATIM)
        panel.margins(x=0.02)
        add_grid(panel)
