"""Surfaces, cuts, insets, lines and 1D pictures, against the geometry that they show."""

import io
import itertools

import dolfinx
import numpy as np
import pytest

import dolfinx_fvm as fvm
from dolfinx_fvm._mesh.adaptive import as_adaptive, forest_of
from dolfinx_fvm._pictures.options import checked_camera
from dolfinx_fvm._pictures.raster import Raster
from dolfinx_fvm._pictures.scene import Scene
from helpers import corners, grid, scattered

FigureCanvasAgg = pytest.importorskip("matplotlib.backends.backend_agg").FigureCanvasAgg
pytestmark = pytest.mark.filterwarnings("error")

SLOPE = np.array([1.0, 2.0, 3.0])


def affine(mesh):
    """The solution x + 2y + 3z."""
    dim = as_adaptive(mesh).mesh.topology.dim
    problem = fvm.Problem(dirichlet=lambda x: sum(SLOPE[k] * x[k] for k in range(dim)))
    return fvm.solve(problem, mesh)


def fichera(comm):
    """The cube (-1, 1)³ without its positive octant, refined here and there."""
    mesh = fvm.benchmarks.load("fichera", comm)[1]
    for seed in range(3):
        mesh = mesh.refine(scattered(mesh.mesh, 0.3, seed))
    return mesh


def scene_of(mesh, cut=None):
    return Scene(forest_of(as_adaptive(mesh)).layout, cut)


def areas(triangles):
    spans = triangles.x[triangles.cells[:, 1:]] - triangles.x[triangles.cells[:, :1]]
    return np.sqrt(np.linalg.det(spans @ spans.transpose(0, 2, 1))) / 2


def colours_at(axes, points):
    """The rendered RGB colours, from 0 to 1."""
    canvas = FigureCanvasAgg(axes.figure)
    canvas.draw()
    column, row = axes.transData.transform(points).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][row, column, :3] / 255


def viridis(shares):
    from matplotlib import colormaps

    return colormaps["viridis"](shares)[:, :3]


def curve(figure, name=None):
    (line,) = [line for line in figure.axes[0].lines if line.get_gid() == name]
    return line.get_xydata().T


def test_the_surface_is_closed_and_faces_outwards(comm):
    surface = scene_of(fichera(comm)).mesh
    if comm.rank > 0:
        assert len(surface.cells) == 0
        return
    assert areas(surface).sum() == pytest.approx(24)
    assert np.linalg.det(surface.x[surface.cells]).sum() / 6 == pytest.approx(7)  # By Gauss.
    assert len(surface.x) - len(surface.edges()) + len(surface.cells) == 2


@pytest.mark.parametrize(
    ("cut", "area"),
    [
        (("z", 0.3), 3),
        (("x", -0.3), 4),
        (("z", 0), 4),  # Along facets, a quarter of them on the boundary.
        (((0, 0, 0), (0, 0, -1)), 4),
        (("y", -1), 4),
        (("y", 1), 3),
        (("z", 0.1 + 0.2 - 1.3), 4),
        (((0, 0, 0), (1, -1, 0)), 3 * np.sqrt(2)),
        (((0, 0, 0), (1, 1, 1)), 3 * np.sqrt(3)),  # A hexagon, through vertices.
        (((-0.7, -1, -1), (1, 1, 1)), 0.09 * np.sqrt(3) / 2),
    ],
)
def test_a_cut_covers_its_area_once(comm, cut, area):
    section = scene_of(fichera(comm), cut).mesh
    if comm.rank == 0:
        assert areas(section).sum() == pytest.approx(area)
        assert areas(section).min() > 1e-12
        keys, counts = np.unique(section.side_keys(), return_counts=True)
        assert len(section.x) - len(keys) + len(section.cells) == 1  # One piece, without slits.
        assert np.isin(keys[counts == 1], section.side_keys()[section.is_edge]).all()


