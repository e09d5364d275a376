# The theory, observed
#
# The paper proves that the loop converges. With which constants does it do so on the L-shape?
#
# For any marking parameter $\theta$, the estimator falls linearly from level to level:
#
# $$
# \eta_{\ell + n}^2 \le C \, q^n \, \eta_\ell^2.
# $$
#
# It does so at the optimal rate if $\theta$ is small enough, and the oscillations do not mark too
# many cells. The proof rests on four axioms, and `theory` reports each step's constant in each.

from mpi4py import MPI

import dolfinx_fvm as fvm

comm = MPI.COMM_WORLD
problem, mesh = fvm.benchmarks.load("lshape", comm)
steps = fvm.studies.theory(problem, mesh, max_cells=4000, verbose=False)

# θ = 1 refines uniformly, and loses the rate. Each θ runs with θ′ = θ and with θ′ = 0.
sweep = fvm.studies.sweep(problem, mesh, [0.4, 1.0], bisections=2, max_cells=5000)

if comm.rank == 0:
    print(steps.table(["cells", "contraction", "marked_ratio", "a1", "a2_q", "a2", "a3", "a4"]))
    print(sweep.table())
    histories = {f"θ = {theta}": history for (theta, osc), history in sweep.items() if osc}
    fvm.plot.convergence(histories, "error", path="out/theory/sweep.png", overwrite=True)
    print(f"each level multiplies η² by at most {steps.column('contraction').max():.2f}")

assert steps.column("contraction").max() < 0.9
assert steps.column("marked_ratio").max() <= 2
assert steps.column("a2_q").max() < 2**-0.5 + 0.01  # A bisection scales h_T by 2^(-1/2).
for (theta, _), history in sweep.items():
    assert abs(history.rate("error") - (-1 / 3 if theta == 1 else -1 / 2)) < 0.05
