"""One timing of a bound, or of a run to a guaranteed heat flow, with all kernels loaded."""

import argparse
import json
import sys
import time
from pathlib import Path

import dolfinx_fvm as fvm

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import standards

RTOLS = {"roof": 1e-5, "iron_bar": 1e-3}


def cost_of_a_bound(name: str) -> dict[str, float]:
    problem, mesh = fvm.benchmarks.load(name)
    fvm.error_bound(fvm.adapt(problem, mesh, max_levels=1, verbose=False).solution)
    last = fvm.adapt(problem, mesh, max_cells=3e5, verbose=False)
    start = time.perf_counter()
    fvm.error_bound(last.solution)
    seconds = time.perf_counter() - start
    row = last.history[-1]
    return {
        "cells": row.cells,
        "µs per cell for the run": round(1e6 * row.seconds / row.cells, 1),
        "for the bound": round(1e6 * seconds / row.cells, 1),
        "bound / run": round(seconds / row.seconds, 2),
    }


def time_to_a_heat_flow(name: str) -> dict[str, float]:
    problem, mesh = getattr(standards, name)()
    options = {"goal": fvm.Flux("cold"), "verbose": False}
    fvm.adapt(problem, mesh, max_levels=1, **options)
    row = fvm.adapt(problem, mesh, rtol=RTOLS[name], **options).history[-1]
    return {"rtol": RTOLS[name], "cells": row.cells, "seconds": round(row.seconds, 2)}


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("problem", choices=["lshape", "lprism", *RTOLS])
name = parser.parse_args().problem
print(json.dumps(time_to_a_heat_flow(name) if name in RTOLS else cost_of_a_bound(name)))
