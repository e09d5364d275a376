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

from mpi4py import MPI

from matplotlib.figure import Figure

import dolfinx_fvm as fvm

comm = MPI.COMM_WORLD
problem, mesh = fvm.benchmarks.load("layer", comm, epsilon=0.01)
left, right = Figure(figsize=(9, 3.8), layout="constrained").subplots(1, 2)

# The exact solution lies between -1 and 1.
coarse = mesh.refine(bisections=2)
peak = {}
for flux in ("limited", "weighted", "central"):
    solution = fvm.solve(problem, coarse, convection=flux)
    least, greatest = solution.extrema()
    peak[flux] = max(-least, greatest)
    fvm.plot.line(solution, (-1, -1), (1, 1), label=flux, title="Coarse, on x = y", axes=left)

# Adaptivity resolves the layers. With the weighted flux, it aims at the energy error alone.
adaptive = fvm.adapt(problem, mesh, max_cells=20_000, verbose=False)
uniform = fvm.adapt(problem, mesh, uniform=True, max_cells=15_000, verbose=False)
gain = uniform.history[-1].error / adaptive.history[-1].error
if comm.rank == 0:
    print(f"the uniform mesh has {gain:.1f} times the error of the adaptive one")
    print("largest |u| when coarse:", *(f"{flux} {value:.2f}" for flux, value in peak.items()))

picture = "out/layer/layer.png"
fvm.plot.mesh(adaptive.solution.mesh, title="Adapted", axes=right, path=picture, overwrite=True)

assert peak["central"] > 2 * peak["weighted"] > 2 * peak["limited"]
assert gain > 3
