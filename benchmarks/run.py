"""Measure what docs/performance.md reports, and print it as Markdown tables."""

import argparse
import itertools
import os
import statistics
import tempfile
import time
from collections.abc import Iterable

import numpy as np
import run_time
from driving import HERE, Report, output, python_of, report, table, under_mpi

ERRORS = {"lshape": 3e-3, "lprism": 5e-2}  # Each takes about a million cells.
#: A small error, and the one above, at which the set-up dominates a higher degree.
TARGETS = {"lshape": (1e-6, 3e-3), "lprism": (5e-3, 5e-2)}
GIVE_UP = 25  # Seconds after which a peer's degree is out of the race.
PHASES = ("set-up", "assemble", "solve", "estimate", "mark", "refine")


def peer_commands(problem: str) -> dict[str, list[object]]:
    """Return the command of each peer, on one core."""
    commands = {"DOLFINx": under_mpi(1, HERE / "peer_dolfinx.py", problem)}
    if not os.environ.get("WITHOUT_NGSOLVE"):
        commands["NGSolve"] = [python_of("ngsolve"), HERE / "peer_ngsolve.py", problem]
    return commands


def at_error(error: float, coarse: Report, fine: Report, last: Report) -> Report:
    """Interpolate between two levels, in logarithms. Phases are in the proportions of `last`."""
    t = np.log(error / coarse["error"]) / np.log(fine["error"] / coarse["error"])
    found = {k: coarse[k] ** (1 - t) * fine[k] ** t for k in ("seconds", "cells", "peak_mb")}
    scale = found["seconds"] / sum(last["phases"].values())
    found |= {phase: scale * last["phases"].get(phase, 0) for phase in PHASES}
    return found | {"iterations": ", ".join(str(row["iterations"]) for row in last["history"][-3:])}


def levels_to(problem: str, error: float, degree: int = 1) -> int:
    command = under_mpi(1, HERE / "ours.py", problem, "--degree", degree, "--error", error)
    return len(report(command)["history"])


def ours(problem: str, ranks: int, levels: int, error: float, degree: int = 1) -> Report:
    """Make two whole runs, so that both ends of the interpolation include the final solve."""
    command = under_mpi(ranks, HERE / "ours.py", problem, "--degree", degree, "--max-levels")
    runs = [report([*command, count]) for count in (levels - 1, levels)]
    return at_error(error, runs[0]["history"][-1], runs[1]["history"][-1], runs[1])


def peer_at_error(run: Report, error: float) -> Report | None:
    """Return a peer's figures at an error that its run has passed, or None if it gave up."""
    for coarse, fine in itertools.pairwise(run["history"]):
        if fine["error"] <= error:
            return at_error(error, coarse, fine, {"phases": fine["phases"], "history": [fine]})
    return None


def degrees(repeats: int) -> None:
    """Time all solvers at the degrees 2 and 3, in turns. A peer's run serves both errors."""
    for problem, errors in TARGETS.items():
        peer = peer_commands(problem)
        small, large = errors
        runs = [(small, 3, 1), (small, 3, 2), (large, 3, 1), (large, 2, 1)]
        counts = {(error, k): levels_to(problem, error, k) for error, k, n in runs if n == 1}
        results: dict[float, dict[tuple[str, int], list[Report]]] = {small: {}, large: {}}
        for k in (2, 3):
            output([*peer["DOLFINx"], "--degree", k, "--error", 10 * large])  # Fill the cache.
        for repeat in range(repeats):
            for error, k, n in runs:
                found = ours(problem, n, counts[error, k], error, k)
                results[error].setdefault((f"dolfinx-fvm P{k}", n), []).append(found)
            # Degree 2 is far behind at the small error, so it gets there only once, if at all.
            for (name, command), k in itertools.product(peer.items(), (2, 3)):
                if name == "NGSolve" and repeat:  # It compiles for a minute in each run.
                    continue
                aim = small if k == 3 or repeat == 0 else large
                run = report([*command, "--degree", k, "--error", aim, "--give-up", GIVE_UP])
                for error in errors:
                    if found := peer_at_error(run, error):
                        results[error].setdefault((f"{name} P{k}", 1), []).append(found)
        for error in errors:
            rows = summarise(results[error], "dolfinx-fvm P3")
            table(f"{problem} to an energy error of {error:g}, at higher degrees", rows)


def peers(repeats: int) -> None:
    """Time all solvers at degree 1 to one error, in turns."""
    for problem, error in ERRORS.items():
        commands = peer_commands(problem)
        output([*commands["DOLFINx"], "--error", 10 * error])  # Fill the compile cache.
        count = levels_to(problem, error)
        results: dict[tuple[str, int], list[Report]] = {}
        for repeat in range(repeats):
            for n in (1, 2):
                results.setdefault(("dolfinx-fvm", n), []).append(ours(problem, n, count, error))
            for name, command in commands.items():
                if name != "NGSolve" or repeat == 0:
                    run = report([*command, "--error", error])
                    found = at_error(error, *run["history"][-2:], run)
                    results.setdefault((name, 1), []).append(found)
        table(f"{problem} to an energy error of {error:g}", summarise(results, "dolfinx-fvm"))


def summarise(results: dict[tuple[str, int], list[Report]], us: str) -> Iterable[dict[str, object]]:
    def median(key: tuple[str, int], name: str) -> float:
        return statistics.median(run[name] for run in results[key])

    for key in sorted(results, key=lambda key: key[1]):
        seconds = [run["seconds"] for run in results[key]]
        ratio = median(key, "seconds") / median((us, key[1]), "seconds")
        yield {
            "solver": key[0],
            "cores": key[1],
            "seconds": f"{median(key, 'seconds'):.2f} ({min(seconds):.2f} to {max(seconds):.2f})",
            "over ours": f"{ratio:.1f}",
            "speed-up": f"{median((key[0], 1), 'seconds') / median(key, 'seconds'):.2f}",
            "cells": f"{round(median(key, 'cells'), -2):,.0f}",
            "peak MB": round(median(key, "peak_mb")),
            "last iterations": results[key][0]["iterations"],
            **{phase: f"{median(key, phase):.2f}" for phase in PHASES},
        }


