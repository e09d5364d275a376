"""Values of a solution: at points, and over groups."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import dolfinx_fvm as fvm

COMM = MPI.COMM_WORLD
DIMENSIONS = [1, 2, 3]


def unit_box(d, n=3):
    if d == 1:
        return dolfinx.mesh.create_unit_interval(COMM, n)
    if d == 2:
        return dolfinx.mesh.create_unit_square(COMM, n, n)
    return dolfinx.mesh.create_unit_cube(COMM, n, n, n)


def interpolant(mesh, function, **problem):
    msh = mesh.mesh if isinstance(mesh, fvm.AdaptiveMesh) else mesh
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(msh, ("Lagrange", 1)))
    u.interpolate(function)
    return fvm.Solution(fvm.Problem(**problem), mesh, u)


def kinked(x):
    """A function that is P1 on the thirds of the unit box, and on no fewer cells."""
    return np.abs(x - 1 / 3).sum(axis=0) + 3 * np.abs(x - 2 / 3).sum(axis=0)


@pytest.mark.parametrize("d", DIMENSIONS)
@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (1e7, -3e6), (0.7, 5e6)])
def test_values_inside_on_facets_and_on_the_boundary(d, unit, offset):
    msh = unit_box(d)
    msh.geometry.x[:, :d] = offset + unit * msh.geometry.x[:, :d]
    solution = interpolant(msh, lambda x: kinked((x[:d] - offset) / unit))
    grid = np.stack(np.meshgrid(*d * [np.linspace(0, 1, 13)])).reshape(d, -1).T
    points = np.vstack([grid, np.random.default_rng(0).random((2000, d)), grid[:1].repeat(99, 0)])
    values = solution.at(offset + unit * points)
    assert values == pytest.approx(kinked(points.T), abs=1e-13 * (1 + abs(offset) / unit))


def test_values_on_a_strongly_graded_mesh():
    mesh = fvm.AdaptiveMesh(unit_box(2, 1))
    for _ in range(60):
        msh = mesh.mesh
        corners = msh.geometry.x[msh.geometry.dofmaps[0][: msh.topology.index_map(2).size_local]]
        mesh = mesh.refine(np.flatnonzero((corners == 0).all(axis=2).any(axis=1)), bisections=2)
    solution = interpolant(mesh, lambda x: np.abs(x[0]) ** 0.1)
    # Along the lower side, the vertices are the powers of 1/2.
    x = 0.5 ** np.arange(60)
    between = solution.at(np.column_stack([0.75 * x, 0 * x]))
    assert between == pytest.approx((x**0.1 + (x / 2) ** 0.1) / 2, rel=1e-12)


def test_the_forms_of_points():
    solution = interpolant(unit_box(2, 1), lambda x: x[0] + 2 * x[1])
    for point in [(1, 0.25), [1, 0.25, 0], [[1, 0.25]], np.array([[1, 0.25, 0]], np.float32)]:
        assert solution.at(point).tolist() == pytest.approx([1.5])
    assert solution.at([]).shape == (0,)
    assert solution.at((1 + 1e-11, -1e-11)) == pytest.approx([1])


def test_plain_numbers_on_an_interval():
    solution = interpolant(unit_box(1), lambda x: 2 * x[0])
    assert solution.at(0.25).tolist() == pytest.approx([0.5])
    assert solution.at([0, 0.5, 1]).tolist() == pytest.approx([0, 1, 2])
    assert solution.at([[0.5, 0, 0]]).tolist() == pytest.approx([1])


def test_points_outside():
    solution = interpolant(unit_box(2), lambda x: x[0])
    points = [(0.5, 0.5), (1.000001, 0.5), (-1e300, 1e300)]
    with pytest.raises(ValueError, match=r"\(1.000001, 0.5\) lies outside the mesh, and so do 1"):
        solution.at(points)
    assert solution.at(points, outside=-7) == pytest.approx([0.5, -7, -7])


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (np.zeros((2, 5)), r"shape \(2, 5\)"),
        (0.5, r"shape \(\)"),
        ([(0, 0), (0,)], "differ in length"),
        ("top", "real numbers"),
        ((0, np.nan), r"\(0, nan\) is not finite"),
        ((0, 0, 1), "more coordinates"),
    ],
)
def test_bad_points(points, message):
    with pytest.raises((TypeError, ValueError), match=message):
        interpolant(unit_box(2), lambda x: x[0]).at(points, outside=np.nan)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_ranks_must_agree_on_the_points():
    solution = interpolant(unit_box(2), lambda x: x[0])
    for points in [(COMM.rank / COMM.size, 0), np.zeros((COMM.rank, 2))]:
        with pytest.raises(ValueError, match="same points"):
            solution.at(points)


def halved(d):
    """The unit box with its half x < 1/2, and facets across the first axis."""
    return fvm.AdaptiveMesh(unit_box(d, 2)).tagged(
        cells={"near": lambda x: x[0] < 0.5, "far": lambda x: x[0] > 0.5},
        boundaries={"start": lambda x: x[0] < 0.01, "end": lambda x: x[0] > 0.99},
        interfaces={"middle": lambda x: np.isclose(x[0], 0.5)},
    )


@pytest.mark.parametrize("d", DIMENSIONS)
def test_means_and_extrema_over_groups(d):
    mesh = halved(d)
    mesh = mesh.refine(np.arange(mesh.mesh.topology.index_map(d).size_local)[::3], bisections=3)
    solution = interpolant(mesh, lambda x: 4 * x[0] + x[1] + x[2])
    across = (d - 1) / 2
    assert solution.amount() == pytest.approx(2 + across)
    assert solution.mean() == pytest.approx(2 + across)
    assert solution.mean("far") == pytest.approx(3 + across)
    assert solution.mean(cells=("near", "far")) == pytest.approx(2 + across)
    assert solution.mean(facets="middle") == pytest.approx(2 + across)
    # An interior facet counts once, although it has two sides.
    assert solution.mean(facets=("middle", "end")) == pytest.approx(3 + across)
    assert solution.extrema() == pytest.approx((0, 3 + d))
    assert solution.extrema("near") == pytest.approx((0, 1 + d))
    assert solution.extrema(facets=("middle", "end")) == pytest.approx((2, 3 + d))


@pytest.mark.parametrize("d", [d for d in DIMENSIONS if d < 3])
def test_means_over_a_body_of_revolution(d):
    solution = interpolant(halved(d), lambda x: x[0] + 2 * x[1], axisymmetric=True)
    along = d - 1
    assert solution.amount() == pytest.approx(np.pi * (2 / 3 + along))
    assert solution.mean("near") == pytest.approx(1 / 3 + along)
    assert solution.mean(facets=("middle", "end")) == pytest.approx(5 / 6 + along)
    assert solution.mean(facets="start") == pytest.approx(along)  # The axis, by length.
    assert solution.mean(facets=("start", "end")) == pytest.approx(1 + along)
    assert solution.extrema(facets="start") == pytest.approx((0, 2 * along))


def test_bad_groups():
    solution = interpolant(halved(2), lambda x: x[0])
    for method in (solution.mean, solution.extrema):
        with pytest.raises(ValueError, match="not both"):
            method("near", "end")
        with pytest.raises(ValueError, match="cell tag 'end' is unknown"):
            method("end")
        with pytest.raises(ValueError, match="empty tuple"):
            method(facets=())
