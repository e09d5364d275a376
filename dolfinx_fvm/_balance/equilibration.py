"""From a solution to its balanced flux and to the terms of its bound. All calls are collective."""

import functools
import math
from typing import NamedTuple

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import reduce
from dolfinx_fvm._balance.balancing import Balanced, Balancer
from dolfinx_fvm._balance.distance import Terms, bound_terms, distances
from dolfinx_fvm._balance.improving import improved
from dolfinx_fvm._balance.lifting import Lifting, lifting
from dolfinx_fvm._balance.medium import Medium
from dolfinx_fvm._balance.minimising import Minimiser
from dolfinx_fvm._balance.residual import Function, Residual, residual_of
from dolfinx_fvm._discrete.space import Parts
from dolfinx_fvm._discrete.system import System


class Pair(NamedTuple):
    """A function with its residual, a balanced flux, and what these prove."""

    function: Function
    residual: Residual
    flux: Balanced
    terms: Terms
    lifting: Lifting

    @property
    def squared(self) -> Array:
        """The indicators on the owned cells, with the mismatch of the Dirichlet values."""
        return self.terms.squared + self.lifting.energy


class Equilibration:
    """The fluxes of one solution. Each is computed on its first use.

    Attributes:
        system: The solution's system.
        medium: Its cells.
        first: The solution with the flux from the boxes alone. Its indicators are the most local.
        norm: |||u|||.
    """

    def __init__(
        self, system: System, u: Parts, like: "Equilibration | None" = None, with_leaks: bool = True
    ) -> None:
        """Balance the flux. A dual problem takes over what it has in common with the primal."""
        self.system = system
        self.medium: Medium = like.medium if like else Medium(system, with_leaks)
        function = Function(u[0])
        residual = residual_of(self.medium, system, function)
        self.balancer: Balancer = like.balancer if like else Balancer(self.medium, residual)
        self.minimiser: Minimiser = like.minimiser if like else Minimiser(self.medium, residual)
        flux = self.balancer.balanced(system, u, residual)
        found = distances(self.medium, system, function, flux.moments)
        terms = bound_terms(self.medium, residual, flux, found, residual.sides)
        lifted = lifting(self.medium, system, function, residual.sides)
        self.first = Pair(function, residual, flux, terms, lifted)
        self.norm = math.sqrt(self.total(found.function))

    @functools.cached_property
    def best(self) -> Pair:
        """The solution with the flux after CG."""
        return self._minimised(self.first)

    @functools.cached_property
    def improved(self) -> Pair:
        """A better function than the solution, with a flux for it."""
        first = self.first
        function = improved(self.medium, self.system, first.function.u, first.residual)
        residual = residual_of(self.medium, self.system, function)
        lifted = lifting(self.medium, self.system, function, residual.sides)
        start = Pair(function, residual, self.best.flux, self.best.terms, lifted)
        return self._minimised(self._measured(start))

    @functools.cached_property
    def round_off(self) -> float:
        """The energy that the rounding of u can have."""
        space = self.system.space
        d = space.layout.dim
        u = self.first.function.u.take(space.unknowns[: space.layout.owned, 0])
        diagonal = [a * d - a * (a - 1) // 2 for a in range(d)]
        stiffness = sum(self.medium.conductance[:, place] for place in diagonal)
        stiffness = stiffness + np.abs(self.medium.reaction) * self.medium.sizes
        blur = 10 * np.finfo(float).eps * space.element.degree**2
        return float(blur * math.hypot(math.sqrt(self.total(stiffness * u**2)), self.norm))

    def total(self, values: Array) -> float:
        """Return the sum over all ranks."""
        return float(reduce(self.system.space.comm, values.sum()))

    def _minimised(self, pair: Pair) -> Pair:
        terms = pair.terms
        energy = self.total(terms.distance**2 + terms.reaction**2 + terms.robin**2)
        flux = self.minimiser.minimised(pair.flux, pair.residual, energy)
        return self._measured(pair._replace(flux=flux))

    def _measured(self, pair: Pair) -> Pair:
        """Return a pair with the terms of its own function and flux."""
        found = distances(self.medium, self.system, pair.function, pair.flux.moments)
        terms = bound_terms(self.medium, self.first.residual, pair.flux, found, pair.residual.sides)
        return pair._replace(terms=terms)
