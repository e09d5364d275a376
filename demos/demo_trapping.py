# Diffusion with traps
#
# Hydrogen permeates a metal membrane. For how long do its traps hold it back?
#
# The mobile atoms $u$ diffuse, and the trapped ones $w$ do not:
#
# $$
# \frac{\partial u}{\partial t} - D \, \Delta u = -\frac{\partial w}{\partial t}, \qquad
# \frac{\partial w}{\partial t} = k u (n - w) - p w.
# $$
#
# In the end, the amount that has passed grows as if the steady flux had begun after a time lag.
# While few traps are filled, that lag is $(1 + n k / p) \, L^2 / (6 D)$. Units are SI.

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from matplotlib.figure import Figure

import dolfinx_fvm as fvm

L = 1e-3  # m
D = 1e-8  # m²/s
UPSTREAM = 1e19  # atoms/m³
TRAPS = 4e23  # n, in 1/m³
CAPTURE = 1e-22  # k, in m³/s
RELEASE = 10.0  # p, in 1/s


def trapping(x, mobile, trapped):
    return CAPTURE * mobile * (TRAPS - trapped) - RELEASE * trapped


line = dolfinx.mesh.create_interval(MPI.COMM_WORLD, 8, (0, L))
faces = {"in": lambda x: x[0] < L / 2, "out": lambda x: x[0] > L / 2}
membrane = fvm.AdaptiveMesh(line).tagged(boundaries=faces)
hydrogen = fvm.Coupled(
    mobile=fvm.Problem(
        diffusion=D,
        source=lambda x, mobile, trapped: -trapping(x, mobile, trapped),
        dirichlet={"in": UPSTREAM, "out": 0},
    ),
    trapped=fvm.Problem(diffusion=0, source=trapping),
)

times = []
fluxes = []
for step in fvm.steps(hydrogen, membrane, {"mobile": 0, "trapped": 0}, until=600, rtol=1e-4):
    times.append(step.t)
    fluxes.append(step.solution["mobile"].boundary_flux("out"))

steady = D * UPSTREAM / L
lag = step.t - np.trapezoid(fluxes, times) / steady
expected = L**2 / (6 * D) * (1 + TRAPS * CAPTURE / RELEASE)
if line.comm.rank == 0:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="t in s", ylabel="flux / steady flux")
    axes.plot(times, np.array(fluxes) / steady)
    axes.axvline(lag, color="grey", linestyle="--", label="time lag")
    axes.legend()
    Path("out/trapping").mkdir(parents=True, exist_ok=True)
    figure.savefig("out/trapping/permeation.png", dpi=150)
    print(f"the flux has reached {fluxes[-1] / steady:.5f} of its steady value")
    print(f"the time lag is {lag:.2f} s; the formula gives {expected:.2f} s")
assert abs(lag / expected - 1) < 5e-3
assert abs(fluxes[-1] / steady - 1) < 1e-3
