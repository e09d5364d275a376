"""Whole jobs that are killed, interrupted, or fail on one rank."""

import contextlib
import csv
import json
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.serial
PROGRAMS = Path(__file__).parent / "programs"


def history(folder):
    rows = csv.DictReader((folder / "history.csv").read_text().splitlines())
    columns = ("level", "cells", "dofs", "marked", "marked_eta", "eta", "osc", "error")
    return np.array([[float(row[column]) for column in columns] for row in rows])


def wait_for(job, text):
    """Read the job's output up to the first line with this text."""
    assert any(text in line for line in job.stdout), f"The job ended without printing {text!r}."


def rank_ids(job, ranks):
    return [int(job.stdout.readline()) for _ in range(ranks)]


# Each rank first tells its process id.
TELLING = (
    "import os; os.write(1, b'%d\\n' % os.getpid()); "
    "from mpi4py import MPI; MPI.COMM_WORLD.Barrier(); "
)
COMMAND = TELLING + "import sys; from dolfinx_fvm._cli import main; sys.exit(main())"
TIGHT_3D = TELLING + (
    "import sys, dolfinx_fvm as fvm; fvm.adapt(*fvm.benchmarks.load('lprism'), max_cells=40_000, "
    "bisections=1, algebraic_fraction=0, checkpoint=sys.argv[-1])"
)


@pytest.mark.parametrize(
    ("program", "kills"),
    [
        ((COMMAND, "run", "lshape", "--paper", "--max-levels", "29", "--checkpoint"), 10),
        ((TIGHT_3D,), 3),
    ],
    ids=["paper", "3D"],
)
def test_a_killed_run_ends_with_the_uninterrupted_history(launch, start, tmp_path, program, kills):
    whole = launch(2, "-c", *program, tmp_path / "whole")
    assert whole.returncode == 0, whole.stderr
    rng = np.random.default_rng(0)
    for kill in range(kills):
        ranks = 2 if kill == 0 else int(rng.choice([1, 2, 3]))
        with start(ranks, "-c", *program, tmp_path / "killed") as job:
            ids = rank_ids(job, ranks)
            wait_for(job, " cells ")
            time.sleep(rng.uniform(0, 0.12))
            for rank_id in ids:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(rank_id, signal.SIGKILL)
            job.wait(30)
    last = launch(3 if kills > 3 else 1, "-c", *program, tmp_path / "killed")
    assert "continuing from level" in last.stdout, last.stderr
    assert history(tmp_path / "killed") == pytest.approx(history(tmp_path / "whole"), rel=1e-7)
    assert len(list((tmp_path / "killed").glob("level-*"))) == 2


def test_a_killed_run_in_time_ends_at_the_same_solution(launch, start, tmp_path):
    program = (PROGRAMS / "moving_hill.py", tmp_path, 0.02)
    with start(2, *program) as job:
        ids = rank_ids(job, 2)
        wait_for(job, " 50%")
        for rank_id in ids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(rank_id, signal.SIGKILL)
        assert job.wait(30) != 0
    last = launch(3, *program)
    assert "continuing from step" in last.stdout, last.stderr
    rows = list(csv.DictReader((tmp_path / "history.csv").read_text().splitlines()))
    assert [int(row["step"]) for row in rows] == list(range(len(rows)))
    assert float(rows[-1]["t"]) == 1
    assert float(rows[-1]["defect"]) < 1e-12
    assert float(rows[-1]["error"]) < 2 * 0.02 * (np.pi / 60) ** 0.5  # 2 rtol ‖u‖
    assert len(list(tmp_path.glob("step-*"))) == 2


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("interface", ["command", "function"])
def test_a_signal_ends_all_ranks_and_keeps_the_levels(start, tmp_path, ranks, number, interface):
    program = {
        "command": (COMMAND, "run", "lshape", "--max-cells", "1e7", "--out"),
        "function": (
            TELLING + "import sys, dolfinx_fvm as fvm; "
            "fvm.adapt(*fvm.benchmarks.load('lshape'), max_cells=1e7, out=sys.argv[1])",
        ),
    }[interface]
    with start(ranks, "-c", *program, tmp_path) as job:
        last = rank_ids(job, ranks)[-1]
        wait_for(job, "level  10")
        os.kill(last, number)  # One rank is enough.
        assert job.wait(20) != 0
    assert history(tmp_path)[:11, 0].tolist() == list(range(11))


@pytest.mark.parametrize("ranks", [1, 3])
def test_an_exception_in_the_users_loop_ends_the_job(launch, ranks):
    program = (
        "from mpi4py import MPI; import dolfinx_fvm as fvm\n"
        "for level in fvm.levels(*fvm.benchmarks.load('battery')):\n"
        "    if level.history[-1].cells > 20_000 and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - "
        "1:\n        raise KeyError('only here')"
    )
    run = launch(ranks, "-c", program, timeout=60)
    assert run.returncode != 0
    assert "KeyError: 'only here'" in run.stderr


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads the memory from /proc")
@pytest.mark.parametrize(("loop", "cycles"), [("by_adapt", 400), ("by_hand", 250)])
def test_many_cycles_use_up_neither_communicators_nor_memory(launch, loop, cycles):
    run = launch(2, PROGRAMS / "cycles.py", loop, cycles)
    assert run.returncode == 0, run.stderr
    kilobytes, communicators = map(int, run.stdout.split())
    assert kilobytes < 3000  # Per 1000 cycles. The histories themselves take about 700.
    assert communicators < 10  # One for each run would be 50 or more.


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads the memory from /proc")
def test_many_steps_use_up_neither_communicators_nor_memory(launch):
    run = launch(2, PROGRAMS / "many_steps.py", "flow", 200)
    assert run.returncode == 0, run.stderr
    growth = json.loads(run.stdout.splitlines()[-1])
    assert growth["meshes"] > 20
    assert growth["communicators"] <= 0
    assert growth["PETSc objects"] <= 0
    assert growth["Python objects"] < 3 * growth["steps"]  # A row is one or two.
    assert growth["kB"] < 3000
