"""Time `evolve` beside FiPy, DOLFINx and a SciPy loop on their best uniform meshes."""

import argparse
import os
import statistics
import sys
from collections.abc import Iterable
from typing import NamedTuple

from driving import HERE, Report, output, python_of, report, table, under_mpi
from time_problems import CASES, ERROR

US = "dolfinx-fvm"
RTOL = {"gaussian": 1e-3, "barenblatt": 9e-4}


class Program(NamedTuple):
    name: str
    script: str
    needs_fipy: bool = False
    degree: int = 1


FIPY = Program("FiPy", "peer_time_fipy.py", needs_fipy=True)
DOLFINX_P1 = Program("DOLFINx, P1", "peer_time_dolfinx.py")
DOLFINX_P4 = Program("DOLFINx, P4", "peer_time_dolfinx.py", degree=4)
STENCIL_P1 = Program("SciPy stencil, P1", "peer_time_stencil_p1.py")
STENCIL_CELLS = Program(
    "SciPy stencil, cell-centred", "peer_time_stencil_cells.py", needs_fipy=True
)


class Peer(NamedTuple):
    program: Program
    problem: str
    squares: int  # Along a side.
    steps: int

    def command(self, *arguments: object) -> list[object]:
        script = HERE / self.program.script
        if self.program.degree > 1:
            arguments += ("--degree", self.program.degree)
        if self.program.needs_fipy:
            return [python_of("fipy"), script, self.problem, *arguments]
        return under_mpi(1, script, self.problem, *arguments)


#: The cheapest sizes found, by `--search` and by single runs near its results.
PEERS = [
    Peer(FIPY, "gaussian", squares=202, steps=116),
    Peer(DOLFINX_P1, "gaussian", squares=238, steps=99),
    Peer(DOLFINX_P4, "gaussian", squares=25, steps=85),
    Peer(STENCIL_P1, "gaussian", squares=241, steps=99),
    Peer(STENCIL_CELLS, "gaussian", squares=196, steps=128),
    Peer(FIPY, "barenblatt", squares=160, steps=80),
    Peer(DOLFINX_P1, "barenblatt", squares=236, steps=124),
    Peer(STENCIL_P1, "barenblatt", squares=240, steps=124),
    Peer(STENCIL_CELLS, "barenblatt", squares=160, steps=80),
]


def wanted_peers() -> list[Peer]:
    without_fipy = os.environ.get("WITHOUT_FIPY")
    return [peer for peer in PEERS if not (peer.program.needs_fipy and without_fipy)]


def compare(repeats: int, peers_only: bool = False) -> None:
    """Time all solvers on one core, in turns. Fail at the end if a run missed the error."""
    missed = []
    for problem in CASES:
        commands = {}
        if not peers_only:
            ours = under_mpi(1, HERE / "ours_time.py", problem, "--rtol")
            commands[US] = [*ours, RTOL[problem]]
            output(commands[US])  # Fill the compile cache.
        for peer in wanted_peers():
            if peer.problem == problem:
                commands[peer.program.name] = peer.command("--size", peer.squares, peer.steps)
                output(peer.command("--size", 32, 32))  # Likewise.
        results: dict[str, list[Report]] = {label: [] for label in commands}
        for _ in range(repeats):
            for label, command in commands.items():
                results[label].append(report(command))
        table(f"{problem} to a relative L² error of {ERROR:g}", summarise(results))
        missed += [f"{label} on {problem}" for label in results if not reached(results[label])]
    if missed:
        sys.exit(f"These missed the error of {ERROR:g}, and have no ratio: {'; '.join(missed)}.")


def reached(runs: list[Report]) -> bool:
    return all(run["error"] <= ERROR for run in runs)


def summarise(results: dict[str, list[Report]]) -> Iterable[dict[str, object]]:
    def median(label: str, name: str = "seconds") -> float:
        return statistics.median(run[name] for run in results[label])

    for label, runs in results.items():
        seconds = [run["seconds"] for run in runs]
        has_ratio = US in results and reached(results[US]) and reached(runs)
        yield {
            "solver": label,
            "seconds": f"{median(label):.2f} ({min(seconds):.2f} to {max(seconds):.2f})",
            "over ours": f"{median(label) / median(US):.2f}" if has_ratio else "none",
            "CPU seconds": f"{median(label, 'cpu_seconds'):.2f}",
            "error": f"{max(run['error'] for run in runs):.3e}",
            "cells at the end": f"{runs[0]['cells']:,}",
            "steps": runs[0]["steps"],
        }


def search() -> None:
    """Search again for the sizes of the peers of degree 1."""

    def row(peer: Peer) -> dict[str, object]:
        found = report(peer.command("--search"))
        return {
            "solver": peer.program.name,
            "problem": peer.problem,
            "squares": found["squares"],
            "steps": found["steps"],
            "error": f"{found['error']:.3e}",
        }

    peers = [peer for peer in wanted_peers() if peer.program.degree == 1]
    table("The cheapest sizes found", map(row, peers))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="default: 3")
    parser.add_argument("--peers-only", action="store_true", help="leave this package out")
    parser.add_argument("--search", action="store_true", help="find the peers' sizes again")
    arguments = parser.parse_args()
    if arguments.search:
        search()
    else:
        compare(arguments.repeats, arguments.peers_only)
