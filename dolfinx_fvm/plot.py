"""Pictures with matplotlib (the extra `[plot]`). They need no screen, and do not use pyplot.

Each function but `animation` returns a matplotlib `Figure`. All but `convergence`, `goal` and
`history` are collective. Rank 0 gathers what is shown, draws, and alone reads `title`, `axes`,
`path` and `overwrite`. The other ranks get None for the figure.

`mesh`, `solution`, `indicators` and `animation` show a 1D mesh by a graph over x, and a 3D mesh by
its surface or by a `cut`.
"""

import contextlib
import math
import numbers
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dolfinx
import numpy as np
import numpy.typing as npt

from dolfinx_fvm._backend.checks import check_choice, check_flag, check_number, point_text
from dolfinx_fvm._backend.files import PathLike, claim
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._estimate.estimator import checked_squares
from dolfinx_fvm._loop.history import History
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, as_adaptive, forest_of
from dolfinx_fvm._mesh.request import bisection_counts
from dolfinx_fvm._pictures import curves, fields
from dolfinx_fvm._pictures.canvas import finish, prepare
from dolfinx_fvm._pictures.convergence import draw_convergence, draw_goal
from dolfinx_fvm._pictures.evolution import draw_history, prepare_panels
from dolfinx_fvm._pictures.film import Film, Look, evenly_timed
from dolfinx_fvm._pictures.frames import open_panels
from dolfinx_fvm._pictures.options import Cut, Zoom, checked_numbers, checked_view
from dolfinx_fvm._pictures.scene import Scene
from dolfinx_fvm._post.solution import Solution, approximation_of
from dolfinx_fvm._time.evolve import Step
from dolfinx_fvm.studies import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["animation", "convergence", "goal", "history", "indicators", "line", "mesh", "solution"]

_USUAL_COLUMNS = ("error", "eta", "osc")


