"""Numerical fluxes for convection across a dual face."""

import ufl
from ufl.core.expr import Expr

from dolfinx_fvm._dual.geometry import Face, at_vertex

CONVECTIONS = ("weighted", "upwind", "central", "limited")


def upwind_share(convection: str, convective: Expr, diffusive: Expr) -> Expr | float:
    """Return how far to lean upwind, from 0 to 1, at the Péclet number convective / diffusive.

    The weighted flux leans as little as keeps the 1D matrix an M-matrix, 1 - 2 / Pe. Up to
    Pe = 2 it is the central flux, and so has its order. It also stands for the limited flux
    wherever a flux must be linear.
    """
    if convection in ("weighted", "limited"):
        return ufl.conditional(convective > 2 * diffusive, 1 - 2 * diffusive / convective, 0.0)
    return float(convection == "upwind")


def convective_flux(convection: str, A: Expr, b: Expr, u: Expr, face: Face) -> Expr:
    """Return u b·n on the face, with u taken at the point, at the upwind vertex, or in between."""
    n = face.normal
    e = face.edge
    # These are the convective and the diffusive flux of a function that changes by 1 along the
    # edge. The size of A across the face stands for all of it.
    flow = ufl.dot(b, n)
    conductance = ufl.dot(A * n, n) / ufl.sqrt(ufl.dot(n, n) * ufl.dot(e, e))
    share = upwind_share(convection, abs(flow), conductance)
    vertex = face.start + ufl.conditional(flow < 0, 1.0, 0.0) * e
    upwind = at_vertex(u, vertex, ufl.domain.extract_unique_domain(e))
    return flow * (u + share * (upwind - u))
