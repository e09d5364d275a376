# Hydrogen permeates a metal membrane whose traps hold it back. Units are SI.
#
# The mobile atoms diffuse and the trapped ones do not. In the end, the amount that has passed grows
# as if the steady flux had begun after a time lag. While few traps are filled, that lag is
# L²/(6D) (1 + nk/p).

from mpi4py import MPI

import dolfinx
import numpy as np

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
    print(f"the time lag is {lag:.2f} s; the formula gives {expected:.2f} s")
    print(f"the flux has reached {fluxes[-1] / steady:.5f} of its steady value")
assert abs(lag / expected - 1) < 5e-3
assert abs(fluxes[-1] / steady - 1) < 1e-3
