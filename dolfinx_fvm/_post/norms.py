"""Norms of the error, and of discrete functions."""

import math
from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import point_text
from dolfinx_fvm._backend.kernels.kernel import Field, Inputs, Kernel
from dolfinx_fvm._backend.parallel import any_rank, reduce
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._mesh.limits import SHORTEST, SHORTEST_RELATIVE

_LAYERS = 120  # They leave out 2^(-240 γ) of the energy of r^γ in 2D.


class Norms(NamedTuple):
    """The energy norm and the L² norm of a function."""

    energy: float
    l2: float


def norms(system: System, u: Array) -> Norms:
    """Return the norms of values on the owned and ghost unknowns. Collective."""
    kernel = system.method.cached(_kernel_for_u)
    return Norms(*map(math.sqrt, system.total(kernel, system.space.owned_cells, [u])))


def errors(system: System, u: Array) -> Norms:
    """Return the norms of the exact solution minus these values. Collective."""
    if system.law.exact is None:
        raise ValueError("The error needs the solution: pass exact= to Problem.")
    kernel = system.method.cached(_kernel_for_error)
    cells = system.space.owned_cells
    if system.law.problem.singular_point is None:
        return Norms(*map(math.sqrt, system.total(kernel, cells, [u])))

    is_near, apex = _cells_at_singular_point(system)
    layers = _layers(system, u, cells[is_near], apex)
    near = kernel(layers, np.arange(len(layers.cells), dtype=np.int32)).sum(axis=0)
    squares = reduce(system.space.comm, near) + system.total(kernel, cells[~is_near], [u])
    return Norms(*map(math.sqrt, squares))


def _kernel_for_u(method: Method) -> Kernel:
    return _squared_norms(method, method.functions.u)


def _kernel_for_error(method: Method) -> Kernel:
    return _squared_norms(method, method.law.exact - method.functions.u)


def _squared_norms(method: Method, e: Expr) -> Kernel:
    measure = method.measure
    return measure.compile(measure.over_cells([method.law.energy(e), e**2], measure.cell_rule()))


def _cells_at_singular_point(system: System) -> tuple[Array, Array]:
    """Flag the owned cells at the point, and return which of their vertices it is. Collective."""
    layout = system.space.layout
    point = np.asarray(system.law.problem.singular_point)
    if point.shape != (layout.dim,):
        raise ValueError(
            f"singular_point must have {layout.dim} coordinates, but is {point.tolist()}."
        )
    distances = np.abs(layout.x[:, : layout.dim] - point).max(axis=1)
    by_cell = distances[layout.cells[: layout.owned]]
    is_near = by_cell.min(axis=1) <= 1e-9 * by_cell.max(axis=1)
    if not any_rank(layout.comm, is_near.any()):
        raise ValueError(f"singular_point {point_text(point)} is no vertex of the mesh.")
    return is_near, by_cell[is_near].argmin(axis=1)


def _layers(system: System, u: Array, cells: Array, apex: Array) -> Inputs:
    """Cut each cell into simplices, in layers that halve towards its local vertex `apex`."""
    layout = system.space.layout
    d = layout.dim
    apex_first = (apex[:, None] + np.arange(d + 1)) % (d + 1)
    vertices = np.take_along_axis(layout.cells[cells], apex_first, axis=1)
    element = system.space.element
    # In 1D, round-off in the gradient of a higher degree would outgrow the deeper layers.
    layers = 50 if d == 1 and element.degree > 1 else _LAYERS

    # A node is x, y, z and the barycentric coordinates, which are affine and go along with them.
    nodes = np.concatenate([layout.x[vertices], np.eye(d + 1)[apex_first]], axis=2)
    tip = nodes[:, None, :1]
    rays = (nodes[:, 1:] - nodes[:, :1])[:, None]
    rims = tip + 0.5 ** np.arange(layers + 1)[:, None, None] * rays  # (cells, layers + 1, d, 4 + d)

    # Between two rims lies a prism, which is d simplices: a staircase from the one to the other.
    prisms = np.concatenate([rims[:, :-1], rims[:, 1:]], axis=2)
    staircases = prisms[:, :, np.arange(d)[:, None] + np.arange(d + 1)]
    size = np.abs(rims[:, 1:] - tip)[..., :3].sum(axis=3).min(axis=2)
    shortest = SHORTEST[d] + SHORTEST_RELATIVE * np.abs(tip[..., 0, :3]).sum(axis=2)
    is_resolved = size > shortest
    nodes = staircases[is_resolved].reshape(-1, 4 + d)
    rows = np.repeat(np.nonzero(is_resolved)[0], d)  # For each simplex, which of the cells has it.
    parents = cells[rows]

    simplices = np.arange(len(nodes), dtype=np.int32).reshape(-1, d + 1)
    # This is exact for materials. A Function's values on the cell are taken for each piece.
    data = system.data_on(parents)
    basis = element.values(element.hats @ nodes[simplices, 3:])
    values = u[system.space.unknowns[parents]]
    level = values[np.arange(len(values)), apex[rows], None]
    data[system.method.functions.u] = Field(level + np.einsum("cij,cj->ci", basis, values - level))
    return Inputs(nodes[:, :3].copy(), simplices, data)
