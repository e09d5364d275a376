"""Checkpoints, series, pictures, studies and the command at the degrees 2 and 3."""

import csv
import math

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import dolfinx_fvm as fvm
from dolfinx_fvm import _cli
from dolfinx_fvm._io.checkpoint.data import size_on_disk
from dolfinx_fvm._loop.history import History, Row
from dolfinx_fvm._pictures.scene import Scene
from dolfinx_fvm._post.solution import approximation_of
from helpers import cell_count, grid, jittered

PROBLEM = fvm.Problem(source=1)
#: Pairs of a dimension and a degree. Each costs a compilation.
CASES = [(1, 3), (2, 2), (3, 3)]
IN_FULL = {"algebraic_fraction": 0, "verbose": False}


def polynomial(x, degree):
    """A polynomial without symmetry, at points (3, n)."""
    return (0.3 + x[0] - 2 * x[1] + 0.7 * x[2]) ** degree + x[0] * (x[1] - 3 * x[2])


def interpolant(mesh, degree):
    space = dolfinx.fem.functionspace(mesh.mesh, ("Lagrange", degree))
    u = dolfinx.fem.Function(space)
    u.interpolate(lambda x: polynomial(x, degree))
    return fvm.Solution(PROBLEM, mesh, u)


def padded(x):
    """Turn points (n, d) into (3, n)."""
    return np.pad(x, [(0, 0), (0, 3 - x.shape[1])]).T


@pytest.mark.filterwarnings("error:η keeps growing")
@pytest.mark.parametrize("stored_levels", [1, 3])
@pytest.mark.parametrize(("d", "degree"), CASES)
def test_a_run_continues_on_other_ranks_with_all_of_u(comm, shared_dir, d, degree, stored_levels):
    # In 1D u is a parabola, and η is round-off that cannot steer the refinement.
    options = IN_FULL | {"degree": degree, "uniform": d == 1}
    points = np.random.default_rng(0).random((40, d))
    unbroken = list(fvm.levels(PROBLEM, grid(comm, d, 1), max_levels=5, **options))

    options["checkpoint"] = shared_dir
    fvm.adapt(PROBLEM, grid(comm, d, 1), max_levels=stored_levels, **options)
    if comm.rank == 0:
        fvm.adapt(PROBLEM, grid(MPI.COMM_SELF, d, 1), max_levels=stored_levels, **options)
    comm.barrier()
    continued = list(fvm.levels(PROBLEM, grid(comm, d, 1), max_levels=4, **options))
    if comm.rank == 0:
        alone = fvm.levels(PROBLEM, grid(MPI.COMM_SELF, d, 1), max_levels=5, **options)
        assert [level.history[-1].dofs for level in alone] == [
            row.dofs for row in unbroken[-1].history[3:]
        ]
    comm.barrier()
    continued += fvm.levels(PROBLEM, grid(comm, d, 1), max_levels=5, **options)

    for ours, theirs in zip(continued, unbroken[stored_levels - 1 :], strict=True):
        assert ours.history[-1].dofs == theirs.history[-1].dofs
        assert ours.estimate.eta == pytest.approx(theirs.estimate.eta, rel=1e-7, abs=1e-10)
        assert ours.solution.at(points) == pytest.approx(theirs.solution.at(points), abs=1e-10)


@pytest.mark.parametrize(("stored", "asked"), [(2, 1), (1, 2)])
def test_a_restart_with_another_degree_is_refused(comm, shared_dir, stored, asked):
    options = IN_FULL | {"checkpoint": shared_dir, "max_levels": 1}
    fvm.adapt(PROBLEM, grid(comm, 2, 2), degree=stored, **options)
    with pytest.raises(ValueError, match=f"degree was {stored}, and is {asked}"):
        fvm.adapt(PROBLEM, grid(comm, 2, 2), degree=asked, **options)


@pytest.mark.parametrize(("d", "degree", "n"), [(2, 2, 40), (3, 3, 6)])
def test_the_room_claimed_for_a_checkpoint_is_enough(comm, shared_dir, d, degree, n):
    options = IN_FULL | {"checkpoint": shared_dir, "max_levels": 1, "degree": degree}
    solution = fvm.adapt(PROBLEM, grid(comm, d, n), **options).solution
    written = sum(file.stat().st_size for file in shared_dir.glob("level-*"))
    level = approximation_of(solution)
    assert written < size_on_disk(level.system.space, level.parts[:1], []) < 2 * written


@pytest.mark.parametrize("is_refined", [False, True])
@pytest.mark.parametrize(("d", "degree"), CASES)
def test_vtk_finds_the_polynomial_between_the_nodes(comm, shared_dir, d, degree, is_refined):
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    core = pytest.importorskip("vtkmodules.vtkCommonCore")
    to_numpy = pytest.importorskip("vtkmodules.util.numpy_support").vtk_to_numpy
    mesh = fvm.AdaptiveMesh(grid(comm, d, 1))
    if is_refined:
        mesh = fvm.AdaptiveMesh(jittered(comm, d, 2)).refine()
    fvm.Series(shared_dir / "s.pvd", comm).write(interpolant(mesh, degree))

    reader = xml.vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(shared_dir / "s_levels" / "level0_000000.pvtu"))
    reader.Update()
    data = reader.GetOutput()
    width = math.comb(d + degree, d)
    weights = [0.0] * width
    inside = np.array([0.11, 0.23, 0.37]) * (np.arange(3) < d)
    data.GetCell(0).EvaluateLocation(core.reference(0), inside, [0.0] * 3, weights)

    is_owned = to_numpy(data.GetCellData().GetArray("vtkGhostType")) == 0
    cells = to_numpy(data.GetCells().GetConnectivityArray()).reshape(-1, width)[is_owned]
    x = to_numpy(data.GetPoints().GetData())[cells]
    u = to_numpy(data.GetPointData().GetArray("u"))[cells]
    spans = x[:, 1 : d + 1] - x[:, :1]
    places = x[:, 0] + inside[:d] @ spans
    assert len(cells) == cell_count(mesh.mesh)
    assert np.allclose(weights @ x, places)
    assert np.allclose(u @ weights, polynomial(places.T, degree))

    volumes = np.linalg.det(spans[:, :, :d]) / math.factorial(d)
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(1)

    centres = x[:, : d + 1].mean(axis=1)
    gradient = [polynomial((centres + 1e-20j * e).T, degree).imag * 1e20 for e in np.eye(3)[:d]]
    flux = to_numpy(data.GetCellData().GetArray("flux"))[is_owned]
    assert np.allclose(flux[:, :d], -np.transpose(gradient))


