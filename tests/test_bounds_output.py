"""Bounds, goals and the balanced flux in series, pictures, comparisons, studies and the command."""

import csv
import math
import xml.etree.ElementTree as ET

import dolfinx
import numpy as np
import pytest

import dolfinx_fvm as fvm
from dolfinx_fvm._cli import main
from dolfinx_fvm._loop.history import History, make_row
from helpers import cell_count, grid

PROBLEM = fvm.Problem(source=1)
ODD = np.arange(1, 400, 2.0)
#: ∫u for -Δu = 1 on the unit square, by its Fourier series. It is also |||u|||².
MEAN = 64 / np.pi**6 * np.sum(1 / (np.outer(ODD, ODD) ** 2 * np.add.outer(ODD**2, ODD**2)))


def inside_cells(path, names):
    """Return a point in each cell that is no ghost, and the fields as VTK interpolates them."""
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    core = pytest.importorskip("vtkmodules.vtkCommonCore")
    to_numpy = pytest.importorskip("vtkmodules.util.numpy_support").vtk_to_numpy
    reader = xml.vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(path.parent / next(ET.parse(path).iter("DataSet")).get("file")))
    reader.Update()
    data = reader.GetOutput()
    nodal = [to_numpy(data.GetPointData().GetArray(name)) for name in names]
    rows = []
    for index in np.flatnonzero(to_numpy(data.GetCellData().GetArray("vtkGhostType")) == 0):
        cell = data.GetCell(index)
        nodes = [cell.GetPointId(i) for i in range(cell.GetNumberOfPoints())]
        x = np.zeros(3)
        weights = np.zeros(len(nodes))
        cell.EvaluateLocation(core.reference(0), (0.13, 0.29, 0.37), x, weights)
        rows.append([x, *(weights @ values[nodes] for values in nodal)])
    return map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_flux_of_a_rod_comes_back(comm, shared_dir, degree):
    solution = fvm.solve(PROBLEM, grid(comm, 1, 12), degree=degree)
    fvm.Series(shared_dir / "s.pvd", comm).write(solution, solution.flux())
    x, flux = inside_cells(shared_dir / "s.pvd", ["flux"])
    assert np.allclose(flux, (x - 0.5) * [1, 0, 0])  # -u′ for u = x (1 - x) / 2


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_flux_of_a_square_comes_back_beside_u(comm, shared_dir, degree):
    solution = fvm.solve(PROBLEM, fvm.AdaptiveMesh(grid(comm, 2, 2)).refine(), degree=degree)
    written = solution.flux()
    fvm.Series(shared_dir / "s.pvd", comm).write(solution, written)
    x, u, flux = inside_cells(shared_dir / "s.pvd", ["u", "flux"])
    msh = solution.mesh.mesh
    assert len(x) == cell_count(msh)
    assert np.allclose(u, solution.at(x))
    assert (np.sum(flux[:, :2] * (x[:, :2] - 0.5), axis=1) > 0).all()  # Heat flows outwards.

    near = dolfinx.geometry.compute_collisions_points(dolfinx.geometry.bb_tree(msh, 2), x)
    holders = dolfinx.geometry.compute_colliding_cells(msh, near, x)
    is_here = np.diff(holders.offsets) > 0
    assert np.allclose(flux[is_here, :2], written.eval(x[is_here], holders.array))
    assert not flux[:, 2].any()


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_a_raviart_thomas_field_in_a_cube_keeps_its_polynomial(comm, shared_dir, degree):
    def field(x):
        return x * (x[0] - 2 * x[1] + 3 * x[2]) ** (degree - 1)

    solution = fvm.solve(PROBLEM, grid(comm, 3, 2))
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(solution.mesh.mesh, ("RT", degree)))
    f.interpolate(field)
    fvm.Series(shared_dir / "s.pvd", comm).write(solution, f)
    x, values = inside_cells(shared_dir / "s.pvd", [f.name])
    assert np.allclose(values, field(x.T).T)


