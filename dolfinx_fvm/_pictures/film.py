"""An animation: which steps it shows, and their way into a GIF."""

import math
from collections.abc import Iterable, Iterator
from typing import IO, TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.files import PathLike, replacing
from dolfinx_fvm._pictures import curves, fields
from dolfinx_fvm._pictures.canvas import prepare, value_range
from dolfinx_fvm._pictures.frames import open_panels
from dolfinx_fvm._pictures.options import Zoom
from dolfinx_fvm._pictures.scene import Scene
from dolfinx_fvm._pictures.simplices import Simplices

if TYPE_CHECKING:
    from PIL.Image import Image

_DPI = 110
_EDGES = "0.62"  # This grey shows on both ends of the colour scale.
_TICKS = 100  # A GIF counts time in so many parts of a second.
_FEWEST_TICKS = 2  # Viewers delay a frame that has fewer.


class _Timed(Protocol):
    t: float
    until: float


def evenly_timed[S: _Timed](steps: Iterable[S], frames: int, end: float | None) -> Iterator[S]:
    """Yield the step nearest to each of some evenly spaced times, and hold only two steps.

    So many `frames` reach from the first step to the `end`, or else to that step's `until`. The
    last step is always shown.
    """
    previous = None
    shown_at = None
    done = 0
    for step in steps:
        if previous is None:
            start = step.t
            spacing = ((step.until if end is None else end) - start) / (frames - 1)
            previous = step
        if step.t < previous.t:
            raise ValueError(f"The steps go back in time, from t = {previous.t} to t = {step.t}.")
        while spacing > 0 and (t := start + done * spacing) <= step.t + 1e-6 * spacing:
            nearest = previous if t - previous.t < step.t - t else step
            yield nearest
            shown_at = nearest.t
            done += 1
            del nearest
        previous = step
    if previous is not None and previous.t != shown_at:
        yield previous


class Look(NamedTuple):
    """How each frame is drawn. `plot.animation` describes these; `name` is that of the species."""

    name: str
    mesh: bool
    view: tuple[float, float] | None
    zoom: Zoom | None
    title: str | None


class Film:
    """The frames so far, on one rank. They wait in a file until the range of u is known.

    Attributes:
        times: The time of each picture.
    """

    def __init__(self, spool: IO[bytes], look: Look) -> None:
        """Take an empty scratch file."""
        self.times: list[float] = []
        self._spool = spool
        self._look = look
        self._repeats: list[int] = []
        self._ends = np.array([math.inf, -math.inf])

    def add(self, t: float, scene: Scene, u: Array) -> None:
        """Add a frame. The first is drawn at once, so that a bad option costs no whole run."""
        if not self.times:
            self._picture(scene, scene.mesh, u, value_range(u), "")
        for array in (scene.mesh.x, scene.mesh.cells, scene.mesh.is_edge, u):
            np.save(self._spool, array)
        self.times.append(t)
        self._repeats.append(1)
        self._ends = np.array([u.min(initial=self._ends[0]), u.max(initial=self._ends[1])])

    def repeat(self) -> None:
        """Show the latest picture for one more frame."""
        self._repeats[-1] += 1

    def save(self, scene: Scene, path: PathLike, seconds: float, overwrite: bool) -> None:
        """Draw all frames with one scale, and write a GIF that lasts so long."""
        shares = np.cumsum([0, *self._repeats]) / sum(self._repeats)
        ticks = np.diff(np.round(shares * seconds * _TICKS)).clip(min=_FEWEST_TICKS)
        durations = [int(1000 * each / _TICKS) for each in ticks]
        pictures = self._pictures(scene)
        with replacing(path, overwrite) as scratch:
            options = {"duration": durations if len(durations) > 1 else durations[0], "loop": 0}
            next(pictures).save(scratch, "GIF", save_all=True, append_images=pictures, **options)

    def _pictures(self, scene: Scene) -> Iterator["Image"]:
        self._spool.seek(0)
        limits = value_range(self._ends)
        for caption in _captions(self.times):
            x, cells, is_edge, u = (np.load(self._spool) for _ in range(4))
            yield self._picture(scene, Simplices(x, cells, is_edge), u, limits, caption)

    def _picture(
        self, scene: Scene, mesh: Simplices, u: Array, limits: tuple[float, float], caption: str
    ) -> "Image":
        look = self._look
        title = caption if look.title is None else f"{look.title}, {caption}"
        axes = prepare(None, title, is_wide=look.zoom is not None)
        if scene.dim == 1:
            curves.draw_frame(axes, mesh, u, limits, look.name, look.mesh)
        else:
            panels = open_panels(axes, scene, mesh, look.zoom, look.view)
            fields.draw_contours(panels, u, limits, look.name)
            if look.mesh:
                fields.draw_edges(panels, boxes=False, reference_edges=False, colour=_EDGES)

        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from PIL import Image

        figure = axes.figure.figure
        figure.set_dpi(_DPI)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        figure.clear()  # A figure is full of cycles, and would wait for the garbage collector.
        return picture.quantize(method=Image.Quantize.MAXCOVERAGE)


def _captions(times: list[float]) -> list[str]:
    """Write the times alike, with the digits that tell them apart."""
    largest = max(map(abs, times)) or 1.0
    gap = float(np.diff(times).min(initial=largest))
    digits = min(max(math.ceil(math.log10(largest / gap)) + 1, 3), 16)
    if 1e-2 <= largest < 1e6:
        decimals = max(digits - 1 - math.floor(math.log10(largest)), 0)
        return [f"t = {t:.{decimals}f}" for t in times]
    return [f"t = {t:.{digits - 1}e}" for t in times]
