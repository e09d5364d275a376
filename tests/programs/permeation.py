"""The flux of hydrogen out of a membrane that is empty at first."""

from mpi4py import MPI

import dolfinx

import dolfinx_fvm as fvm

line = dolfinx.mesh.create_interval(MPI.COMM_WORLD, 4, (0, 3e-4))
faces = {"in": lambda x: x[0] < 1e-4, "out": lambda x: x[0] > 2e-4}
membrane = fvm.AdaptiveMesh(line).tagged(boundaries=faces)
problem = fvm.Problem(diffusion=1.831646e-9, dirichlet={"in": 1.322768e12, "out": 0})
times = (5, 10, 20, 50)
run = fvm.steps(problem, membrane, initial=0, until=50, rtol=1e-4, times=times, verbose=False)
outflow = {step.t: step.solution.boundary_flux("out") for step in run if step.t in times}
