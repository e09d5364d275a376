# Finite elements beside finite volumes
#
# Both are equally accurate. What does the finite volume method add?
#
# Both seek a piecewise linear function. FEM tests the equation with such functions, and FVM with
# those that are 1 on one box. Their errors bound each other, and their distance falls faster than
# either. But only FVM balances each box $V$:
#
# $$
# \int_{\partial V} -A \nabla u_h \cdot n = \int_V f.
# $$

from mpi4py import MPI

import dolfinx_fvm as fvm

problem, mesh = fvm.benchmarks.load("lshape", MPI.COMM_WORLD)

# This writes both histories, the table in Markdown and LaTeX, and the figure.
both = fvm.compare(
    problem, mesh, max_cells=10_000, verbose=False, out="out/compare", overwrite=True
)
if MPI.COMM_WORLD.rank == 0:
    print(both.table())
    print(f"imbalance: FVM {both.fvm[-1].imbalance:.0e}, FEM {both.fem[-1].imbalance:.0e}")

assert abs(both.fvm.column("total_ratio") - 1).max() < 0.05
assert both.fvm.rate("distance") < both.fvm.rate("error") - 0.3
assert both.fvm.column("imbalance").max() < 1e-8
assert both.fem.column("imbalance").min() > 1e-7
