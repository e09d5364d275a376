# A moving laser spot
#
# How hot does a thin steel sheet get along the track of a laser?
#
# $$
# C \, \frac{\partial u}{\partial t} - k \, \Delta u = f(x, t)
# $$
#
# The source $f$ is a narrow Gaussian that runs half a circle. The mesh is refined ahead of it, and
# coarsened behind. Each instant's heat spreads as a Gaussian too, so the exact temperature is one
# integral over the past. Units are SI.

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from matplotlib.figure import Figure

import dolfinx_fvm as fvm

CONDUCTIVITY = 20.0  # W/(m K)
CAPACITY = 4e6  # J/(m³ K)
POWER = 5e4  # W for each metre of thickness
SPOT = 5e-4  # The standard deviation of the beam.
RADIUS = 0.01
ROOM = 293.0
END = 1.0
RTOL = 5e-3


def beam(x, t, variance, lib):
    """Return a Gaussian with the integral POWER about the place of the spot at the time t."""
    dx = x[0] - RADIUS * lib.cos(np.pi * t)
    dy = x[1] - RADIUS * lib.sin(np.pi * t)
    return POWER / (2 * np.pi * variance) * lib.exp(-(dx**2 + dy**2) / (2 * variance))


def exact(point):
    """Return the temperature at the end."""
    t = np.linspace(0, END, 10_001)
    variance = SPOT**2 + 2 * CONDUCTIVITY / CAPACITY * (END - t)
    return ROOM + np.trapezoid(beam(point, t, variance, np), t) / CAPACITY


sheet = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(-0.03, -0.03), (0.03, 0.03)], (8, 8))
problem = fvm.Problem(
    diffusion=CONDUCTIVITY,
    capacity=CAPACITY,
    source=lambda x, t: beam(x, t, SPOT**2, ufl),
    dirichlet=None,
)
last = fvm.evolve(problem, sheet, initial=ROOM, until=END, rtol=RTOL)

left, right = Figure(figsize=(9, 3.8), layout="constrained").subplots(1, 2)
fvm.plot.mesh(last.solution.mesh, axes=left)
fvm.plot.solution(last.solution, axes=right, path="out/laser/sheet.png", overwrite=True)

track = [(RADIUS * np.cos(angle), RADIUS * np.sin(angle)) for angle in np.linspace(0, np.pi, 5)]
computed = last.solution.at(track)
expected = np.array([exact(point) for point in track])
heat = last.history[-1].amount - last.history[0].amount
if sheet.comm.rank == 0:
    print(f"the sheet holds {heat / (POWER * END):.5f} of the laser's energy")
    print(f"along the track, in K: {computed.round(1)}; exact: {expected.round(1)}")
assert (np.abs(computed - expected) < 0.02 * (expected - ROOM)).all()
assert abs(heat / (POWER * END) - 1) < RTOL
