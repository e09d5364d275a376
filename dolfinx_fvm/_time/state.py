"""The species at one time on one mesh, and their way to another mesh. All calls are collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_fvm._algebra.blocks import extended
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import reduce
from dolfinx_fvm._discrete.implicit import Implicit
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.rates import Rates
from dolfinx_fvm._discrete.space import Space
from dolfinx_fvm._discrete.storage import Storage
from dolfinx_fvm._discrete.system import Approximation, systems_on
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh
from dolfinx_fvm._mesh.overlay import Corners, Overlay


@dataclass(frozen=True, eq=False)
class Grid:
    """All that lasts for as long as the mesh and the user's data stay.

    Attributes:
        rates: F.
        storage: M.
        equations: Those of a stage.
    """

    rates: Rates
    storage: Storage
    equations: Implicit

    @classmethod
    def on(cls, mesh: AdaptiveMesh, methods: Sequence[Method], t: float) -> "Grid":
        """Prepare a mesh."""
        rates = Rates(systems_on(mesh, methods), t)
        storage = Storage(rates)
        return cls(rates, storage, Implicit(rates, storage))

    @property
    def space(self) -> Space:
        """The unknowns."""
        return self.rates.space

    @property
    def methods(self) -> list[Method]:
        """The method of each species."""
        return [system.method for system in self.rates.systems]


@dataclass(frozen=True, eq=False)
class State:
    """One instant. The arrays are (species, owned vertices).

    Attributes:
        grid: The mesh.
        t: The time.
        amounts: Q, what each box holds. This is what is conserved, and what a step starts from.
        u: The values. After a step, M(u) is Q up to the solver's tolerance, with the same total.
        slope: About ∂u/∂t, for the next first guess.
        growth: ∂Q/∂t. After a change of mesh it is not known until the next step.
    """

    grid: Grid
    t: float
    amounts: Array
    u: Array
    slope: Array
    growth: Array

    def totals(self) -> Array:
        """Return the sums (2, species) of the amounts and of their sizes."""
        sums = [self.amounts.sum(axis=1), np.abs(self.amounts).sum(axis=1)]
        return reduce(self.grid.space.comm, sums)

    def approximations(self) -> list[Approximation]:
        """Return each species as the solution of a steady problem with the source -∂m/∂t."""
        space = self.grid.space
        volumes = space.test_integrals(self.grid.methods[0].test == "with_boxes")
        values = extended(space.halo, self.u)
        densities = extended(space.halo, self.growth / volumes)
        result = []
        for system, u, density in zip(self.grid.rates.systems, values, densities, strict=True):
            assert system.law.in_time is not None
            instant = system.frozen(values).given({system.law.in_time.rate: space.field(density)})
            result.append(Approximation(instant, [u]))
        return result


def initial_state(grid: Grid, t: float, u: Array) -> State:
    """Return the state with these values, and refuse data that are not finite for them."""
    grid.rates.check(u)
    grid.storage.check(u)
    amounts = grid.storage.amounts(u)
    equations = grid.equations
    equations.set_stage(t, 0.0, amounts)
    equations.linearised(u)
    growth = np.where(grid.rates.fixed, 0.0, grid.rates.gains(u).boxes)
    capacities = equations.capacities
    slope = growth / np.where(capacities > 0, capacities, np.inf)
    return State(grid, t, amounts, u, slope, growth)


def moved(state: State, mesh: AdaptiveMesh) -> tuple[State, Array]:
    """Return the state on another mesh of the family, with the amounts moved between near boxes.

    Returns:
        The state, and by how much u (species, owned) had to leave its range to hold the amounts.
        That is round-off, unless the two meshes disagree on the capacity.
    """
    old = state.grid
    old.rates.set_time(state.t)
    new = Grid.on(mesh, old.methods, state.t)
    space = new.space
    overlay = Overlay(old.space.forest, space.forest)
    columns = extended(old.space.halo, np.vstack([state.u, state.slope])).T
    rows = overlay.interpolated(columns)[: space.halo.owned].T
    u, slope = np.split(np.ascontiguousarray(rows), 2)

    amounts = np.empty_like(u)
    forced = np.zeros_like(u)
    pairs = zip(old.storage.by_cell(state.u), new.storage.by_cell(u), strict=True)
    for species, (before, predicted) in enumerate(pairs):
        held = _holding(old.space, before, state.amounts[species])
        corrected, overflow = overlay.conserved(held, predicted)
        amounts[species] = _by_box(space, corrected)
        if new.storage.is_linear:
            forced[species] = _by_box(space, overflow) / new.storage.nonzero_weights[species]
    return State(new, state.t, amounts, u, slope, np.zeros_like(u)), forced


def _holding(space: Space, corners: Corners, amounts: Array) -> Corners:
    """Return the corners of M(u) with what they lack of the boxes' amounts, shared by weight."""
    lack = amounts - _by_box(space, corners.amounts)
    weights = _by_box(space, corners.weights)
    densities = space.halo.extend(lack / np.where(weights > 0, weights, np.inf))
    cells = space.unknowns[: space.layout.owned]
    return corners._replace(amounts=corners.amounts + corners.weights * densities.take(cells))


def _by_box(space: Space, corners: Array) -> Array:
    return space.halo.collect(space.sum_by_unknown(space.owned_cells, corners))