def convergence(
    histories: History | Mapping[Any, History],
    columns: str | Sequence[str] = _USUAL_COLUMNS,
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
        columns: What to draw. Values that are missing or not positive are left out. With "eta"
            come the guaranteed bounds of the error as a band, and with the default columns the
            half-width of a goal's interval, where a history has these.
        slopes: The slopes of the triangles. By default they are those of -1/3, -1/2, -2/3, -1,
            -4/3, -3/2, -2, -3 and -4 that are within 0.05 of a curve's fitted rate, or within 5%.
        title: Text above the picture, shown as it is.
        axes: Matplotlib axes to draw into, instead of a new figure.
        path: A file to save the figure to, in the format of its suffix.
        overwrite: Replace the file at `path` if it exists.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> options = dict(uniform=True, max_levels=3, verbose=False)
        >>> history = fvm.adapt(fvm.Problem(source=1), square, **options).history
        >>> figure = fvm.plot.convergence(history, "eta", slopes=[-1 / 2])
        >>> figure.axes[0].lines[0].get_xdata().tolist()
        [8.0, 32.0, 128.0]
    """
    columns = [columns] if isinstance(columns, str) else list(columns)
    by_name = _by_name(histories)
    for history in by_name.values():
        for column in columns:
            check_choice("The column", column, history.columns)
    has_goal = any("goal_error" in history.columns for history in by_name.values())
    if has_goal and tuple(columns) == _USUAL_COLUMNS:
        columns.append("goal_error")
    if slopes is not None:
        _check_slopes(slopes)
    axes = prepare(axes, title)
    draw_convergence(axes, by_name, columns, slopes)
    return finish(axes, path, overwrite)


def goal(
    histories: History | Mapping[Any, History],
    *,
    title: str | None = None,
    axes: "Axes | None" = None,
    path: PathLike | None = None,
    overwrite: bool = False,
) -> "Figure":
    """Draw a goal's value and interval over the number of cells. Not collective: save on one rank.

    Args:
        histories: One history of a run with a goal, several by their names, or a `Sweep`.
        title: Text above the picture, shown as it is.
        axes: Matplotlib axes to draw into, instead of a new figure.
        path: A file to save the figure to, in the format of its suffix.
        overwrite: Replace the file at `path` if it exists.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> options = dict(goal=fvm.Mean(), uniform=True, max_levels=3, verbose=False)
        >>> history = fvm.adapt(fvm.Problem(source=1), square, **options).history
        >>> figure = fvm.plot.goal(history)
        >>> figure.axes[0].lines[0].get_xdata().tolist()
        [8.0, 32.0, 128.0]
    """
    by_name = _by_name(histories)
    for history in by_name.values():
        if not {"goal", "goal_error"} <= set(history.columns):
            raise ValueError("The history has no goal. Give the run one, such as goal=Flux(tag).")
    axes = prepare(axes, title)
    draw_goal(axes, by_name)
    return finish(axes, path, overwrite)


def history(
    history: History,
    *,
    species: str | None = None,
    title: str | None = None,
    axes: "Sequence[Axes] | None" = None,
    path: PathLike | None = None,
    overwrite: bool = False,
) -> "Figure":
    """Draw dt, the cells, the balance and its defect over time. Not collective: save on one rank.

    The balance is the change of the amount since the first row, with the source and the outflow.

    Args:
        history: That of a run in time.
        species: The one whose balance is drawn. By default it is that of all together.
        title: Text above the picture, shown as it is.
        axes: Four axes, one for each panel.
        path: A file to save the figure to, in the format of its suffix.
        overwrite: Replace the file at `path` if it exists.

    Example:
        >>> rod = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4)
        >>> heating = fvm.Problem(source=1, dirichlet=None)
        >>> last = fvm.evolve(heating, rod, initial=0, until=1, dt=0.5, verbose=False)
        >>> figure = fvm.plot.history(last.history)
        >>> figure.axes[2].lines[0].get_ydata().round(6).tolist()  # The amount is t.
        [0.0, 0.5, 1.0]
    """
    if not isinstance(history, History):
        raise TypeError(f"history must be a step's History, not {type(history).__name__}.")
    if "t" not in history.columns:
        raise ValueError("The history has no steps in time. For levels, use plot.convergence.")
    if species is not None:
        names = [name for name in history.columns if name.startswith("amount_")]
        _check_species(species, [name.removeprefix("amount_") for name in names])
    panels = prepare_panels(axes, title)
    draw_history(panels, history, species)
    return finish(panels[0], path, overwrite)


def _check_species(species: str | None, names: Sequence[str]) -> None:
    """Refuse a choice that does not fit the species of a `Coupled`, or a plain problem's none."""
    if species is not None and not names:
        raise ValueError(f"species={species!r} needs a Coupled, but this run has one Problem.")
    if names and species not in names:
        raise ValueError(f"species must be one of {', '.join(map(repr, names))}, not {species!r}.")


