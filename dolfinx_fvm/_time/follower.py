"""The mesh that follows the solution and its sources. All calls are collective."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.warn import warn
from dolfinx_fvm._discrete.initial import Initial
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, forest_of, mesh_of
from dolfinx_fvm._time import first_mesh, remeshing
from dolfinx_fvm._time.lookout import Lookout
from dolfinx_fvm._time.narrow import NarrowSources
from dolfinx_fvm._time.remeshing import Budget, Wish
from dolfinx_fvm._time.state import State, moved


class Follower:
    """Changes the mesh of one run.

    Attributes:
        coarsest: The mesh below which it does not coarsen.
    """

    def __init__(
        self,
        mesh: AdaptiveMesh,
        methods: Sequence[Method],
        lookout: Lookout,
        rtol: float,
        limit: float,
    ) -> None:
        """Take the user's mesh, and the most cells that any may have."""
        self.coarsest = mesh_of(first_mesh.with_floor(forest_of(mesh), methods, rtol, limit))
        self._lookout = lookout
        self._methods = methods
        self._rtol = rtol
        self._limit = limit
        self._sources = NarrowSources(lookout, rtol)
        self._has_warned_of_capacity = False

    def first_mesh(self, initial: Initial, atol: Array, soon: float) -> AdaptiveMesh:
        """Return the mesh for the initial values, and for the sources at a time after the start."""
        forest = forest_of(self.coarsest)
        forest = first_mesh.seeing(forest, self._sources, self._methods, soon, self._limit)
        forest = first_mesh.fitted(forest, initial, self._methods, self._rtol, atol, self._limit)
        return mesh_of(forest)

    def followed(self, state: State, wish: Wish, budget: Budget, t: float) -> tuple[State, Budget]:
        """Return the state on a new mesh for a step up to t, if one is worth its cost."""
        space = state.grid.space
        if wish.wants_new_mesh(space.forest, budget) and self._sources:
            systems = state.grid.rates.frozen(state.u)
            wish = wish.joined(space.comm, self._sources.wish_in_sight(systems, [t], budget))
        if not wish.wants_new_mesh(space.forest, budget):
            return state, budget
        state = self._remeshed(state, wish, may_merge=True)
        cells = state.grid.space.layout.cell_halo.total
        return state, replace(budget, slack=min(wish.cells / cells, 1.0))

    def refined(self, state: State, wish: Wish) -> State:
        """Return the state on a finer mesh, or itself if that is not needed or not possible."""
        return self._remeshed(state, wish, may_merge=False) if wish.is_too_coarse else state

    def seeing(self, state: State, times: Sequence[float], budget: Budget) -> State:
        """Refine until the sources are resolved at some times."""
        while self._sources:
            systems = state.grid.rates.frozen(state.u)
            wish = self._sources.wish(systems, times, budget)
            if not wish.is_too_coarse:
                break
            finer = self._remeshed(state, wish, may_merge=False)
            if finer is state:
                self._lookout.review(systems, times)
                break
            state = finer
        return state

    def _remeshed(self, state: State, wish: Wish, may_merge: bool) -> State:
        old = state.grid.space.forest
        forest = remeshing.remeshed(old, wish.bisections, self._limit, may_merge)
        if forest is old:
            return state
        new, forced = moved(state, mesh_of(forest))
        if not self._has_warned_of_capacity:
            shifts, magnitudes = new.grid.space.root_mean_square(np.array([forced, new.u]))
            if (shifts > 0.1 * self._rtol * magnitudes).any():
                self._has_warned_of_capacity = True
                warn(
                    f"At t = {state.t:.6g}, keeping the amount on a new mesh has changed u by "
                    f"{shifts.max():.1e}, since the capacity jumps or varies fast inside cells. "
                    "Let the mesh follow its jumps, and give it by cell tag.",
                    RuntimeWarning,
                )
        return new
