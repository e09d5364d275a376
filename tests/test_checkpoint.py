import functools
import json
import shutil
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import dolfinx_fvm as fvm
import helpers

SAMPLE = Path(__file__).parent / "data/checkpoint-v1"
SAMPLE_2 = Path(__file__).parent / "data/checkpoint-v2-steady"


def case(comm, d=2, n=2, **changes):
    """A problem with materials, all kinds of conditions, and a Function."""
    mesh = helpers.tagged(helpers.grid(comm, d, n), interface=True)
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.mesh, ("P", 2)))
    f.interpolate(lambda x: 5 * x[0] * x[1])
    data = {
        "diffusion": {"west": 1, "east": 10},
        "source": f,
        "dirichlet": {"left": 1},
        "robin": {"back": (2, 0)},
    }
    return fvm.Problem(**data | changes), mesh


def assert_same_run(found, expected):
    for column in ("level", "cells", "dofs", "eta", "osc", "marked", "marked_eta"):
        assert found.history.column(column) == pytest.approx(expected.history.column(column))
    assert helpers.cell_set(found.solution.mesh.mesh) == helpers.cell_set(
        expected.solution.mesh.mesh
    )
    assert found.solution.mesh.names == expected.solution.mesh.names
    for flux in (lambda s: s.boundary_flux("back"), lambda s: s.interface_flux("middle")):
        assert flux(found.solution) == pytest.approx(flux(expected.solution))


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def on_rank_0(comm, action):
    comm.Barrier()
    if comm.rank == 0:
        action()
    comm.Barrier()


@pytest.mark.parametrize("stop", [1, 3, 4])
@pytest.mark.parametrize("d", [2, 3])
def test_a_run_continues_on_other_ranks(comm, shared_dir, d, stop):
    on_rank_0(
        comm, lambda: fvm.adapt(*case(MPI.COMM_SELF, d), max_levels=stop, checkpoint=shared_dir)
    )
    resumed = fvm.adapt(*case(comm, d), max_levels=4, checkpoint=shared_dir)
    assert_same_run(resumed, fvm.adapt(*case(comm, d), max_levels=4))
    assert (np.diff(resumed.history.column("seconds")) > 0).all()
    assert helpers.measure(resumed.solution.mesh, "dS", 7) == pytest.approx(1)
    again = fvm.adapt(*case(MPI.COMM_WORLD, d), max_levels=4, checkpoint=shared_dir)
    assert again.history == resumed.history


def test_ranks_without_cells(comm, shared_dir):
    problem, msh = fvm.Problem(source=1), helpers.create(comm, np.eye(3, 2), [[0, 1, 2]])
    fvm.adapt(problem, msh, max_levels=1, checkpoint=shared_dir)
    resumed = fvm.adapt(problem, msh, max_levels=4, checkpoint=shared_dir).history
    assert resumed.column("eta") == pytest.approx(
        fvm.adapt(problem, msh, max_levels=4).history.column("eta")
    )


def test_a_level_that_becomes_the_last_is_solved_in_full(comm, shared_dir):
    for level in fvm.levels(*case(comm), checkpoint=shared_dir):
        if level.history[-1].cells > 20_000:
            break
    assert level.solution.imbalance() > 1e-8
    resumed = fvm.adapt(*case(comm), max_cells=20_000, checkpoint=shared_dir)
    assert len(resumed.history) == len(level.history)
    assert resumed.solution.imbalance() < 1e-8


def test_the_sample_of_format_1_opens(comm, shared_dir):
    """Never regenerate the sample: it stands for what users have stored."""
    on_rank_0(comm, lambda: shutil.copytree(SAMPLE, shared_dir, dirs_exist_ok=True))
    stored = fvm.adapt(*case(comm), max_levels=3, checkpoint=shared_dir)
    assert_same_run(stored, fvm.adapt(*case(comm), max_levels=3))
    for levels in (4, 5):  # The second of these reads format 2, with roots that are not ours.
        resumed = fvm.adapt(*case(comm), max_levels=levels, checkpoint=shared_dir)
    assert_same_run(resumed, fvm.adapt(*case(comm), max_levels=5))


def test_the_sample_of_format_2_opens(comm, shared_dir):
    """Never regenerate this one either."""
    on_rank_0(comm, lambda: shutil.copytree(SAMPLE_2, shared_dir, dirs_exist_ok=True))
    problem, mesh = case(comm)
    stored = fvm.adapt(problem, mesh, max_levels=3, checkpoint=shared_dir)
    rows = json.loads((SAMPLE_2 / "checkpoint.json").read_text())["run"]["history"]
    assert stored.history.column("cells").tolist() == [row["cells"] for row in rows]
    assert stored.estimate.eta == pytest.approx(rows[-1]["eta"])
    again = fvm.solve(problem, stored.solution.mesh)  # The Function reaches the stored mesh.
    assert stored.solution.u.x.array == pytest.approx(again.u.x.array)
    resumed = fvm.adapt(problem, mesh, max_levels=4, checkpoint=shared_dir)
    assert resumed.history[:2] == stored.history[:2]
    assert resumed.estimate.eta < stored.estimate.eta


def test_nonlinear_species_go_on_along_their_branch(comm, shared_dir):
    def run(k=1.0, **options):
        # b = ±√(ka) are both solutions, and only the first guess chooses.
        both = fvm.Coupled(
            a=fvm.Problem(source=1, dirichlet=1),
            b=fvm.Problem(diffusion=0, source=lambda x, a, b: b**2 - k * a),
        )
        return fvm.adapt(both, helpers.grid(comm, 1, 4), verbose=False, **options)

    lower = {"a": 1, "b": -1}
    run(max_levels=2, initial=lower, checkpoint=shared_dir)
    with pytest.raises(ValueError, match="differs in source of b"):
        run(1.001, max_levels=4, checkpoint=shared_dir)
    resumed = run(max_levels=4, checkpoint=shared_dir)
    whole = run(max_levels=4, initial=lower)
    assert resumed.history.column("eta") == pytest.approx(whole.history.column("eta"))
    assert resumed.solution["b"].at(0.5) == pytest.approx(-(1.125**0.5), rel=2e-3)


