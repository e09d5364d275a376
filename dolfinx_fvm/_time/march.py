"""The loop in time: try a step, judge it and its mesh, report it, and follow with the mesh."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._algebra import options
from dolfinx_fvm._algebra.krylov import ConvergenceError
from dolfinx_fvm._algebra.newton import Accuracy, Newton
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import any_rank, reduce
from dolfinx_fvm._backend.stopwatch import Stopwatch
from dolfinx_fvm._backend.warn import warn
from dolfinx_fvm._discrete.definite import fault_of_diffusion
from dolfinx_fvm._discrete.initial import Initial, InitialData
from dolfinx_fvm._discrete.methods import discretise
from dolfinx_fvm._discrete.system import systems_on
from dolfinx_fvm._loop.cell_limit import check_cell_limit
from dolfinx_fvm._loop.history import History
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, forest_of, mesh_of
from dolfinx_fvm._mesh.forest import Forest
from dolfinx_fvm._post.norms import errors
from dolfinx_fvm._problem.coupled import Coupled, problems_of
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm._time import first_mesh, remeshing
from dolfinx_fvm._time.events import events_of
from dolfinx_fvm._time.ledger import Ledger, StepRow, make_step_row
from dolfinx_fvm._time.remeshing import Budget, Wish
from dolfinx_fvm._time.schedule import Schedule
from dolfinx_fvm._time.sdirk import StepError, Stepper, Trial
from dolfinx_fvm._time.settings import DEFAULT_CELL_LIMIT, TimeSettings
from dolfinx_fvm._time.sizes import Sizes, root_mean_square
from dolfinx_fvm._time.state import Grid, State, initial_state, moved

# The estimate is that of a step of first order, and so may be this many times the tolerance.
_TIME_ERROR = 6.0
_CORRECTION_WEIGHT = 3.0
_BOLDEST = 4.0
_MOST_CAREFUL = 1.04
_SOLVER_SHARE = 0.15  # Of the tolerance, for Newton's method.
_SOLVER_SHARE_OF_FIXED_STEPS = 1e-5  # Their own error may be far below the tolerance.


@dataclass(frozen=True, eq=False)
class Moment:
    """All from which a run goes on after a step.

    Attributes:
        state: The species.
        dt: The length to try for the next step.
        sizes: The sizes of the species.
        budget: The cells that the run may take.
        ledger: The balance.
        history: The rows up to this step's.
        is_cut_short: Whether the budget has allowed fewer cells than the tolerance needs.
        boldness: The most by which the step after the next may be longer than that.
    """

    state: State
    dt: float
    sizes: Sizes
    budget: Budget
    ledger: Ledger
    history: History
    is_cut_short: bool = False
    boldness: float = _BOLDEST


class _Accepted(NamedTuple):
    """A step, with what the control has learnt on the way to it."""

    trial: Trial
    sizes: Sizes
    wish: Wish
    next_dt: float
    boldness: float
    rejected: int


class March:
    """One run in time. Creating this compiles the problem. All calls are collective.

    Attributes:
        settings: The settings.
        comm: The private communicator.
        methods: The compiled problem of each species.
        initial: The initial values.
        coarsest: The mesh below which the run does not coarsen.
        schedule: The times to hit.
        watch: The seconds that this rank has spent, by phase.
    """

    def __init__(
        self,
        problem: Problem | Coupled,
        mesh: AdaptiveMesh,
        initial: InitialData,
        settings: TimeSettings,
    ) -> None:
        """Prepare."""
        forest = forest_of(mesh)
        cells = forest.layout.cell_halo.total
        self.settings = settings
        self.comm = forest.comm
        self.watch = Stopwatch()
        self._atol = settings.atol_of(list(problems_of(problem)))
        self._limit = settings.cell_limit or max(DEFAULT_CELL_LIMIT, 2 * cells)
        check_cell_limit(cells, self._limit)
        with self.watch("set-up"):
            remeshing.load_loops(self.comm)
            has_flow = any(each.velocity is not None for each in problems_of(problem).values())
            convection = settings.convection or ("limited" if has_flow else "weighted")
            chosen = (settings.method, convection, settings.quadrature_degree, settings.degree)
            self.methods = discretise(problem, forest, *chosen, is_in_time=True)
            self.initial = Initial(initial, self.methods, forest, settings.start)
            events = events_of(systems_on(mesh, self.methods), settings.start, settings.until)
            self.schedule = Schedule(settings, events)
            self.coarsest = mesh
            if settings.adaptive:
                floor = first_mesh.with_floor(forest, self.methods, settings.rtol, self._limit)
                self.coarsest = mesh_of(floor)
        # A fixed step cannot be shortened, so its solver must be patient.
        patience = {} if settings.dt is None else {"snes_max_it": 200, "snes_linesearch_max_it": 40}
        user = {**patience, **options.checked(settings.petsc_options)}
        self._newton = Newton(self.comm, forest.layout.dim, user, has_flow, is_step=True)
        self._stepper = Stepper(self._newton, self.schedule.has_switches, settings.dt is None)
        self._has_warned_of_capacity = False

    @property
    def cell_limit(self) -> float:
        """The most cells that a mesh may have."""
        return self._limit

    def is_at_end(self, moment: Moment) -> bool:
        """Tell whether a moment is the last. Not collective."""
        return moment.state.t >= self.settings.until

    def moments(self, start: Moment | None = None) -> Iterator[Moment]:
        """Yield the start, or a moment to go on from, and then each step up to the end."""
        moment = start or self._first_moment()
        del start
        wish = self._wish(moment.state, moment.sizes, moment.budget)
        while not self.is_at_end(moment):
            data = [method.law.symbols.snapshot() for method in self.methods]
            yield moment
            state = self._with_present_data(moment.state, data)
            iterations = self._stepper.iterations

            # Let the mesh follow the solution.
            budget = moment.budget.after(wish)
            if self.settings.adaptive and wish.wants_new_mesh(state.grid.space.forest, budget):
                state = self._remeshed(state, wish.bisections, may_merge=True)
                cells = state.grid.space.layout.cell_halo.total
                budget = replace(budget, slack=min(wish.cells / cells, 1.0))

            # Take a step that meets the tolerance, in time and in space.
            step = self._step(state, moment, budget)
            wish = step.wish

            # Report.
            new = step.trial.state
            ledger = moment.ledger.after(step.trial.flows)
            counts = {
                "iterations": self._stepper.iterations - iterations,
                "rejected": step.rejected,
            }
            row = self._row(len(moment.history), new, new.t - state.t, ledger, wish, counts)
            history = History((*moment.history, row))
            moment = Moment(
                new,
                step.next_dt,
                step.sizes,
                budget,
                ledger,
                history,
                wish.is_cut_short,
                step.boldness,
            )
            del state, step, new
        self._newton.forget()
        yield moment

    def _step(self, state: State, moment: Moment, budget: Budget) -> _Accepted:
        """Try steps, shorter or on finer meshes, until one is good enough."""
        settings = self.settings
        dt = moment.dt
        sizes = moment.sizes
        rejected = -1
        has_looked = False
        while True:
            rejected += 1
            t = self.schedule.step_end(state.t, dt)
            tau = t - state.t
            if settings.adaptive and self.schedule.has_event(state.t, t) and not has_looked:
                has_looked = True
                forest = state.grid.space.forest
                state = self._on(
                    state, first_mesh.revealing(forest, self.methods, t - 0.01 * tau, self._limit)
                )
            try:
                trial = self._trial(state, t, sizes)
            except StepError as error:
                dt = self._shortened(state, tau / 4, f"Newton's method fails, as {error}")
                continue

            space = state.grid.space
            sizes = sizes.foreseeing(space, trial.early, trial.state.u, 0.03 * np.isnan(self._atol))
            new_sizes = sizes.after(space, trial.state.u)
            wish = self._wish(trial.state, new_sizes, budget)
            ratio = self._error_ratio(trial, new_sizes, wish)
            factor = 0.85 / math.sqrt(ratio + 1e-9)
            if ratio > 1:
                dt = self._shortened(state, tau * max(factor, 0.1), "its error stays too large")
                continue
            if settings.adaptive and wish.is_too_coarse:
                finer = self._remeshed(state, wish.bisections, may_merge=False)
                if finer is not state:
                    state = finer
                    continue

            self._check_diffusion(trial.state)
            # After a step that was too long, the steps grow slowly at first.
            has_overreached = dt < moment.dt and not has_looked and len(moment.history) > 1
            boldness = _MOST_CAREFUL if has_overreached else moment.boldness
            growth = min(boldness, 2.0 if ratio > 0.01 else _BOLDEST)
            # A step that was cut short to hit a time says little against a longer one.
            next_dt = min(tau * factor, max(growth * tau, dt))
            return _Accepted(
                trial, new_sizes, wish, next_dt, min(boldness**1.3, _BOLDEST), rejected
            )

    def _trial(self, state: State, t: float, sizes: Sizes) -> Trial:
        settings = self.settings
        share = _SOLVER_SHARE if settings.dt is None else _SOLVER_SHARE_OF_FIXED_STEPS
        rtol = max(share * settings.rtol, 1e-12)
        accuracy = Accuracy(rtol * np.minimum(sizes.size, sizes.magnitude), rtol, origin=state.u)
        with self.watch("solve"):
            return self._stepper.trial(state, t, accuracy)

    def _tolerances(self, sizes: Sizes) -> Array:
        return np.fmax(self.settings.rtol * sizes.size, self._atol)

    def _error_ratio(self, trial: Trial, sizes: Sizes, wish: Wish) -> float:
        """Return the step's error over what is allowed, or 0 for a fixed step."""
        if self.settings.dt is not None:
            return 0.0
        tolerances = self._tolerances(sizes)
        scaled = (
            np.abs([trial.error, trial.correction])
            / np.where(tolerances > 0, tolerances, 1)[:, None]
        )
        if wish.unresolved is not None and self.settings.adaptive:
            # At a jump, a step need not be more exact than the mesh is.
            scaled = (scaled - wish.unresolved).clip(min=0)
        error, correction = root_mean_square(trial.state.grid.space, scaled)
        ratio = float(np.max(error + _CORRECTION_WEIGHT * correction)) / _TIME_ERROR
        return ratio if math.isfinite(ratio) else 1e9

    def _shortened(self, state: State, dt: float, cause: str) -> float:
        """Return a shorter step, or raise if there is none."""
        settings = self.settings
        shortest = max(64 * math.ulp(state.t), 1e-40 * (settings.until - settings.start))
        if settings.dt is None and dt > shortest:
            return dt
        try:
            state.grid.rates.check(state.u)
            state.grid.storage.check(state.u)
        except ValueError as error:
            raise ValueError(f"Just after t = {state.t:.9g}, {error}") from None
        if settings.dt is not None:
            raise ConvergenceError(
                f"The step from t = {state.t:.9g} fails: {cause}. Take a smaller dt, or leave it "
                "out, so that the steps are chosen for you."
            )
        raise ConvergenceError(
            f"The run cannot pass t = {state.t:.9g}: however short the step, {cause}. The solution "
            "may blow up there, or leave the range in which the data are finite. Check too that "
            "the storage grows with u, and that something fixes u wherever nothing is stored."
        )

    def _check_diffusion(self, state: State) -> None:
        for system in state.grid.rates.frozen(state.u):
            if fault := fault_of_diffusion(system):
                raise ValueError(f"At t = {state.t:.9g}, {fault}. Check the law for that u.")

    def _wish(self, state: State, sizes: Sizes, budget: Budget) -> Wish:
        space = state.grid.space
        with self.watch("estimate"):
            squares, length = remeshing.squared_errors(space, state.u, self._tolerances(sizes))
            return remeshing.wish_for(space, squares, length, self.settings.rtol, budget)

    def _remeshed(self, state: State, bisections: Array, may_merge: bool) -> State:
        """Return the state on the mesh that these bisections give; itself if that is the same."""
        with self.watch("refine"):
            forest = remeshing.remeshed(state.grid.space.forest, bisections, self._limit, may_merge)
        return self._on(state, forest)

    def _on(self, state: State, forest: Forest) -> State:
        if forest is state.grid.space.forest:
            return state
        with self.watch("refine"):
            self._newton.forget()
            new, forced = moved(state, mesh_of(forest))
        if not self._has_warned_of_capacity:
            shifts, magnitudes = root_mean_square(new.grid.space, np.array([forced, new.u]))
            if (shifts > 0.1 * self.settings.rtol * magnitudes).any():
                self._has_warned_of_capacity = True
                warn(
                    f"At t = {state.t:.6g}, keeping the amount on a new mesh has changed u by "
                    f"{shifts.max():.1e}, since the capacity jumps or varies fast inside cells. "
                    "Let the mesh follow its jumps, and give it by cell tag.",
                    RuntimeWarning,
                )
        return new

    def _with_present_data(self, state: State, snapshots: Sequence[list[Array]]) -> State:
        """Take up what the user has written to `Constant`s and `Function`s since the snapshots."""
        if not any(snapshots):
            return state
        pairs = zip(self.methods, snapshots, strict=True)
        has_changed = any(method.law.symbols.differs_from(each) for method, each in pairs)
        if not any_rank(self.comm, has_changed):
            return state
        return replace(state, grid=Grid.on(state.grid.space.mesh, self.methods, state.t))

    def _first_moment(self) -> Moment:
        settings = self.settings
        start = float(settings.start)
        with self.watch("set-up"):
            mesh = self.coarsest
            if settings.adaptive:
                soon = start + 0.01 * (self.schedule.next_stop(start) - start)
                forest = first_mesh.revealing(forest_of(mesh), self.methods, soon, self._limit)
                chosen = (self.methods, settings.rtol, self._atol, self._limit)
                mesh = mesh_of(first_mesh.fitted(forest, self.initial, *chosen))
            grid = Grid.on(mesh, self.methods, start)
            state = initial_state(grid, start, self.initial.values(grid.space))
            self._check_diffusion(state)
        space = grid.space
        amounts = [state.amounts.sum(axis=1), np.abs(state.amounts).sum(axis=1)]
        ledger = Ledger.opened(*reduce(self.comm, amounts))
        layout = space.layout
        budget = Budget.at_start(self._limit, layout.cell_halo.total, layout.dim, settings.rtol)
        sizes = self._foreseen(state, Sizes.of(space, state.u))
        grid.rates.set_time(start)
        wish = self._wish(state, sizes, budget)
        row = self._row(0, state, 0.0, ledger, wish, {"iterations": 0, "rejected": 0})
        return Moment(state, self._first_dt(state, sizes), sizes, budget, ledger, History([row]))

    def _foreseen(self, state: State, sizes: Sizes) -> Sizes:
        """Return the sizes with a forecast from a long trial step, for those yet to start."""
        rates = state.grid.rates
        jumps = np.where(rates.fixed, np.abs(rates.given - state.u), 0.0).max(axis=1, initial=0)
        has_jump = reduce(self.comm, jumps, MPI.MAX) > sizes.size
        chosen = (sizes.is_flat | has_jump) & np.isnan(self._atol)
        horizon = min(
            self.schedule.next_stop(state.t) - state.t, 0.1 * (self.schedule.outputs[0] - state.t)
        )
        for attempt in range(12 if chosen.any() else 0):
            t = state.t + horizon / 4**attempt
            try:
                trial = self._trial(state, t, sizes)
            except StepError:
                continue
            space = state.grid.space
            return sizes.foreseeing(space, trial.early, trial.state.u, chosen).after(space, state.u)
        return sizes

    def _first_dt(self, state: State, sizes: Sizes) -> float:
        """Return a step in which no species changes by much, at its first rate."""
        speeds = root_mean_square(state.grid.space, state.slope)
        is_known = (speeds > 0) & (sizes.size > 0)
        times = sizes.size[is_known] / speeds[is_known]
        longest = (self.schedule.outputs[0] - state.t) / 10
        return max(
            math.sqrt(self.settings.rtol) * times.min(initial=longest), 1e3 * math.ulp(state.t)
        )

    def _row(
        self,
        number: int,
        state: State,
        dt: float,
        ledger: Ledger,
        wish: Wish,
        counts: dict[str, int],
    ) -> StepRow:
        space = state.grid.space
        laws = [method.law for method in self.methods]
        error = None
        if all(law.exact is not None for law in laws):
            found = state.approximations()
            error = math.hypot(*(errors(each.system, each.parts[0]).l2 for each in found))
        return make_step_row(
            {
                "step": number,
                "t": state.t,
                "dt": dt,
                "cells": space.layout.cell_halo.total,
                "dofs": len(laws) * space.halo.total,
                "space_error": self.settings.rtol * wish.error,
                "error": error,
                "seconds": float(reduce(self.comm, self.watch.total, MPI.MAX)),
                **counts,
                **ledger.columns([law.symbols.own for law in laws if law.is_coupled]),
            }
        )
