"""Problems in time with known answers, for the tests and for benchmarks/validate.py."""

import runpy
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import dolfinx_fvm as fvm

COMM = MPI.COMM_WORLD
PROGRAMS = Path(__file__).parent / "programs"


def run_program(name):
    """Run one of the programs, and return its variables."""
    return runpy.run_path(str(PROGRAMS / f"{name}.py"))


def t3_series(x, t):
    """The temperature of NAFEMS T3: a straight line between the ends, and sine waves."""
    length = 0.1
    omega = np.pi / 40
    n = np.arange(1, 10_001)
    rates = 35 / (7200 * 440.5) * (n * np.pi / length) ** 2
    forced = rates * (np.cos(omega * t) - np.exp(-rates * t)) + omega * np.sin(omega * t)
    amplitudes = 2 * (-1) ** n / (n * np.pi) * omega * forced / (rates**2 + omega**2)
    return 100 * (np.sin(omega * t) * x / length + amplitudes @ np.sin(n * np.pi * x / length))


def permeation_series(t):
    """The flux out of the membrane."""
    length = 3e-4
    diffusion = 1.831646e-9
    n = np.arange(1, 100)
    terms = (-1) ** n * np.exp(-((n * np.pi / length) ** 2) * diffusion * t)
    return diffusion * 1.322768e12 / length * (1 + 2 * terms.sum())


def errors_of_fixed_steps(method, counts, **data):
    """The L² errors after so many equal steps, where the mesh adds next to nothing.

    Both ends have Dirichlet values that vary in time.
    """

    def exact(x, t):
        return 2 + ufl.sin(3 * t + x[0])

    problem = fvm.Problem.manufactured(exact, **data)
    rod = dolfinx.mesh.create_unit_interval(COMM, 1000)
    options = {"method": method, "adaptive": False, "verbose": False}
    runs = (fvm.evolve(problem, rod, exact, until=1, dt=1 / n, **options) for n in counts)
    return np.array([last.history[-1].error for last in runs])


def cubic_storage(x, u):
    return u + u**3


def barenblatt(d):
    """The arguments of `steps` for u_t = Δu². In 3D, the domain is an octant of the cube."""

    def exact(x, t):
        parabola = ufl.max_value(1 - ufl.dot(x, x) / t ** (2 / (d + 2)), 0)
        return parabola / (4 * (d + 2) * t ** (d / (d + 2)))

    if d == 2:
        mesh = dolfinx.mesh.create_rectangle(COMM, [(-1.5, -1.5), (1.5, 1.5)], (6, 6))
    else:
        mesh = dolfinx.mesh.create_box(COMM, [(0, 0, 0), (1.5, 1.5, 1.5)], (3, 3, 3))
    problem = fvm.Problem(diffusion=lambda x, u: 2 * u, dirichlet=None, exact=exact)
    return {"problem": problem, "mesh": mesh, "initial": exact, "start": 1 / 16, "until": 1}


def barenblatt_norm(d):
    """The L² norm at t = 1, from the integral of (1 - r²)² over the disc or the ball's octant."""
    return np.sqrt({2: np.pi / 3, 3: 4 * np.pi / 105}[d]) / (4 * (d + 2))
