"""The matrix, the load and the Dirichlet values of a system."""

import numpy as np

from dolfinx_fvm._algebra.equations import Equations
from dolfinx_fvm._algebra.sparse import LocalMatrix
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._discrete import balances
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._mesh.topology import facet_corners, facet_vertices


def assemble(system: System) -> Equations:
    """Return the balances of all boxes, those with Dirichlet values included. Collective."""
    space = system.space
    kernels = system.method.kernels
    fixed, given = _dirichlet_values(system)
    is_fixed = space.halo.extend(fixed)
    with together(space.comm):
        matrix = LocalMatrix(space.unknowns[: space.layout.owned], space.halo)
        for cells, values in system.run(kernels.matrix, space.owned_cells):
            matrix.add(cells, values)
        fixed_rows = matrix.rows(np.flatnonzero(is_fixed))
        for condition, kernel in kernels.facet_matrix.items():
            facets = system.facets[condition]
            matrix.add(facets[:, 0], system.on_pieces(kernel, facets))

        source = balances.supply(system, space.owned_cells)
        load = source.copy()
        for condition, kernel in kernels.facet_load.items():
            facets = system.facets[condition]
            space.add_by_unknown(load, facets[:, 0], system.on_pieces(kernel, facets))

    load = space.halo.collect(load)
    source = space.halo.collect(source)
    return Equations(matrix.to_petsc(), load, source, fixed, given, fixed_rows)


def _dirichlet_values(system: System) -> tuple[Array, Array]:
    """Return which owned vertices have a Dirichlet value, and the values. Collective.

    Where two conditions meet, the later one holds.
    """
    layout = system.space.layout
    halo = system.space.halo
    all_vertices = [np.empty(0, np.int32)]
    all_priorities = [np.empty(0, int)]
    all_values = [np.empty(0)]
    conditions = system.method.kernels.boundary_values
    with together(layout.comm):
        for priority, (condition, kernel) in enumerate(conditions.items()):
            facets = system.facets[condition]
            vertices = facet_vertices(layout.cells, facets).ravel()
            at_cell_corners = kernel(system.inputs(), facets[:, 0])
            corners = facet_corners(layout.dim)[facets[:, 1]]
            values = np.take_along_axis(at_cell_corners, corners, axis=1).ravel()
            is_finite = np.isfinite(values)
            if not is_finite.all():
                place = layout.place(vertices[is_finite.argmin()])
                raise ValueError(f"{condition.name} is not finite at {place}.")
            all_vertices.append(vertices)
            all_priorities.append(np.full(vertices.size, priority))
            all_values.append(values)
    vertices, priorities, values = halo.to_owners(
        np.concatenate(all_vertices), np.concatenate(all_priorities), np.concatenate(all_values)
    )

    # Data that jump at a vertex give it their larger value, on any partition.
    order = np.lexsort((values, priorities, vertices))
    winners = order[np.diff(vertices[order], append=-1) != 0]
    fixed = np.zeros(halo.owned, bool)
    fixed[vertices[winners]] = True
    given = np.zeros(halo.owned)
    given[vertices[winners]] = values[winners]
    return fixed, given
