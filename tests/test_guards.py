"""No hang and no wrong number in silence."""

import shutil
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers
from dolfinx_fvm._algebra import operator
from dolfinx_fvm._cli import main
from dolfinx_fvm._mesh import limits


def spot(inside, outside, radius=0.1):
    """A coefficient with another value near (0.7, 0.7)."""
    return lambda x: ufl.conditional(
        (x[0] - 0.7) ** 2 + (x[1] - 0.7) ** 2 < radius**2, inside(x), outside
    )


def nan(x):
    return ufl.sqrt(-x[0])


@pytest.mark.parametrize("n", [8, 80])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"source": spot(nan, 1)}, r"source is not finite at \(0\.[678]\d*, 0\.[678]"),
        (
            {"reaction": spot(lambda x: ufl.exp(1e4 * x[0]), 1)},
            r"reaction is not finite at \(0\.[678]",
        ),
        ({"diffusion": spot(lambda x: -1, 1)}, r"diffusion is not positive definite at \(0\.[678]"),
        (
            {"diffusion": lambda x: [[1, spot(lambda x: 2, 0)(x)], [spot(lambda x: 2, 0)(x), 1]]},
            "not positive definite at",
        ),
        ({"velocity": lambda x: [1, spot(nan, 0)(x)]}, r"velocity is not finite at \(0\.[678]"),
        ({"dirichlet": lambda x: 1 / (x[0] + x[1])}, r"dirichlet is not finite at \(0, 0\)"),
        ({"neumann": {"right": nan}}, r"neumann\['right'\] is not finite at \(1, "),
        ({"source": np.inf}, "source must be finite"),
        ({"source": 1, "exact": spot(nan, 0)}, "exact is not finite"),
    ],
)
def test_bad_values_name_their_place(comm, n, data, message):
    with pytest.raises(ValueError, match=message):
        fvm.adapt(fvm.Problem(**data), helpers.tagged(helpers.grid(comm, 2, n)), max_levels=1)


def test_a_nan_in_a_function_on_one_rank(comm):
    msh = helpers.grid(comm, 2, 4)
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(msh, ("DG", 0)))
    f.x.array[0] = np.nan if comm.rank == comm.size - 1 else 0
    with pytest.raises(ValueError, match="source is not finite at"):
        fvm.solve(fvm.Problem(source=f), msh)


def test_a_callback_that_fails_on_one_rank_raises_on_all(comm):
    def callback(x):
        if comm.rank == comm.size - 1:
            raise LookupError("only here")
        return x

    mesh = helpers.tagged(helpers.grid(comm, 2, 1 + comm.size))
    with pytest.raises(ValueError, match="only here"):
        fvm.solve(fvm.Problem(velocity=callback), mesh)
    with pytest.raises(LookupError, match="only here"):
        mesh.with_projections(dict.fromkeys(range(1, 5), callback)).refine(bisections=2)


@pytest.mark.serial
def test_an_object_that_one_rank_drops_late_hangs_nothing(launch):
    """The other ranks have freed all that PETSc holds on the package's communicator by then."""
    program = """
from mpi4py import MPI
from petsc4py import PETSc
import dolfinx, dolfinx_fvm as fvm
from dolfinx_fvm._backend.parallel import private
comm = private(MPI.COMM_WORLD)
vector = PETSc.Vec().createMPI(2, comm=comm)
holder = PETSc.Vec().createMPI(2, comm=comm)
holder.compose("vector", vector)
del holder
if comm.rank == 0:
    del vector
PETSc.garbage_cleanup(comm)
print(fvm.solve(fvm.Problem(source=1), dolfinx.mesh.create_unit_square(comm, 2, 2)).boundary_flux())
"""
    run = launch(2, "-c", program, timeout=90)
    assert run.returncode == 0, run.stderr


def test_sub_communicators_run_side_by_side(comm, shared_dir):
    colour = comm.rank % 2
    part = comm.Split(colour)
    name = ["lshape", "smooth"][colour]
    result = fvm.adapt(
        *fvm.benchmarks.load(name, part), max_levels=5, checkpoint=shared_dir / name, **fvm.PAPER
    )
    part.Free()
    assert result.history[-1].cells == [56, 40][colour]  # Table 1
    assert result.solution.imbalance() < 1e-12


