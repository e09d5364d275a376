"""Figures, text and picture files, without pyplot."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from dolfinx_fvm._backend.files import PathLike, replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
#: Text properties under which a string is shown as it is.
VERBATIM = {"parse_math": False, "usetex": False}
#: The `gid` of the lines that `add_legend` lists.
IN_LEGEND = "curve"
#: A legend with more entries stands beside the axes.
LONGEST_LEGEND = 6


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


def prepare(axes: "Axes | None", title: str | None, projection: str | None = None) -> "Axes":
    """Return the given axes or those of a new figure, with the title."""
    if axes is None:
        axes = new_figure(5.8, 4.2).add_subplot(projection=projection)
    elif not hasattr(axes, "add_collection"):
        raise TypeError(f"axes must be one matplotlib Axes, not {type(axes).__name__}.")
    elif (axes.name == "3d") != (projection == "3d"):
        raise ValueError("A surface needs axes with projection='3d', and only a surface does.")
    if title is not None:
        axes.set_title(str(title), **VERBATIM)
    return axes


def add_legend(axes: "Axes") -> None:
    """List our curves. Matplotlib itself would hide a label that starts with `_`."""
    lines = [line for line in axes.lines if line.get_gid() == IN_LEGEND]
    if lines:
        outside = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
        place = outside if len(lines) > LONGEST_LEGEND else {}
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