def _by_name(histories: History | Mapping[Any, History]) -> dict[str, History]:
    """Return the histories by their labels in a legend."""
    if isinstance(histories, Sweep):
        return {f"θ = {theta:g}, θ′ = {osc:g}": h for (theta, osc), h in histories.items()}
    by_name = histories if isinstance(histories, Mapping) else {"": histories}
    for history in by_name.values():
        if not isinstance(history, History):
            raise TypeError(
                f"histories must be a History or a dict of them, but has {type(history).__name__}."
            )
        if "t" in history.columns:
            raise ValueError("The history is of steps in time, not of levels. Use plot.history.")
    return {str(name): history for name, history in by_name.items()}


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
    cut: Cut | None = None,
    view: tuple[float, float] | None = None,
    zoom: Zoom | None = None,
    title: str | None = None,
    axes: "Axes | None" = None,
    path: PathLike | None = None,
    overwrite: bool = False,
) -> "Figure | None":
    """Draw a mesh. Collective.

    Args:
        mesh: The mesh.
        boxes: Draw the dual mesh over it. Not on a cut.
        reference_edges: Draw a line in each triangle beside the edge that bisection cuts next.
        marked: Fill these cells, given as local indices of owned cells like `Level.marked_cells`.
        ranks: Colour each cell by its owner.
        cut: Show a plane through a 3D mesh, such as `("z", 0.5)` or `(point, normal)`.
        view: `(elevation, azimuth)` in degrees, from which a surface is seen.
        zoom: `(point, radius)`, to magnify in an inset beside a 2D or 3D picture.
        title: Text above the picture, shown as it is.
        axes: Matplotlib axes to draw into, instead of a new figure.
        path: A file to save the figure to, in the format of its suffix.
        overwrite: Replace the file at `path` if it exists.

    Returns:
        The figure on rank 0, and None on the other ranks.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> figure = fvm.plot.mesh(square, boxes=True, path="boxes.png")
        >>> cube = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)
        >>> figure = fvm.plot.mesh(cube, cut=("z", 0.3))
    """
    layout = forest_of(as_adaptive(mesh)).layout
    comm = layout.comm
    scene = Scene(layout, cut)
    with together(comm):
        is_marked = bisection_counts(layout.owned, [] if marked is None else marked, 1) > 0
    is_marked = scene.cell_values(is_marked)
    owners = scene.cell_values(np.full(layout.owned, comm.rank))
    with together(comm):
        if comm.rank > 0:
            return None
        _check_fit(scene, view, zoom)
        if reference_edges and scene.dim != 2:
            raise ValueError(f"reference_edges needs a 2D mesh, but this one is {scene.dim}D.")
        if boxes and cut is not None:
            raise ValueError("boxes are drawn on the surface of a 3D mesh, but not on a cut.")
        axes = prepare(axes, title, is_wide=zoom is not None)
        if scene.dim == 1:
            if ranks:
                curves.draw_ranks(axes, scene.mesh, owners, comm.size)
            curves.draw_marked(axes, scene.mesh, is_marked, ranks)
            curves.draw_mesh(axes, scene.mesh, boxes)
        else:
            panels = open_panels(axes, scene, scene.mesh, zoom, view)
            if ranks:
                fields.draw_ranks(panels, owners, comm.size)
            else:
                fields.draw_blank(panels)
            fields.draw_marked(panels, is_marked, ranks)
            fields.draw_edges(panels, boxes, reference_edges)
        return finish(axes, path, overwrite)


def solution(
    solution: Solution,
    *,
    surface: bool = False,
    cut: Cut | None = None,
    view: tuple[float, float] | None = None,
    zoom: Zoom | None = None,
    title: str | None = None,
    axes: "Axes | None" = None,
    path: PathLike | None = None,
    overwrite: bool = False,
) -> "Figure | None":
    """Draw a solution in colours, at a higher degree with its bends inside the cells. Collective.

    Args:
        solution: The solution.
        surface: Draw its graph over a 2D mesh or a cut, in perspective. Given `axes` then need
            `projection="3d"`.
        cut: Show a plane through a 3D mesh, such as `("z", 0.5)` or `(point, normal)`.
        view: `(elevation, azimuth)` in degrees, from which a surface is seen.
        zoom: `(point, radius)`, to magnify in an inset beside a 2D or 3D picture.
        title: Text above the picture, shown as it is.
        axes: Matplotlib axes to draw into, instead of a new figure.
        path: A file to save the figure to, in the format of its suffix.
        overwrite: Replace the file at `path` if it exists.

    Returns:
        The figure on rank 0, and None on the other ranks.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> solution = fvm.solve(fvm.Problem(source=1), square)
        >>> figure = fvm.plot.solution(solution, path="u.png")
        >>> figure = fvm.plot.solution(solution, zoom=((0, 0), 0.1))
    """
    _check_solution(solution)
    layout = forest_of(solution.mesh).layout
    comm = layout.comm
    scene = Scene(layout, cut)
    found = approximation_of(solution)
    cells, u = scene.piecewise_linear(found.system.space, found.parts[0])
    with together(comm):
        if comm.rank > 0:
            return None
        is_graph = surface and scene.dim > 1 and not scene.is_solid
        _check_fit(scene, view, zoom, is_graph)
        axes = prepare(axes, title, "3d" if is_graph else None, is_wide=zoom is not None)
        if is_graph:
            angles = None if view is None else checked_view(view)
            fields.draw_graph(axes, cells, scene.plane, u, angles)
        elif scene.dim == 1:
            curves.draw_solution(axes, cells, u)
        else:
            fields.draw_contours(open_panels(axes, scene, cells, zoom, view), u)
        return finish(axes, path, overwrite)


