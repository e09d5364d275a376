# Your own Newton loop
#
# Can DOLFINx's own nonlinear solver work on box balances?
#
# $$
# -\operatorname{div}((1 + u^2) \nabla u) = 20, \qquad u = 0 \text{ on the boundary}
# $$
#
# The balances are UFL forms, so `NonlinearProblem` differentiates them, and Newton's method
# converges quadratically. To estimate the error, we freeze the coefficient at the solution.

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_fvm as fvm

comm = MPI.COMM_WORLD
mesh = fvm.AdaptiveMesh(dolfinx.mesh.create_unit_square(comm, 8, 8))
u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.mesh, ("Lagrange", 1)))
options = {"snes_rtol": 1e-11, "snes_error_if_not_converged": True, "pc_type": "lu"}

for level in range(3):
    V = u.function_space
    v = ufl.TestFunction(V)
    balance = fvm.flux_form(-(1 + u**2) * ufl.grad(u), v) - fvm.volume_form(20, v)
    rim = dolfinx.fem.locate_dofs_geometrical(V, lambda x: (abs(x[:2] - 0.5) > 0.4999).any(axis=0))
    bcs = [dolfinx.fem.dirichletbc(0.0, rim, V)]
    newton = NonlinearProblem(balance, u, bcs=bcs, petsc_options=options, petsc_options_prefix="n_")
    newton.solver.setConvergenceHistory()
    newton.solve()

    # Each residual is about the square of the one before.
    residuals = newton.solver.getConvergenceHistory()[0]
    r = residuals[residuals > 1e-13][-3:]
    order = np.log(r[2] / r[1]) / np.log(r[1] / r[0])
    assert 1.7 < order < 2.4

    solution = fvm.Solution(fvm.Problem(diffusion=1 + u**2, source=20), mesh, u)
    estimate = fvm.estimate(solution)
    if comm.rank == 0:
        print(f"level {level}: eta {estimate.eta:.3f}, order of Newton's method {order:.2f}")
    mesh = mesh.refine(fvm.mark_doerfler(estimate.eta2, 0.5, mesh), bisections=2)
    u = mesh.transfer(u)

fvm.plot.solution(solution, surface=True, path="out/nonlinear/solution.png", overwrite=True)
