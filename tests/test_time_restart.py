"""Checkpoints of runs in time."""

import csv
import json
import shutil
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers

DATA = Path(__file__).parent / "data"
SAMPLE = DATA / "checkpoint-v2-time"


def trapping(comm, n=2, rate=2.0, capacity=2.0, pulse=1.0, height=1.0, names=("free", "held")):
    """The problem, mesh and initial values of a hill that spreads, is fed, and is trapped."""

    def feed(x, t, free):
        return pulse * ufl.sin(10 * np.pi * t) ** 2 - rate * free**2

    problems = [
        fvm.Problem(diffusion=0.5, source=feed, dirichlet=None),
        fvm.Problem(diffusion=0, source=lambda x, free: rate * free**2, capacity=capacity),
    ]
    initial = [lambda x: height * ufl.exp(-40 * ufl.dot(x, x)), 0.5]
    both = fvm.Coupled(**dict(zip(names, problems, strict=True)))
    return both, helpers.grid(comm, 2, n), dict(zip(names, initial, strict=True))


def run(case, until, **options):
    """The sample is `run(trapping(comm), 0.1, checkpoint=SAMPLE)`."""
    return fvm.evolve(*case, until, **{"rtol": 0.1, "verbose": False} | options)


def on_rank_0(comm, action):
    comm.Barrier()
    if comm.rank == 0:
        action()
    comm.Barrier()


def copy(comm, sample, folder):
    on_rank_0(comm, lambda: shutil.copytree(sample, folder, dirs_exist_ok=True))


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_a_run_goes_on_on_other_ranks_as_if_it_had_not_stopped(comm, shared_dir):
    options = {"rtol": 0.03, "times": [0.004], "verbose": False}

    def stop_early():
        for step in fvm.steps(*trapping(MPI.COMM_SELF), 0.3, checkpoint=shared_dir, **options):
            if step.t == 0.004:
                break

    on_rank_0(comm, stop_early)
    resumed = list(fvm.steps(*trapping(comm), 0.3, checkpoint=shared_dir, **options))
    whole = fvm.evolve(*trapping(comm), 0.3, **options)
    assert resumed[0].t == 0.004
    history = resumed[-1].history
    for column in ("t", "cells", "amount_free", "source_held", "iterations"):
        assert history.column(column) == pytest.approx(whole.history.column(column), rel=1e-6)
    assert np.diff([step.history[-1].cells for step in resumed]).min() < 0
    assert history[-1].defect < 1e-12
    assert (np.diff(history.column("seconds")) > 0).all()
    rows = csv.DictReader((shared_dir / "history.csv").read_text().splitlines())
    assert [float(row["t"]) for row in rows] == history.column("t").tolist()


def test_a_run_that_was_careful_after_a_rejection_stays_so(comm, shared_dir):
    options = {"rtol": 1e-3, "adaptive": False, "times": [0.145]}
    whole = run(trapping(comm), 0.3, **options).history
    assert any(row.rejected for row in whole if 0.12 < row.t <= 0.145)

    for step in fvm.steps(*trapping(comm), 0.3, checkpoint=shared_dir, verbose=False, **options):
        if step.t in options["times"]:
            break
    resumed = run(trapping(comm), 0.3, checkpoint=shared_dir, **options).history
    assert resumed.column("t") == pytest.approx(whole.column("t"), rel=1e-6)


def test_the_sample_of_format_2_opens_whole_and_goes_on(comm, shared_dir):
    """Never regenerate the sample: it stands for what users have stored."""
    copy(comm, SAMPLE, shared_dir)
    rows = json.loads((SAMPLE / "checkpoint.json").read_text())["run"]["history"]
    stored = run(trapping(comm), 0.05, checkpoint=shared_dir)
    assert (stored.t, stored.reason, len(stored.history)) == (0.1, "until", len(rows))
    assert helpers.cell_count(stored.solution.mesh.mesh) == rows[-1]["cells"]
    for name, solution in stored.solution.items():
        assert solution.amount() == pytest.approx(rows[-1][f"amount_{name}"], rel=1e-12)
        assert solution.boundary_flux() == pytest.approx(0, abs=1e-12)

    last = run(trapping(comm), 0.2, checkpoint=shared_dir, cell_limit=5000).history[-1]
    assert last.amount - rows[0]["amount"] == pytest.approx(0.1, rel=0.03)  # ∫ sin² dt
    assert last.defect < 1e-12


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"rtol": 0.02}, "other settings: rtol was 0.1, and is 0.02"),
        ({}, {"start": 0.01}, "other settings: start"),
        ({}, {"cell_limit": 9}, "but cell_limit is 9"),
        ({"n": 3}, {}, "another mesh"),
        ({"rate": 2.1}, {}, "differs in the source or reaction of free"),
        ({"pulse": 2.0}, {}, "differs in the source"),  # It is 0 at the start and when stored.
        ({"capacity": 3.0}, {}, "differs in the capacity or storage of held"),
        ({"height": 1.001}, {}, "other initial values: those of free"),
        ({"names": ("free", "bound")}, {}, "has the species free, held, but"),
    ],
)
def test_another_run_is_refused(comm, shared_dir, changes, options, message):
    copy(comm, SAMPLE, shared_dir)
    with pytest.raises(ValueError, match=message):
        run(trapping(comm, **changes), 0.2, checkpoint=shared_dir, **options)
    assert contents(shared_dir) == contents(SAMPLE)


def test_steady_runs_and_runs_in_time_keep_apart(comm, shared_dir):
    copy(comm, SAMPLE, shared_dir / "time")
    copy(comm, DATA / "checkpoint-v1", shared_dir / "steady")
    with pytest.raises(ValueError, match="from a steady run"):
        run(trapping(comm), 0.2, checkpoint=shared_dir / "steady")
    square = helpers.grid(comm, 2, 2)
    with pytest.raises(ValueError, match="from a run in time"):
        fvm.adapt(fvm.Problem(source=1), square, max_levels=1, checkpoint=shared_dir / "time")


def test_a_changed_constant_on_a_fixed_mesh(comm, shared_dir):
    rod = helpers.grid(comm, 1, 6)
    power = dolfinx.fem.Constant(rod, 1.0)
    problem = fvm.Problem(diffusion=0, source=power)
    options = {"dt": 0.5, "adaptive": False, "checkpoint": shared_dir, "verbose": False}

    def heat(until, later_power):
        for step in fvm.steps(problem, rod, lambda x: x[0], until, **options):
            if step.t >= 0.5:
                power.value = later_power
        return step.solution.u

    heat(1, 3.0)
    with pytest.raises(ValueError, match="the values that the run started with"):
        heat(2, 3.0)
    power.value = 1.0
    u = heat(2, 3.0)
    assert u.function_space.mesh is rod
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    assert u.x.array == pytest.approx(x + 0.5 * 1 + 1.5 * 3)
    power.value = 1.0
    with pytest.warns(RuntimeWarning, match="had changed a Constant"):
        heat(3, 1.0)