def line(
    solution: Solution,
    start: npt.ArrayLike,
    end: npt.ArrayLike,
    *,
    samples: int = 2001,
    label: str | None = None,
    title: str | None = None,
    axes: "Axes | None" = None,
    path: PathLike | None = None,
    overwrite: bool = False,
) -> "Figure | None":
    """Draw a solution along a straight line, with gaps outside the domain. Collective.

    Args:
        solution: The solution.
        start: The first point, the same on all ranks.
        end: The last point, the same on all ranks.
        samples: The number of points, which are evenly spaced.
        label: The curve's name in a legend, for several curves in the same `axes`.
        title: Text above the picture, shown as it is.
        axes: Matplotlib axes to draw into, instead of a new figure.
        path: A file to save the figure to, in the format of its suffix.
        overwrite: Replace the file at `path` if it exists.

    Returns:
        The figure on rank 0, and None on the other ranks.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> solution = fvm.solve(fvm.Problem(source=1), square)
        >>> figure = fvm.plot.line(solution, (0, 0.5), (1, 0.5), path="profile.png")
    """
    _check_solution(solution)
    layout = forest_of(solution.mesh).layout
    comm = layout.comm
    with together(comm):
        first = checked_numbers("start", start, layout.dim)
        last = checked_numbers("end", end, layout.dim)
        check_number("samples", samples, whole=True)
        if samples < 2:
            raise ValueError(f"samples must be at least 2, but is {samples}.")
        if (first == last).all():
            raise ValueError(f"start and end must differ, but both are {point_text(first)}.")
    points = np.linspace(first, last, samples)
    u = solution.at(points, outside=np.nan)
    with together(comm):
        if comm.rank > 0:
            return None
        if np.isnan(u).all():
            raise ValueError(
                f"The line from {point_text(first)} to {point_text(last)} has none of its "
                f"{samples} samples in the domain."
            )
        axes = prepare(axes, title)
        curves.draw_line(axes, points, u, label)
        return finish(axes, path, overwrite)


def indicators(
    mesh: AdaptiveMesh | dolfinx.mesh.Mesh,
    squared: npt.ArrayLike,
    *,
    label: str = "η(T)",
    cut: Cut | None = None,
    view: tuple[float, float] | None = None,
    zoom: Zoom | None = None,
    title: str | None = None,
    axes: "Axes | None" = None,
    path: PathLike | None = None,
    overwrite: bool = False,
) -> "Figure | None":
    """Colour the cells by their indicators, on a logarithmic scale. Collective.

    Args:
        mesh: The mesh.
        squared: The squares of the indicators on the owned cells, like `Estimate.eta2` or
            `error_bound(solution).squared`. Their roots are drawn.
        label: Text beside the colour bar.
        cut: Show a plane through a 3D mesh, such as `("z", 0.5)` or `(point, normal)`.
        view: `(elevation, azimuth)` in degrees, from which a surface is seen.
        zoom: `(point, radius)`, to magnify in an inset beside a 2D or 3D picture.
        title: Text above the picture, shown as it is.
        axes: Matplotlib axes to draw into, instead of a new figure.
        path: A file to save the figure to, in the format of its suffix.
        overwrite: Replace the file at `path` if it exists.

    Returns:
        The figure on rank 0, and None on the other ranks.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> solution = fvm.solve(fvm.Problem(source=1), square)
        >>> figure = fvm.plot.indicators(square, fvm.estimate(solution).eta2, path="eta.png")
    """
    layout = forest_of(as_adaptive(mesh)).layout
    comm = layout.comm
    scene = Scene(layout, cut)
    with together(comm):
        values = checked_squares(comm, squared, layout.owned)
    values = scene.cell_values(np.sqrt(values))
    with together(comm):
        if comm.rank > 0:
            return None
        _check_fit(scene, view, zoom)
        axes = prepare(axes, title, is_wide=zoom is not None)
        if scene.dim == 1:
            curves.draw_indicators(axes, scene.mesh, values, label)
        else:
            panels = open_panels(axes, scene, scene.mesh, zoom, view)
            fields.draw_indicators(panels, values, label)
        return finish(axes, path, overwrite)


