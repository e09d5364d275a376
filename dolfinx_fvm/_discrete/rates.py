"""What the boxes of all species gain and hold on one mesh, and the derivatives of that."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_fvm._algebra.blocks import Blocks, collected, extended
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._discrete import terms
from dolfinx_fvm._discrete.assembly import dirichlet_values
from dolfinx_fvm._discrete.limiter import Limiter, Surroundings
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.placed import Placed, placed
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._problem.expressions import terminals_of


class Gains(NamedTuple):
    """The rates at which the species grow.

    Attributes:
        boxes: (species, owned), that of each box, those with Dirichlet values included.
        source: (species,), this rank's share of the sum of all sources and reactions.
        inflow: Likewise, of what enters under the flux conditions.
        traffic: Likewise, of the sizes of these two in each box.
    """

    boxes: Array
    source: Array
    inflow: Array
    traffic: Array


class Rates:
    """The species on one mesh. Their values are arrays (species, owned). All calls are collective.

    Attributes:
        systems: Each species' system, at the present time.
        space: Their space.
        blocks: The matrix for their Jacobian.
        fixed: The flags of the values that Dirichlet conditions give.
        given: Those values at the present time, and 0 elsewhere.
        is_linear: Whether the derivatives are the same for all values and times.
        is_limited: Whether a limiter acts, of which the derivatives know only the linear part.
    """

    def __init__(self, systems: Sequence[System], t: float = 0.0) -> None:
        """Prepare the terms."""
        self.systems = [system.at_time(t) for system in systems]
        self.space = space = systems[0].space
        layout = space.layout
        cells = layout.cells[: layout.owned]
        self.blocks = Blocks(cells, space.halo, len(systems))
        dirichlet = [dirichlet_values(system) for system in self.systems]
        self.fixed = np.array([fixed for fixed, _ in dirichlet])
        self.given = np.array([given for _, given in dirichlet])
        self._t = t
        self._placed = [
            [placed(term, system, self.blocks) for term in system.method.cached(terms.gains)]
            for system in systems
        ]
        self._known: dict[Placed, Array] = {}  # The shares of the terms that no species enters.
        self._surroundings = {
            species: Surroundings(system, self.fixed[species])
            for species, system in enumerate(self.systems)
            if system.method.is_limited and not system.law.is_immobile
        }
        self._limiters: dict[int, Limiter] = {}
        self._derivatives: Array | None = None
        self.is_linear = all(each.term.is_linear for row in self._placed for each in row)
        self.is_limited = bool(self._surroundings)

    def set_time(self, t: float) -> None:
        """Take the data at another time."""
        if t == self._t:
            return
        self.given = self.given_at(t)
        self._t = t
        self.systems = [system.at_time(t) for system in self.systems]
        self._known = {each: share for each, share in self._known.items() if not each.term.has_time}

    def given_at(self, t: float) -> Array:
        """Return `given` for any time."""
        given = self.given.copy()
        for species, system in enumerate(self.systems):
            if t != self._t and system.method.cached(_has_moving_values):
                _, given[species] = dirichlet_values(system.at_time(t))
        return given

    def keeps_constants(self, species: int) -> bool:
        """Tell whether a species only diffuses. Not collective."""
        law = self.systems[species].law
        is_closed = all(each.term.account == "between" for each in self._placed[species])
        return is_closed and law.is_pure_diffusion and not law.point_sources

    def frozen(self, u: Array) -> list[System]:
        """Return the linear systems whose data see these values."""
        values = extended(self.space.halo, u)
        return [system.frozen(values) for system in self.systems]

    def gains(self, u: Array) -> Gains:
        """Return the rates for these values. Under a limiter, `derivatives` must come first."""
        halo = self.space.halo
        values = extended(halo, u)
        shares = np.zeros(values.shape)
        traffic = np.zeros(len(u))
        sums = {"source": np.zeros(len(u)), "boundary": np.zeros(len(u))}
        for species, system in enumerate(self.systems):
            inputs = system.frozen(values).inputs()
            for each in self._placed[species]:
                share = self._known.get(each)
                if share is None:
                    share = each.share(inputs)
                    if not each.term.derivatives:
                        self._known[each] = share
                shares[species] += share
                if each.term.account in sums:
                    sums[each.term.account][species] += share.sum()
                    traffic[species] += np.abs(share).sum()
            if len(system.wells.cells):
                self.space.add_by_unknown(shares[species], system.wells.cells, system.wells.loads)
                sums["source"][species] += system.wells.loads.sum()
                traffic[species] += np.abs(system.wells.loads).sum()
            if species in self._limiters:
                shares[species] -= self._limiters[species].share_of_added(values[species])
        return Gains(collected(halo, shares), sums["source"], sums["boundary"], traffic)

    def derivatives(self, u: Array) -> Array:
        """Return the derivatives of the rates, as values of `blocks` that must not be changed."""
        if self.is_linear and self._derivatives is not None:
            return self._derivatives
        self._derivatives = values = self.blocks.zeros()
        for species, system in enumerate(self.frozen(u)):
            inputs = system.inputs()
            for each in self._placed[species]:
                each.add_derivatives(inputs, self.blocks, values, species)
            if species in self._surroundings:
                if species not in self._limiters or system.method.cached(_has_moving_couplings):
                    self._limiters[species] = Limiter(system, self._surroundings[species])
                block = self.blocks.block(values, species, species)
                self._limiters[species].add_diffusion(block, -1.0)
        return values

    def check(self, u: Array) -> None:
        """Raise the error that names the cause, if a rate is not finite."""
        systems = self.frozen(u)
        with together(self.space.comm):
            for system, row in zip(systems, self._placed, strict=True):
                for each in row:
                    each.check(system)


def _has_moving_values(method: Method) -> bool:
    values = [each.g for each in method.law.conditions if each.is_dirichlet]
    return method.law.symbols.t in terminals_of(*values)


def _has_moving_couplings(method: Method) -> bool:
    law = method.law
    data = [*law.operator_data, *(each.alpha for each in law.conditions)]
    return law.symbols.t in terminals_of(*data) or bool(law.symbols.species_in(*data))
