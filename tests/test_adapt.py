import csv
import itertools
import subprocess

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers
from dolfinx_fvm._backend import compiler


@pytest.fixture
def lshape(comm):
    return fvm.benchmarks.load("lshape", comm)


def test_stopping_rules(lshape):
    result = fvm.adapt(*lshape, max_levels=3)
    assert ([row.level for row in result.history], result.reason) == ([0, 1, 2], "max_levels")
    result = fvm.adapt(*lshape, max_cells=200)
    assert result.history[-2].cells < 200 <= result.history[-1].cells
    assert (helpers.cell_count(result.solution.mesh.mesh), result.reason) == (
        result.history[-1].cells,
        "max_cells",
    )
    result = fvm.adapt(*lshape, tol=1.0)
    assert result.history[-1].eta <= 1.0 < result.history[-2].eta
    assert result.reason == "tol"


def test_results_have_their_public_types_and_columns(lshape):
    level = fvm.adapt(*lshape, max_levels=1)
    assert isinstance(level, fvm.Level)
    assert isinstance(level.estimate, fvm.Estimate)
    assert isinstance(level.solution.boxes(), fvm.Boxes)
    assert isinstance(fvm.compare(*lshape, max_levels=1), fvm.Comparison)
    assert isinstance(fvm.studies.sweep(*lshape, [0.5], max_levels=1), fvm.studies.Sweep)
    columns = "level cells dofs eta osc error marked marked_eta osc_fraction iterations seconds"
    assert level.history.columns == columns.split()


def test_levels_is_the_same_loop(comm, lshape):
    seen = list(itertools.islice(fvm.levels(*lshape), 4))
    history = fvm.adapt(*lshape, max_levels=4).history
    for level, row in zip(seen, history, strict=True):
        assert (level.estimate.eta, level.reason) == (pytest.approx(row.eta), None)
        assert comm.allreduce(level.marked_cells.size) == row.marked
    assert (np.diff(history.column("seconds")) > 0).all()


def test_monitoring_marks_nothing_for_the_oscillations(lshape):
    history = fvm.adapt(*lshape, theta_osc=0, max_levels=5).history
    assert all(row.marked == row.marked_eta for row in history)
    assert 0 < history[0].osc_fraction < 0.5


def test_round_off_in_the_oscillations_marks_nothing(comm):
    problem = fvm.Problem(0.3, 0.7, dirichlet=lambda x: 0.1 + x[0] / 3)
    history = fvm.adapt(problem, helpers.jittered(comm, 2, 3), max_levels=6).history
    assert all(row.marked == row.marked_eta and row.osc == 0 for row in history)


@pytest.mark.parametrize("d", [2, 3])
def test_runs_do_not_depend_on_the_ranks_although_indicators_tie(comm, d):
    one, other = (
        fvm.adapt(fvm.Problem(source=1), helpers.grid(c, d, 2), max_cells=3000)
        for c in (comm, MPI.COMM_SELF)
    )
    assert helpers.cell_set(one.solution.mesh.mesh) == helpers.cell_set(other.solution.mesh.mesh)
    assert one.history.column("eta") == pytest.approx(other.history.column("eta"), rel=1e-8)


def test_progress_comes_from_rank_0(comm, lshape, capsys):
    fvm.adapt(*lshape, max_levels=3)
    assert capsys.readouterr().out.count("level") == (3 if comm.rank == 0 else 0)
    fvm.adapt(*lshape, max_levels=3, verbose=False)
    assert capsys.readouterr().out == ""


def test_history_file(lshape, tmp_path):
    history = fvm.adapt(fvm.Problem(source=1), lshape[1], max_levels=2).history
    history.write_csv(tmp_path / "history.csv")
    header, first, _ = csv.reader((tmp_path / "history.csv").read_text().splitlines())
    assert " ".join(header) == (
        "level cells dofs eta osc error marked marked_eta osc_fraction iterations seconds"
    )
    assert first[:3] == ["0", "12", "11"]
    assert (float(first[3]), first[5]) == (history[0].eta, "")


def test_nothing_compiles_after_the_first_level(lshape, monkeypatch):
    run = fvm.levels(*lshape, max_cells=20_000)
    next(run)
    loaded = len(compiler._loaded)
    monkeypatch.setattr(subprocess, "run", None)
    monkeypatch.setattr(dolfinx.jit, "ffcx_jit", None)
    assert [level.reason for level in run][-1] == "max_cells"
    assert len(compiler._loaded) == loaded


def test_other_numbers_need_no_new_kernels(comm):
    msh = helpers.grid(comm, 2, 2)
    fvm.estimate(fvm.solve(fvm.Problem(2.0, 3.0, dirichlet=4.0), msh))
    loaded = len(compiler._loaded)
    fvm.estimate(fvm.solve(fvm.Problem(5.0, 6.0, dirichlet=7.0), msh))
    assert len(compiler._loaded) == loaded


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"theta": 0}, r"theta must lie in \(0, 1\]"),
        ({"theta": 1.1}, r"theta must lie in \(0, 1\]"),
        ({"theta": 0.3, "theta_osc": 0.4}, "must not exceed theta"),
        ({"theta_osc": -0.1}, r"theta_osc must lie in \[0, 1\]"),
        ({"max_levels": None}, "no stopping rule"),
        ({"max_levels": 0}, "max_levels must be positive"),
        ({"tol": np.nan}, "tol must be positive"),
        ({"method": "dg"}, "method must be one of"),
        ({"mesh_size": "h"}, "mesh_size must be one of"),
        ({"bisections": 0}, "bisections must be"),
        ({"quadrature_degree": 0}, "quadrature_degree must be"),
    ],
)
def test_bad_settings(lshape, options, message):
    with pytest.raises(ValueError, match=message):
        fvm.adapt(*lshape, **{"max_levels": 2} | options)


def test_quadrilaterals_are_refused(comm):
    msh = helpers.grid(comm, 2, 2, cell_type=dolfinx.mesh.CellType.quadrilateral)
    with pytest.raises(ValueError, match="quadrilateral cells"):
        fvm.adapt(fvm.Problem(), msh, max_levels=1)


@pytest.mark.parametrize("method", ["fvm", "fem"])
@pytest.mark.parametrize(
    ("A", "message"),
    [
        (np.eye(3), r"shape \(2, 2\) in 2D, but has the shape \(3, 3\)"),
        (lambda x: x, r"has the shape \(2,\)"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        (lambda x: [[2, x[0]], [0, 2]], "not symmetric"),
        ([[1, 2], [2, 1]], "not positive definite"),
        (0, "not positive definite"),
        (lambda x: x[0] - 0.2, r"not positive definite at \(0\.[01]"),
        (lambda x: np.sin(x[0]) if x[0] > 0 else 1, "not NumPy"),
        (lambda x: ufl.sqrt(x[0] - 0.3), "diffusion is not finite"),
    ],
)
def test_bad_diffusion(comm, A, message, method):
    with pytest.raises(ValueError, match=message):
        fvm.solve(fvm.Problem(A), helpers.grid(comm, 2, 4), method)


@pytest.mark.parametrize("run", [fvm.adapt, fvm.levels, fvm.compare, fvm.studies.theory])
def test_a_misspelt_option_is_named_with_the_right_one(lshape, run):
    with pytest.raises(TypeError, match=r"no option 'max_cell'\. Did you mean max_cells\?"):
        run(*lshape, max_cell=100)
