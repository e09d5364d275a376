# Flow, then transport
#
# Water flows between two wells through uneven rock. How much of a decaying tracer arrives?
#
# $$
# \operatorname{div} b = q, \quad b = -K \nabla p, \qquad
# \operatorname{div}(-D \nabla u + b u) + \lambda u = q^+ - q^- u
# $$
#
# The wells inject $q^+$ and produce $q^-$. The velocity must be `flow.flux()`, which balances each
# cell. The plain gradient of $p$ would create and destroy tracer at every facet. The limited flux
# then keeps the concentration between 0 and 1.

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from matplotlib.figure import Figure

import dolfinx_fvm as fvm

comm = MPI.COMM_WORLD
INJECTION = (0.11, 0.13)
PRODUCTION = (0.89, 0.87)
DECAY = 1.5

# The logarithm of K is a sum of random waves, with a standard deviation of 1.5.
square = dolfinx.mesh.create_unit_square(comm, 24, 24)
rng = np.random.default_rng(1)
waves = rng.normal(scale=12, size=(50, 2))
phases = rng.uniform(0, 2 * np.pi, (50, 1))
K = dolfinx.fem.Function(dolfinx.fem.functionspace(square, ("DG", 0)))
K.interpolate(lambda x: np.exp(0.3 * np.cos(waves @ x[:2] + phases).sum(axis=0)))

wells = fvm.Problem(diffusion=K, point_sources={INJECTION: 1, PRODUCTION: -1}, dirichlet=None)
flow = fvm.adapt(wells, square, max_cells=2500).solution

# The wells are where the flow has a divergence. One brings tracer in, and one takes what arrives.
b = flow.flux()
cells = dolfinx.fem.functionspace(flow.mesh.mesh, ("DG", 0))
uptake = dolfinx.fem.Function(cells)
uptake.interpolate(
    dolfinx.fem.Expression(ufl.max_value(-ufl.div(b), 0), cells.element.interpolation_points)
)
tracer = fvm.Problem(
    diffusion=1e-4,
    velocity=b,
    source=ufl.max_value(ufl.div(b), 0),
    reaction=uptake + DECAY,
    dirichlet=None,
)
solution = fvm.adapt(tracer, flow.mesh, convection="limited", max_cells=6000).solution

least, greatest = solution.extrema()
taken = dolfinx.fem.form(solution.mesh.transfer(uptake) * solution.u * ufl.dx)
produced = comm.allreduce(dolfinx.fem.assemble_scalar(taken))
decayed = DECAY * solution.amount()
imbalance = solution.imbalance()
if comm.rank == 0:
    print(f"the concentration lies between {least:.1e} and {greatest:.6f}")
    print(f"the boxes balance to {imbalance:.0e}")
    print(f"of the injected 1, {produced:.4f} is produced and {decayed:.4f} decays")

panels = Figure(figsize=(9, 3.8), layout="constrained").subplots(1, 2)
fvm.plot.solution(flow, title="Pressure", axes=panels[0])
picture = Path("out/tracer/tracer.png")
fvm.plot.solution(solution, title="Tracer", axes=panels[1], path=picture, overwrite=True)

assert -1e-7 < least < greatest < 1 + 1e-7
assert abs(produced + decayed - 1) < 1e-7
assert imbalance < 1e-7
