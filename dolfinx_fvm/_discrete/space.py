"""The continuous, piecewise linear functions on one mesh."""

from collections.abc import Iterator, Sequence

from petsc4py import PETSc

import dolfinx
import numpy as np

from dolfinx_fvm._algebra.sparse import interpolation_matrix
from dolfinx_fvm._backend.arrays import Array, dot
from dolfinx_fvm._backend.kernels.kernel import Field, Inputs, Kernel
from dolfinx_fvm._backend.parallel import reduce
from dolfinx_fvm._discrete.measure import Graded, Measure
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, forest_of

#: A function as arrays on the owned and ghost unknowns that add up to it: its rounded values, and
#: perhaps a correction that holds the digits beyond them.
Parts = Sequence[Array]

#: A cell is small if it holds less than this share of the domain. So the accurate rules cost a
#: bounded time per level, and any mesh of a few thousand even cells gets them throughout. The odd
#: factor keeps the cells of regular grids away from the threshold.
_SMALL_SHARE = 0.987654 * 2.0**-12
_BATCH = 2**17  # Entities that are sorted by size at a time.


class Space:
    """The unknowns on a mesh, one for each vertex and its box. Creating it is collective.

    Attributes:
        mesh: The mesh, as the user knows it.
        forest: Its groups and ancestors.
        layout: Its arrays.
        comm: Its private communicator.
        halo: The ownership of the unknowns.
        owned_cells: The indices of the owned cells.
        volumes: |T| for the owned and ghost cells, without the measure's weight.
        domain_volume: |Ω|, likewise.
        is_small: Which of the owned and ghost cells get the rules for small cells.
    """

    def __init__(self, mesh: AdaptiveMesh, measure: Measure) -> None:
        """Measure the cells."""
        self._measure = measure
        self.mesh = mesh
        self.forest = forest_of(mesh)
        self.layout = layout = self.forest.layout
        self.comm = layout.comm
        self.halo = layout.vertex_halo
        cells = np.arange(len(layout.cells), dtype=np.int32)
        self.owned_cells = cells[: layout.owned]
        self.volumes = measure.cell_volumes(Inputs(layout.x, layout.cells, {}), cells).ravel()
        self.domain_volume = float(reduce(self.comm, self.volumes[: layout.owned].sum()))
        threshold = _SMALL_SHARE * self.domain_volume if measure.is_graded else 0.0
        self.is_small = self.volumes < threshold

    @property
    def unknowns(self) -> Array:
        """The unknowns (n, d + 1) of each owned and ghost cell, in the kernels' order."""
        return self.layout.cells

    def field(self, values: Array) -> Field:
        """Return values on the owned and ghost unknowns as a kernel's input."""
        return Field(values, self.unknowns)

    def function(self, values: Array) -> dolfinx.fem.Function:
        """Return values on the owned and ghost unknowns as a DOLFINx function. Collective."""
        function = dolfinx.fem.Function(self.layout.space, name="u")
        function.x.array[:] = values
        return function

    def add_by_unknown(self, sums: Array, cells: Array, values: Array) -> None:
        """Add values (n, d + 1) of the listed cells to the sums of their unknowns, on this rank."""
        np.add.at(sums, self.unknowns.take(cells, axis=0).ravel(), values.ravel())

    def sum_by_unknown(self, cells: Array, values: Array) -> Array:
        """Like `add_by_unknown`, starting from 0."""
        sums = np.zeros(self.halo.size)
        self.add_by_unknown(sums, cells, values)
        return sums

    def box_volumes(self) -> Array:
        """Return the measure of the box V_i for each owned unknown. Collective."""
        # Over a box's part of a cell, the mean of its own barycentric coordinate is this.
        corners = self.layout.dim + 1
        return self._integrals(own_share=sum(1 / k for k in range(1, corners + 1)) / corners)

    def mean(self, values: Array) -> float:
        """Return the mean of a function over the domain. Collective."""
        hat_integrals = self._integrals(own_share=2 / (self.layout.dim + 2))
        sums = [dot(values[: self.halo.owned], hat_integrals), hat_integrals.sum()]
        integral, size = reduce(self.comm, sums)
        return float(integral / size)

    def _integrals(self, own_share: float) -> Array:
        """Return the integral of each owned unknown's box or hat function. Collective.

        On a cell, each has the mean 1 / (d + 1). The measure's weight is linear, and so counts at
        their centre of mass, whose barycentric coordinate at their own vertex is `own_share`.
        """
        layout = self.layout
        corners = layout.dim + 1
        shares = np.repeat(self.volumes[: layout.owned, None] / corners, corners, axis=1)
        if self._measure.is_revolved:
            radii = layout.x[self.unknowns[: layout.owned], 0]
            others = (radii.sum(axis=1, keepdims=True) - radii) / layout.dim
            shares *= self._measure.weight(own_share * radii + (1 - own_share) * others)
        return self.halo.collect(self.sum_by_unknown(self.owned_cells, shares))

    def prolongation(self) -> PETSc.Mat:
        """Return the matrix that brings values here from the mesh that was refined. Collective."""
        matrices = [
            interpolation_matrix(self.comm, each.ancestors, each.weights, each.columns)
            for each in self.forest.interpolations
        ]
        product = matrices[0]
        for matrix in matrices[1:]:
            product = matrix.matMult(product)
        return product

    def by_size(self, kernel: Kernel | Graded, entities: Array) -> Iterator[tuple[Kernel, Array]]:
        """Yield the kernel for each size of cell, with those of the entities that it is for."""
        if isinstance(kernel, Kernel):
            yield kernel, entities
            return
        if kernel.large is kernel.small:
            yield kernel.large, entities
            return
        # In batches, so that no second list of all entities is ever held.
        for start in range(0, len(entities), _BATCH):
            batch = entities[start : start + _BATCH]
            is_small = self._are_small(batch)
            if is_small.all():
                yield kernel.small, batch
            else:
                yield kernel.large, batch.compress(~is_small, 0)
                yield kernel.small, batch.compress(is_small, 0)

    def _are_small(self, entities: Array) -> Array:
        """Tell which cells are small, or which interior facets lie between two small cells."""
        if entities.ndim == 1:
            return self.is_small.take(entities)
        return self.is_small.take(entities[:, 0]) & self.is_small.take(entities[:, 2])
