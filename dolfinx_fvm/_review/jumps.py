"""Where data jump that should not. All calls are collective."""

import itertools

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.kernels.kernel import Inputs, Kernel
from dolfinx_fvm._backend.parallel import extremes
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._dual.quadrature import simplex_rule
from dolfinx_fvm._mesh.places import lowest_place
from dolfinx_fvm._mesh.topology import facet_vertices
from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._problem.expressions import is_continuous

_MAY_JUMP = (ufl.classes.Conditional, ufl.classes.Atan2, ufl.classes.Atan)
_STEPS = 8
_ZOOMS = 10  # Each takes one of the steps, and so they end at 1e-9 of an edge.


def dirichlet_jump(system: System) -> str | None:
    """Return a place at which the values of one condition jump along an edge, if we find one."""
    layout = system.space.layout
    for condition, kernel in system.method.cached(_along_edges).items():
        facets = system.facets[condition]
        pairs = np.array(list(itertools.combinations(range(layout.dim), 2)))
        ends = layout.x[facet_vertices(layout.cells, facets)[:, pairs]].reshape(-1, 2, 3)
        cells = facets[:, 0].repeat(len(pairs))
        values = _values(system, kernel, ends, cells)
        _, size = extremes(layout.comm, np.abs(values))
        steps = np.abs(np.diff(values))
        first = steps.max(axis=1)
        is_suspect = (first > 2 * steps.mean(axis=1)) & (first > 1e-8 * size)
        for _ in range(_ZOOMS):
            ends, cells, steps, first = (each[is_suspect] for each in (ends, cells, steps, first))
            shares = (steps.argmax(axis=1)[:, None] + np.arange(2)) / _STEPS
            ends = (1 - shares[:, :, None]) * ends[:, :1] + shares[:, :, None] * ends[:, 1:]
            steps = np.abs(np.diff(_values(system, kernel, ends, cells)))
            is_suspect = steps.max(axis=1) > first / 3
        places = ends[is_suspect, 0, : layout.dim].round(8)
        if place := lowest_place(layout.comm, places):
            return place
    return None


def leaky_velocity(system: System) -> list[str]:
    """Return a warning if a velocity that is made from a `Function` does not conserve."""
    law = system.law
    if law.b is None or not law.symbols.has_function(law.b):
        return []
    if not velocity_jumps(system, 1e-6):
        return _spreading(system)
    return [
        "The velocity's normal component jumps between cells, as that of -K grad(p) does. Each "
        "jump acts as a source, so a constant does not stay constant, and u can be far off. Pass "
        "velocity=flow.flux(), where flow is the Solution for p."
    ]


def _spreading(system: System) -> list[str]:
    """Return a warning if, in a body of revolution, nothing makes up for such a velocity's div."""
    law = system.law
    if law.radius is None or (law.c is not None and law.symbols.has_function(law.c)):
        return []
    measure = system.measure
    integrands = [abs(law.expansion) * ufl.CellDiameter(law.symbols.domain), law.speed]
    kernel = measure.compile(measure.over_cells(integrands, measure.cell_rule()))
    spread, speed = system.total(kernel, system.space.owned_cells)
    if spread <= 1e-6 * speed:
        return []
    return [
        "In a body of revolution, flow.flux() balances each of the flow's cells, but not their "
        "parts. So a constant does not stay constant, least of all near the axis and on finer "
        "meshes. To keep it, add reaction=lambda x: -(ufl.div(b) + b[0] / x[0])."
    ]


def velocity_jumps(system: System, share: float = 1e-8) -> bool:
    """Tell whether the velocity's normal component jumps between cells, by a share of its size."""
    if system.law.b is None or is_continuous(system.law.b):
        return False
    facets = system.space.layout.interior_facets()
    jumps, speeds = system.total(system.method.cached(_normal_jumps), facets)[:2]
    return bool(jumps > share * speeds)


def _values(system: System, kernel: Kernel, ends: Array, cells: Array) -> Array:
    """Return the data (n, points) along segments (n, 2, 3), each as the first edge of a cell."""
    corners = np.arange(system.measure.d + 1).clip(max=1)
    simplices = (2 * np.arange(len(ends))[:, None] + corners).astype(np.int32)
    inputs = Inputs(np.ascontiguousarray(ends.reshape(-1, 3)), simplices, system.data_on(cells))
    return kernel(inputs, np.arange(len(ends), dtype=np.int32))


def _along_edges(method: Method) -> dict[Condition, Kernel]:
    """Compile those Dirichlet values that can jump within a cell."""
    d = method.measure.d
    points = np.linspace(0, 1, _STEPS + 1)[:, None] * np.eye(d)[0]
    return {
        each: method.measure.compile(each.g, points)
        for each in method.law.conditions
        if each.is_dirichlet and d > 1 and extract_type(each.g, _MAY_JUMP)
    }


def _normal_jumps(method: Method) -> Kernel:
    symbols = method.law.symbols
    b = symbols.from_inside(method.law.b)
    speed = ufl.sqrt(ufl.dot(b, b))
    integrands = [abs(ufl.jump(b, symbols.n)), ufl.avg(speed)]
    measure = method.measure
    return measure.compile(measure.over_interior_facets(integrands, simplex_rule(measure.d - 1, 4)))
