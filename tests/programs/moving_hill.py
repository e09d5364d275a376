"""A run in time with a checkpoint: `moving_hill.py FOLDER RTOL`. Each rank first tells its id."""

import os
import sys

from mpi4py import MPI

import dolfinx
import ufl

import dolfinx_fvm as fvm


def hill(x, t):
    return ufl.exp(-30 * ((x[0] - 0.5 * ufl.cos(3 * t)) ** 2 + (x[1] - 0.5 * ufl.sin(3 * t)) ** 2))


comm = MPI.COMM_WORLD
os.write(1, b"%d\n" % os.getpid())
comm.Barrier()
square = dolfinx.mesh.create_rectangle(comm, [(-1, -1), (1, 1)], [4, 4])
problem = fvm.Problem.manufactured(hill, diffusion=0.01)
options = {"rtol": float(sys.argv[2]), "times": [0.25, 0.5], "checkpoint": sys.argv[1]}
last = fvm.evolve(problem, square, hill, 1, **options)
values = last.solution.at([(-0.5, 0.07), (-0.4, 0.2), (-0.6, -0.1)])
if comm.rank == 0:
    print("u", *values)
