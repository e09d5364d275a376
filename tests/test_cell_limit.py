"""No level has more cells than `cell_limit`, and the run ends close below it."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import dolfinx_fvm as fvm
from dolfinx_fvm._cli import main
from dolfinx_fvm._mesh import forest
from dolfinx_fvm._mesh.adaptive import forest_of
from helpers import cell_count, cell_set, gather, grid, owned, tagged


def run(comm, name="lshape", **options):
    return list(fvm.levels(*fvm.benchmarks.load(name, comm), verbose=False, **options))


def equal(solution):
    msh = solution.mesh.mesh
    return np.full(owned(msh), 1 / cell_count(msh) ** 2)


@pytest.fixture
def built(monkeypatch):
    """The sizes of all meshes that refinement builds."""
    sizes = []
    build_layout = forest.build_layout

    def spy(*arguments):
        layout, rows = build_layout(*arguments)
        sizes.append(layout.cell_halo.total)
        return layout, rows

    monkeypatch.setattr(forest, "build_layout", spy)
    return sizes


@pytest.mark.parametrize("options", [{}, {"uniform": True}, {"estimator": equal}, {"theta": 1}])
def test_run_ends_close_below_the_limit(comm, built, options):
    levels = run(comm, cell_limit=2000, **options)
    assert [level.reason for level in levels] == [None] * (len(levels) - 1) + ["cell_limit"]
    assert 1600 <= levels[-1].history[-1].cells == max(built) <= 2000
    for level, row in zip(levels, levels[-1].history, strict=True):
        assert comm.allreduce(len(level.marked_cells)) == row.marked >= row.marked_eta


def test_last_refinement_takes_the_largest_indicators(comm):
    free = run(comm, bisections=2, max_cells=1000)
    limit = free[-1].history[-1].cells - 1
    *_, before, last = run(comm, bisections=2, cell_limit=limit)
    assert len(last.history) == len(free)
    row = before.history[-1]
    assert row.marked < free[-2].history[-1].marked
    eta2 = before.estimate.eta2
    kept = np.sort(gather(comm, eta2[before.marked_cells]))
    assert kept == pytest.approx(np.sort(gather(comm, eta2))[-row.marked :], rel=1e-8)
    by_hand = before.solution.mesh.refine(before.marked_cells, 2)
    assert cell_set(by_hand.mesh) == cell_set(last.solution.mesh.mesh)


@pytest.mark.parametrize("options", [{}, {"uniform": True, "estimator": equal}])
def test_mesh_does_not_depend_on_the_ranks(comm, options):
    shared, alone = (run(c, cell_limit=600, **options)[-1] for c in (comm, MPI.COMM_SELF))
    assert cell_set(shared.solution.mesh.mesh) == cell_set(alone.solution.mesh.mesh)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("is_curved", [False, True])
def test_count_is_exact_and_builds_nothing_above_the_limit(comm, built, d, is_curved):
    mesh = fvm.AdaptiveMesh(grid(comm, d, 2))
    if is_curved:
        mesh = tagged(mesh.mesh)
        mesh = mesh.with_projections({int(forest_of(mesh).facet_groups.tags[0]): lambda x: x})
    trees = forest_of(mesh)
    times = np.random.default_rng(comm.rank).integers(0, 2 * d + 2, trees.layout.owned, np.int8)
    cells = trees.refined(times).layout.cell_halo.total
    built.clear()
    assert trees.count_refined(times, cells) == cells
    assert trees.count_refined(times, cells - 1) > cells - 1
    assert max(built, default=0) < cells
    assert is_curved or not built


def test_no_room_ends_without_a_repeated_level(comm):
    (level,) = run(comm, bisections=8, cell_limit=100)  # One cell would have 256 children.
    assert level.reason == "cell_limit"


def test_tiny_limits(comm):
    initial = cell_count(fvm.benchmarks.load("lshape", comm)[1].mesh)
    for limit in range(initial, initial + 24, 4):
        levels = run(comm, cell_limit=limit)
        cells = [level.history[-1].cells for level in levels]
        assert cells == sorted(set(cells))
        assert cells[-1] <= limit
        assert levels[-1].reason == "cell_limit"
    with pytest.raises(ValueError, match=f"initial mesh has {initial} cells, but cell_limit"):
        run(comm, cell_limit=initial - 1)
    with pytest.raises(ValueError, match="cell_limit"):
        run(comm, cell_limit=-1)


def test_last_level_is_solved_in_full(comm):
    problem, mesh = fvm.benchmarks.load("lshape", comm)
    last = fvm.adapt(problem, mesh, cell_limit=60_000, verbose=False)
    again = fvm.solve(problem, last.solution.mesh)
    assert last.solution.u.x.array == pytest.approx(again.u.x.array, abs=1e-8)


def test_restart_may_change_the_limit(comm, shared_dir):
    options = {"checkpoint": shared_dir / "cell_limit", "uniform": True}
    first = run(comm, cell_limit=500, **options)[-1].history[-1]
    assert first.marked == first.cells
    stored, last = run(comm, cell_limit=1000, **options)
    marked = comm.allreduce(len(stored.marked_cells))
    assert last.history[-2].marked == marked < first.cells
    assert 800 <= last.history[-1].cells <= 1000
    (again,) = run(comm, cell_limit=1000, **options)
    assert again.history == last.history
    with pytest.raises(ValueError, match="cells, but cell_limit is 500"):
        run(comm, cell_limit=500, **options)


@pytest.mark.slow
def test_studies_and_the_command(comm, capsys):
    case = fvm.benchmarks.load("lshape", comm)
    options = {"cell_limit": 300, "verbose": False}
    both = fvm.compare(*case, **options)
    for history in (both.fvm, both.fem, *fvm.studies.sweep(*case, [0.5], **options).values()):
        assert 240 <= history[-1].cells <= 300
    assert len(fvm.studies.theory(*case, **options)) == len(both.fvm) - 1
    assert main(["run", "lshape", "--cell-limit", "3e2"]) == 0
    assert ("stopped: cell_limit" in capsys.readouterr().out) == (comm.rank == 0)


def test_intervals(comm):
    rod = dolfinx.mesh.create_unit_interval(comm, 4)
    last = fvm.adapt(fvm.Problem(source=1), rod, uniform=True, cell_limit=100, verbose=False)
    cells = [row.cells for row in last.history]
    assert cells[:-1] == [4, 8, 16, 32, 64]
    assert cells[-1] == 64 + last.history[-2].marked  # An interval needs no closure.
    assert 80 <= cells[-1] <= 100
