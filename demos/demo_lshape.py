# The L-shape
#
# A re-entrant corner slows uniform refinement down. Does adaptivity regain the optimal rate?
#
# $$
# -\operatorname{div}(A \nabla u) = f, \qquad u = r^{2/3} \sin(2 \varphi / 3)
# $$
#
# On $N$ uniform cells the energy error falls like $N^{-1/3}$, and on adaptive ones like $N^{-1/2}$.
# This is the second experiment of Erath and Praetorius.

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
    print(f"the history and the figures are in {out}")
    print(f"adaptive rate {adaptive.rate('error'):.3f}, uniform rate {uniform.rate('error'):.3f}")

assert adaptive[23].cells == 20_631  # As in the paper's Table 1.
assert abs(adaptive.rate("error") + 1 / 2) < 0.04
assert abs(uniform.rate("error") + 1 / 3) < 0.04
