"""A term on one mesh. Nothing here is collective.

Nothing raises either, but for `check`: a value that is not finite goes into the result.
"""

from collections.abc import Iterator

import numpy as np

from dolfinx_fvm._algebra.blocks import Blocks
from dolfinx_fvm._algebra.sparse import Rows
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.kernels.kernel import Inputs, Kernel
from dolfinx_fvm._discrete.measure import Graded
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._discrete.terms import Term, box_parts
from dolfinx_fvm._problem.expressions import terminals_of


class Placed:
    """A term with its cells or facets on one mesh.

    Attributes:
        term: The term.
    """

    def __init__(self, term: Term, system: System) -> None:
        """Sort the entities by their size."""
        self.term = term
        self._space = space = system.space
        self._entities = space.owned_cells if term.place is None else system.facets_of(term.place)
        self._by_size = [(False, self._entities)]
        if term.kernel.large is not term.kernel.small:
            is_small = space.is_small[: space.layout.owned]
            self._by_size = [(False, self._entities[~is_small]), (True, self._entities[is_small])]

    def by_cell(self, inputs: Inputs) -> Array:
        """Return the values (owned cells, d + 1) of a term in the cells."""
        result = np.empty((len(self._entities), self._space.layout.dim + 1))
        for cells, values in self._run(self.term.kernel, inputs):
            result[cells] = values
        return result

    def share(self, inputs: Inputs) -> Array:
        """Return this rank's share of the term, on the owned and ghost vertices."""
        sums = np.zeros(self._space.halo.size)
        for cells, values in self._run(self.term.kernel, inputs):
            self._space.add_by_unknown(sums, cells, values)
        return sums

    def add_derivatives(self, inputs: Inputs, blocks: Blocks, values: Array, species: int) -> None:
        """Add this rank's share of the derivatives to the rows of a species."""
        for other, kernel in self.term.derivatives.items():
            self._add_matrices(kernel, inputs, blocks, blocks.block(values, species, other))

    def check(self, system: System) -> None:
        """Raise the error that names the cause, if the term is not finite."""
        for _ in system.run(self.term.kernel, self._entities):
            pass

    def _add_matrices(self, kernel: Graded, inputs: Inputs, blocks: Blocks, block: Rows) -> None:
        for cells, matrices in self._run(kernel, inputs):
            blocks.add_cells(block, cells, matrices)

    def _run(self, kernel: Graded, inputs: Inputs) -> Iterator[tuple[Array, Array]]:
        for is_small, entities in self._by_size:
            for chunk, values in kernel[is_small].chunks(inputs, entities):
                if chunk.ndim == 2:  # See `System.on_pieces`.
                    by_vertex = values.reshape(len(chunk), self._space.layout.dim + 1, -1)
                    by_vertex[np.arange(len(chunk)), chunk[:, 1]] = 0
                yield chunk if chunk.ndim == 1 else chunk[:, 0], values


class Assembled(Placed):
    """A term that is linear in its own species alone. Its matrix is much faster than its kernel."""

    def __init__(self, term: Term, system: System, blocks: Blocks) -> None:
        """Assemble."""
        super().__init__(term, system)
        space = system.space
        self._state = system.law.symbols.state
        self._matrix = blocks.empty_block()
        (kernel,) = term.derivatives.values()
        self._add_matrices(kernel, system.inputs(), blocks, self._matrix)
        self._row_sums = None
        if not system.law.is_pure_diffusion:
            ones = system.given({self._state: space.field(np.ones(space.halo.size))})
            self._row_sums = super().share(ones.inputs())

    def share(self, inputs: Inputs) -> Array:
        """See `Placed`."""
        u = inputs.data[self._state].values
        sums = self._matrix.times_differences(u)
        return sums if self._row_sums is None else sums + self._row_sums * u

    def add_derivatives(self, inputs: Inputs, blocks: Blocks, values: Array, species: int) -> None:
        """See `Placed`."""
        values[species, species] += self._matrix.values


class Nodal(Placed):
    """A source that small cells see at their vertices. It is evaluated once for each vertex."""

    def __init__(self, term: Term, system: System, at_vertex: Kernel) -> None:
        """Weigh the small cells. The first of these objects compiles, and that is collective."""
        super().__init__(term, system)
        space = system.space
        is_small = space.is_small[: space.layout.owned]
        self._by_size = [(False, space.owned_cells[~is_small])]
        small = space.owned_cells[is_small]
        parts = system.method.cached(box_parts)(system.inputs(), small)
        weights = space.sum_by_unknown(small, parts)
        self._vertices = np.flatnonzero(weights).astype(np.int32)
        self._weights = weights[self._vertices]
        self._at_vertex = at_vertex
        # Each vertex stands for a cell whose corners coincide.
        self._points = np.arange(weights.size, dtype=np.int32)[:, None].repeat(parts.shape[1], 1)

    def share(self, inputs: Inputs) -> Array:
        """See `Placed`."""
        sums = super().share(inputs)
        densities = self._at_vertex(Inputs(inputs.x, self._points, inputs.data), self._vertices)
        sums[self._vertices] += self._weights * densities.ravel()
        return sums


def placed(term: Term, system: System, blocks: Blocks) -> Placed:
    """Return a term on a system's mesh, in the form that is the fastest to evaluate."""
    if term.at_vertex is not None:
        return Nodal(term, system, term.at_vertex)
    law = system.law
    variables = [law.symbols.t, *law.symbols.states.values()]
    if term.account == "between" and terminals_of(*law.operator_data).isdisjoint(variables):
        return Assembled(term, system, blocks)
    return Placed(term, system)
