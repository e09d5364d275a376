"""The checkpoint of a run in time: where it starts from, and the observer that stores steps."""

import dataclasses
import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._algebra.blocks import extended
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.files import PathLike
from dolfinx_fvm._backend.parallel import any_rank, extremes, reduce
from dolfinx_fvm._backend.warn import warn
from dolfinx_fvm._discrete.system import systems_on
from dolfinx_fvm._io.checkpoint import fingerprint
from dolfinx_fvm._io.checkpoint.folder import Checkpoint
from dolfinx_fvm._io.checkpoint.manifest import Run
from dolfinx_fvm._loop.history import History
from dolfinx_fvm._mesh.adaptive import forest_of
from dolfinx_fvm._mesh.overlay import Overlay
from dolfinx_fvm._time.control import BOLDEST
from dolfinx_fvm._time.ledger import Ledger, make_step_row
from dolfinx_fvm._time.march import March, Moment
from dolfinx_fvm._time.remeshing import Budget
from dolfinx_fvm._time.settings import TimeSettings
from dolfinx_fvm._time.sizes import Sizes
from dolfinx_fvm._time.state import Grid, State

# A restart may change these. It must repeat all others, so a new option is checked by default.
_FREE_ON_RESTART = (
    *("until", "times", "cell_limit", "petsc_options"),
    *("verbose", "out", "overwrite", "checkpoint"),
)
#: The arrays of a `State`, in their order in the data file.
_ARRAYS = ("u", "amounts", "slope", "growth")
_WORK_PER_STORE = 9  # The run works this many times as long as it took to store the latest step.


