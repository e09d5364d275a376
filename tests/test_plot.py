"""The pictures, by what they hold."""

import dataclasses
import io
import sys

import numpy as np
import pytest

import dolfinx_fvm as fvm
from dolfinx_fvm._loop.history import Row
from helpers import cell_count, corners, gather, grid, scattered

Figure = pytest.importorskip("matplotlib.figure").Figure
FigureCanvasAgg = pytest.importorskip("matplotlib.backends.backend_agg").FigureCanvasAgg


def power_law(rate, levels=8, **changes):
    rows = (
        Row(k, n, n, 5 * n**rate, 0.0, n**rate, 1, 1, 1.0, 1, 0.0)
        for k, n in enumerate(10 * 4**k for k in range(levels))
    )
    return fvm.History(dataclasses.replace(row, **changes) for row in rows)


def segments(figure, name):
    lines = [line.get_xydata() for line in figure.axes[0].lines if line.get_gid() == name]
    return np.concatenate(lines).reshape(-1, 3, 2)[:, :2]


def colours_at(figure, points):
    """The rendered RGBA colours, from 0 to 1, at points of the first axes."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    column, row = figure.axes[0].transData.transform(points).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][row, column] / 255


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_triangles_have_the_slopes_of_the_curves():
    (axes,) = fvm.plot.convergence({"a": power_law(-0.51), "b": power_law(-0.32)}).axes
    assert legend(axes) == ["a, energy error", "a, η", "b, energy error", "b, η"]
    assert axes.get_ylabel() == "energy error, η"
    assert [text.get_text() for text in axes.texts] == ["−1/3", "−1/2"]
    for triangle, slope in zip(axes.patches, [-1 / 3, -1 / 2], strict=True):
        dx, dy = np.diff(np.log(triangle.get_xy()[:2]), axis=0)[0]
        assert dy / dx == pytest.approx(slope)
    (axes,) = fvm.plot.convergence(power_law(-0.1), "eta", slopes=[-0.123, 1]).axes
    assert [text.get_text() for text in axes.texts] == ["−0.123", "1"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("history", "curves"),
    [(fvm.History(), 0), (power_law(-1, 1), 2), (power_law(-1, eta=0.0, error=None), 0)],
)
def test_histories_with_little_to_show(history, curves):
    figure = fvm.plot.convergence(history, slopes=[-1])
    figure.savefig(io.BytesIO(), dpi=30)
    assert len(figure.axes[0].lines) == curves
    assert [text.get_text() for text in figure.axes[0].texts] == ["no positive values"] * (
        not curves
    )


def test_a_long_legend_names_each_history_and_column_once():
    sweep = fvm.studies.Sweep({(k / 4, 0): power_law(-1 / k) for k in range(1, 5)})
    (axes,) = fvm.plot.convergence(sweep).axes
    thetas = [f"θ = {theta}, θ′ = 0" for theta in (0.25, 0.5, 0.75, 1)]
    assert legend(axes) == [*thetas, "energy error", "η"]


def test_a_rate_is_fitted_to_the_chosen_levels():
    history = fvm.History(power_law(-1)[:4] + power_law(-0.25)[4:])
    assert history[:4].rate() == pytest.approx(-1)
    assert history.rate(min_cells=history[4].cells) == pytest.approx(-0.25)
    assert history[4:].table("eta").split()[-2] == "-0.250"


def test_labels_stay_text():
    labels = [r"_a $\nope$", "_child0"]
    histories = dict.fromkeys(labels, power_law(-1))
    figure = fvm.plot.convergence(histories, "osc_fraction", title=r"$\nope$")
    figure.savefig(io.BytesIO(), dpi=30)
    assert legend(figure.axes[0]) == labels


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("problem", "panels"),
    [(fvm.Problem(source=1), 3), (fvm.Problem(), 3), (fvm.Problem(exact=lambda x: x[0]), 4)],
)
def test_the_comparison_copes_with_missing_errors_and_zeros(comm, problem, panels):
    both = fvm.compare(problem, grid(comm, 2, 2), max_levels=3, verbose=False)
    if comm.rank == 0:
        figure = both.figure()
        figure.savefig(io.BytesIO(), dpi=30)
        assert len(figure.axes) == panels


def test_the_legend_of_the_imbalances_hides_no_data(comm):
    both = fvm.compare(fvm.Problem(source=1), grid(comm, 2, 2), max_levels=4, verbose=False)
    if comm.rank == 0:
        figure = both.figure()
        figure.draw_without_rendering()
        axes = figure.axes[-1]
        points = np.concatenate([line.get_xydata() for line in axes.lines])
        highest = np.nanmax(axes.transData.transform(points)[:, 1])
        assert highest < axes.get_legend().get_window_extent().y0


def test_the_mesh_is_whole_with_its_boxes_and_reference_edges(comm):
    mesh = fvm.AdaptiveMesh(grid(comm, 2, 3))
    for seed in range(3):
        mesh = mesh.refine(scattered(mesh.mesh, 0.3, seed))
    figure = fvm.plot.mesh(mesh, boxes=True, reference_edges=True)
    cells, vertices = gather(comm, corners(mesh.mesh)), mesh.mesh.topology.index_map(0).size_global
    if comm.rank > 0:
        assert figure is None
        return
    assert len(segments(figure, "edges")) == vertices + len(cells) - 1  # Euler's formula.
    faces = segments(figure, "boxes").reshape(-1, 3, 2, 2)
    assert np.allclose(faces[:, :, 1], cells.mean(axis=1, keepdims=True))
    assert np.allclose(faces[:, :, 0].sum(axis=1), cells.sum(axis=1))
    # Bisection keeps the hypotenuse as the reference edge of these right triangles.
    longest = np.linalg.norm(cells - np.roll(cells, 1, axis=1), axis=2).max(axis=1)
    marks = segments(figure, "reference edges")
    assert np.allclose(np.linalg.norm(marks[:, 0] - marks[:, 1], axis=1), 0.7 * longest)


@pytest.mark.parametrize("n", [1, 4])
def test_marked_cells_and_ranks_are_coloured(comm, n):
    msh = grid(comm, 2, n)
    mine = corners(msh).mean(axis=1)
    centres, owners = gather(comm, mine), gather(comm, np.full(len(mine), comm.rank))
    marked = fvm.plot.mesh(msh, marked=np.flatnonzero(mine[:, 0] < 0.5))
    ranks = fvm.plot.mesh(msh, ranks=True)
    if comm.rank == 0:
        assert len(centres) == cell_count(msh)
        assert np.array_equal(colours_at(marked, centres).min(axis=1) < 0.9, centres[:, 0] < 0.5)
        seen = colours_at(ranks, centres)
        alike = np.abs(seen[:, None] - seen).max(axis=2) < 0.02
        assert np.array_equal(alike, owners[:, None] == owners)


@pytest.mark.filterwarnings("error")
def test_the_solution_and_the_indicators_have_their_colours(comm):
    msh = grid(comm, 2, 4)
    solution = fvm.solve(fvm.Problem(dirichlet=lambda x: x[0] + 2 * x[1]), msh)
    mine = corners(msh).mean(axis=1)
    centres, flat = gather(comm, mine), fvm.plot.solution(solution)
    indicators = fvm.plot.indicators(msh, 100 ** (3 * mine[:, 0]), label=r"$\nope$")
    others = [
        fvm.plot.solution(solution, surface=True),
        fvm.plot.solution(fvm.solve(fvm.Problem(dirichlet=lambda x: 7 + 0 * x[0]), msh)),
        fvm.plot.indicators(msh, np.zeros(len(mine))),
    ]
    if comm.rank == 0:
        for figure, values in [(flat, centres @ [1, 2]), (indicators, 1000 ** centres[:, 0])]:
            expected = figure.axes[0].collections[0].to_rgba(values)
            assert np.allclose(colours_at(figure, centres), expected, atol=0.06)
        assert indicators.axes[0].collections[0].norm.vmax == pytest.approx(1000 ** (11 / 12))
        for figure in others:
            figure.savefig(io.BytesIO(), dpi=30)


def test_files_are_replaced_only_on_request(comm, shared_dir):
    msh, path, figure = grid(comm, 2, 2), shared_dir / "new" / "mesh.svg", Figure()
    drawn = fvm.plot.mesh(msh, axes=figure.subfigures(1, 2)[0].subplots(), path=path)
    assert drawn is (figure if comm.rank == 0 else None)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fvm.plot.mesh(msh, path=path)
    assert path.read_bytes() == before
    fvm.plot.mesh(msh, path=path, overwrite=True)
    assert path.read_bytes() != before
    assert list(path.parent.iterdir()) == [path]


def test_bad_input_is_refused_on_every_rank(comm, shared_dir):
    msh, is_last = grid(comm, 2, 3), comm.rank == comm.size - 1
    n = len(corners(msh))
    for message, call in {
        "cell 99": lambda: fvm.plot.mesh(msh, marked=[99] * is_last),
        "suffix": lambda: fvm.plot.mesh(msh, path=shared_dir / "mesh"),
        "one matplotlib Axes": lambda: fvm.plot.mesh(msh, axes="left"),
        "one number per owned": lambda: fvm.plot.indicators(msh, np.ones(n + is_last)),
        "not negative": lambda: fvm.plot.indicators(msh, np.zeros(n) - is_last),
        "must be a Solution": lambda: fvm.plot.solution(msh),
        "must be a History": lambda: fvm.plot.convergence([power_law(-1)]),
        "column": lambda: fvm.plot.convergence(power_law(-1), "eat"),
        "list of numbers": lambda: fvm.plot.convergence(power_law(-1), slopes=-1),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.slow
def test_figures_give_a_notebook_their_picture():
    from matplotlib.image import imread

    both = fvm.compare(*fvm.benchmarks.load("lshape"), max_levels=2, verbose=False)
    for figure in (fvm.plot.convergence(both.fvm), both.figure()):
        assert isinstance(figure, Figure)
        pixels = imread(io.BytesIO(figure._repr_png_()), format="png")  # What IPython asks for.
        assert pixels.min() < pixels.max()


def test_without_matplotlib_the_extra_is_named(comm, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        fvm.plot.mesh(grid(comm, 2, 2))
