"""Count what the busiest rank sends and holds in one level: refine, solve, estimate and mark."""

import json
import sys
from collections import Counter
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx_fvm as fvm
from dolfinx_fvm._backend import parallel
from dolfinx_fvm._mesh import bisection
from dolfinx_fvm._mesh.adaptive import forest_of

counts: Counter[str] = Counter()


class Counting(MPI.Intracomm):
    """Stands in for the package's private communicator."""

    __module__ = "mpi4py.MPI"  # petsc4py knows a communicator by this.

    def Issend(self, message: Any, *rest: Any) -> MPI.Request:
        counts["messages"] += 1
        counts["kB sent"] += message[0].nbytes / 1e3
        return super().Issend(message, *rest)


def count_calls(owner: type, name: str, counter: str) -> None:
    original = getattr(owner, name)

    def counted(*arguments: Any, **keywords: Any) -> Any:
        counts[counter] += 1
        return original(*arguments, **keywords)

    setattr(owner, name, counted)


for collective in ("Allreduce", "Allgather", "Scan", "Ibarrier", "bcast", "allreduce"):
    count_calls(Counting, collective, "collectives")
count_calls(bisection._Cuts, "adopt", "closure rounds")
world = MPI.COMM_WORLD
parallel._private.append(Counting(world.Dup()))
PETSc.Log.begin()

name = sys.argv[1]
cells_per_rank = float(sys.argv[2])
run = fvm.levels(*fvm.benchmarks.load(name, world), verbose=False)
level = None
while level is None or level.history[-1].cells < cells_per_rank * world.size:
    counts.clear()
    with PETSc.Log.Event(f"level {len(level.history) if level else 0}"):
        level = next(run)
petsc = PETSc.Log.Event(f"level {len(level.history) - 1}").getPerfInfo()
run.close()

layout = forest_of(level.solution.mesh).layout
report = {"cells": layout.owned, "ghost cells": layout.cell_halo.ghosts.size}
report["neighbours"] = len(set(layout.sharing[:, 1]))
report |= {key: counts[key] for key in ("closure rounds", "collectives", "messages", "kB sent")}
report["PETSc reductions"] = petsc["numReductions"]
report["PETSc kB"] = petsc["messageLength"] / 1e3
report = {key: round(world.allreduce(value, MPI.MAX)) for key, value in report.items()}
report["max / mean cells"] = f"{report['cells'] * world.size / layout.cell_halo.total:.2f}"
if world.rank == 0:
    print(json.dumps(report))
