"""Steady nonlinear problems with exact solutions, for the tests and for benchmarks/validate.py."""

from mpi4py import MPI

import ufl

import dolfinx_fvm as fvm
from helpers import grid, tagged

COMM = MPI.COMM_WORLD


def corner():
    """The singularity of the L-shape, with A = 1 + u²."""
    linear, mesh = fvm.benchmarks.load("lshape", COMM)
    problem = fvm.Problem.manufactured(
        linear.exact, diffusion=lambda x, u: 1 + u**2, singular_point=(0, 0)
    )
    return problem, mesh


def all_data():
    """A, b, c, f and the data of both flux conditions depend on u, and the solution is exp(xy).

    The data are derived here, so that they do not rest on `Problem.manufactured`.
    """

    def exact(x):
        return ufl.exp(x[0] * x[1])

    def diffusion(x, u):
        return 1 + u**2

    def velocity(x, u):
        return ufl.as_vector([u, 1])

    def conduction(x):
        return diffusion(x, exact(x)) * ufl.grad(exact(x))

    def source(x, u):
        w = exact(x)
        return ufl.div(velocity(x, w) * w - conduction(x)) + w**2 + (w**3 - u**3)

    problem = fvm.Problem(
        diffusion=diffusion,
        velocity=velocity,
        reaction=lambda x, u: u,
        source=source,
        dirichlet=exact,
        neumann={"right": lambda x, u: conduction(x)[0] + exact(x) ** 2 - u**2},
        robin={"back": (lambda x, u: u**2, lambda x, u: conduction(x)[1] + exact(x) ** 4 / u)},
        exact=exact,
    )
    return problem, tagged(grid(COMM, 2, 4))
