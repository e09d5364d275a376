# A boundary layer
#
# Which flux copes with a layer that is much thinner than the cells?
#
# $$
# \operatorname{div}(-\varepsilon \nabla u + b u) = f
# $$
#
# The solution has layers of width $\varepsilon$ at the outflow, and lies between −1 and 1. On wide
# cells, the central flux makes it oscillate. The limited flux stays closest to that range, and is
# of second order. The weighted flux, which is the default, is linear but smears.

from pathlib import Path

from mpi4py import MPI

from matplotlib.figure import Figure

import dolfinx_fvm as fvm

comm, out = MPI.COMM_WORLD, Path("out/layer")
problem, mesh = fvm.benchmarks.load("layer", comm, epsilon=0.01)

# The exact solution lies between -1 and 1.
coarse = mesh.refine(bisections=2)
peak = {}
for flux in ("limited", "weighted", "central"):
    u = fvm.solve(problem, coarse, convection=flux).u
    peak[flux] = comm.allreduce(abs(u.x.array).max(initial=0), MPI.MAX)

last = fvm.adapt(problem, mesh, convection="limited", max_cells=5000)

# That run refines where errors are carried on. For the energy error alone, take the weighted flux.
adaptive = fvm.adapt(problem, mesh, max_cells=20_000, verbose=False)
uniform = fvm.adapt(problem, mesh, uniform=True, max_cells=15_000, verbose=False)
gain = uniform.history[-1].error / adaptive.history[-1].error
if comm.rank == 0:
    print(f"the uniform mesh has {gain:.1f} times the error of the adaptive one")
    print("largest |u| when coarse:", *(f"{flux} {value:.2f}" for flux, value in peak.items()))

panels = Figure(figsize=(12, 3.6), layout="constrained").subplots(1, 3)
fvm.plot.solution(last.solution, axes=panels[0])
fvm.plot.mesh(last.solution.mesh, axes=panels[1])
fvm.plot.indicators(
    last.solution.mesh, last.estimate.eta2, axes=panels[2], path=out / "layer.png", overwrite=True
)

assert peak["central"] > 2 * peak["weighted"] > 2 * peak["limited"]
assert gain > 3
