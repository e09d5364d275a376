"""pytest under MPI: the ranks keep in step, share each verdict, and never hang for long."""

import collections
import contextlib
import faulthandler
import itertools
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import pytest

from mpi_launch import nested_job_environment

pytest.register_assert_rewrite("helpers")

WORLD = MPI.COMM_WORLD
# Communicators of their own, so that a collective that a test left open cannot match these.
VERDICTS = WORLD.Dup()
FAREWELL = WORLD.Dup()
# How long a rank that has failed waits for the others, which may be waiting for it.
GRACE_SECONDS = 20

STDERR = pytest.StashKey()
TIMEOUT = pytest.StashKey()


@pytest.fixture(scope="session")
def comm():
    return WORLD


@pytest.fixture
def shared_dir(tmp_path_factory):
    """A new, empty folder, the same on all ranks."""
    return WORLD.bcast(tmp_path_factory.mktemp("shared") if WORLD.rank == 0 else None)


@pytest.fixture(scope="session")
def start():
    """`with start(ranks, *args) as job` runs `mpirun -n ranks python *args`, in a `serial` test.

    The job's output is text. `env` adds to the environment. The job is ended after the block, and
    by its launcher after `timeout` seconds.
    """
    if WORLD.size > 1:
        pytest.fail("A test that starts a job needs @pytest.mark.serial.")
    search_path = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    mpirun = shutil.which("mpirun", path=search_path) or "mpirun"

    @contextlib.contextmanager
    def started(ranks, *args, timeout=240, env=None, cwd=None):
        # The launcher's own limit ends the job even if this process is killed first.
        backstop = {"MPIEXEC_TIMEOUT": str(math.ceil(timeout) + 10)}
        with subprocess.Popen(
            [mpirun, "-n", str(ranks), sys.executable, *map(str, args)],
            env=nested_job_environment(ranks) | backstop | (env or {}),
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as job:
            try:
                yield job
            finally:
                if job.poll() is None:
                    end_job(job)

    return started


@pytest.fixture(scope="session")
def launch(start):
    """Like `start`, but wait, and return the `CompletedProcess` whatever the exit status."""

    def run(ranks, *args, timeout=240, **options):
        with start(ranks, *args, timeout=timeout, **options) as job:
            try:
                stdout, stderr = job.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                output = end_job(job)
                pytest.fail(f"{job.args} took more than {timeout} s:\n{output}", pytrace=False)
        return subprocess.CompletedProcess(job.args, job.returncode, stdout, stderr)

    return run


def end_job(job):
    """End a launcher's process group and return its output."""
    # SIGTERM first: the ranks have process groups of their own, and the launcher passes it on.
    for signal_number in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(job.pid, signal_number)
        with contextlib.suppress(subprocess.TimeoutExpired):
            return "".join(job.communicate(timeout=5))
    return ""


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    # Output capture is off at this point, so this copy reaches the terminal during tests too.
    config.stash[STDERR] = os.fdopen(os.dup(2), "w", buffering=1)
    config.add_cleanup(config.stash[STDERR].close)
    if WORLD.rank > 0:
        sink = open(os.devnull, "w")  # noqa: SIM115
        config.add_cleanup(sink.close)
        reporter = config.pluginmanager.unregister(name="terminalreporter")
        config.pluginmanager.register(type(reporter)(config, sink), "terminalreporter")


def pytest_report_header():
    return f"MPI ranks: {WORLD.size}"


def pytest_addoption(parser):
    parser.addoption("--every", type=int, default=1, help="run every n-th case of each test")
    parser.addoption("--claims", type=Path, help="share the files with other jobs on this folder")


def pytest_collection_modifyitems(config, items):
    cases = collections.defaultdict(itertools.count)
    every = config.getoption("every")
    items[:] = [item for item in items if next(cases[item.nodeid.split("[")[0]]) % every == 0]
    if every > 1:
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
    for item in items:
        if WORLD.size > 1 and item.get_closest_marker("serial"):
            item.add_marker(pytest.mark.skip(reason="runs on one rank only"))


def pytest_runtestloop(session):
    """With `--claims`, run each file that no other job on one rank has begun."""
    folder = session.config.getoption("claims")
    if folder is None or session.testsfailed:  # Errors in the collection end the run as usual.
        return None
    for path, group in itertools.groupby(session.items, lambda item: item.path):
        try:
            (folder / path.name).mkdir()
        except FileExistsError:
            continue
        for item, following in itertools.pairwise([*group, None]):
            item.config.hook.pytest_runtest_protocol(item=item, nextitem=following)
            if session.shouldfail or session.shouldstop:
                return True
    return True


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    if report.failed and WORLD.rank > 0:
        complain(collector.config, f"cannot collect {report.nodeid}\n{report.longreprtext}")
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    """Hold a barrier after set-up, call and teardown, and give all ranks the worst outcome."""
    report = yield
    if WORLD.size == 1:
        return report
    if report.failed:
        meet_or_abort(VERDICTS, item.config, f"{item.nodeid} failed\n{report.longreprtext}")
    else:
        VERDICTS.Ibarrier().Wait()
    verdicts = VERDICTS.allgather((report.outcome, report.longreprtext))
    failures = [
        f"[rank {rank}]\n{text}"
        for rank, (outcome, text) in enumerate(verdicts)
        if outcome == "failed"
    ]
    if failures and not report.failed:
        report.outcome, report.longrepr = "failed", "\n\n".join(failures)
        vars(report).pop("wasxfail", None)
    elif report.passed and any(outcome == "skipped" for outcome, _ in verdicts):
        report.outcome, report.longrepr = "skipped", (str(item.path), 0, "skipped on another rank")
    return report


def pytest_unconfigure(config):
    # Under `python -m mpi4py` the first rank to exit with a failure would cut off the report.
    if WORLD.size > 1:
        sys.stdout.flush()
        meet_or_abort(FAREWELL, config, "left the suite early")


def meet_or_abort(comm, config, reason):
    """Wait for the other ranks. If they do not come, give the reason and end the job."""
    barrier = comm.Ibarrier()
    deadline = time.monotonic() + GRACE_SECONDS
    while not barrier.Test():
        if time.monotonic() > deadline:
            complain(config, f"{reason}\nEnding the job: waited {GRACE_SECONDS} s for other ranks.")
            time.sleep(0.5)  # a launcher drops the output it has not yet forwarded
            WORLD.Abort(1)
        time.sleep(0.001)


def complain(config, message):
    print(f"\n[rank {WORLD.rank}] {message}", file=config.stash[STDERR])


def pytest_timeout_set_timer(item, settings):
    """Print the stack and exit on time-out, upon which the launcher ends the other ranks.

    The timers of pytest-timeout need the GIL, which a rank that hangs inside DOLFINx holds.
    """
    item.stash[TIMEOUT] = settings
    faulthandler.dump_traceback_later(settings.timeout, exit=True, file=item.config.stash[STDERR])
    return True


def pytest_timeout_cancel_timer():
    faulthandler.cancel_dump_traceback_later()
    return True


@pytest.hookimpl(wrapper=True)
def pytest_exception_interact(node):
    # A failure stops the timer for the sake of debuggers, but the teardown can still hang.
    yield
    if TIMEOUT in node.stash and not node.config.getoption("usepdb"):
        pytest_timeout_set_timer(node, node.stash[TIMEOUT])
