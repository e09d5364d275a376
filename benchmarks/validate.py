"""Measure what docs/validation.md reports. Run it under mpirun.

Arguments name the parts to run, by default all. `--quick` leaves out the finest cases of `time`.
"""

import csv
import itertools
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
import validate_time

import dolfinx_fvm as fvm
from dolfinx_fvm._io.tables import table

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import standards

comm = MPI.COMM_WORLD


def paper() -> Iterator[dict[str, object]]:
    """All rows of Table 1. The smaller run comes first, as the peak memory never falls."""
    text = (Path(__file__).parents[1] / "tests/data/table1.csv").read_text()
    for name in ("lshape", "smooth"):
        rows = [row for row in csv.DictReader(text.splitlines()) if row["benchmark"] == name]
        problem, mesh = fvm.benchmarks.load(name, comm)
        history = fvm.adapt(problem, mesh, max_levels=len(rows), verbose=False, **fvm.PAPER).history
        ours = [
            (r.cells, f"{r.marked / r.marked_eta:.3f}", f"{r.osc_fraction:.3f}") for r in history
        ]
        theirs = [(int(row["cells"]), row["marked_ratio"], row["osc_fraction"]) for row in rows]
        ratios = [
            history.column(c) / [float(row[c]) for row in rows] for c in ("eta", "osc", "error")
        ]
        agree = sum(a == b for a, b in zip(ours, theirs, strict=True))
        yield {
            "benchmark": name,
            "rows that agree": f"{agree} of {len(rows)}",
            "η, osc, error differ by": f"{np.abs(np.array(ratios) - 1).max():.0e}",
            "cells": f"{history[-1].cells:,}",
            "seconds": round(history[-1].seconds),
            "peak MB, all ranks": comm.allreduce(
                resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
            ),
        }


def rates() -> Iterator[dict[str, object]]:
    """Fitted rates with default settings."""
    runs = [
        (name, {}, 5e5, False)
        for name in ("smooth", "lshape", "peak", "layer", "rotating", "battery")
    ]
    runs += [("layer", {"epsilon": 1e-3}, 5e5, False), ("kellogg", {}, 2e5, False)]
    runs += [("lshape", {}, 5e5, True)]
    runs += [
        (name, {}, 5e5 if uniform else 1e6, uniform)
        for name in ("fichera", "lprism")
        for uniform in (False, True)
    ]
    for name, parameters, cells, uniform in runs:
        problem, mesh = fvm.benchmarks.load(name, comm, **parameters)
        result = fvm.adapt(problem, mesh, max_cells=cells, uniform=uniform, verbose=False)
        history = result.history
        last = result.history[-1]
        title = [name, *(f"{key} {value}" for key, value in parameters.items())]
        if uniform:
            title.append("uniform")
        yield {
            "benchmark": ", ".join(title),
            "cells": f"{last.cells:,}",
            **{f"{column} rate": history.rate(column) for column in ("eta", "error", "osc")},
            "η N^(1/d)": last.eta * last.cells ** (1 / mesh.mesh.topology.dim),
            "η / error": last.error and last.eta / last.error,
            "imbalance": f"{result.solution.imbalance():.0e}",
        }


def degrees() -> Iterator[dict[str, object]]:
    """Fitted rates at the higher degrees."""
    for name, degree in itertools.product(("smooth", "lshape", "lprism"), (2, 3)):
        problem, mesh = fvm.benchmarks.load(name, comm)
        cells = {2: 3e5, 3: 1e5}[degree]
        result = fvm.adapt(problem, mesh, degree=degree, max_cells=cells, verbose=False)
        last = result.history[-1]
        yield {
            "benchmark": name,
            "degree": degree,
            "cells": f"{last.cells:,}",
            **{f"{column} rate": result.history.rate(column) for column in ("eta", "error", "osc")},
            "η / error": last.eta / last.error,
            "imbalance": f"{result.solution.imbalance():.0e}",
        }


