"""Count neighbours on more ranks than can be run: cut one mesh as rebalancing would."""

import json
import sys

from mpi4py import MPI

import numpy as np
import scipy.sparse

import dolfinx_fvm as fvm

problem, mesh = fvm.benchmarks.load(sys.argv[1], MPI.COMM_SELF)
result = fvm.adapt(problem, mesh, max_cells=float(sys.argv[2]), verbose=False)
cells = result.solution.u.function_space.dofmap.list
report = {}
for ranks in (16, 64, 256, 1024, 4096):
    owners = np.repeat(np.arange(len(cells)) * ranks // len(cells), cells.shape[1])
    holds = scipy.sparse.csr_array((np.ones(cells.size), (owners, cells.ravel())))
    neighbours = np.diff((holds @ holds.T).indptr) - 1
    report[ranks] = f"{neighbours.max()} ({neighbours.mean():.0f})"
print(json.dumps(report))
