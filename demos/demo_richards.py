# Water in dry soil
#
# How deep has water soaked into dry soil after an hour?
#
# Richards' equation relates the water content $\theta$ to the pressure head $h$. With the total
# head $u = h + z$ as the unknown, gravity needs no term of its own:
#
# $$
# \frac{\partial \theta(h)}{\partial t} = \operatorname{div}(K(h) \nabla u).
# $$
#
# In Gardner's soil, $\theta$ and $K$ are linear in $\exp(\alpha h)$, and so is the equation. That
# gives Tracy's series for a square whose top is wetted. Units are SI.

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from matplotlib.figure import Figure

import dolfinx_fvm as fvm

SIDE = 1.0
ALPHA = 2.0  # 1/m
K_SATURATED = 1e-5  # m/s
THETA_RESIDUAL = 0.15
THETA_RANGE = 0.3
DRY = -2.0  # The pressure head h at first, and on the other three sides.
END = 3600.0
S_DRY = np.exp(ALPHA * DRY)


def saturation(x, u):
    return ufl.exp(ALPHA * (u - x[1]))


def dry(x):
    return DRY + x[1]


def wetted(x):
    return ufl.ln(S_DRY + (1 - S_DRY) * ufl.sin(np.pi * x[0] / SIDE)) / ALPHA + x[1]


def tracy(x, z):
    """Return the pressure head at the end."""
    beta = np.hypot(ALPHA / 2, np.pi / SIDE)
    n = np.arange(1, 50)
    waves = n * np.pi / SIDE
    rates = beta**2 + waves**2
    decay = np.exp(-rates * END * K_SATURATED / (ALPHA * THETA_RANGE))
    transient = 2 / SIDE * np.sum((-1) ** n * waves / rates * np.sin(waves * z) * decay)
    steady = np.sinh(beta * z) / np.sinh(beta * SIDE)
    shape = np.sin(np.pi * x / SIDE) * np.exp(ALPHA * (SIDE - z) / 2)
    return np.log(S_DRY + (1 - S_DRY) * shape * (steady + transient)) / ALPHA


square = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (SIDE, SIDE)], (8, 8))
sides = {
    "top": lambda x: np.isclose(x[1], SIDE),
    "rest": lambda x: np.isclose(x[0], 0) | np.isclose(x[0], SIDE) | np.isclose(x[1], 0),
}
soil = fvm.AdaptiveMesh(square).tagged(boundaries=sides)
problem = fvm.Problem(
    storage=lambda x, u: THETA_RESIDUAL + THETA_RANGE * saturation(x, u),
    diffusion=lambda x, u: K_SATURATED * saturation(x, u),
    dirichlet={"top": wetted, "rest": dry},
)
last = fvm.evolve(problem, soil, initial=dry, until=END, rtol=1e-2)

left, right = Figure(figsize=(9, 3.8), layout="constrained").subplots(1, 2)
fvm.plot.mesh(last.solution.mesh, axes=left)
picture = "out/richards/head.png"
fvm.plot.solution(last.solution, title="Total head in m", axes=right, path=picture, overwrite=True)

z = SIDE * np.array([0.9, 0.7, 0.5, 0.3, 0.1])
computed = last.solution.at([(SIDE / 2, each) for each in z]) - z
expected = np.array([tracy(SIDE / 2, each) for each in z])
row = last.history[-1]
if square.comm.rank == 0:
    print(f"{-row.outflow:.5f} m² of water has entered, and it balances to {row.defect:.0e}")
    print(f"pressure heads down the middle, in m: {computed.round(3)}; exact: {expected.round(3)}")
assert np.allclose(computed, expected, rtol=0, atol=0.02)
assert row.defect < 1e-12