def edit_manifest(change):
    def edit(folder):
        manifest = json.loads((folder / "checkpoint.json").read_text())
        change(manifest)
        (folder / "checkpoint.json").write_text(json.dumps(manifest))

    return edit


def edit_bytes(pattern, change):
    def edit(folder):
        (file,) = folder.glob(pattern)
        file.write_bytes(change(file.read_bytes()))

    return edit


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (edit_manifest(lambda m: m.update(version=3)), "version 3, which is newer"),
        (edit_manifest(lambda m: m["run"]["history"][0].update(eta=1.0)), "fails its checksum"),
        (edit_bytes("*.json", lambda b: b[:200]), "damaged: checkpoint.json cannot be read"),
        (edit_bytes("*.json", lambda b: b"[]"), "damaged: checkpoint.json cannot be read"),
        (edit_bytes("*.h5", lambda b: b[:-100]), r"\.h5 fails its checksum"),
        (edit_bytes("*.h5", lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:]), "fails its checksum"),
        (edit_bytes("*.xdmf", lambda b: b""), r"\.xdmf fails its checksum"),
        (lambda folder: next(folder.glob("*.h5")).unlink(), r"\.h5 is missing"),
        (lambda folder: (folder / "checkpoint.json").unlink(), "checkpoint.json is missing"),
    ],
)
def test_damage_is_refused_and_left(comm, shared_dir, damage, message):
    on_rank_0(
        comm, lambda: (shutil.copytree(SAMPLE, shared_dir, dirs_exist_ok=True), damage(shared_dir))
    )
    before = contents(shared_dir)
    with pytest.raises(ValueError, match=message):
        fvm.adapt(*case(comm), max_levels=5, checkpoint=shared_dir)
    assert contents(shared_dir) == before


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"theta": 0.6}, "other settings: theta was 0.5, and is 0.6"),
        ({}, {"method": "fem"}, "other settings: method"),
        ({}, {"estimator": fvm.estimate}, "other settings: estimator was 'residual'"),
        ({"n": 4}, {}, "another mesh"),
        ({"d": 3}, {}, "another mesh"),
        ({"diffusion": {"west": 10, "east": 1}}, {}, "another problem, which differs in diffusion"),
        ({"source": 1}, {}, "differs in source"),
        ({"reaction": 1}, {}, "differs in reaction"),
        ({"dirichlet": {"left": 1.000001}}, {}, "differs in the Dirichlet data"),
        ({"dirichlet": {"right": 1}}, {}, "differs in the Dirichlet data"),
        ({"robin": {"back": (3, 0)}}, {}, "differs in α"),
    ],
)
def test_another_run_is_refused(comm, shared_dir, changes, options, message):
    on_rank_0(comm, lambda: shutil.copytree(SAMPLE, shared_dir, dirs_exist_ok=True))
    with pytest.raises(ValueError, match=message):
        fvm.adapt(*case(comm, **changes), max_levels=5, checkpoint=shared_dir, **options)
    assert contents(shared_dir) == contents(SAMPLE)


def test_two_jobs_cannot_share_a_folder(comm, shared_dir):
    first = fvm.levels(*case(comm), checkpoint=shared_dir)
    next(first)
    fvm.adapt(*case(comm), max_levels=3, checkpoint=shared_dir)
    with pytest.raises(ValueError, match="another job"):
        next(first)
    assert len(fvm.adapt(*case(comm), max_levels=1, checkpoint=shared_dir).history) == 3


def test_a_projection_is_kept_and_another_refused(comm, shared_dir):
    def bulging(height):
        problem, mesh = case(comm)
        return problem, mesh.with_projections(
            {"back": lambda x: [x[0], 1 + height * np.sin(2 * np.pi * x[0]) ** 2]}
        )

    fvm.adapt(*bulging(0.05), max_levels=3, checkpoint=shared_dir)
    with pytest.raises(ValueError, match="differs in the projection"):
        fvm.adapt(*bulging(0.0), max_levels=5, checkpoint=shared_dir)
    resumed = fvm.adapt(*bulging(0.05), max_levels=5, checkpoint=shared_dir)
    assert_same_run(resumed, fvm.adapt(*bulging(0.05), max_levels=5))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({"diffusion": {"west": 6e7, "east": 1e-2}}, {"diffusion": {"west": 6e7, "east": 5e-2}}),
        ({"dirichlet": {"left": 1, "front": 0}}, {"dirichlet": {"front": 0, "left": 1}}),
    ],
)
def test_small_differences_between_problems_are_seen(comm, shared_dir, one, other):
    fvm.adapt(*case(comm, **one), max_levels=1, checkpoint=shared_dir)
    with pytest.raises(ValueError, match="another problem"):
        fvm.adapt(*case(comm, **other), max_levels=1, checkpoint=shared_dir)


def test_a_loose_solution_is_not_returned_to_a_run_that_asks_for_more(comm, shared_dir):
    loose = {"pc_type": "jacobi", "ksp_rtol": 0.3}
    run = functools.partial(fvm.adapt, *case(comm, n=8), max_levels=1, checkpoint=shared_dir)
    assert run(petsc_options=loose).solution.imbalance() > 1e-3
    assert run().solution.imbalance() < 1e-10
