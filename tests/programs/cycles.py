"""Many small cycles without the garbage collector.

The program prints the growth in kB per 1000 cycles, and that of the number of communicators.
"""

import gc
import sys

from mpi4py import MPI

import dolfinx
import ufl
from usage import communicators, resident

import dolfinx_fvm as fvm


def by_adapt():
    return fvm.adapt(problem(), square(), max_levels=5, verbose=False).history


def by_hand():
    mesh, etas = fvm.AdaptiveMesh(square()), []
    for _ in range(5):
        solution = fvm.solve(problem(), mesh)
        estimate = fvm.estimate(solution)
        mesh = mesh.refine(fvm.mark_doerfler(estimate.eta2, 0.5, comm))
        etas.append((estimate.eta, solution.boundary_flux(), mesh.transfer(solution.u).name))
    return etas


def problem():
    return fvm.Problem(lambda x: 1 + x[0], lambda x: ufl.exp(x[1]))


def square():
    return dolfinx.mesh.create_unit_square(comm, 2, 2)


comm, five_cycles, cycles = MPI.COMM_WORLD, globals()[sys.argv[1]], int(sys.argv[2])
gc.disable()
kept = [five_cycles() for _ in range(20)]
held = communicators()
before = resident()
kept += [five_cycles() for _ in range(cycles // 5)]
growth = comm.allreduce(1000 * (resident() - before) // cycles, MPI.MAX)
if comm.rank == 0:
    print(growth, communicators() - held)