@pytest.mark.parametrize(
    ("d", "degree", "cut", "size"),
    [(2, 2, None, 1), (3, 3, None, 6), (3, 3, ("z", 0.3), 1), (3, 3, ("z", 0), 1)],
)
def test_the_triangles_of_a_picture_follow_the_polynomial(comm, d, degree, cut, size):
    found = approximation_of(interpolant(fvm.AdaptiveMesh(grid(comm, d, 1)), degree))
    space = found.system.space
    mesh, u = Scene(space.layout, cut).piecewise_linear(space, found.parts[0])
    if comm.rank > 0:
        return
    x = padded(mesh.x)
    if cut:
        x[2] = cut[1]
    corners = x.T[mesh.cells]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    assert np.allclose(u, polynomial(x, degree))
    assert np.linalg.norm(normals, axis=1).sum() / 2 == pytest.approx(size)
    at_centres = polynomial(corners.mean(axis=1).T, degree)
    assert np.abs(u[mesh.cells].mean(axis=1) - at_centres).max() < 2e-3 * np.ptp(u)

    # Euler's number is 2 for a closed surface and 1 for a disc, if neighbours share their vertices.
    euler = len(u) - len(np.unique(mesh.side_keys())) + len(mesh.cells)
    assert euler == (2 if size == 6 else 1)
    if size == 6:
        assert ((corners.mean(axis=1) - 0.5) * normals).sum(axis=1).min() > 0


def test_one_cell_in_1d_is_drawn_as_a_parabola(comm):
    pytest.importorskip("matplotlib")
    figure = fvm.plot.solution(fvm.solve(PROBLEM, grid(comm, 1, 1), degree=3))
    if comm.rank == 0:
        x, u = figure.axes[0].lines[0].get_data()
        between = np.linspace(0, 1, 1001)
        assert np.interp(between, x, u) == pytest.approx(between * (1 - between) / 2, abs=1e-4)


def test_the_colours_reach_a_peak_between_the_vertices(comm):
    pytest.importorskip("matplotlib")
    solution = fvm.solve(PROBLEM, grid(comm, 2, 1), degree=2)
    peak = solution.at((0.5, 0.5))[0]  # By symmetry.
    figure = fvm.plot.solution(solution, zoom=((0.5, 0.5), 0.1))
    if comm.rank == 0:
        assert peak > 0.05
        assert figure.axes[0].collections[0].levels[-1] == pytest.approx(peak)


@pytest.mark.parametrize(("rate", "text"), [(-1.53, "−3/2"), (-2, "−2"), (-2.9, "−3")])
def test_the_rates_of_higher_degrees_get_their_triangles(rate, text):
    pytest.importorskip("matplotlib")
    rows = [Row(k, 4**k, 0, 4.0 ** (k * rate), 0, None, 0, 0, 1, 0, 0) for k in range(5)]
    figure = fvm.plot.convergence(History(rows), "eta")
    assert [each.get_text() for each in figure.axes[0].texts] == [text]


def test_the_steps_of_theory_obey_pythagoras(comm):
    """With f = 1 and Galerkin's method, |||u_ℓ|||² = ∫u_ℓ, and the step is orthogonal to u_ℓ."""
    options = IN_FULL | {"degree": 2, "method": "fem", "max_levels": 4}
    amounts = [each.solution.amount() for each in fvm.levels(PROBLEM, grid(comm, 2, 2), **options)]
    rows = fvm.studies.theory(PROBLEM, grid(comm, 2, 2), **options)
    assert rows.column("step") ** 2 == pytest.approx(np.diff(amounts), rel=1e-6)
    assert (rows.column("a2_q") <= 2**-0.5 + 1e-12).all()  # A bisection takes this factor off h.


def test_a_sweep_has_the_degree(comm):
    runs = fvm.studies.sweep(PROBLEM, grid(comm, 2, 2), [0.5], degree=2, max_levels=2)
    assert [history[0].dofs for history in runs.values()] == [5**2, 5**2]


def test_the_command_takes_a_degree(comm, shared_dir, monkeypatch):
    monkeypatch.setattr(fvm.benchmarks, "load", lambda name, comm: (PROBLEM, grid(comm, 2, 2)))
    flags = ["--degree", "2", "--uniform", "--max-levels", "2", "--out", str(shared_dir)]
    assert _cli.main(["run", "smooth", *flags]) == 0
    comm.barrier()
    rows = csv.DictReader((shared_dir / "history.csv").read_text().splitlines())
    assert [int(row["dofs"]) for row in rows] == [5**2, 9**2]
