"""Time `evolve` beside FiPy and plain DOLFINx, each on its best uniform mesh, to one error."""

import argparse
import os
import statistics
import sys
from collections.abc import Iterable
from typing import NamedTuple

from driving import HERE, Report, output, python_of, report, table, under_mpi
from time_problems import CASES, ERROR

US = "dolfinx-fvm"
RTOL = {"gaussian": 1e-3, "barenblatt": 7e-4}


class Peer(NamedTuple):
    name: str
    problem: str
    squares: int  # Along a side.
    steps: int
    graded: bool = False

    @property
    def label(self) -> str:
        return f"{self.name}, graded steps" if self.graded else self.name

    def command(self, *arguments: object) -> list[object]:
        if self.graded:
            arguments += ("--graded",)
        if self.name == "FiPy":
            return [python_of("fipy"), HERE / "peer_time_fipy.py", self.problem, *arguments]
        return under_mpi(1, HERE / "peer_time_dolfinx.py", self.problem, *arguments)


#: The sizes that `--search` found.
PEERS = [
    Peer("DOLFINx", "gaussian", squares=241, steps=99),
    Peer("FiPy", "gaussian", squares=196, steps=128),
    Peer("DOLFINx", "barenblatt", squares=240, steps=124),
    Peer("DOLFINx", "barenblatt", squares=257, steps=80, graded=True),
    Peer("FiPy", "barenblatt", squares=166, steps=87),
    Peer("FiPy", "barenblatt", squares=175, steps=72, graded=True),
]


def wanted_peers() -> list[Peer]:
    return [peer for peer in PEERS if peer.name != "FiPy" or not os.environ.get("WITHOUT_FIPY")]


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
                commands[peer.label] = peer.command("--size", peer.squares, peer.steps)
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
    """Find the sizes for `PEERS` again."""

    def row(peer: Peer) -> dict[str, object]:
        found = report(peer.command("--search"))
        return {
            "solver": peer.label,
            "problem": peer.problem,
            "squares": found["squares"],
            "steps": found["steps"],
            "error": f"{found['error']:.3e}",
        }

    table("The cheapest sizes found", map(row, wanted_peers()))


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
