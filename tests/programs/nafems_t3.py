"""NAFEMS T3: one end of a steel rod is heated and cooled."""

from mpi4py import MPI

import dolfinx
import ufl

import dolfinx_fvm as fvm

rod = dolfinx.mesh.create_interval(MPI.COMM_WORLD, 5, (0, 0.1))
ends = lambda x, t: 100 * ufl.sin(ufl.pi * t / 40) * x[0] / 0.1
problem = fvm.Problem(diffusion=35, capacity=7200 * 440.5, dirichlet=ends)
last = fvm.evolve(problem, rod, initial=0, until=32, rtol=1e-4)
(temperature,) = last.solution.at(0.08)
