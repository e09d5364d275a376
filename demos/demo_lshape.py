# The L-shape of Erath and Praetorius: adaptivity regains the optimal rate.
#
# The solution u = r^(2/3) sin(2φ/3) of -div(A∇u) = f is singular at the re-entrant corner. On N
# uniform cells its energy error falls like N^(-1/3), and on adaptive ones like N^(-1/2).
#
#     mpirun -n 2 python demos/demo_lshape.py

from mpi4py import MPI

import dolfinx_fvm as fvm

comm, out = MPI.COMM_WORLD, "out/lshape"
problem, mesh = fvm.benchmarks.load("lshape", comm)

# The paper's settings, with θ = θ′ = 0.5.
result = fvm.adapt(problem, mesh, max_levels=24, out=out, overwrite=True, **fvm.PAPER)
adaptive = result.history
uniform = fvm.adapt(problem, mesh, uniform=True, mesh_size="diameter", max_cells=40_000).history

fvm.plot.mesh(result.solution.mesh, path=f"{out}/mesh.png", overwrite=True)
if comm.rank == 0:
    histories = {"adaptive": adaptive, "uniform": uniform}
    fvm.plot.convergence(histories, path=f"{out}/convergence.png", overwrite=True)
    print(f"adaptive rate {adaptive.rate('error'):.3f}, uniform rate {uniform.rate('error'):.3f}")
    print(f"the history and the figures are in {out}")

assert adaptive[23].cells == 20_631  # As in the paper's Table 1.
assert abs(adaptive.rate("error") + 1 / 2) < 0.04
assert abs(uniform.rate("error") + 1 / 3) < 0.04