@pytest.mark.parametrize("cut", [("z", 0.3), ("z", 0.5), ((0.5, 0.5, 0.5), (1, 2, -3))])
def test_a_cut_has_one_polygon_in_each_cell(comm, cut):
    msh = grid(comm, 3, 2)
    scene = scene_of(msh, cut)
    cells = scene.cell_values(np.arange(len(corners(msh))) * comm.size + comm.rank)
    if comm.rank == 0:
        section = scene.mesh
        assert len(section.x) - len(section.edges()) + len(np.unique(cells)) == 1


def test_a_cut_shows_the_values_in_its_plane(comm):
    figure = fvm.plot.solution(affine(fichera(comm)), cut=("y", 0.3))
    if comm.rank == 0:
        (axes,) = figure.axes
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", "z")
        points = np.array([[-0.8, -0.7], [0.6, -0.2], [-0.4, 0.6], [0.5, 0.5]])
        seen = colours_at(axes, points)
        assert np.allclose(seen[:3], viridis((points[:3] @ [1, 3] + 4) / 7), atol=0.05)
        assert (seen[3] == 1).all()  # The missing octant.


def test_the_surface_shows_what_is_nearest(comm):
    view = (20, -25)
    figure = fvm.plot.solution(affine(fichera(comm)), view=view)
    if comm.rank == 0:
        # The first point hides a part of the re-entrant face x = 0, and the second of z = 0.
        points = np.array([[0.5, -0.3, 1], [1, -0.2, 0.4], [0, 0.8, 0.5], [0.6, 0.7, 0]])
        seen = colours_at(figure.axes[0], points @ checked_camera(view)[:2].T)
        expected = viridis((points @ SLOPE + 6) / 11)
        light = seen.sum(axis=1, keepdims=True) / expected.sum(axis=1, keepdims=True)
        assert np.allclose(light, 0.925, atol=0.1)
        assert np.allclose(seen, light * expected, atol=0.05)


def test_depth_is_decided_at_each_pixel():
    # The small triangle lies in front of the large one, although its centre is farther away.
    large = [[0, 0, 0], [10, 0, 10], [0, 10, 0]]
    small = [[1, 1, 2.5], [2, 1, 2.5], [1, 2, 2.5]]
    raster = Raster(np.array([large, small], float), np.array([[0, 0], [10, 10]]))
    shares = np.bincount(raster.triangles.ravel() + 1) / raster.triangles.size
    assert shares == pytest.approx([0.5, 0.495, 0.005], abs=1e-3)
    parts = raster.visible_parts(np.array([[[0, 1.5, 0], [8, 1.5, 8]]]))
    assert parts[:, :, 0] == pytest.approx(np.array([[0, 1], [1.5, 8]]), abs=0.03)


def test_obtuse_triangles_are_filled_whole():
    leaning = [[0, 0, 0], [6, 3, 0], [10, 10, 0]]
    other_half = [[0, 0, 0], [10, 10, 0], [4, 7, 0]]
    raster = Raster(np.array([leaning, other_half], float), np.array([[0, 0], [10, 10]]))
    shares = np.bincount(raster.triangles.ravel() + 1) / raster.triangles.size
    assert shares == pytest.approx([0.7, 0.15, 0.15], abs=1e-3)


def test_an_inset_magnifies_its_square(comm):
    figure = fvm.plot.solution(affine(grid(comm, 2, 8)), zoom=((0.5, 0.25), 0.125))
    if comm.rank == 0:
        inset = figure.axes[0].child_axes[0]
        assert (inset.get_xlim(), inset.get_ylim()) == ((0.375, 0.625), (0.125, 0.375))
        points = np.array([[0.4, 0.15], [0.6, 0.2], [0.55, 0.35]])
        expected = viridis((points @ [1, 2] - 0.625) / 0.75)
        assert np.allclose(colours_at(inset, points), expected, atol=0.05)
        assert not inset.bbox.overlaps(figure.axes[0].bbox)


