"""A model's data on one mesh."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dolfinx_fvm._base.arrays import Array, to_barycentric
from dolfinx_fvm._base.parallel import reduce, together
from dolfinx_fvm._dual.quadrature import simplex_rule
from dolfinx_fvm._kernels.kernel import Field, Inputs, Kernel
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh
from dolfinx_fvm._problem.diagnosis import explain
from dolfinx_fvm._problem.model import Graded, Model

#: A cell is small if it holds less than this share of the domain. So the accurate rules cost a
#: bounded time per level, and any mesh of a few thousand even cells gets them throughout.
SMALL = 2.0**-12


class Binding:
    """Runs a model's kernels on a mesh, with the values that the data had when it was created.

    Creating it is collective. Running kernels is not, but raises where a result is not finite, so
    callers wrap it in `together`.

    Attributes:
        volumes: |T| for the owned and ghost cells.
        is_small: Which of these get the rules for small cells.
        owned: The indices of the owned cells.
        facets: For each condition, its facets as (owned cell, local facet).
    """

    def __init__(self, model: Model, mesh: AdaptiveMesh) -> None:
        """See the class."""
        self.model, self.mesh, self.layout = model, mesh, mesh._layout
        layout, n = self.layout, self.layout.owned
        self._data = model.symbols.values(mesh)
        self._inputs = Inputs(layout.x, layout.cells, self._data)
        everything = np.arange(len(layout.cells), dtype=np.int32)
        self.owned = everything[:n]
        self.volumes = model.volumes(self._inputs, everything).ravel()
        self.domain_volume = float(reduce(model.comm, self.volumes[:n].sum()))
        # The odd factor keeps the cells of regular grids away from the threshold.
        self.is_small = self.volumes < 0.987654 * SMALL * self.domain_volume * model.is_graded
        labels = layout.facet_labels(layout.boundary_facets)
        self.facets = {c: c.facets(layout, labels) for c in model.conditions}
        if model.is_sampled:
            self._sample_source()

    def run(
        self,
        kernel: Kernel | Graded,
        entities: Array,
        u: Array | None = None,
        correction: Array | None = None,
    ) -> Iterator[tuple[Array, Array]]:
        """Yield chunks of entities with their results; see `Kernel.chunks`.

        Args:
            kernel: One kernel, or one for large and one for small cells.
            entities: Cells or facets.
            u: The values of the model's `u` at the owned and ghost vertices.
            correction: Those of its `correction`.
        """
        inputs = self.inputs(u, correction)
        for one, some in self._grade(kernel, entities):
            for part, values in one.chunks(inputs, some):
                if not np.isfinite(values).all():
                    entity = part[np.isfinite(values).all(axis=1).argmin()]
                    raise ValueError(explain(self.model, inputs, np.atleast_1d(entity)))
                yield part, values

    def evaluate(self, kernel: Kernel, entities: Array, u: Array | None = None) -> Array:
        """Return the results (n, size) for all entities, in their order."""
        parts = [values for _, values in self.run(kernel, entities, u)]
        return np.concatenate([np.empty((0, kernel.size)), *parts])

    def total(self, kernel: Kernel | Graded, entities: Array, u: Array | None = None) -> Any:
        """Return the sum of the results over the entities of all ranks. Collective."""
        total = np.zeros(kernel[0].size if isinstance(kernel, tuple) else kernel.size)
        with together(self.model.comm):
            for _, values in self.run(kernel, entities, u):
                total += values.sum(axis=0)
        return reduce(self.model.comm, total)

    def box_volumes(self) -> Array:
        """Return |V_i| for each owned vertex. Collective."""
        layout, n = self.layout, self.layout.owned
        shares = np.repeat(self.volumes[:n] / (layout.dim + 1), layout.dim + 1)
        return layout.vertex_halo.collect(layout.vertex_sums(self.owned, shares))

    def inputs(self, u: Array | None = None, correction: Array | None = None) -> Inputs:
        """Return what the kernels read."""
        if u is None:
            return self._inputs
        solution = {self.model.u: Field(u, self.layout.cells)}
        if correction is not None:
            solution[self.model.correction] = Field(correction, self.layout.cells)
        return Inputs(self._inputs.x, self._inputs.cells, self._data | solution)

    def _grade(self, kernel: Kernel | Graded, entities: Array) -> Iterator[tuple[Kernel, Array]]:
        large, small = kernel if isinstance(kernel, tuple) else (kernel, kernel)
        if large is small:
            yield large, entities
            return
        # Piece by piece, so that no second list of all entities is ever held.
        for start in range(0, len(entities), 2**17):
            some = entities[start : start + 2**17]
            is_small = self.is_small.take(some if some.ndim == 1 else some[:, 0])
            if some.ndim > 1:
                is_small &= self.is_small.take(some[:, 2])
            if is_small.all():
                yield small, some
            else:
                yield large, some.compress(~is_small, 0)
                yield small, some.compress(is_small, 0)

    def _sample_source(self) -> None:
        """Tabulate `f_small`, as the values at the vertices of the linear fit to the samples."""
        points, kernel = simplex_rule(self.model.d, 2).points, self.model.samples
        to_vertices = np.linalg.inv(to_barycentric(points)).T
        table = np.zeros((self.owned.size, len(points)))
        with together(self.model.comm):
            for cells, values in self.run(kernel, self.owned[self.is_small[: self.owned.size]]):
                table[cells] = values @ to_vertices
        self._data[self.model.f_small] = Field(table)
