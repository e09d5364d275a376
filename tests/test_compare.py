import csv

import numpy as np
import pytest
import reference_studies
import ufl

import dolfinx_fvm as fvm
import helpers
from dolfinx_fvm._cli import main
from dolfinx_fvm._io.tables import table


def test_each_method_runs_on_its_own_meshes(comm):
    problem, mesh = fvm.benchmarks.load("rotating", comm)
    found = fvm.compare(problem, mesh, max_levels=4)
    for method in ("fvm", "fem"):
        alone = fvm.adapt(problem, mesh, method, max_levels=4).history
        for column in ("cells", "eta", "error"):
            assert getattr(found, method).column(column) == pytest.approx(alone.column(column))
    assert found.fvm[-1].cells != found.fem[-1].cells


def assert_rows_equal(history, expected):
    for row, columns in zip(history, expected, strict=True):
        found = {name: getattr(row, name) for name in columns}
        assert found == pytest.approx(columns, rel=1e-6, abs=1e-10)


@pytest.mark.parametrize("name", ["smooth", "lshape"])
def test_the_columns_equal_a_separate_computation(comm, name):
    benchmark = fvm.benchmarks.load(name, comm)
    found = fvm.compare(*benchmark, same_meshes=True, max_levels=6, **fvm.PAPER)
    expected = reference_studies.comparison(name, 6)
    assert_rows_equal(found.fvm, expected["fvm"])
    assert_rows_equal(found.fem, expected["fem"])


@pytest.mark.parametrize("name", ["smooth", "lshape"])
def test_the_constants_of_the_theory_equal_a_separate_computation(comm, name):
    found = fvm.studies.theory(*fvm.benchmarks.load(name, comm), max_levels=8, **fvm.PAPER)
    assert_rows_equal(found, reference_studies.theory(name, 8))


def test_without_an_exact_solution(comm):
    problem = fvm.Problem(source=lambda x: ufl.exp(3 * x[0]))
    found = fvm.compare(problem, helpers.grid(comm, 2, 2), uniform=True, max_levels=4)
    assert found.fem.column("cells").tolist() == [8, 32, 128, 512]
    assert all(r.error is r.l2_error is r.effectivity is r.total_ratio is None for r in found.fvm)
    assert found.fvm.rate("distance") == pytest.approx(-1, abs=0.1)  # The methods are superclose.
    assert "distance" in found.table()
    assert "u-u_h" not in found.table("latex")


def test_the_command(shared_dir):
    pytest.importorskip("matplotlib")
    command = ["compare", "lshape", "--max-cells", "20000", "--out", str(shared_dir)]
    assert main(command) == 0
    histories = {
        method: list(
            csv.DictReader((shared_dir / f"history_{method}.csv").read_text().splitlines())
        )
        for method in ("fvm", "fem")
    }
    assert all(0.9 < float(row["total_ratio"]) < 1.1 for rows in histories.values() for row in rows)
    assert all(float(row["imbalance"]) < 1e-8 for row in histories["fvm"])
    assert all(float(row["imbalance"]) > 1e-7 for row in histories["fem"])
    assert (shared_dir / "comparison.png").read_bytes().startswith(b"\x89PNG")
    assert "rate" in (shared_dir / "table.md").read_text()
    assert r"\begin{tabular}" in (shared_dir / "table.tex").read_text()
    assert main(command) == 1


def test_text_stays_text_in_tables():
    rows = [["a|b_c 50% $x$", 1.5e-4, None]]
    assert r"a\|b_c 50% \$x\$ | 1.50e-04 |" in table(["n", "v", "w"], rows, "markdown")
    assert r"a|b\_c 50\% \$x\$ & $1.50\cdot10^{-4}$ &" in table(["n", "v", "w"], rows, "latex")