@pytest.mark.parametrize("size", [(500, 47.5), (47.5, 500)])
def test_numbers_do_not_overlap_on_slim_domains(comm, size):
    msh = dolfinx.mesh.create_rectangle(comm, [(0, 0), size], (3, 3))
    squared = corners(msh).mean(axis=(1, 2))
    figures = [fvm.plot.solution(affine(msh)), fvm.plot.indicators(msh, squared)]
    for figure in figures * (comm.rank == 0):
        figure.draw_without_rendering()
        (bar,) = figure.axes[0].child_axes
        texts = [*bar.get_xticklabels(which="both"), *bar.get_yticklabels(which="both")]
        boxes = [text.get_window_extent() for text in texts if text.get_text()]
        assert len(boxes) >= 3
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_a_line_has_gaps_outside_the_domain(comm):
    solution = affine(fichera(comm))
    across = fvm.plot.line(solution, (-1, 1, 0.5), (1, -0.5, 0.5), label=r"_$\nope$")
    along = fvm.plot.line(solution, (0.5, 0.5, -1), (0.5, 0.5, 1), samples=5)
    if comm.rank == 0:
        distance, u = curve(across, "curve")
        share = distance / 2.5
        is_inside = (share < 0.5 + 1e-9) | (share > 2 / 3)
        assert np.allclose(u, np.where(is_inside, 2.5 - share, np.nan), equal_nan=True)
        across.savefig(io.BytesIO(), dpi=30)
        expected = [[-1, -0.5, 0, 0.5, 1], [-1.5, 0, 1.5, np.nan, np.nan]]
        assert np.allclose(curve(along), expected, equal_nan=True)
        assert along.axes[0].get_xlabel() == "z"
        assert along.axes[0].get_xlim()[1] >= 1


@pytest.mark.parametrize("n", [2, 8])
def test_intervals_are_drawn_over_x(comm, n):
    msh = dolfinx.mesh.create_unit_interval(comm, n)
    centres = corners(msh).mean(axis=1)[:, 0]
    solution = fvm.plot.solution(affine(msh))
    indicators = fvm.plot.indicators(msh, centres**2, label=r"$\nope$")
    mesh = fvm.plot.mesh(msh, boxes=True, ranks=True, marked=np.flatnonzero(centres < 0.5))
    if comm.rank == 0:
        vertices = np.linspace(0, 1, n + 1)
        assert np.allclose(curve(solution), vertices.repeat(2)[1:-1])
        assert np.allclose(curve(indicators, "indicators")[1][::2], vertices[1:] - 0.5 / n)
        assert np.allclose(np.sort(curve(mesh, "vertices")[0]), vertices)
        assert np.allclose(curve(mesh, "lengths")[1], 1 / n)
        assert len(mesh.axes[0].collections[-1].get_paths()) == n / 2
        indicators.savefig(io.BytesIO(), dpi=30)


def test_bad_options_are_refused_on_every_rank(comm):
    cube = grid(comm, 3, 1)
    square = grid(comm, 2, 2)
    u = affine(square)
    plot = fvm.plot
    for message, call in {
        "from 0 to 1": lambda: plot.mesh(cube, cut=("z", 2)),
        "no area": lambda: plot.mesh(cube, cut=((0, 0, 0), (1, 1, 0))),
        "coordinate of cut": lambda: plot.mesh(cube, cut=("w", 0)),
        "cut must be like": lambda: plot.mesh(cube, cut="z"),
        "not be zero": lambda: plot.mesh(cube, cut=((0, 0, 0), (0, 0, 0))),
        "needs a 3D mesh": lambda: plot.mesh(square, cut=("x", 0.5)),
        "not on a cut": lambda: plot.mesh(cube, cut=("x", 0.5), boxes=True),
        "needs a 2D mesh": lambda: plot.mesh(cube, reference_edges=True),
        "view turns": lambda: plot.mesh(square, view=(10, 10)),
        "elevation": lambda: plot.mesh(cube, view=30),
        "radius": lambda: plot.mesh(square, zoom=((0, 0), -1)),
        "shows nothing": lambda: plot.mesh(square, zoom=((5, 5), 1)),
        "has no zoom": lambda: plot.solution(u, surface=True, zoom=((0, 0), 1)),
        "2 finite numbers": lambda: plot.line(u, (0, 0, 0), (1, 1)),
        "must differ": lambda: plot.line(u, (0, 0), (0, 0)),
        "in the domain": lambda: plot.line(u, (2, 0), (2, 1)),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
