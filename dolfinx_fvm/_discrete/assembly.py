"""The matrix, the load and the Dirichlet values of a system."""

from collections.abc import Callable

import numpy as np

from dolfinx_fvm._algebra.equations import Equations
from dolfinx_fvm._algebra.sparse import LocalMatrix
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import point_text
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._discrete import balances
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._discrete.unassembled import unassembled


def assemble(system: System) -> Equations:
    """Return the equations of all unknowns, those with Dirichlet values included. Collective."""
    space = system.space
    fixed, given = dirichlet_values(system)
    is_fixed = space.halo.extend(fixed)
    with together(space.comm):
        is_linear = space.element.degree == 1
        matrix, lost = _assembled(system, is_fixed) if is_linear else unassembled(system)
    load, source = _loads(system)
    return Equations(matrix.to_petsc(), load, source, fixed, given, lost)


def lifted_load(system: System, given: Array) -> Array:
    """Return the owned load less the matrix times the Dirichlet values, without it. Collective."""
    space = system.space
    values = [space.halo.extend(given)]
    cells = space.owned_cells[values[0][space.unknowns[: space.layout.owned]].any(axis=1)]
    with together(space.comm):
        lost = balances.loss(system, values, cells)
        for condition in system.method.kernels.facet_matrix:
            outflow = balances.outflow(system, values, condition, with_data=False)
            space.add_by_unknown(lost, system.facets[condition][:, 0], outflow)
    return _loads(system)[0] - space.halo.collect(lost)


def _loads(system: System) -> tuple[Array, Array]:
    """Return `Equations.load` and `Equations.source`. Collective."""
    space = system.space
    with together(space.comm):
        source = balances.supply(system, space.owned_cells)
        load = source.copy()
        for condition, kernel in system.method.kernels.facet_load.items():
            facets = system.facets[condition]
            space.add_by_unknown(load, facets[:, 0], system.on_pieces(kernel, facets))
    return space.halo.collect(load), space.halo.collect(source)


def _assembled(system: System, is_fixed: Array) -> tuple[LocalMatrix, Callable[[Array], Array]]:
    """Return the matrix of degree 1, and `Equations.lost`."""
    space = system.space
    kernels = system.method.kernels
    matrix = LocalMatrix(space.unknowns[: space.layout.owned], space.halo)
    for cells, values in system.run(kernels.matrix, space.owned_cells):
        matrix.add(cells, values)
    fixed_rows = matrix.rows(np.flatnonzero(is_fixed))
    for condition, kernel in kernels.facet_matrix.items():
        facets = system.facets[condition]
        matrix.add(facets[:, 0], system.on_pieces(kernel, facets))
    return matrix, fixed_rows.times


def dirichlet_values(system: System) -> tuple[Array, Array]:
    """Return which owned unknowns have a Dirichlet value, and the values. Collective.

    Where two conditions meet, the later one holds.
    """
    space = system.space
    layout = space.layout
    halo = space.halo
    all_unknowns = [np.empty(0, np.int32)]
    all_priorities = [np.empty(0, int)]
    all_values = [np.empty(0)]
    conditions = system.method.boundary_values
    with together(layout.comm):
        for priority, (condition, kernel) in enumerate(conditions.items()):
            facets = system.facets[condition]
            nodes = space.element.facet_nodes[facets[:, 1]]
            values = np.take_along_axis(kernel(system.inputs(), facets[:, 0]), nodes, axis=1)
            if not np.isfinite(values).all():
                row, column = np.argwhere(~np.isfinite(values))[0]
                corners = layout.x[layout.cells[facets[row, 0]], : layout.dim]
                place = point_text(space.element.hats[nodes[row, column]] @ corners)
                raise ValueError(f"{condition.name} is not finite at {place}.")
            all_unknowns.append(space.on_facets(facets).ravel())
            all_priorities.append(np.full(values.size, priority))
            all_values.append(values.ravel())
    unknowns, priorities, values = halo.to_owners(
        np.concatenate(all_unknowns), np.concatenate(all_priorities), np.concatenate(all_values)
    )

    # Data that jump at a node give it their larger value, on any partition.
    latest = np.full(halo.owned, -1)
    np.maximum.at(latest, unknowns, priorities)
    holds = priorities == latest[unknowns]
    given = np.zeros(halo.owned)
    given[unknowns] = -np.inf
    np.maximum.at(given, unknowns[holds], values[holds])
    return latest >= 0, given