@pytest.mark.parametrize("dirichlet", [{"left": 0}, None])
def test_an_island_is_named(comm, dirichlet):
    x = np.array([[0, 0], [1, 0], [0, 1], [5, 5], [6, 5], [5, 6]])
    msh = helpers.create(comm, x, [[0, 1, 2], [3, 4, 5]])
    left = dolfinx.mesh.locate_entities(msh, 1, lambda x: x[0] == 0)
    mesh = fvm.AdaptiveMesh(msh, None, dolfinx.mesh.meshtags(msh, 1, left, 1), {"left": 1}).refine(
        bisections=4
    )
    with pytest.raises(ValueError, match=r"singular.*\(5, 5\) is an island"):
        fvm.solve(fvm.Problem(dirichlet=dirichlet), mesh)
    assert helpers.values(
        fvm.solve(fvm.Problem(source=2, reaction=1, dirichlet=None), mesh).u
    ) == pytest.approx(2)


@pytest.mark.parametrize("n", [3, 70])
@pytest.mark.parametrize("dirichlet", [0, 300, lambda x: 0.1 + x[0] / 3])
def test_an_exact_solution_stops_as_converged(comm, n, dirichlet):
    result = fvm.adapt(
        fvm.Problem(7, dirichlet=dirichlet), helpers.jittered(comm, 2, n), max_cells=1e6
    )
    assert (result.reason, len(result.history)) == ("converged", 1)


def test_an_edge_too_short_stops_with_the_last_good_level(comm):
    problem, mesh = fvm.benchmarks.load("kellogg", comm)
    mesh.mesh.geometry.x[:, 0] += 4096
    shifted = fvm.Problem(
        problem.diffusion, dirichlet=lambda x: problem.exact(x - ufl.as_vector([4096, 0]))
    )
    with pytest.warns(RuntimeWarning, match=r"edge at \(409\d.* too short"):
        result = fvm.adapt(shifted, mesh, max_cells=1e6)
    assert result.reason == "floating point"
    assert result.history.column("level").tolist() == list(range(len(result.history)))
    assert result.history[-1].eta < result.history[0].eta / 3
    assert result.solution.imbalance() < 1e-4


def test_a_growing_eta_gives_a_warning(comm):
    problem = fvm.Problem(source=lambda x: ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) ** -1.2)
    with pytest.warns(RuntimeWarning, match="keeps growing") as caught:
        fvm.adapt(problem, helpers.grid(comm, 2, 2), max_levels=9)
    assert len(caught) == 1


@pytest.mark.parametrize(("length", "a", "f"), [(1e-6, 1, 1), (1e5, 1e-13, 1e9), (3, 7e11, 1e-20)])
@pytest.mark.parametrize("d", [2, 3])
def test_results_scale_with_the_units(comm, d, length, a, f):
    def run(length, a, f):
        msh = helpers.grid(comm, d, 2)
        mesh = helpers.tagged(msh)
        msh.geometry.x[:] *= length
        scaled = fvm.AdaptiveMesh(msh, mesh.cell_tags, mesh.facet_tags)
        problem = fvm.Problem({1: a, 2: 3 * a}, f, dirichlet=0, robin={2: (a / length, 0)})
        result = fvm.adapt(problem, scaled, max_cells=15_000)
        flux = result.solution.boundary_flux(2) / (f * length**d)
        return [
            *result.history.column("cells"),
            *result.history.column("eta") / (f * length ** (1 + d / 2)),
            flux,
        ]

    assert run(length, a, f) == pytest.approx(run(1, 1, 1), rel=1e-8)


def test_an_overflow_of_indices_is_refused_before_it_starts(comm):
    with pytest.raises(ValueError, match="32-bit local indices"):
        fvm.AdaptiveMesh(helpers.grid(comm, 2, 16)).refine(bisections=24)


def test_a_run_stops_at_the_limit_of_petscs_indices(comm, monkeypatch):
    monkeypatch.setattr(limits, "GLOBAL_LIMIT", 500)
    with pytest.warns(RuntimeWarning, match="64-bit"):
        result = fvm.adapt(*fvm.benchmarks.load("lshape", comm), max_cells=1e6)
    assert result.reason == "index limit"
    assert 250 < result.history[-1].dofs <= 500


def test_a_matrix_with_too_many_entries_is_refused(comm, monkeypatch):
    monkeypatch.setattr(operator, "_MOST_ENTRIES", 35)  # One triangle of degree 2 has 36.
    with pytest.raises(ValueError, match="too many to assemble with 32-bit indices"):
        fvm.assemble_system(fvm.Problem(source=1), helpers.grid(comm, 2, 1), degree=2)


