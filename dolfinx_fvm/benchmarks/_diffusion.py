"""Diffusion problems with Dirichlet values."""

import math

from mpi4py import MPI

import numpy as np
import ufl
from ufl.classes import Expr

from dolfinx_fvm._mesh.adaptive import AdaptiveMesh
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm.benchmarks._meshes import blocks, tag_cells

Benchmark = tuple[Problem, AdaptiveMesh]
_HALVES = (-1, 0, 1)


def smooth(comm: MPI.Intracomm) -> Benchmark:
    """The first experiment of Erath and Praetorius: a smooth solution on a square."""

    def u(x: Expr) -> Expr:
        return (1 - 10 * ufl.dot(x, x)) * ufl.exp(-5 * ufl.dot(x, x))

    def A(x: Expr) -> list[list[Expr]]:
        mixed = 9 * x[0] * x[1]
        return [[10 + ufl.cos(x[0]), mixed], [mixed, 10 + ufl.sin(x[1])]]

    return Problem.manufactured(u, diffusion=A), AdaptiveMesh(blocks(comm, _HALVES, _HALVES))


def lshape(comm: MPI.Intracomm) -> Benchmark:
    """Their second experiment: the singularity at a re-entrant corner."""

    def A(x: Expr) -> list[list[Expr]]:
        r2 = ufl.dot(x, x)
        return [[5 + r2 * ufl.cos(x[0]), r2**2], [r2**2, 5 + r2 * ufl.sin(x[1])]]

    msh = blocks(comm, _HALVES, _HALVES, without=lambda x: (x[0] > 0) & (x[1] < 0))
    return Problem.manufactured(_corner, diffusion=A), AdaptiveMesh(msh)


def lprism(comm: MPI.Intracomm) -> Benchmark:
    """The L-shape times (0, 1): a singular edge, on which the tensor is a multiple of I."""

    def A(x: Expr) -> list[list[Expr]]:
        r2 = x[0] ** 2 + x[1] ** 2
        xx = 5 + r2 * ufl.cos(x[0])
        yy = 5 + r2 * ufl.sin(x[1])
        zz = 5 + r2 * x[2]
        xy = r2 * x[0] * x[1] / 2
        xz = r2 * x[2] / 2
        yz = r2 * x[0] / 4
        return [[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]

    msh = blocks(comm, _HALVES, _HALVES, (0, 1), without=lambda x: (x[0] > 0) & (x[1] < 0))
    problem = Problem.manufactured(lambda x: _corner(x) * ufl.cos(x[2]), diffusion=A)
    return problem, AdaptiveMesh(msh)


def fichera(comm: MPI.Intracomm) -> Benchmark:
    """A cube without one octant, with f = 1: a re-entrant corner and three such edges."""
    msh = blocks(comm, _HALVES, _HALVES, _HALVES, without=lambda x: (x > 0).all(axis=0))
    return Problem(source=1), AdaptiveMesh(msh)


def kellogg(comm: MPI.Intracomm, gamma: float = 0.1) -> Benchmark:
    """Kellogg's checkerboard, whose solution is r^γ μ(φ)."""
    if not 0 < gamma <= 1:
        raise ValueError(f"gamma must lie in (0, 1], but is {gamma}.")
    pi = math.pi
    rho = pi / 4
    sigma = pi / 4 - pi / (2 * gamma)

    def u(x: Expr) -> Expr:
        # In each quadrant μ = cos(aγ) cos((φ - b)γ), with φ from atan2, in (-π, π].
        phi = ufl.atan2(x[1], x[0])
        quadrants = [
            (pi / 2 - sigma, pi / 2 - rho),
            (rho, pi - sigma),
            (sigma, rho - pi),
            (pi / 2 - rho, sigma - pi / 2),
        ]
        mu = [math.cos(a * gamma) * ufl.cos((phi - b) * gamma) for a, b in quadrants]
        upper = ufl.conditional(phi < pi / 2, mu[0], mu[1])
        lower = ufl.conditional(phi < -pi / 2, mu[2], mu[3])
        return ufl.dot(x, x) ** (gamma / 2) * ufl.conditional(phi >= 0, upper, lower)

    msh = blocks(comm, _HALVES, _HALVES)
    tags = tag_cells(msh, lambda x: 1 + (x[0] * x[1] < 0))
    A = {1: 1 / math.tan(pi * gamma / 4) ** 2, 2: 1}
    return Problem(A, dirichlet=u, exact=u, singular_point=(0, 0)), AdaptiveMesh(msh, tags)


def peak(comm: MPI.Intracomm) -> Benchmark:
    """Problem 4 of Mitchell's NIST collection, on a mesh that is fine enough to see the peak."""

    def u(x: Expr) -> Expr:
        return ufl.exp(-1000 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))

    breaks = np.linspace(0, 1, 9)
    return Problem.manufactured(u), AdaptiveMesh(blocks(comm, breaks, breaks))


def _corner(x: Expr) -> Expr:
    """Return r^(2/3) sin(2φ/3), with the cut of φ in the middle of the missing quadrant."""
    phi = 3 * ufl.pi / 4 + ufl.atan2(-x[0] - x[1], x[1] - x[0])
    return (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * ufl.sin(2 * phi / 3)
