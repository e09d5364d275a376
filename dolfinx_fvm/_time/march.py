"""The loop in time: try a step, judge it and its mesh, report it, and follow with the mesh."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._algebra import options
from dolfinx_fvm._algebra.newton import Newton
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import any_rank, reduce
from dolfinx_fvm._backend.stopwatch import Stopwatch
from dolfinx_fvm._discrete.definite import fault_of_diffusion
from dolfinx_fvm._discrete.initial import Initial, InitialData
from dolfinx_fvm._discrete.methods import discretise
from dolfinx_fvm._discrete.system import systems_on
from dolfinx_fvm._loop.cell_limit import check_cell_limit
from dolfinx_fvm._loop.history import History
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, forest_of
from dolfinx_fvm._post.norms import errors
from dolfinx_fvm._problem.coupled import Coupled, problems_of
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm._time import first_mesh, remeshing
from dolfinx_fvm._time.control import BOLDEST, MOST_CAREFUL, Control, step_factor
from dolfinx_fvm._time.events import events_of
from dolfinx_fvm._time.follower import Follower
from dolfinx_fvm._time.ledger import Ledger, StepRow, make_step_row
from dolfinx_fvm._time.lookout import Lookout
from dolfinx_fvm._time.remeshing import Budget, Wish
from dolfinx_fvm._time.schedule import Schedule
from dolfinx_fvm._time.sdirk import GAMMA, StepError, Stepper, Trial
from dolfinx_fvm._time.settings import DEFAULT_CELL_LIMIT, TimeSettings
from dolfinx_fvm._time.sizes import Sizes
from dolfinx_fvm._time.state import Grid, State, initial_state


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
    boldness: float = BOLDEST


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
        cell_limit: The most cells that a mesh may have.
        schedule: The times to hit.
        lookout: The search for sources that lie between the quadrature points.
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
        self.cell_limit = settings.cell_limit or max(DEFAULT_CELL_LIMIT, 2 * cells)
        check_cell_limit(cells, self.cell_limit)
        problems = problems_of(problem)
        atol = settings.atol_of(list(problems))
        has_flow = any(each.velocity is not None for each in problems.values())
        convection = settings.convection or ("limited" if has_flow else "weighted")
        with self.watch("set-up"):
            remeshing.load_loops(self.comm)
            self.methods = discretise(
                problem,
                forest,
                settings.method,
                convection,
                settings.quadrature_degree,
                settings.degree,
                is_in_time=True,
            )
            self.initial = Initial(initial, self.methods, forest, settings.start)
            events = events_of(systems_on(mesh, self.methods), settings.start, settings.until)
            self.schedule = Schedule(settings, events)
            self.lookout = Lookout(self.methods, settings)
            self._follower = None
            if settings.adaptive:
                self._follower = Follower(
                    mesh, self.methods, self.lookout, settings.rtol, self.cell_limit
                )
        self.coarsest = mesh if self._follower is None else self._follower.coarsest
        # A fixed step cannot be shortened, so its solver must be patient.
        patience = {} if settings.dt is None else {"snes_max_it": 200, "snes_linesearch_max_it": 40}
        user = {**patience, **options.checked(settings.petsc_options)}
        self._newton = Newton(self.comm, forest.layout.dim, user, has_flow, is_step=True)
        self._stepper = Stepper(self._newton, self.schedule.has_switches, settings.dt is None)
        self._control = Control(settings, atol, self.schedule, self._stepper)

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
            with self.watch("steps"):
                state = self._with_present_data(moment.state, data)
                has_new_data = state is not moment.state
                iterations = self._stepper.iterations

                # Let the mesh follow the solution.
                budget = moment.budget.after(wish)
                if self._follower and len(moment.history) > 1:
                    t = self.schedule.step_end(state.t, moment.dt)
                    state, budget = self._follower.followed(state, wish, budget, t)

                # Take a step that meets the tolerance, in time and in space.
                step = self._step(state, moment, budget, has_new_data)
                wish = step.wish
            moment = self._after(moment, step, budget, self._stepper.iterations - iterations)
            del state, step
        self._newton.forget()
        yield moment

    def _step(self, state: State, moment: Moment, budget: Budget, has_new_data: bool) -> _Accepted:
        """Try steps, shorter or on finer meshes, until one is good enough."""
        control = self._control
        follower = self._follower
        dt = moment.dt
        sizes = moment.sizes
        first_end = self.schedule.step_end(state.t, dt)
        is_event = has_new_data or self.schedule.has_event(state.t, first_end)
        rejected = -1
        while True:
            rejected += 1
            t = self.schedule.step_end(state.t, dt)
            tau = t - state.t
            state = self._seeing(state, [state.t + GAMMA * tau, t - 1e-6 * tau], budget)
            try:
                trial = control.trial(state, t, sizes)
            except StepError as error:
                dt = control.shortened(state, tau / 4, f"Newton's method fails, as {error}")
                continue

            space = state.grid.space
            shares = 0.03 * np.isnan(control.atol)
            sizes = sizes.foreseeing(space, trial.early, trial.state.u, shares)
            new_sizes = sizes.after(space, trial.state.u)
            wish = self._wish(trial.state, new_sizes, budget)
            unresolved = wish.unresolved if follower else None
            ratio = control.error_ratio(trial, tau, new_sizes, unresolved)
            if ratio > 1:
                dt = control.shortened(state, tau * step_factor(ratio), "its error stays too large")
            elif follower and (finer := follower.refined(state, wish)) is not state:
                state = finer
            else:
                break

        self._check_diffusion(trial.state)
        # After a step that was too long, the steps grow slowly at first.
        has_overreached = dt < moment.dt and not is_event and len(moment.history) > 1
        boldness = MOST_CAREFUL if has_overreached else moment.boldness
        growth = min(boldness, 2.0 if ratio > 0.01 else BOLDEST)
        # A step that was cut short to hit a time says little against a longer one.
        next_dt = min(tau * step_factor(ratio), max(growth * tau, dt))
        return _Accepted(trial, new_sizes, wish, next_dt, min(boldness**1.3, BOLDEST), rejected)

    def _seeing(self, state: State, times: Sequence[float], budget: Budget) -> State:
        """Return the state on a mesh that sees the sources at some times, or warn."""
        if self._follower:
            return self._follower.seeing(state, times, budget)
        if self.lookout.densities:
            self.lookout.review(state.grid.rates.frozen(state.u), times)
        return state

    def _after(self, moment: Moment, step: _Accepted, budget: Budget, iterations: int) -> Moment:
        state = step.trial.state
        ledger = moment.ledger.after(step.trial.flows)
        counts = {"iterations": iterations, "rejected": step.rejected}
        dt = state.t - moment.state.t
        row = self._row(len(moment.history), state, dt, ledger, step.wish, counts)
        return Moment(
            state,
            dt=step.next_dt,
            sizes=step.sizes,
            budget=budget,
            ledger=ledger,
            history=History((*moment.history, row)),
            is_cut_short=step.wish.is_cut_short,
            boldness=step.boldness,
        )

    def _check_diffusion(self, state: State) -> None:
        for system in state.grid.rates.frozen(state.u):
            if fault := fault_of_diffusion(system):
                raise ValueError(f"At t = {state.t:.9g}, {fault}. Check the law for that u.")

    def _wish(self, state: State, sizes: Sizes, budget: Budget) -> Wish:
        space = state.grid.space
        squares, length = remeshing.squared_errors(space, state.u, self._control.tolerances(sizes))
        return remeshing.wish_for(space, squares, length, self.settings.rtol, budget)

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
        start = float(self.settings.start)
        with self.watch("set-up"):
            mesh = self.coarsest
            if self._follower:
                soon = start + 0.01 * (self.schedule.next_stop(start) - start)
                mesh = self._follower.first_mesh(self.initial, self._control.atol, soon)
            grid = Grid.on(mesh, self.methods, start)
            state = initial_state(grid, start, self.initial.values(grid.space))
            for finding in first_mesh.unseen(grid.space, self.initial, self.methods[0]):
                self.lookout.report(self.comm, start, "the initial values", finding)
            self._check_diffusion(state)
            sizes = self._control.first_sizes(state)
        ledger = Ledger.opened(*state.totals())
        layout = grid.space.layout
        cells = layout.cell_halo.total
        budget = Budget.at_start(self.cell_limit, cells, layout.dim, self.settings.rtol)
        wish = self._wish(state, sizes, budget)
        row = self._row(0, state, 0.0, ledger, wish, {"iterations": 0, "rejected": 0})
        dt = self._control.first_dt(state, sizes)
        return Moment(state, dt, sizes, budget, ledger, History([row]))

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
