# An estimator of your own: gradient recovery after Zienkiewicz and Zhu, on the L-shape.
#
# Averaging ∇u around each vertex gives a better gradient G, and η(T)² = ∫_T A(G - ∇u)·(G - ∇u).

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

assert abs(history.rate("error") + 1 / 2) < 0.03
assert abs(history[-1].eta / history[-1].error - 1) < 0.1  # The paper's η is 8.5 times the error.
