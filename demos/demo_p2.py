# Bisection for plain DOLFINx
#
# Can an ordinary finite element program borrow just the refinement and the marking?
#
# It solves $-\Delta u = 1$ on the L-shape with P2 elements, and has its own indicators:
#
# $$
# \eta(T)^2 = h^2 \, \|1 + \Delta u_h\|_T^2 + h \, \|[\nabla u_h \cdot n]\|_{\partial T}^2,
# \qquad h = |T|^{1/2}.
# $$
#
# The corner holds uniform meshes of $N$ cells to $N^{-1/3}$. Adaptive ones reach $1/N$, which is
# the best for P2.

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import LinearProblem

import dolfinx_fvm as fvm

comm = MPI.COMM_WORLD
_, mesh = fvm.benchmarks.load("lshape", comm)  # Or fvm.AdaptiveMesh(msh) of your own.
options = {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True}
cells = []
etas = []

while not cells or cells[-1] < 3000:
    # Solve.
    msh = mesh.mesh
    V = dolfinx.fem.functionspace(msh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    msh.topology.create_connectivity(1, 2)
    rim = dolfinx.fem.locate_dofs_topological(
        V, 1, dolfinx.mesh.exterior_facet_indices(msh.topology)
    )
    a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = v * ufl.dx
    bcs = [dolfinx.fem.dirichletbc(0.0, rim, V)]
    uh = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="p2_").solve()

    # Estimate. A test function that is constant on each cell sorts the integrals by cell.
    W = dolfinx.fem.functionspace(msh, ("DG", 0))
    w = ufl.TestFunction(W)
    h = ufl.sqrt(ufl.CellVolume(msh))
    n = ufl.FacetNormal(msh)
    residual = h**2 * (1 + ufl.div(ufl.grad(uh))) ** 2 * w * ufl.dx
    residual += 2 * ufl.avg(h * w) * ufl.jump(ufl.grad(uh), n) ** 2 * ufl.dS
    vector = dolfinx.fem.assemble_vector(dolfinx.fem.form(residual))
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    cell_map = msh.topology.index_map(2)
    eta2 = vector.array[W.dofmap.list[: cell_map.size_local, 0]]
    cells.append(cell_map.size_global)
    etas.append(np.sqrt(comm.allreduce(eta2.sum())))
    if comm.rank == 0:
        print(f"cells {cells[-1]:5}  eta {etas[-1]:.3e}")

    # Mark and refine.
    mesh = mesh.refine(fvm.mark_doerfler(eta2, 0.5, mesh), bisections=2)

fvm.plot.mesh(mesh, path="out/p2/mesh.png", overwrite=True)
rate = np.polyfit(np.log(cells[-6:]), np.log(etas[-6:]), 1)[0]
if comm.rank == 0:
    print(f"rate {rate:.3f}")
assert abs(rate + 1) < 0.1
