# Your own time loop
#
# Does an insulated square keep its heat, if you write the steps yourself with the box forms?
#
# In an implicit Euler step of length $\tau$, the box $V_i$ around the vertex $a_i$ balances:
#
# $$
# |V_i| \, \frac{u - u_\text{old}}{\tau}(a_i) - \int_{\partial V_i} A \nabla u \cdot n = 0.
# $$
#
# What one box loses, its neighbour gains. So the total can change by round-off only.

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import LinearProblem

import dolfinx_fvm as fvm

msh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
V = dolfinx.fem.functionspace(msh, ("Lagrange", 1))
u = ufl.TrialFunction(V)
v = ufl.TestFunction(V)
x = ufl.SpatialCoordinate(msh)
old = dolfinx.fem.Function(V)
old.interpolate(lambda x: np.exp(-40 * ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2)))

A = 1 + ufl.sin(6 * x[0]) ** 2
dt = 0.002
a = fvm.volume_form(u, v, lumped=True) + dt * fvm.flux_form(-A * ufl.grad(u), v)
L = fvm.volume_form(old, v, lumped=True)
step = LinearProblem(a, L, petsc_options={"pc_type": "lu"}, petsc_options_prefix="heat_")

heat_form = dolfinx.fem.form(old * ufl.dx)
heat = []
for _ in range(30):
    heat.append(msh.comm.allreduce(dolfinx.fem.assemble_scalar(heat_form)))
    old.x.array[:] = step.solve().x.array

solution = fvm.Solution(fvm.Problem(dirichlet=None), msh, old)
fvm.plot.solution(solution, path="out/heat/temperature.png", overwrite=True)

drift = np.ptp(heat) / heat[0]
_, peak = solution.extrema()
if msh.comm.rank == 0:
    print(f"the peak fell from 1 to {peak:.3f}, and the heat changed by {drift:.1e} of itself")
assert drift < 1e-13
assert peak < 0.2
