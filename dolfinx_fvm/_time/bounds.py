"""The bounds that the equation keeps, restored where a step has passed them. Calls are collective.

A scheme of second order can overshoot, and so can a mesh with obtuse cells. The boxes that are
beyond a bound then trade the excess with their neighbours, which is one more flux between boxes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import any_rank, reduce
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.space import Space
from dolfinx_fvm._problem.expressions import terminals_of
from dolfinx_fvm._time.state import Grid, State

_REACHES = (1, 2, 2, 4, 8)  # In cells, for one round of trading after another.
_NEGLIGIBLE = 0.01  # Of the solver's tolerance. So much may stay as a difference of Q from M(u).


class Stage(NamedTuple):
    """The time for the data, and the values (species, owned) that a stage has found."""

    t: float
    u: Array


class Bound(NamedTuple):
    """sign · (u - level) ≥ 0, for the species with an index."""

    species: int
    level: float
    sign: int


class Restored(NamedTuple):
    """The result of trading.

    Attributes:
        u: The values, within the bounds.
        traded: What each box has gained from its neighbours.
        unsettled: (species,), the amount for which no neighbour was found, unless it is negligible.
    """

    u: Array
    traded: Array
    unsettled: Array


def passed_bounds(old: State, stages: Sequence[Stage], tau: float, noise: Array) -> list[Bound]:
    """Return the bounds that the last stage passes, although the equation keeps them.

    A level is a lower bound if the old and the Dirichlet values are above it, and no box would
    lose anything if u were that constant. We try 0, and the levels beyond the old extremes.

    Args:
        old: The state before the step.
        stages: The stages.
        tau: The length of the step.
        noise: (species,), the error that the solver may leave.
    """
    grid = old.grid
    fixed = grid.rates.fixed
    given = [np.where(fixed, stage.u, old.u) for stage in stages]
    before, after = (_extremes(grid.space, each) for each in ([old.u, *given], [stages[-1].u]))
    is_positive = before[0] >= 0
    bounds = []
    for species, method in enumerate(grid.methods):
        for sign, known, found in zip((1, -1), before[:, species], after[:, species], strict=True):
            if sign * (found - known) >= 0:
                continue
            pushes = _Pushes(grid, stages, is_positive, noise[species] / tau, species, sign)
            level = pushes.nearest_bound(known, found) if method.cached(_keeps_extremes) else None
            is_negative = sign > 0 and found < 0 <= known
            if is_negative and (level is None or level < 0) and pushes.at(0.0) is not None:
                level = 0.0
            if level is not None:
                bounds.append(Bound(species, level, sign))
    return bounds


@dataclass(frozen=True)
class _Pushes:
    """How the boxes of a species would move if it were constant, and the others as in the stages.

    Attributes:
        grid: The mesh.
        stages: The stages.
        is_positive: Which species count as not negative.
        slack: A rate of u that is the solver's noise.
        species: The index of the species.
        sign: 1 for lower bounds, and -1 for upper ones.
    """

    grid: Grid
    stages: Sequence[Stage]
    is_positive: Array
    slack: float
    species: int
    sign: int

    def nearest_bound(self, known: float, found: float) -> float | None:
        """Return the bound nearest to the old extreme, if there is one short of the new extreme."""
        if self.grid.rates.keeps_constants(self.species):
            return known
        outer = self.at(found)
        if outer is None:
            return None
        inner = np.array(list(self._by_stage(known)))
        is_leaving = inner < 0
        shares = inner[is_leaving] / (inner - outer)[is_leaving] * (1 + 1e-12)
        share = float(reduce(self.grid.space.comm, shares.max(initial=0), MPI.MAX))
        # An inflow or a Robin condition brings a level of its own, at which its push ends.
        if share == 0:
            return known
        levels = (known + min(margin * share, 1) * (found - known) for margin in (1, 1.01, 1.5))
        return next((level for level in levels if self.at(level) is not None), None)

    def at(self, level: float) -> Array | None:
        """Return the pushes (stages, owned) away from a level, or None if one is across it."""
        pushes = []
        for push in self._by_stage(level):
            if any_rank(self.grid.space.comm, not (push >= 0).all()):
                return None
            pushes.append(push)
        return np.array(pushes)

    def _by_stage(self, level: float) -> Iterator[Array]:
        rates = self.grid.rates
        species = self.species
        # Quadrature leaves a little divergence in a velocity that has none.
        share = 1e-9 if rates.systems[species].law.b is None else 1e-3
        noise = share * self.slack * np.abs(self.grid.equations.capacities[species])
        for stage in reversed(self.stages):
            u = np.where(self.is_positive[:, None], stage.u.clip(min=0), stage.u)
            u[species] = level
            rates.set_time(stage.t)
            gains = rates.gains(u).boxes[species]
            rates.set_time(self.stages[-1].t)
            yield np.where(rates.fixed[species], 0.0, self.sign * gains + noise)


def restored(grid: Grid, u: Array, bounds: Sequence[Bound], noise: Array) -> Restored:
    """Bring values within some bounds, by trading amounts between near boxes."""
    space = grid.space
    u = u.copy()
    traded = np.zeros_like(u)
    unsettled = np.zeros(len(u))
    for species, level, sign in bounds:
        is_free = ~grid.rates.fixed[species]
        weights = is_free * grid.equations.capacities[species].clip(min=0)
        divisors = np.where(weights > 0, weights, np.inf)
        margins = sign * weights * (u[species] - level)
        margin, weight = reduce(space.comm, [margins.sum(), weights.sum()])
        if level != 0 and -1e-3 * noise[species] * weight < margin < 0:
            continue  # The mean is just beyond it, through a source that is all but 0.
        before = margins
        for reach in (*_REACHES, 0):
            lacking = np.maximum(-margins, 0)
            lack, room = reduce(space.comm, [lacking.sum(), margins.clip(min=0).sum()])
            size = space.root_mean_square(lacking / divisors)
            if size <= _NEGLIGIBLE * noise[species] and lack <= 0.1 * room:
                break
            if reach == 0 or room == 0:
                unsettled[species] += lack
                break
            margins = _after_trading(space, margins, reach)
        gained = sign * (margins - before)
        traded[species] += gained
        u[species] = (np.maximum if sign > 0 else np.minimum)(u[species] + gained / divisors, level)
    return Restored(u, traded, unsettled)


def with_total(grid: Grid, u: Array, amounts: Array, noise: Array) -> tuple[Array, Array]:
    """Return values near u, within its extremes if they can be, whose amounts have a given sum.

    The change is of the size of the solver's error. Returns these values, and M of them.
    """
    space = grid.space
    held = grid.storage.amounts(u)
    lack, size = reduce(space.comm, [(amounts - held).sum(axis=1), np.abs(held).sum(axis=1)])
    shape, slope = _gentlest_shape(grid, u, lack)
    lengths = space.root_mean_square(shape)
    for _ in range(8):
        factors = (lack / np.where(slope > 0, slope, np.inf)).clip(min=-1)
        # Where nothing can be stored, as in saturated soil, the amounts say nothing of u.
        factors[(np.abs(lack) <= 1e-15 * size) | (np.abs(factors) * lengths > 100 * noise)] = 0
        if not factors.any():
            break
        u = u + factors[:, None] * shape
        held = grid.storage.amounts(u)
        if grid.storage.is_linear:
            break
        left = reduce(space.comm, (amounts - held).sum(axis=1))
        slope = np.where(factors != 0, (lack - left) / np.where(factors != 0, factors, 1), slope)
        lack = left
    return u, held


def _gentlest_shape(grid: Grid, u: Array, lack: Array) -> tuple[Array, Array]:
    """Return the function whose multiple is to make up a lack, and the amount that it holds.

    The first that has room will do: one that keeps both extremes, one that passes neither, or |u|.
    """
    least, greatest = _extremes(grid.space, [u])[:, :, None]
    above = u - least
    below = greatest - u
    between = above * (below / np.where(greatest > least, greatest - least, 1))
    shapes = ~grid.rates.fixed * np.array(
        [between, np.where(lack[:, None] > 0, below, above), abs(u)]
    )
    slopes = reduce(grid.space.comm, np.einsum("ksi,si->ks", shapes, grid.equations.capacities))
    has_room = np.abs(lack) < 0.5 * slopes
    has_room[-1] = True
    chosen = (has_room.argmax(axis=0), np.arange(len(u)))
    return shapes[chosen], slopes[chosen]


def within_range(grid: Grid, guess: Array, u: Array) -> Array:
    """Clip the species that only diffuse into the range of u and of the Dirichlet values."""
    rates = grid.rates
    least, greatest = _extremes(grid.space, [u, np.where(rates.fixed, rates.given, u)])[:, :, None]
    only_diffuses = np.array([rates.keeps_constants(species) for species in range(len(u))])
    return np.where(only_diffuses[:, None], guess.clip(least, greatest), guess)


def _extremes(space: Space, arrays: Sequence[Array]) -> Array:
    """Return the least and the greatest values (2, species) in some arrays (species, owned)."""
    ends = [[-u.min(axis=1, initial=np.inf), u.max(axis=1, initial=-np.inf)] for u in arrays]
    return reduce(space.comm, np.max(ends, axis=0), MPI.MAX) * [[-1], [1]]


def _keeps_extremes(method: Method) -> bool:
    """Tell whether the rates at the stages suffice to judge any level, and not only 0."""
    law = method.law
    symbols = law.symbols
    species = symbols.species_in(law.storage, *law.data.values())
    return species == [symbols.own] and symbols.t not in terminals_of(law.storage)


def _after_trading(space: Space, margins: Array, reach: int) -> Array:
    """Let each box with a negative margin take from those within reach, in proportion to theirs."""
    cells = space.unknowns[: space.layout.owned]

    def around(values: Array) -> Array:
        for _ in range(reach):
            by_cell = np.einsum("ci->c", space.halo.extend(values).take(cells))
            sums = space.sum_by_unknown(space.owned_cells, by_cell.repeat(cells.shape[1]))
            values = space.halo.collect(sums)
        return values

    offers = margins.clip(min=0)
    in_reach = around(offers)
    # A box asks for this share of each offer, but never for more than all that is in reach.
    asked = np.minimum(np.maximum(-margins, 0), in_reach) / np.maximum(in_reach, 1e-300)
    demands = around(asked)
    granted = offers / np.maximum(demands, 1)
    return margins + asked * around(granted) - demands * granted
