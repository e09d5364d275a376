"""Check that Open MPI gives the usual results without shared memory, as between nodes.

docker/check runs this in the image. The ranks talk over TCP on the loopback interface only.
"""

import csv
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "scripts"))

from mpi_launch import job_environment

RANKS = 3
# Of Open MPI's messaging layers only ob1 obeys the list of transports: UCX would share memory.
OVER_TCP = {
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_btl_tcp_if_include": "lo",
}
# Large enough for multigrid and for rebalancing.
BENCHMARKS = ("lshape", "lprism")
MAX_CELLS = 100_000
COMPARED = ("cells", "dofs", "marked", "eta", "osc", "error")

PROBE_BYTES = 10**7
PROBE = f"from mpi4py import MPI; MPI.COMM_WORLD.Bcast(bytearray({PROBE_BYTES}))"

History = list[dict[str, str]]


def launch(settings: Mapping[str, str], *arguments: str) -> None:
    """Run Python on all ranks. The launcher ends a job that hangs."""
    env = job_environment(RANKS, {**os.environ, **settings, "MPIEXEC_TIMEOUT": "600"})
    command = ["mpirun", "-n", str(RANKS), sys.executable, *arguments]
    subprocess.run(command, env=env, stdout=subprocess.DEVNULL, check=True)


def loopback_bytes() -> int:
    """Return how many bytes the loopback interface has received."""
    lines = Path("/proc/net/dev").read_text().splitlines()
    counters = dict(line.strip().split(":") for line in lines if ":" in line)
    return int(counters["lo"].split()[0])


def require_tcp() -> None:
    """Exit unless messages cross the loopback interface: MPI ignores settings it does not know."""
    before = loopback_bytes()
    launch(OVER_TCP, "-c", PROBE)
    if loopback_bytes() - before < (RANKS - 1) * PROBE_BYTES:
        sys.exit(f"This MPI does not send over the loopback interface with {OVER_TCP}.")


def history(benchmark: str, settings: Mapping[str, str]) -> History:
    """Run the command, and return the rows of its history."""
    with tempfile.TemporaryDirectory() as folder:
        options = ["--max-cells", str(MAX_CELLS), "--out", folder]
        launch(settings, "-m", "dolfinx_fvm", "run", benchmark, *options)
        with Path(folder, "history.csv").open(newline="") as file:
            return list(csv.DictReader(file))


def difference(usual: History, over_tcp: History) -> str | None:
    """Describe the first difference beyond round-off, if there is one."""
    if len(usual) != len(over_tcp):
        return f"there are {len(over_tcp)} levels instead of {len(usual)}"
    for level, (expected, found) in enumerate(zip(usual, over_tcp, strict=True)):
        for name in COMPARED:
            if not math.isclose(float(found[name]), float(expected[name]), rel_tol=1e-7):
                return f"level {level} has {name} = {found[name]} instead of {expected[name]}"
    return None


def main() -> None:
    """Run each benchmark with both transports, and exit with an error if they differ."""
    require_tcp()
    for benchmark in BENCHMARKS:
        usual = history(benchmark, {})
        fault = difference(usual, history(benchmark, OVER_TCP))
        if fault:
            sys.exit(f"In {benchmark} over TCP, {fault}.")
        print(f"{benchmark}: all {len(usual)} levels are the same over TCP.")


if __name__ == "__main__":
    main()
