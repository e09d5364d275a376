"""Figures, colours, lines, text and picture files, without pyplot."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.files import PathLike, replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

#: Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
#: Text properties under which a string is shown as it is.
VERBATIM = {"parse_math": False, "usetex": False}
#: The `gid` of the lines that `add_legend` lists.
IN_LEGEND = "curve"
#: A legend with more entries stands beside the axes.
LONGEST_LEGEND = 6
#: The colour of marked cells.
MARKED = "#F5C16C"
#: The most that a logarithmic scale of indicators spans.
DECADES = 6

_SEGMENTS = 10_000  # In one path; the renderer refuses very long ones.


def new_figure(width: float, height: float) -> "Figure":
    """Return an empty figure, with its size in inches."""
    try:
        import_module("matplotlib.figure")
    except ImportError as error:
        raise ImportError(
            "Pictures need matplotlib: pip install matplotlib, the extra [plot]."
        ) from error
    from dolfinx_fvm._pictures.figure import NotebookFigure

    return NotebookFigure(figsize=(width, height), layout="constrained")


def prepare(
    axes: "Axes | None", title: str | None, projection: str | None = None, is_wide: bool = False
) -> "Axes":
    """Return the given axes or those of a new figure, with the title."""
    if axes is None:
        axes = new_figure(7.6 if is_wide else 5.8, 4.2).add_subplot(projection=projection)
    elif not hasattr(axes, "add_collection"):
        raise TypeError(f"axes must be one matplotlib Axes, not {type(axes).__name__}.")
    elif (axes.name == "3d") != (projection == "3d"):
        raise ValueError(
            "The graph of u over a plane (surface=True) needs axes with projection='3d'. "
            "All other pictures need plain axes, those of a 3D mesh too."
        )
    if title is not None:
        axes.set_title(str(title), **VERBATIM)
    return axes


def is_constant(u: Array) -> bool:
    """Tell whether values differ by no more than round-off, which is not worth showing."""
    return bool(np.ptp(u) <= 1e-10 * np.abs(u).max())


def value_range(u: Array) -> tuple[float, float]:
    """Return the ends of a colour scale. A constant lies inside a band near its middle."""
    low = float(u.min())
    if is_constant(u):
        spread = abs(low) or 1.0
        return low - 0.51 * spread, low + 0.49 * spread
    return low, float(u.max())


def rank_scale(size: int) -> "ScalarMappable":
    """Return a colour for each of so many ranks."""
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    pale = colormaps["Set3"].colors[:size]
    colours = ListedColormap(pale) if len(pale) == size else colormaps["turbo"].resampled(size)
    return ScalarMappable(Normalize(-0.5, size - 0.5), colours)


def draw_segments(axes: "Axes", segments: Array, colour: str, width: float, name: str) -> None:
    """Draw segments (n, 2, 2) as a few lines with gaps, as an object for each would be slow."""
    for start in range(0, len(segments), _SEGMENTS):
        some = segments[start : start + _SEGMENTS]
        gaps = np.full_like(some[:, :1], np.nan)
        points = np.concatenate([some, gaps], axis=1).reshape(-1, 2)
        axes.plot(*points.T, color=colour, linewidth=width, gid=name, solid_capstyle="round")


def add_grid(axes: "Axes") -> None:
    """Draw a pale grid behind the curves."""
    axes.grid(color="0.9", linewidth=0.6)
    axes.set_axisbelow(True)


def add_legend(axes: "Axes", **place: object) -> None:
    """List our curves. Matplotlib itself would hide a label that starts with `_`."""
    lines = [line for line in axes.lines if line.get_gid() == IN_LEGEND]
    if lines:
        if len(lines) > LONGEST_LEGEND:
            place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
        legend = axes.legend(lines, ["-"] * len(lines), fontsize="small", framealpha=0.9, **place)
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set(text=line.get_label(), **VERBATIM)


def finish(axes: "Axes", path: PathLike | None, overwrite: bool) -> "Figure":
    """Return the whole figure that holds the axes, and save it if there is a path."""
    figure = axes.figure.figure  # The first may be a subfigure.
    if path is not None:
        if Path(path).suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            raise ValueError(f"{path} needs the suffix of a picture, such as .png, .pdf or .svg.")
        with replacing(path, overwrite) as scratch:
            figure.savefig(scratch, dpi=200, bbox_inches="tight")
    return figure