@pytest.mark.parametrize("name", ["lshape", "lprism"])
def test_the_axioms_hold_with_moderate_constants(comm, name):
    problem, mesh = fvm.benchmarks.load(name, comm)
    rows = fvm.studies.theory(problem, mesh, max_cells=3000, **fvm.PAPER | {"mesh_size": "volume"})
    d, column = mesh.mesh.topology.dim, rows.column
    # Bisection halves |T|, so the jump terms fall by 2^(-1/d) and the others by more.
    assert (column("a2_q") <= 2 ** (-1 / d) * 1.001).all()
    assert (column("contraction") < 1).all()
    assert (column("marked_ratio") <= 2).all()
    assert np.nanmax([column(c) for c in ("a1", "a3", "a4")]) < 10
    assert (column("a2") < 200).all()


def test_the_steps_of_fem_obey_pythagoras(comm):
    problem = fvm.Problem.manufactured(lambda x: x[0] * (1 - x[0]) * x[1] * (1 - x[1]))
    rows = fvm.studies.theory(
        problem, helpers.grid(comm, 2, 2), method="fem", max_levels=5, quadrature_degree=6
    )
    assert rows.column("step")[:-1] ** 2 == pytest.approx(-np.diff(rows.column("error") ** 2))


def test_a_sweep_shows_where_the_rate_is_lost(comm):
    found = fvm.studies.sweep(
        *fvm.benchmarks.load("lshape", comm), (0.4, 1), (0, 0.5), max_cells=10_000
    )
    assert list(found) == [(0.4, 0), (1, 0), (1, 0.5)]
    assert found[0.4, 0].rate("error") == pytest.approx(-1 / 2, abs=0.04)
    assert found[1, 0].rate("error") > -0.45
    assert len(found.table().splitlines()) == 5


def test_equal_systems_have_no_distance(comm):
    found = fvm.compare(*fvm.benchmarks.load("kellogg", comm), max_levels=3)
    assert found.fvm.column("distance").tolist() == [0, 0, 0]


def test_theory_takes_no_checkpoint_and_a_sweep_drops_no_theta(comm, shared_dir):
    lshape = fvm.benchmarks.load("lshape", comm)
    with pytest.raises(TypeError, match="no checkpoint"):
        fvm.studies.theory(*lshape, max_levels=2, checkpoint=shared_dir)
    with pytest.raises(ValueError, match="for each"):
        fvm.studies.sweep(*lshape, [0.2, 0.6], [0.4], max_levels=2)


@pytest.mark.parametrize(
    ("name", "flags", "parameters", "options"),
    [
        ("kellogg", "--gamma 0.5 --tol 2", {"gamma": 0.5}, {"tol": 2}),
        ("layer", "--epsilon 0.3 --method fem", {"epsilon": 0.3}, {"method": "fem"}),
        ("smooth", "--theta 0.7 --theta-osc 0.1", {}, {"theta": 0.7, "theta_osc": 0.1}),
        ("smooth", "--uniform", {}, {"uniform": True}),
    ],
)
def test_flags_are_the_keywords(comm, shared_dir, name, flags, parameters, options):
    flags = [name, *flags.split(), "--max-levels", "4", "--out", str(shared_dir)]
    assert main(["run", *flags]) == 0
    expected = fvm.adapt(*fvm.benchmarks.load(name, comm, **parameters), max_levels=4, **options)
    found = np.genfromtxt(shared_dir / "history.csv", delimiter=",", names=True)
    assert found["eta"] == pytest.approx(expected.history.column("eta"))


@pytest.mark.slow
def test_the_flag_for_the_same_meshes(comm, shared_dir):
    flags = "compare rotating --same-meshes --method fem --max-levels 4 --out"
    assert main([*flags.split(), str(shared_dir)]) == 0
    fem = fvm.adapt(*fvm.benchmarks.load("rotating", comm), "fem", max_levels=4).history
    found = np.genfromtxt(shared_dir / "history_fvm.csv", delimiter=",", names=True)
    assert found["cells"].tolist() == fem.column("cells").tolist()
