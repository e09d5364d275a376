"""The mesh and the error of a transient problem, for this package and for the peers in DOLFINx."""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from time_problems import Case


def halved_squares(case: Case, n: int) -> mesh.Mesh:
    """Return n × n squares, all cut along the same diagonal."""
    corners = case.radius * np.array([[-1.0, -1.0], [1.0, 1.0]])
    return mesh.create_rectangle(MPI.COMM_WORLD, corners, [n, n])


def relative_error(case: Case, u: fem.Function) -> float:
    """Return the L² norm of the error at the end time, over that of the exact solution."""
    domain = u.function_space.mesh
    exact = case.exact(ufl.SpatialCoordinate(domain), case.until, ufl)
    dx = ufl.dx(degree=2 * u.function_space.ufl_element().degree + 3)

    def norm(v: ufl.core.expr.Expr) -> float:
        local = fem.assemble_scalar(fem.form(v**2 * dx))
        return math.sqrt(domain.comm.allreduce(local))

    return norm(exact - u) / norm(exact)
