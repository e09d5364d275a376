# Your own estimator
#
# Can gradient recovery drive the adaptive loop, in place of the paper's estimator?
#
# Averaging $\nabla u$ around each vertex gives a better gradient $G$. After Zienkiewicz and Zhu,
# their distance estimates the error on a cell $T$. The problem is the L-shape.
#
# $$
# \eta(T)^2 = \int_T A (G - \nabla u) \cdot (G - \nabla u)
# $$

from mpi4py import MPI

import ufl
from dolfinx import fem, la

import dolfinx_fvm as fvm

problem, mesh = fvm.benchmarks.load("lshape", MPI.COMM_WORLD)


def integrals(form):
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array


def recovery(solution):
    msh = solution.mesh.mesh
    gradient = ufl.grad(solution.u)
    G = fem.Function(fem.functionspace(msh, ("Lagrange", 1, (2,))))
    v = ufl.TestFunction(G.function_space)
    G.x.array[:] = integrals(ufl.dot(gradient, v) * ufl.dx) / integrals((v[0] + v[1]) * ufl.dx)

    A = ufl.as_matrix(problem.diffusion(ufl.SpatialCoordinate(msh)))
    cell = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    squared = integrals(ufl.dot(A * (G - gradient), G - gradient) * cell * ufl.dx(degree=2))
    return squared[: msh.topology.index_map(2).size_local]  # One number for each owned cell.


history = fvm.adapt(problem, mesh, estimator=recovery, max_cells=30_000).history
effectivity = history[-1].eta / history[-1].error
if MPI.COMM_WORLD.rank == 0:
    fvm.plot.convergence(history, ["eta", "error"], path="out/estimator/rates.png", overwrite=True)
    print(f"rate {history.rate('error'):.3f}, and η is {effectivity:.3f} times the error")

assert abs(history.rate("error") + 1 / 2) < 0.03
assert abs(effectivity - 1) < 0.1  # The paper's η is 8.5 times the error.
