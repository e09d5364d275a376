"""NAFEMS T3: one end of a steel rod is heated and cooled."""

from mpi4py import MPI

import dolfinx
import ufl

import dolfinx_fvm as fvm

line = dolfinx.mesh.create_interval(MPI.COMM_WORLD, 5, (0, 0.1))
ends = {"cold": lambda x: x[0] < 0.05, "heated": lambda x: x[0] > 0.05}
rod = fvm.AdaptiveMesh(line).tagged(boundaries=ends)
values = {"cold": 0, "heated": lambda x, t: 100 * ufl.sin(ufl.pi * t / 40)}
problem = fvm.Problem(diffusion=35, capacity=7200 * 440.5, dirichlet=values)
last = fvm.evolve(problem, rod, initial=0, until=32, rtol=1e-4, verbose=False)
(temperature,) = last.solution.at(0.08)
