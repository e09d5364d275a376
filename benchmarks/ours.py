"""One adaptive run with the default settings, reported as the peers report theirs."""

import argparse
import json
import resource

from mpi4py import MPI

import dolfinx_fvm as fvm
from dolfinx_fvm._loop.adapt import run
from dolfinx_fvm._loop.settings import Settings
from dolfinx_fvm._loop.stages import Stages

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("problem", choices=fvm.benchmarks.NAMES)
rule = parser.add_mutually_exclusive_group(required=True)
rule.add_argument("--error", type=float, help="break off at this error; the last solve is partial")
rule.add_argument("--max-levels", type=int)
rule.add_argument("--max-cells", type=float)
parser.add_argument("--degree", type=int, default=1)
parser.add_argument("--convection", default="weighted")
arguments = parser.parse_args()

comm = MPI.COMM_WORLD
problem, mesh = fvm.benchmarks.load(arguments.problem, comm)
settings = Settings(
    max_levels=arguments.max_levels,
    max_cells=arguments.max_cells,
    degree=arguments.degree,
    convection=arguments.convection,
    verbose=False,
)
stages = Stages(problem, mesh, settings)  # As `levels` does; its stopwatch has the phases.
rows = []
for level in run(stages, mesh):
    peak = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    rows.append(vars(level.history[-1]) | {"peak_mb": peak})
    if level.reason or (arguments.error and level.history[-1].error <= arguments.error):
        imbalance = level.solution.imbalance()
        report = {"history": rows, "phases": stages.watch.phases, "imbalance": imbalance}
        if comm.rank == 0:
            print(json.dumps(report))
        break
    del level  # As `adapt` does.
