"""Pictures with matplotlib (the extra `[plot]`). They need no screen, and do not use pyplot.

Each function returns a matplotlib `Figure`, and takes these keywords:

- `title`: Text above the picture, shown as it is.
- `axes`: Matplotlib axes to draw into, instead of a new figure.
- `path`: A file to save the figure to, in the format of its suffix.
- `overwrite`: Replace that file if it exists.

The pictures of a mesh are for triangles, and are collective. Rank 0 gathers the mesh, draws, and
alone reads these keywords. The other ranks get None.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import dolfinx
import numpy as np
import numpy.typing as npt

from dolfinx_fvm._backend.checks import check_choice, checked_squares
from dolfinx_fvm._backend.files import PathLike
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._loop.history import History
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, as_adaptive, forest_of
from dolfinx_fvm._mesh.request import bisection_counts
from dolfinx_fvm._pictures import fields
from dolfinx_fvm._pictures.canvas import finish, prepare
from dolfinx_fvm._pictures.convergence import draw_convergence
from dolfinx_fvm._pictures.triangles import Triangles, gather
from dolfinx_fvm._post.solution import Solution
from dolfinx_fvm.studies import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["convergence", "indicators", "mesh", "solution"]


def convergence(
    histories: History | Mapping[Any, History],
    columns: str | Sequence[str] = ("error", "eta", "osc"),
    *,
    slopes: Sequence[float] | None = None,
    title: str | None = None,
    axes: "Axes | None" = None,
    path: PathLike | None = None,
    overwrite: bool = False,
) -> "Figure":
    """Draw columns over the number of cells on log-log axes. Not collective: save on one rank.

    Args:
        histories: One history, several by their names, or a `Sweep`.
        columns: What to draw. Values that are missing or not positive are left out.
        slopes: The slopes of the triangles. By default they are those of -1/3, -1/2, -2/3 and -1
            that are within 0.05 of a curve's fitted rate.
        title: See the module.
        axes: Likewise.
        path: Likewise.
        overwrite: Likewise.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> options = dict(uniform=True, max_levels=3, verbose=False)
        >>> history = fvm.adapt(fvm.Problem(source=1), square, **options).history
        >>> figure = fvm.plot.convergence(history, "eta", slopes=[-1 / 2])
        >>> figure.axes[0].lines[0].get_xdata().tolist()
        [8.0, 32.0, 128.0]
    """
    if isinstance(histories, Sweep):
        histories = {f"θ = {theta:g}, θ′ = {osc:g}": h for (theta, osc), h in histories.items()}
    by_name = histories if isinstance(histories, Mapping) else {"": histories}
    columns = [columns] if isinstance(columns, str) else list(columns)
    for history in by_name.values():
        if not isinstance(history, History):
            raise TypeError(
                f"histories must be a History or a dict of them, but has {type(history).__name__}."
            )
        for column in columns:
            check_choice("The column", column, history.columns)
    if slopes is not None:
        _check_slopes(slopes)
    axes = prepare(axes, title)
    draw_convergence(axes, by_name, columns, slopes)
    return finish(axes, path, overwrite)


def _check_slopes(slopes: Sequence[float]) -> None:
    if np.ndim(slopes) != 1 or not all(isinstance(slope, numbers.Real) for slope in slopes):
        raise TypeError(f"slopes must be a list of numbers, not {slopes!r}.")
    if not all(map(math.isfinite, slopes)):
        raise ValueError(f"slopes must be finite, but are {slopes!r}.")


def mesh(
    mesh: AdaptiveMesh | dolfinx.mesh.Mesh,
    *,
    boxes: bool = False,
    reference_edges: bool = False,
    marked: npt.ArrayLike | None = None,
    ranks: bool = False,
    title: str | None = None,
    axes: "Axes | None" = None,
    path: PathLike | None = None,
    overwrite: bool = False,
) -> "Figure | None":
    """Draw a mesh. Collective.

    Args:
        mesh: The mesh.
        boxes: Draw the dual mesh over it.
        reference_edges: Draw a line in each cell beside the edge that bisection cuts next.
        marked: Fill these cells, given as local indices of owned cells like `Level.marked_cells`.
        ranks: Colour each cell by its owner.
        title: See the module.
        axes: Likewise.
        path: Likewise.
        overwrite: Likewise.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> figure = fvm.plot.mesh(square, boxes=True, path="boxes.png")
    """
    layout = forest_of(as_adaptive(mesh)).layout
    comm = layout.comm
    whole = Triangles.gathered(layout)
    with together(comm):
        is_marked = bisection_counts(layout.owned, [] if marked is None else marked, 1) > 0
    is_marked = gather(comm, is_marked)
    owners = gather(comm, np.full(layout.owned, comm.rank))
    with together(comm):
        if comm.rank > 0:
            return None
        axes = prepare(axes, title)
        if ranks:
            fields.draw_ranks(axes, whole, owners, comm.size)
        fields.draw_marked(axes, whole, is_marked, ranks)
        fields.draw_edges(axes, whole, boxes, reference_edges)
        return finish(axes, path, overwrite)


def solution(
    solution: Solution,
    *,
    surface: bool = False,
    title: str | None = None,
    axes: "Axes | None" = None,
    path: PathLike | None = None,
    overwrite: bool = False,
) -> "Figure | None":
    """Draw a solution in colours. Collective.

    Args:
        solution: The solution.
        surface: Draw its graph in perspective. Given `axes` then need `projection="3d"`.
        title: See the module.
        axes: Likewise.
        path: Likewise.
        overwrite: Likewise.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> solution = fvm.solve(fvm.Problem(source=1), square)
        >>> figure = fvm.plot.solution(solution, path="u.png")
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}.")
    layout = forest_of(solution.mesh).layout
    comm = layout.comm
    whole = Triangles.gathered(layout)
    u = gather(comm, solution.u.x.array[: layout.vertex_halo.owned])
    with together(comm):
        if comm.rank > 0:
            return None
        axes = prepare(axes, title, "3d" if surface else None)
        draw = fields.draw_surface if surface else fields.draw_contours
        draw(axes, whole, u)
        return finish(axes, path, overwrite)


def indicators(
    mesh: AdaptiveMesh | dolfinx.mesh.Mesh,
    squared: npt.ArrayLike,
    *,
    label: str = "η(T)",
    title: str | None = None,
    axes: "Axes | None" = None,
    path: PathLike | None = None,
    overwrite: bool = False,
) -> "Figure | None":
    """Colour the cells by their indicators, on a logarithmic scale. Collective.

    Args:
        mesh: The mesh.
        squared: The squares of the indicators on the owned cells, like `Estimate.eta2` or `osc2`.
            Their roots are drawn.
        label: Text beside the colour bar.
        title: See the module.
        axes: Likewise.
        path: Likewise.
        overwrite: Likewise.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> solution = fvm.solve(fvm.Problem(source=1), square)
        >>> figure = fvm.plot.indicators(square, fvm.estimate(solution).eta2, path="eta.png")
    """
    layout = forest_of(as_adaptive(mesh)).layout
    comm = layout.comm
    whole = Triangles.gathered(layout)
    with together(comm):
        values = checked_squares(comm, squared, layout.owned)
    values = gather(comm, np.sqrt(values))
    with together(comm):
        if comm.rank > 0:
            return None
        axes = prepare(axes, title)
        fields.draw_indicators(axes, whole, values, label)
        return finish(axes, path, overwrite)
