"""The command as process 1, which it is in a container."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from mpi_launch import nested_job_environment

AS_PROCESS_ONE = ["unshare", "--pid", "--fork", "--kill-child"]


def can_start_process_one():
    if not shutil.which("unshare"):
        return False
    return subprocess.run([*AS_PROCESS_ONE, "true"], capture_output=True).returncode == 0


@pytest.mark.serial
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_command(number):
    if not can_start_process_one():
        pytest.skip("needs the right to make a PID namespace")
    command = [sys.executable, "-m", "dolfinx_fvm", "run", "lshape", "--max-cells", "1e6"]
    with subprocess.Popen(
        [*AS_PROCESS_ONE, *command],
        env=nested_job_environment(1),
        stdout=subprocess.PIPE,
        text=True,
    ) as unshare:
        try:
            assert any("level" in line for line in unshare.stdout)
            child = Path(f"/proc/{unshare.pid}/task/{unshare.pid}/children").read_text()
            os.kill(int(child), number)
            assert unshare.wait() == 128 + number
        finally:
            unshare.kill()