def animation(
    steps: Iterable[Step],
    path: PathLike,
    *,
    species: str | None = None,
    mesh: bool = False,
    frames: int = 51,
    seconds: float = 5.0,
    cut: Cut | None = None,
    view: tuple[float, float] | None = None,
    zoom: Zoom | None = None,
    title: str | None = None,
    overwrite: bool = False,
) -> Step:
    """Write a run in time as a GIF with one scale for u, and return its last step. Collective.

    The frames are evenly spaced in time. Each shows the nearest step, under that step's own time.
    To have a step for each frame, give the run `times=np.linspace(start, until, frames)`.

    Args:
        steps: What `steps` returns, of which a few steps are held at a time; or a list of steps.
        path: `NAME.gif`.
        species: The one to show, for a `Coupled`.
        mesh: Draw the mesh too.
        frames: How many reach from the first step to the run's `until`, or to the end of a list.
        seconds: How long the animation plays.
        cut: Show a plane through a 3D mesh, such as `("z", 0.5)` or `(point, normal)`.
        view: `(elevation, azimuth)` in degrees, from which a surface is seen.
        zoom: `(point, radius)`, to magnify in an inset beside a 2D or 3D picture.
        title: Text before the time.
        overwrite: Replace the file at `path` if it exists.

    Example:
        >>> rod = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4)
        >>> heating = fvm.Problem(source=1, dirichlet=None)
        >>> run = fvm.steps(heating, rod, initial=0, until=1, dt=0.5, verbose=False)
        >>> fvm.plot.animation(run, "heating.gif", frames=2).t
        1.0
    """
    check_flag("mesh", mesh)
    check_number("seconds", seconds)
    check_number("frames", frames, whole=True)
    if frames < 2:
        raise ValueError(f"frames must be at least 2, but is {frames}.")
    if Path(path).suffix.lower() != ".gif":
        raise ValueError(f"An animation is a GIF, so {path} needs the suffix .gif.")
    if not isinstance(steps, Iterable):
        raise TypeError(f"steps must be what fvm.steps returns, not {type(steps).__name__}.")
    end = _checked_step(steps[-1]).t if isinstance(steps, Sequence) and steps else None
    shown = evenly_timed(map(_checked_step, steps), frames, end)
    step = next(shown, None)
    if step is None:
        raise ValueError("There are no steps to show. What fvm.steps returns serves only once.")
    _check_species(species, list(step.solution) if isinstance(step.solution, Mapping) else [])
    comm = forest_of(step.solution.mesh).comm

    with contextlib.ExitStack() as stack:
        film = None
        with together(comm):
            if comm.rank == 0:
                claim([Path(path)], overwrite)
                spool = stack.enter_context(tempfile.TemporaryFile(dir=Path(path).parent))
                film = Film(spool, Look(species or "u", mesh, view, zoom, title))
        latest = None
        while step is not None:
            is_new = latest is None or step.t > latest.t
            latest = step
            if is_new:
                found = approximation_of(step.solution[species] if species else step.solution)
                scene = Scene(found.system.space.layout, cut)
                u = scene.vertex_values(found.parts[0])
            with together(comm):
                _check_fit(scene, view, zoom)
                if film is not None and is_new:
                    film.add(step.t, scene, u)
                elif film is not None:
                    film.repeat()
            step = next(shown, None)
        with together(comm):
            if film is not None:
                film.save(scene, path, seconds, overwrite)
    assert latest is not None
    return latest


def _checked_step(step: object) -> Step:
    if not isinstance(step, Step):
        raise TypeError(
            f"An animation shows the Steps of a run in time, not {type(step).__name__}."
        )
    return step


def _check_solution(solution: Solution) -> None:
    if isinstance(solution, Mapping):
        names = ", ".join(map(repr, solution))
        raise TypeError(f"A picture shows one species. Take solution[name], with one of {names}.")
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}.")


def _check_fit(
    scene: Scene, view: tuple[float, float] | None, zoom: Zoom | None, is_graph: bool = False
) -> None:
    """Refuse the options that this kind of picture would ignore."""
    if view is not None and not (scene.is_solid or is_graph):
        raise ValueError("view turns the surface of a 3D mesh, or a graph with surface=True.")
    if zoom is not None and scene.dim == 1:
        raise ValueError("zoom needs a 2D or 3D mesh. In 1D, plot.line draws a part of u.")
    if zoom is not None and is_graph:
        raise ValueError("A graph with surface=True has no zoom. Leave out one of them.")
