"""The amounts that the boxes of all species hold on one mesh."""

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._algebra.blocks import collected, extended
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import reduce, together
from dolfinx_fvm._discrete import terms
from dolfinx_fvm._discrete.placed import Placed
from dolfinx_fvm._discrete.rates import Rates
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._discrete.terms import Term
from dolfinx_fvm._mesh.overlay import Corners


class Storage:
    """M(u), for values (species, owned) and the present time of the rates. Calls are collective.

    Attributes:
        is_linear: Whether each species has a plain capacity.
        is_separate: (species, 1), whether a species' amount depends on no other species.
        comm: The private communicator.
    """

    def __init__(self, rates: Rates) -> None:
        """Weigh the boxes of the species with a plain capacity, and refuse a negative one."""
        self._rates = rates
        self._space = space = rates.space
        self._formulas: dict[int, Placed] = {}  # For the species that have no plain capacity.
        self._by_cell: dict[int, Array] = {}  # The weights of the others.
        weights = np.zeros((len(rates.systems), space.halo.size))
        for species, system in enumerate(rates.systems):
            term = system.method.cached(terms.stored)
            if system.method.cached(terms.has_plain_capacity):
                self._by_cell[species] = _weights(system, term)
                space.add_by_unknown(weights[species], space.owned_cells, self._by_cell[species])
            else:
                self._formulas[species] = Placed(term, system)
                system.method.cached(terms.box_parts)  # For the first change of mesh.
        self._weights = collected(space.halo, weights)
        self.comm = space.comm
        self.is_linear = not self._formulas
        self.is_separate = np.ones((len(weights), 1), bool)
        for species, placed in self._formulas.items():
            self.is_separate[species] = set(placed.term.derivatives) == {species}
        self._latest: tuple[list[System], Array, Array] | None = None  # The last call of `amounts`.

    @property
    def nonzero_weights(self) -> Array:
        """What divides amounts into values of u, under plain capacities; infinite for none."""
        return np.where(self._weights > 0, self._weights, np.inf)

    def amounts(self, u: Array) -> Array:
        """Return what each owned box holds."""
        result = self._weights * u
        if not self._formulas:
            return result
        if self._latest and self._latest[0] is self._rates.systems and self._latest[1] is u:
            return self._latest[2]
        systems = self._rates.frozen(u)
        for species, placed in self._formulas.items():
            result[species] = self._space.halo.collect(placed.share(systems[species].inputs()))
        self._latest = (self._rates.systems, u, result)
        return result

    def moderated(self, u: Array, capacities: Array) -> Array:
        """Return the size of M′, but at most ten times the slope of M over the range of u.

        A peak of M′ would let a box lack much of its amount, with only a small error in u.
        """
        if not self._formulas:
            return capacities
        shares = self._space.shares
        rows = np.array([self.amounts(u) / shares, u])
        ends = [rows.max(axis=2, initial=-np.inf), (-rows).max(axis=2, initial=-np.inf)]
        of_amounts, of_values = reduce(self.comm, ends, MPI.MAX).sum(axis=0)
        slopes = np.full(len(u), np.inf)
        np.divide(of_amounts, of_values, out=slopes, where=(of_values > 0) & (of_amounts > 0))
        return np.minimum(np.abs(capacities), 10 * slopes[:, None] * shares)

    def add_derivatives(self, u: Array, values: Array) -> Array:
        """Add the derivatives to values of the rates' `blocks`, and return their diagonal."""
        blocks = self._rates.blocks
        blocks.add_to_diagonal(values, self._weights)
        if not self._formulas:
            return self._weights
        systems = self._rates.frozen(u)
        more = blocks.zeros()
        for species, placed in self._formulas.items():
            placed.add_derivatives(systems[species].inputs(), blocks, more, species)
        values += more
        return self._weights + blocks.diagonal(more)

    def by_cell(self, u: Array) -> list[Corners]:
        """Return for each species its amounts, and weights for them, by owned cell and vertex.

        The amount over the weight is u under a plain capacity, and otherwise the density m.
        """
        space = self._space
        cells = space.unknowns[: space.layout.owned]
        result = []
        values = extended(space.halo, u)
        for species, unfrozen in enumerate(self._rates.systems):
            if species in self._formulas:
                system = unfrozen.frozen(values)
                volumes = system.method.cached(terms.box_parts)(system.inputs(), space.owned_cells)
                result.append(Corners(self._formulas[species].by_cell(system.inputs()), volumes))
            else:
                weights = self._by_cell[species]
                result.append(Corners(weights * values[species].take(cells), weights))
        return result

    def check(self, u: Array) -> None:
        """Raise the error that names the cause, if an amount is not finite."""
        systems = self._rates.frozen(u)
        with together(self._space.comm):
            for species, placed in self._formulas.items():
                placed.check(systems[species])


def _weights(system: System, term: Term) -> Array:
    layout = system.space.layout
    with together(layout.comm):
        weights = system.evaluate(term.kernel.large, system.space.owned_cells)
        if weights.min(initial=0) < 0:
            place = layout.place(layout.cells[weights.min(axis=1).argmin()])
            raise ValueError(f"capacity is negative at {place}.")
    return weights
