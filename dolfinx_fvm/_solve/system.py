"""Assembly of the Petrov-Galerkin system."""

from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._base.parallel import together
from dolfinx_fvm._kernels.sparse import LocalMatrix
from dolfinx_fvm._mesh.topology import facet_corners, facet_vertices
from dolfinx_fvm._problem.binding import Binding
from dolfinx_fvm._solve.balances import supply
from dolfinx_fvm._solve.linear import multiply
from dolfinx_fvm._solve.scheme import Scheme


@dataclass
class System:
    """The equations of all boxes, until `eliminate` drops those with Dirichlet values.

    Attributes:
        matrix: The matrix.
        load: Like the following, for each owned vertex.
        source: The part of the load that comes from the cells.
        fixed: Whether u is given there.
        values: The given values, and 0 elsewhere.
    """

    matrix: PETSc.Mat
    load: Array
    source: Array
    fixed: Array
    values: Array

    def defect(self, u: Array) -> Array:
        """Return what the free boxes lack to balance, and 0 for the fixed ones. Collective."""
        return np.where(self.fixed, 0.0, self.load - multiply(self.matrix, u))

    def eliminate(self) -> None:
        """Lift the load, and give the fixed rows and columns those of the identity. Collective."""
        self.load = self.defect(self.values) + self.values
        rows = self.matrix.getOwnershipRange()[0] + np.flatnonzero(self.fixed)
        self.matrix.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0)


def assemble(scheme: Scheme, binding: Binding) -> System:
    """Assemble the system. Collective."""
    layout = binding.layout
    cells, halo = layout.cells[: layout.owned], layout.vertex_halo
    with together(layout.comm):
        matrix = LocalMatrix(cells, halo)
        for part, values in binding.run(scheme.matrix, binding.owned):
            matrix.add(part, values)
        for condition, kernel in scheme.facet_matrix.items():
            for part, values in binding.run(kernel, binding.facets[condition]):
                matrix.add(part[:, 0], values)
        source = supply(scheme, binding, binding.owned)
        load = source.copy()
        for condition, kernel in scheme.facet_load.items():
            for part, values in binding.run(kernel, binding.facets[condition]):
                np.add.at(load, cells[part[:, 0]].ravel(), values.ravel())
    fixed, given = _dirichlet_values(scheme, binding)
    load, source = halo.collect(np.column_stack([load, source])).T
    return System(matrix.to_petsc(), load.copy(), source.copy(), fixed, given)


def _dirichlet_values(scheme: Scheme, binding: Binding) -> tuple[Array, Array]:
    """Interpolate the values at the vertices. Where two conditions meet, the later one holds."""
    layout = binding.layout
    found = [(np.empty(0, np.int32), np.empty(0, int), np.empty(0))]
    with together(layout.comm):
        for priority, (condition, kernel) in enumerate(scheme.boundary_values.items()):
            facets = binding.facets[condition]
            vertices = facet_vertices(layout.cells, facets).ravel()
            at_corners = kernel(binding.inputs(), facets[:, 0])
            values = np.take_along_axis(
                at_corners, facet_corners(layout.dim)[facets[:, 1]], 1
            ).ravel()
            if not (finite := np.isfinite(values)).all():
                place = layout.place(vertices[finite.argmin()])
                raise ValueError(f"{condition.name} is not finite at {place}.")
            found.append((vertices, np.full(vertices.size, priority), values))
    vertices, priorities, values = layout.vertex_halo.to_owners(
        *map(np.concatenate, zip(*found, strict=True))
    )

    # Data that jump at a vertex give it their larger value, on any partition.
    order = np.lexsort((values, priorities, vertices))
    last = order[np.diff(vertices[order], append=-1) != 0]
    fixed, given = np.zeros(layout.vertex_halo.owned, bool), np.zeros(layout.vertex_halo.owned)
    fixed[vertices[last]], given[vertices[last]] = True, values[last]
    return fixed, given
