"""A user's function in place of the paper's estimator."""

import csv
import pickle

import numpy as np
import pytest

import dolfinx_fvm as fvm
import helpers


@pytest.fixture
def lshape(comm):
    return fvm.benchmarks.load("lshape", comm)


def near_corner(solution):
    """|T|² / r, which needs no solution."""
    corners = helpers.corners(solution.mesh.mesh)
    return helpers.volumes(corners) ** 2 / np.linalg.norm(corners.mean(axis=1), axis=1)


def with_area(solution):
    msh = solution.mesh.mesh
    area = msh.comm.allreduce(helpers.volumes(helpers.corners(msh)).sum())
    return near_corner(solution), {"area": area, "unknown": np.nan}


def test_the_marked_cells_are_the_functions(comm, lshape):
    problem, mesh = lshape
    for level in fvm.levels(problem, mesh, estimator=near_corner, bisections=1, max_levels=5):
        assert helpers.cell_set(level.solution.mesh.mesh) == helpers.cell_set(mesh.mesh)
        squared = near_corner(fvm.solve(problem, mesh))
        assert level.history[-1].eta ** 2 == pytest.approx(comm.allreduce(squared.sum()))
        assert level.history[-1].osc == 0
        mesh = mesh.refine(fvm.mark_doerfler(squared, 0.5, mesh))


def test_an_estimate_brings_its_oscillations(lshape):
    ours, theirs = (fvm.adapt(*lshape, estimator=e, tol=1) for e in ("residual", fvm.estimate))
    assert theirs.reason == "tol"
    for column in ("cells", "eta", "osc", "marked"):
        assert theirs.history.column(column) == pytest.approx(ours.history.column(column))


@pytest.mark.parametrize("units", [1e-20, 1e20])
def test_multigrid_stops_early_whatever_the_units(lshape, units):
    problem, mesh = lshape
    *_, before, last = fvm.levels(
        problem, mesh, estimator=lambda s: units * fvm.estimate(s).eta2, max_cells=30_000
    )
    assert 1 < before.history[-1].iterations < last.history[-1].iterations < 20
    assert last.solution.imbalance() < 1e-8 < before.solution.imbalance()
    exact = fvm.solve(problem, before.solution.mesh, petsc_options=helpers.LU)
    assert before.history[-1].error == pytest.approx(exact.energy_error(), rel=0.01)


def test_columns_reach_the_history_its_file_and_a_restart(comm, lshape, shared_dir, capsys):
    fvm.adapt(*lshape, estimator=with_area, max_levels=2, checkpoint=shared_dir)
    history = fvm.adapt(*lshape, estimator=with_area, max_levels=4, checkpoint=shared_dir).history
    assert history.columns[-3:] == ["seconds", "area", "unknown"]
    assert [row.area for row in pickle.loads(pickle.dumps(history))] == pytest.approx([3] * 4)
    rows = csv.DictReader((shared_dir / "history.csv").read_text().splitlines())
    assert [float(row["area"]) for row in rows] == pytest.approx([3] * 4)
    assert ("area 3.0000e+00" in capsys.readouterr().out) == (comm.rank == 0)
    whole = fvm.adapt(*lshape, estimator=near_corner, max_levels=4).history
    assert history.column("cells").tolist() == whole.column("cells").tolist()


@pytest.mark.parametrize(
    ("estimator", "message"),
    [("residual", "estimator was 'a function'"), (fvm.estimate, "from another estimator")],
)
def test_a_checkpoint_refuses_another_estimator(lshape, shared_dir, estimator, message):
    fvm.adapt(*lshape, estimator=near_corner, max_levels=2, checkpoint=shared_dir)
    with pytest.raises(ValueError, match=message):
        fvm.adapt(*lshape, estimator=estimator, max_levels=3, checkpoint=shared_dir)


def test_studies_take_the_function(lshape):
    expected = fvm.adapt(*lshape, estimator=near_corner, max_levels=3).history.column("eta")
    comparison = fvm.compare(*lshape, estimator=with_area, max_levels=3)
    assert comparison.fem.column("eta") == pytest.approx(expected)
    assert comparison.fvm.column("area") == pytest.approx(3)
    theory = fvm.studies.theory(*lshape, estimator=near_corner, max_levels=3)
    assert theory.column("contraction") == pytest.approx((expected[1:] / expected[:-1]) ** 2)


def test_indicators_of_zero_end_the_run(lshape):
    result = fvm.adapt(*lshape, estimator=lambda s: 0 * near_corner(s), max_cells=100)
    assert (result.reason, len(result.history)) == ("converged", 1)


def changing_columns(solution):
    return near_corner(solution), {f"n{helpers.cell_count(solution.mesh.mesh)}": 1}


@pytest.mark.parametrize(
    ("estimator", "error", "message"),
    [
        ("zz", ValueError, "estimator must be 'residual', 'flux', or a function"),
        (lambda s: None, ValueError, "must be an array .* not NoneType"),
        (lambda s: np.r_[near_corner(s), 1], ValueError, "without ghosts"),
        (lambda s: -near_corner(s), ValueError, "not negative"),
        (lambda s: (near_corner(s), {"=A1": 1}), ValueError, "must have a name"),
        (lambda s: (near_corner(s), {"eta": 1}), ValueError, "has a column 'eta' already"),
        (lambda s: (near_corner(s), {"note": "text"}), TypeError, "must be a number"),
        (changing_columns, ValueError, "same columns on each level"),
    ],
)
def test_bad_estimators(lshape, estimator, error, message):
    with pytest.raises(error, match=message):
        fvm.adapt(*lshape, estimator=estimator, max_levels=2)


def test_what_goes_wrong_on_one_rank_reaches_all(comm, lshape):
    def failing(solution):
        if comm.rank == comm.size - 1:
            raise LookupError("only here")
        return near_corner(solution)

    with pytest.raises(LookupError, match="only here"):
        fvm.adapt(*lshape, estimator=failing, max_levels=1)
    if comm.size > 1:
        with pytest.raises(ValueError, match="Combine it over the ranks"):
            fvm.adapt(*lshape, estimator=lambda s: (near_corner(s), {"r": comm.rank}), max_levels=1)