class Restart:
    """The checkpoint folder of one run. Creating this and all calls are collective.

    Attributes:
        history: The rows that the folder held when it was opened.
    """

    def __init__(self, folder: PathLike, march: March) -> None:
        """Open the folder, and refuse it if it holds another run."""
        settings = march.settings
        self._march = march
        self._outputs = set(march.schedule.outputs.tolist())
        # These two keep the values that the user's Constants and Functions have at the start.
        self._coarsest = [
            system.at_time(settings.start) for system in systems_on(march.coarsest, march.methods)
        ]
        self._first_inputs = self._inputs()
        # Data and initial values may come from an iterative solver, and so depend on the ranks.
        self._tolerance = min(max(1e-3 * settings.rtol, fingerprint.ROUND_OFF), 1e-6)
        defaults = _defining(TimeSettings(until=1))
        self._checkpoint = Checkpoint(
            folder, self._coarsest, _defining(settings), defaults, self._tolerance
        )
        self._checkpoint.check_cell_limit(march.cell_limit)
        run = self._checkpoint.run or {}
        self.history = History(map(make_step_row, run.pop("history", ())))
        self._initial_values: Run | None = run.get("initial values")
        self._changes_to_repeat: int = run.get("changed inputs", 0)
        self._due = -math.inf

    def start(self) -> Moment | None:
        """Return the stored step, if there is one."""
        march = self._march
        run = self._checkpoint.run
        if run is None:
            return None
        row = self.history[-1]
        self._check_initial_values(run["initial values"])
        self._checkpoint.check_data(self._earlier_data(row.t), run["earlier data"])
        state = self._stored_state(run, row.t)
        march.watch.record("before the restart", row.seconds)

        # Whatever a record has that was not stored is as at the start of a run.
        space = state.grid.space
        limit = march.cell_limit
        budget = Budget.at_start(limit, row.cells, space.layout.dim, march.settings.rtol)
        budget = _with_fields(budget, run["budget"])
        allowance = min(budget.allowance, Budget.whole(limit).allowance)
        return Moment(
            state=state,
            dt=run["dt"],
            sizes=_with_fields(Sizes.of(space, state.u), run["sizes"]),
            budget=replace(budget, limit=limit, allowance=allowance),
            ledger=_with_fields(Ledger.opened(*state.totals()), run["ledger"]),
            history=self.history,
            is_cut_short=run["cut short"],
            boldness=run.get("boldness", BOLDEST),
        )

    def __call__(self, moment: Moment) -> None:
        """Store a step if the user has named its time, or if that costs little by now."""
        if moment.history is self.history:
            return
        self._review_inputs()
        began = time.monotonic()
        if moment.state.t in self._outputs or any_rank(self._march.comm, began >= self._due):
            self._save(moment)
            ended = time.monotonic()
            self._due = ended + _WORK_PER_STORE * (ended - began)

    def _save(self, moment: Moment) -> None:
        checkpoint = self._checkpoint
        state = moment.state
        space = state.grid.space
        if self._initial_values is None:  # Only the first mesh is sure to resolve them.
            initial = extended(space.halo, self._march.initial.values(space))
            self._initial_values = checkpoint.write("initial-0", space, list(initial))
        values = list(extended(space.halo, np.vstack([getattr(state, name) for name in _ARRAYS])))
        systems = [system.at_time(state.t) for system in state.grid.rates.systems]
        entries = {
            "initial values": self._initial_values,
            "earlier data": self._earlier_data(state.t),
            "data": fingerprint.of_problem(systems, values[: len(systems)]),
            "changed inputs": self._count_changed_inputs(),
            "dt": float(moment.dt),
            "boldness": float(moment.boldness),
            "cut short": bool(moment.is_cut_short),
            "sizes": _fields(moment.sizes),
            "budget": _fields(moment.budget),
            "ledger": _fields(moment.ledger),
            **checkpoint.write(f"step-{moment.history[-1].step}", space, values),
            "history": [vars(row) for row in moment.history],
        }
        checkpoint.commit(entries)

    def _stored_state(self, run: Run, t: float) -> State:
        march = self._march
        systems, values = self._checkpoint.read(run)
        ours = fingerprint.of_problem([each.at_time(t) for each in systems], values[: len(systems)])
        theirs = run["data"]
        if run["changed inputs"]:  # We do not have the values that these items had by then.
            theirs = theirs | {name: ours[name] for name in fingerprint.changeable(systems)}
        self._checkpoint.check_data(ours, theirs)

        mesh = systems[0].space.mesh
        table = np.array(values)
        if not march.settings.adaptive:  # The user counts on the given mesh and its numbering.
            table = Overlay(forest_of(mesh), forest_of(march.coarsest)).interpolated(table.T).T
            mesh = march.coarsest
        grid = Grid.on(mesh, march.methods, t)
        arrays = np.split(np.ascontiguousarray(table[:, : grid.space.halo.owned]), len(_ARRAYS))
        return State(grid, t, **dict(zip(_ARRAYS, arrays, strict=True)))

    def _earlier_data(self, t: float) -> fingerprint.Fingerprint:
        return fingerprint.over_time(self._coarsest, self._march.settings.start, t)

    def _check_initial_values(self, entries: Run) -> None:
        comm = self._march.comm
        systems, stored = self._checkpoint.read(entries)
        given = self._march.initial.values(systems[0].space)
        for system, ours, theirs in zip(systems, given, stored, strict=True):
            least, greatest = extremes(comm, theirs)
            _, gap = extremes(comm, np.abs(ours - theirs[: len(ours)]))
            if gap > self._tolerance * max(-least, greatest):
                raise self._checkpoint.refusal(
                    f"is from other initial values: those of {system.law.symbols.own} differ by "
                    f"up to {gap:.3g}"
                )

    def _inputs(self) -> list[Array]:
        """Return the present values of the user's `Constant`s and `Function`s."""
        return [each for method in self._march.methods for each in method.law.symbols.snapshot()]

    def _count_changed_inputs(self) -> int:
        """Return how many of those are not what they were at the start."""
        pairs = zip(self._inputs(), self._first_inputs, strict=True)
        has_changed = np.array([not np.array_equal(now, first) for now, first in pairs], int)
        return int(reduce(self._march.comm, has_changed, MPI.MAX).sum())

    def _review_inputs(self) -> None:
        """Warn if the first step after a restart has lost what the user wrote to the data."""
        expected = self._changes_to_repeat
        self._changes_to_repeat = 0
        if expected and self._count_changed_inputs() < expected:
            warn(
                f"By t = {self.history[-1].t:.6g}, the stored run had changed a Constant or a "
                "Function that now has its first value again. A checkpoint does not restore them: "
                "set them when the stored step is yielded.",
                RuntimeWarning,
            )


def _defining(settings: TimeSettings) -> dict[str, object]:
    """Return the settings that a restart must repeat, as plain data."""
    return {
        name: dict(value) if isinstance(value, Mapping) else value
        for name, value in vars(settings).items()
        if name not in _FREE_ON_RESTART
    }


def _fields(record: Sizes | Budget | Ledger) -> dict[str, object]:
    """Return a record's fields as numbers and lists."""
    names = [field.name for field in dataclasses.fields(record)]
    return {name: np.asarray(getattr(record, name)).tolist() for name in names}


def _with_fields[R: (Sizes, Budget, Ledger)](record: R, stored: Mapping[str, Any]) -> R:
    """Return a record with those of its fields that `_fields` has stored."""
    names = [field.name for field in dataclasses.fields(record) if field.name in stored]
    values: dict[str, Any] = {
        name: np.array(stored[name]) if isinstance(stored[name], list) else stored[name]
        for name in names
    }
    return replace(record, **values)
