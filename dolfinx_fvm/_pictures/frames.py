"""The frame of a picture of triangles: its limits, its inset and its colour bars."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import point_text
from dolfinx_fvm._pictures.canvas import COLOURS, VERBATIM
from dolfinx_fvm._pictures.options import COORDINATES, Zoom, checked_camera, checked_detail
from dolfinx_fvm._pictures.panels import FlatPanel, Panel, SolidPanel
from dolfinx_fvm._pictures.scene import Scene
from dolfinx_fvm._pictures.simplices import Simplices

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.transforms import Bbox

_FLAT = 0.4  # A picture is flat if its height is below this share of its width.
_BAR = 0.13  # The thickness of a colour bar, in inches.


def open_panels(
    axes: "Axes", scene: Scene, mesh: Simplices, zoom: Zoom | None, view: tuple[float, float] | None
) -> list[Panel]:
    """Frame a mesh of the scene in the axes, and a detail beside them. Return these panels."""
    camera = checked_camera(view)
    if scene.is_solid:
        mesh = Simplices(mesh.x @ camera.T, mesh.cells, mesh.is_edge)
    kind = SolidPanel if scene.is_solid else FlatPanel
    window = _window_around(mesh.x[:, :2])
    panels: list[Panel] = [kind(axes, mesh, window)]
    _set_window(axes, window)
    if scene.is_solid:
        axes.set_axis_off()
        _draw_triad(axes, camera)
    else:
        _set_ticks(axes, window)
    if scene.plane is not None:
        right, up = scene.plane.names()
        axes.set(xlabel=right, ylabel=up)
    if zoom is None:
        return panels

    detail = checked_detail(zoom, scene.dim)
    centre = detail.centre
    if scene.is_solid:
        centre = camera[:2] @ centre
    elif scene.plane is not None:
        centre = scene.plane.flatten(centre)
    window = np.array([centre - detail.radius, centre + detail.radius])
    panels.append(kind(_add_inset(axes, window), mesh, window))
    if len(panels[-1].mesh.cells) == 0:
        raise ValueError(
            f"zoom shows nothing: no cell is within {detail.radius:g} of "
            f"{point_text(detail.centre)}."
        )
    return panels


def add_colour_bar(
    axes: "Axes", scale: "ScalarMappable", text: str, beside_inset: bool, **options: object
) -> None:
    """Add a colour bar on the right; or below, if the picture is flat or an inset is there."""
    from matplotlib.ticker import NullFormatter

    is_below = beside_inset or axes.get_data_ratio() < _FLAT
    bar_axes = axes.inset_axes((0, 0, 1, 1))
    bar_axes.set_axes_locator(_Beside(axes, "bar below" if is_below else "bar"))
    orientation = "horizontal" if is_below else "vertical"
    bar = axes.figure.colorbar(scale, cax=bar_axes, orientation=orientation, **options)
    bar.set_label(str(text), **VERBATIM)
    bar.minorformatter = NullFormatter()  # Their numbers would crowd a short bar.


@dataclass(frozen=True)
class _Beside:
    """Places a "bar", a "bar below", an "inset" or a "triad", whatever the parent's shape."""

    parent: "Axes"
    what: str

    def __call__(self, axes: "Axes", renderer: object) -> "Bbox":
        from matplotlib.transforms import Bbox

        figure = self.parent.figure
        inch = figure.dpi
        box = self.parent.bbox
        longest = max(box.width, box.height)
        if self.what == "bar":
            bounds = (box.x1 + 0.15 * inch, box.y0, _BAR * inch, box.height)
        elif self.what == "bar below":
            has_ticks = self.parent.axison and len(self.parent.get_xticks()) > 0
            drop = _BAR + 0.12 + 0.25 * has_ticks + 0.2 * bool(self.parent.get_xlabel())
            width = np.clip(box.width, 1.5 * inch, 3.2 * inch)
            bounds = (box.x0 + (box.width - width) / 2, box.y0 - drop * inch, width, _BAR * inch)
        elif self.what == "inset":
            side = np.clip(0.75 * box.height, 0.4 * longest, longest)
            lift = max(0, box.height - side) / 2  # Its links must not cross a bar below.
            bounds = (box.x1 + 0.3 * inch, box.y0 + lift, side, side)
        else:
            bounds = (box.x0 - 0.72 * inch, box.y0 - 0.1 * inch, 0.7 * inch, 0.7 * inch)
        return Bbox.from_bounds(*bounds).transformed(figure.transSubfigure.inverted())


def _window_around(x: Array) -> Array:
    """Return the lower left and upper right (2, 2) of points (n, 2), with a margin."""
    low = x.min(axis=0)
    high = x.max(axis=0)
    margin = 0.02 * (high - low).max()
    return np.array([low - margin, high + margin])


def _set_window(axes: "Axes", window: Array) -> None:
    axes.set(xlim=window[:, 0], ylim=window[:, 1], aspect="equal")
    axes.grid(False)


def _set_ticks(axes: "Axes", window: Array) -> None:
    """Write few numbers along a short side."""
    sides = window[1] - window[0]
    for name, side in zip("xy", sides, strict=True):
        axes.locator_params(name, nbins=5 if side > _FLAT * sides.max() else 2)


def _add_inset(axes: "Axes", window: Array) -> "Axes":
    """Return axes for the window, linked to its outline. They stand aside, and so hide nothing."""
    from matplotlib.patches import ConnectionPatch, Rectangle

    (left, bottom), (right, top) = window
    colour = COLOURS[1]
    inset = axes.inset_axes((0, 0, 1, 1), xticks=[], yticks=[])
    inset.set_axes_locator(_Beside(axes, "inset"))
    inset.set_title(f"{right - left:.3g} × {top - bottom:.3g}", fontsize="small", pad=4)
    inset.spines[:].set(color=colour, linewidth=1)
    _set_window(inset, window)
    style = {"color": colour, "zorder": 4}
    axes.add_patch(Rectangle((left, bottom), right - left, top - bottom, fill=False, **style))
    for y in (bottom, top):
        link = ConnectionPatch((right, y), (left, y), axes.transData, inset.transData, **style)
        link.set(linewidth=0.6, clip_on=False, in_layout=False)
        inset.add_artist(link)
    return inset


def _draw_triad(axes: "Axes", camera: Array) -> None:
    """Show where x, y and z point."""
    triad = axes.inset_axes((0, 0, 1, 1), xlim=(-1.5, 1.5), ylim=(-1.3, 1.7))
    triad.set_axes_locator(_Beside(axes, "triad"))
    triad.set_axis_off()
    for name, tip in zip(COORDINATES, camera[:2].T, strict=True):
        length = np.linalg.norm(tip)
        if length > 0.2:  # Otherwise it points at the viewer, or away.
            triad.arrow(0, 0, *tip, head_width=0.13, length_includes_head=True, color="0.2", lw=0.6)
            triad.text(*(tip + 0.35 * tip / length), name, ha="center", va="center", size="small")