def test_only_levels_repeats_the_last_level_at_a_limit(comm, monkeypatch):
    monkeypatch.setattr(limits, "GLOBAL_LIMIT", 100)
    lshape = fvm.benchmarks.load("lshape", comm)
    with pytest.warns(RuntimeWarning, match="64-bit"):
        seen = [(level.history[-1].level, level.reason) for level in fvm.levels(*lshape)]
    last = len(seen) - 2
    assert seen == [*((number, None) for number in range(last + 1)), (last, "index limit")]
    with pytest.warns(RuntimeWarning, match="64-bit"):
        compared = fvm.compare(*lshape, same_meshes=True, max_cells=1e6)
    assert compared.fem.column("level").tolist() == list(range(last + 1))
    with pytest.warns(RuntimeWarning, match="64-bit"):
        assert len(fvm.studies.theory(*lshape, max_cells=1e6)) == last


def test_the_history_is_on_disk_after_each_level(comm, shared_dir):
    for level in fvm.levels(*fvm.benchmarks.load("lshape", comm), max_levels=3, out=shared_dir):
        assert len((shared_dir / "history.csv").read_text().splitlines()) == 1 + len(level.history)
        comm.Barrier()


def test_earlier_results_are_kept_unless_asked(shared_dir, capsys):
    command = ["run", "lshape", "--out", str(shared_dir), "--max-levels"]
    assert main([*command, "2"]) == 0
    before = (shared_dir / "history.csv").read_text()
    assert main([*command, "3"]) == 1
    assert main([*command, "3", "--checkpoint", str(shared_dir / "new")]) == 1
    assert ("--overwrite" in capsys.readouterr().err) == (MPI.COMM_WORLD.rank == 0)
    assert (shared_dir / "history.csv").read_text() == before
    assert main([*command, "3", "--overwrite"]) == 0
    assert len((shared_dir / "history.csv").read_text().splitlines()) == 4


@pytest.mark.parametrize("option", ["out", "checkpoint"])
def test_an_unwritable_folder_is_found_before_the_work(comm, option):
    unsolvable = fvm.Problem(diffusion=-1)
    with pytest.raises(OSError, match="Cannot write"):
        fvm.adapt(
            unsolvable, helpers.grid(comm, 2, 2), max_levels=1, **{option: Path(__file__) / "x"}
        )


def test_a_full_disk_keeps_the_last_checkpoint(comm, shared_dir, monkeypatch):
    problem, mesh = fvm.benchmarks.load("lshape", comm)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(0, 0, 80_000))
        with pytest.raises(OSError, match="No space left"):
            fvm.adapt(problem, mesh, max_levels=20, checkpoint=shared_dir)
    assert (
        50 < fvm.adapt(problem, mesh, max_levels=1, checkpoint=shared_dir).history[-1].cells < 200
    )


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_disk_that_fills_while_the_history_is_written(comm, shared_dir):
    run = fvm.levels(*fvm.benchmarks.load("lshape", comm), out=shared_dir)
    next(run)
    if comm.rank == 0:
        (shared_dir / ".history.partial.csv").symlink_to("/dev/full")
    with pytest.raises(OSError, match=r"history\.csv: No space left"):
        next(run)
    assert len((shared_dir / "history.csv").read_text().splitlines()) == 2


def test_noise_in_a_stiff_material_does_not_pass_for_convergence(comm):
    mesh = helpers.tagged(helpers.grid(comm, 2, 8))
    data = {"diffusion": {"west": 6e7, "east": 1e-2}, "source": {"west": 0, "east": 1}}
    warm, cold = (fvm.adapt(fvm.Problem(**data, dirichlet=g), mesh, tol=0.012) for g in (300, 0))
    assert warm.reason == "tol"
    assert warm.estimate.eta == pytest.approx(cold.estimate.eta, rel=0.02)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("contrast", [1e-6, 1e6])
def test_an_exact_solution_in_two_materials_converges_at_once(comm, d, contrast):
    problem = fvm.Problem({"west": 1, "east": contrast}, dirichlet={"left": 300, "right": 301})
    result = fvm.adapt(problem, helpers.tagged(helpers.grid(comm, d, 2)), max_levels=3)
    assert (result.reason, len(result.history)) == ("converged", 1)


def test_round_off_above_tol_gives_a_warning(comm):
    problem = fvm.Problem(dirichlet=lambda x: 1e6 + x[0] / 3)
    with pytest.warns(RuntimeWarning, match="stops above tol"):
        assert fvm.adapt(problem, helpers.grid(comm, 2, 7), tol=1e-20).reason == "converged"