def linear(_: int) -> None:
    """Compare the cost per cell of whole runs to two sizes, on one core."""

    def row(problem: str, degree: int, cells: float) -> dict[str, object]:
        command = under_mpi(1, HERE / "ours.py", problem, "--degree", degree)
        output([*command, "--max-levels", 1])
        runs = [report([*command, "--max-cells", n]) for n in (cells, 10 * cells)]
        ends = [run["history"][-1] for run in runs]
        more = {key: ends[1][key] - ends[0][key] for key in ("peak_mb", "cells")}
        cost = [1e6 * end["seconds"] / end["cells"] for end in ends]
        return {
            "problem": problem,
            "degree": degree,
            "cells": " → ".join(f"{end['cells']:,}" for end in ends),
            "µs per cell": " → ".join(f"{c:.1f}" for c in cost),
            "growth": f"{cost[1] / cost[0]:.2f}",
            "iterations": " → ".join(str(run["history"][-2]["iterations"]) for run in runs),
            "on the last level": " → ".join(str(end["iterations"]) for end in ends),
            "bytes per cell": round(2**20 * more["peak_mb"] / more["cells"]),
            "imbalance": f"{max(run['imbalance'] for run in runs):.0e}",
        }

    cases = [("lshape", 3, 3e4), ("lprism", 3, 1.5e4), ("lshape", 2, 6e4), ("lprism", 2, 4e4)]
    cases += [(name, 1, 3e5) for name in ("lshape", "lprism", "kellogg", "battery", "rotating")]
    table("Cost per cell", itertools.starmap(row, cases))


def bounds(repeats: int) -> None:
    """Time a bound beside the whole run that made its mesh, and two guaranteed heat flows."""

    def row(case: str) -> dict[str, object]:
        runs = [report(under_mpi(1, HERE / "bounds.py", case)) for _ in range(repeats)]
        medians = {key: statistics.median(run[key] for run in runs) for key in runs[0]}
        return {"problem": case} | {key: f"{value:,.6g}" for key, value in medians.items()}

    table("The cost of a bound", map(row, ERRORS))
    table("The time to a guaranteed heat flow", map(row, ["roof", "iron_bar"]))


def limited(_: int) -> None:
    """Time the levels of Hemker's problem with the limited flux."""
    command = under_mpi(1, HERE / "ours.py", "hemker", "--convection", "limited")
    output([*command, "--max-levels", 1])
    history = report([*command, "--max-cells", 2e5])["history"]
    rows = [
        {
            "cells": f"{row['cells']:,}",
            "iterations": row["iterations"],
            "seconds so far": f"{row['seconds']:.1f}",
            "µs per cell, for the level": round(
                1e6 * (row["seconds"] - last["seconds"]) / row["cells"]
            ),
            "for the run": round(1e6 * row["seconds"] / row["cells"]),
        }
        for last, row in itertools.pairwise(history)
        if row["cells"] > 15_000
    ]
    table("Hemker's problem", rows[::-1][::2][::-1])


def cold(_: int) -> None:
    """Run a small example with an empty compile cache, and again."""
    example = """
from mpi4py import MPI
import dolfinx
import ufl
import dolfinx_fvm as fvm

mesh = dolfinx.mesh.{mesh}
problem = fvm.Problem(
    diffusion=lambda x: 1 + x[0] * x[1],
    source=lambda x: 100 * ufl.exp(-50 * ufl.dot(x, x)),
    dirichlet=0,
)
result = fvm.adapt(problem, mesh, degree={degree}, tol=1e-2, max_cells=10**5)
print(result.solution.boundary_flux(), result.solution.imbalance())
"""
    meshes = {
        2: "create_unit_square(MPI.COMM_WORLD, 8, 8)",
        3: "create_unit_cube(MPI.COMM_WORLD, 4, 4, 4)",
    }

    def row(d: int, degree: int) -> dict[str, object]:
        code = example.format(mesh=meshes[d], degree=degree)
        with tempfile.TemporaryDirectory() as cache:
            times = []
            for _ in range(2):
                start = time.perf_counter()
                output(under_mpi(1, "-c", code), XDG_CACHE_HOME=cache)
                times.append(time.perf_counter() - start)
        seconds = {"cold": times[0], "warm": times[1], "compiling": times[0] - times[1]}
        case = {"dimension": d, "degree": degree}
        return case | {f"{name} s": f"{value:.1f}" for name, value in seconds.items()}

    table("Cold start", itertools.starmap(row, itertools.product((2, 3), (1, 3))))


def counts(_: int) -> None:
    """Count the communication of one level at about equal cells per rank."""
    rows = (
        {"problem": problem, "ranks": n} | report(under_mpi(n, HERE / "counts.py", problem, 20_000))
        for problem in ERRORS
        for n in (2, 4, 8, 16)
    )
    table("One level on the busiest rank", rows)
    rows = ({"problem": p} | report(under_mpi(1, HERE / "neighbours.py", p, 3e6)) for p in ERRORS)
    table("Most (and mean) neighbours of a rank, by the number of ranks", rows)


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (degrees, peers, bounds, limited, linear, cold, counts)
    }
    parts["time"] = run_time.compare
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; default: all")
    parser.add_argument("--repeats", type=int, default=3, help="of the comparison; default: 3")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)}")
    for name in arguments.parts or parts:
        parts[name](arguments.repeats)