def test_functions_that_do_not_fit_are_refused(comm, shared_dir):
    solution = fvm.solve(PROBLEM, grid(comm, 2, 4))
    flux = solution.flux()
    tensors = dolfinx.fem.functionspace(solution.mesh.mesh, ("DG", 0, (2, 2)))
    series = fvm.Series(shared_dir / "s.pvd", comm)
    for arguments, message in [
        ([flux], r"write\(solution, solution.flux\(\)\)"),
        ([solution, flux.x.array], "takes Functions"),
        ([solution, flux, flux], "named 'flux'"),
        ([solution, dolfinx.fem.Function(tensors)], "scalar or a vector"),
        ([fvm.solve(PROBLEM, solution.mesh.refine()), flux], "on this level's"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            series.write(*arguments)


@pytest.fixture(scope="module")
def level(comm):
    return fvm.adapt(PROBLEM, grid(comm, 2, 4), goal=fvm.Mean(), rtol=1e-3, verbose=False)


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def band(axes):
    """Return the lower and upper ends of the first band."""
    return np.array(axes.collections[1].get_segments())[:, :, 1].T


def test_convergence_shows_the_bounds_and_the_half_width(level):
    pytest.importorskip("matplotlib")
    (axes,) = fvm.plot.convergence(level.history).axes
    assert legend(axes) == ["η", "goal's half-width", "error bounds"]
    lower, upper = band(axes)
    assert np.array_equal(lower, level.history.column("lower_bound"))
    assert np.array_equal(upper, level.history.column("upper_bound"))


def test_there_is_no_band_without_a_guarantee(level):
    pytest.importorskip("matplotlib")
    unknown = {"lower_bound": math.nan, "upper_bound": math.nan}
    history = History(make_row(vars(row) | unknown) for row in level.history)
    assert legend(fvm.plot.convergence(history).axes[0]) == ["η", "goal's half-width"]


def test_the_band_of_a_goal_holds_its_true_value(comm, level):
    pytest.importorskip("matplotlib")
    lower, upper = band(fvm.plot.goal(level.history).axes[0])
    assert lower.max() <= MEAN <= upper.min()
    assert upper[-1] - lower[-1] <= 2.01e-3 * MEAN

    plain = fvm.adapt(PROBLEM, grid(comm, 2, 4), max_levels=2, verbose=False).history
    with pytest.raises(ValueError, match="has no goal"):
        fvm.plot.goal(plain)
    both = fvm.plot.convergence({"plain": plain, "aimed": level.history})
    assert "aimed" in " ".join(legend(both.axes[0]))


def test_the_indicators_of_a_bound_are_drawn(comm, level):
    pytest.importorskip("matplotlib")
    figure = fvm.plot.indicators(level.solution.mesh, fvm.error_bound(level.solution).squared)
    assert (figure is not None) == (comm.rank == 0)


def header(table):
    first = next(line for line in table.splitlines() if line.startswith("|"))
    return [name.strip() for name in first.strip("|").split("|")]


@pytest.mark.parametrize("same_meshes", [False, True])
def test_both_methods_enclose_a_goal(comm, same_meshes):
    options = {"goal": fvm.Mean(), "rtol": 1e-3, "same_meshes": same_meshes, "verbose": False}
    both = fvm.compare(PROBLEM, grid(comm, 2, 4), **options)
    for history, goal in [(both.fvm, both.fvm_goal), (both.fem, both.fem_goal)]:
        assert (abs(history.column("goal") - MEAN) <= history.column("goal_error")).all()
        assert goal.value == history[-1].goal == pytest.approx(MEAN, rel=1e-3)
    assert header(both.table())[2:6] == ["lower_bound", "upper_bound", "goal", "goal_error"]
    assert "bound" not in str(both.fvm[-1])  # In the log they would pass for the goal's.
    assert both.table().count("(guaranteed)") == both.table("latex").count(r"$\pm$") == 2
    pytest.importorskip("matplotlib")
    lower, upper = band(both.figure().axes[2])
    assert lower.max() <= MEAN <= upper.min()


@pytest.mark.parametrize("same_meshes", [False, True])
def test_both_methods_meet_rtol(comm, same_meshes):
    both = fvm.compare(PROBLEM, grid(comm, 2, 4), rtol=0.25, same_meshes=same_meshes, verbose=False)
    for history in (both.fvm, both.fem):
        assert history[-1].upper_bound <= 0.25 * math.sqrt(MEAN)
    assert header(both.table())[2:5] == ["lower_bound", "upper_bound", "distance"]


def test_theory_takes_the_flux_estimator_but_no_goal(comm):
    square = grid(comm, 2, 4)
    rows = fvm.studies.theory(PROBLEM, square, rtol=0.25, verbose=False)
    assert len(rows) > 1
    assert (rows.column("a3") <= 1).all()  # By Pythagoras, the steps add up to at most the error.
    with pytest.raises(TypeError, match="theory takes no goal"):
        fvm.studies.theory(PROBLEM, square, goal=fvm.Mean(), rtol=0.2)


def test_a_sweep_for_a_goal_runs_once_for_each_theta(comm):
    runs = fvm.studies.sweep(PROBLEM, grid(comm, 2, 4), [0.4, 0.8], goal=fvm.Mean(), rtol=1e-2)
    assert list(runs) == [(0.4, 0), (0.8, 0)]
    assert [run[-1].goal for run in runs.values()] == pytest.approx([MEAN, MEAN], rel=1e-2)
    assert "goal_error rate" in header(runs.table())


def test_rtol_alone_stops_the_command(comm, shared_dir, capsys):
    assert main(["run", "lshape", "--rtol", "0.1", "--out", str(shared_dir)]) == 0
    assert ("stopped: rtol" in capsys.readouterr().out) == (comm.rank == 0)
    for row in csv.DictReader((shared_dir / "history.csv").read_text().splitlines()):
        assert float(row["lower_bound"]) <= float(row["error"]) <= float(row["upper_bound"])


@pytest.mark.slow
def test_the_command_takes_an_estimator(comm, capsys):
    assert main(["compare", "lshape", "--estimator", "flux", "--max-levels", "2"]) == 0
    assert ("| upper_bound |" in capsys.readouterr().out) == (comm.rank == 0)
    assert main(["run", "lshape", "--estimator", "residual", "--rtol", "0.1"]) == 1
    assert ('need estimator="flux"' in capsys.readouterr().err) == (comm.rank == 0)