def bounds() -> Iterator[dict[str, object]]:
    """The bounds over the error, on the meshes that they make."""
    runs = [(name, {}, 1) for name in ("smooth", "lshape", "peak", "rotating", "layer", "lprism")]
    runs += [("kellogg", {"gamma": gamma}, 1) for gamma in (0.5, 0.1)]
    runs += [(name, {}, degree) for name in ("lshape", "lprism") for degree in (2, 3)]
    for name, parameters, degree in runs:
        problem, mesh = fvm.benchmarks.load(name, comm, **parameters)
        options = {"degree": degree, "max_cells": 1e5 if degree == 1 else 2e4, "verbose": False}
        history = fvm.adapt(problem, mesh, estimator="flux", **options).history
        enclosed = sum(row.lower_bound <= row.error <= row.upper_bound for row in history)
        late = [row for row in history if row.cells > 15_000]
        yield {
            "benchmark": ", ".join([name, *(f"γ = {value}" for value in parameters.values())]),
            "degree": degree,
            "cells": f"{late[-1].cells:,}",
            "levels enclosed": f"{enclosed} of {len(history)}",
            "least lower / error": min(row.lower_bound / row.error for row in late),
            "greatest upper / error": max(row.upper_bound / row.error for row in late),
            "greatest error √N": max(row.error * row.cells**0.5 for row in late),
        }


def goals() -> Iterator[dict[str, object]]:
    """Guaranteed heat flows, and a flux through a rough field beside uniform refinement."""
    runs = [
        ("ISO 10211, case 2", standards.roof, "cold", 1e-5, False),
        ("ISO 10211, case 4", standards.iron_bar, "cold", 1e-3, False),
        ("log-normal field", standards.log_normal, "out", 5e-3, False),
        ("log-normal field, uniform", standards.log_normal, "out", 5e-3, True),
    ]
    for title, case, tag, rtol, uniform in runs:
        options = {"uniform": True, "bisections": 1} if uniform else {}
        last = fvm.adapt(*case(), goal=fvm.Flux(tag), rtol=rtol, verbose=False, **options)
        yield {
            "problem": title,
            "rtol": f"{rtol:g}",
            "cells": f"{last.history[-1].cells:,}",
            "result": str(last.goal),
            "the solution's own flux": f"{last.solution.boundary_flux(tag):.6f}",
        }


def transport() -> Iterator[dict[str, object]]:
    """The limited flux beside the weighted one and SUPG, and its order without diffusion."""

    def outlet_error(solution: fvm.Solution) -> float:
        outlet = solution.at([(x / 10, 0) for x in range(1, 10)])
        return np.abs(outlet - [2, 2, 1.999, 1.964, 1, 0.036, 0.001, 0, 0]).max()

    def layer_width(solution: fvm.Solution) -> float:
        y = np.linspace(0, 3, 60_001)
        u = solution.at(np.column_stack([np.full(y.size, 4), y]))
        return y[np.argmax(u < 0.1)] - y[np.argmax(u < 0.9)]

    problems = [("smith_hutton", 6e4, outlet_error), ("hemker", 2.5e5, layer_width)]
    schemes = [("fvm", "limited"), ("fvm", "weighted"), ("fem", "weighted")]
    for (name, cells, figure), (method, convection) in itertools.product(problems, schemes):
        options = {"convection": convection, "cell_limit": cells, "verbose": False}
        last = fvm.adapt(*fvm.benchmarks.load(name, comm), method, **options)
        least, greatest = last.solution.extrema()
        yield {
            "problem": name,
            "scheme": convection if method == "fvm" else "SUPG",
            "cells": f"{last.history[-1].cells:,}",
            "figure": f"{figure(last.solution):.4f}",
            "range of u": f"{least:.1e} to {greatest:.7f}",
            "imbalance": f"{last.solution.imbalance():.0e}",
        }


def orders() -> Iterator[dict[str, object]]:
    """The order in L² of the limited flux, with A = 1e-8."""
    for d, sizes in ((2, (64, 128)), (3, (16, 32))):
        problem = fvm.Problem.manufactured(
            lambda x, d=d: ufl.sin(1 + 2 * x[0]) * ufl.cos(x[d - 1] - 0.3),
            diffusion=1e-8,
            velocity=[1, 0.6, 0.3][:d],
        )
        create = dolfinx.mesh.create_unit_square if d == 2 else dolfinx.mesh.create_unit_cube
        meshes = [create(comm, *[n] * d) for n in sizes]
        coarse, fine = (
            fvm.solve(problem, each, convection="limited").l2_error() for each in meshes
        )
        yield {"dimension": d, "cells along a side": str(sizes), "order": np.log2(coarse / fine)}


def show(rows: list[dict[str, object]]) -> None:
    if comm.rank == 0:
        values = [list(row.values()) for row in rows]
        print(table(list(rows[0]), values, "markdown"), flush=True)


chosen = [argument for argument in sys.argv[1:] if argument != "--quick"]
for part in (paper, rates, degrees, bounds, goals, transport, orders):
    if not chosen or part.__name__ in chosen:
        show(list(part()))
if not chosen or "time" in chosen:
    for rows in validate_time.tables(is_quick="--quick" in sys.argv):
        show(list(rows))
