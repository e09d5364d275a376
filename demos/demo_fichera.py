# A corner in 3D
#
# Does adaptivity reach the best rate at Fichera's corner, a cube without one octant?
#
# $$
# -\Delta u = 1, \qquad u = 0 \text{ on the boundary}
# $$
#
# The solution is singular at the re-entrant corner and along its three edges. The best rate on $N$
# tetrahedra is $N^{-1/3}$, which η approaches on adaptive meshes. For ParaView, the levels are the
# time steps of `out/fichera/fichera.pvd`.

from mpi4py import MPI

import dolfinx_fvm as fvm

comm = MPI.COMM_WORLD
problem, mesh = fvm.benchmarks.load("fichera", comm)

series = fvm.Series("out/fichera/fichera.pvd", comm, overwrite=True)
for level in fvm.levels(problem, mesh, max_cells=30_000):
    if level.history[-1].level % 3 == 0 or level.reason:  # Every third level, and the last.
        series.write(level)

fvm.plot.mesh(level.solution.mesh, path="out/fichera/mesh.png", overwrite=True)

# All that the source makes in the volume of 7 leaves through the boundary.
outflow = level.solution.boundary_flux()
rate = level.history.rate("eta")
if comm.rank == 0:
    print(f"rate {rate:.3f}, outflow {outflow:.10f}")
assert abs(rate + 1 / 3) < 0.06
assert abs(outflow - 7) < 1e-7
