"""What a run in time shows and keeps of its steps. Each observer is called on all ranks."""

from collections.abc import Callable
from pathlib import Path

from dolfinx_fvm._backend.files import replace_end
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._backend.warn import warn
from dolfinx_fvm._loop.history import History, csv_lines
from dolfinx_fvm._loop.observers import claim_history_files
from dolfinx_fvm._review.model import review_model
from dolfinx_fvm._time.march import March, Moment
from dolfinx_fvm._time.restart import Restart
from dolfinx_fvm._time.shocks import courant_at_shocks

type Observer = Callable[[Moment], None]

_PACE_STEPS = 300  # The pace of a run is the mean length of so many steps.
_TOO_MANY_STEPS = 1e6


def observers_for(march: March, restart: Restart | None) -> list[Observer]:
    """Return the observers of a run, but for its progress. Collective."""
    # The checkpoint comes first, so that a step is on disk by the time that its line appears.
    observers: list[Observer] = [] if restart is None else [restart]
    if restart is not None or march.settings.out is not None:
        observers.append(HistoryFiles(march, History() if restart is None else restart.history))
    return [*observers, Review(march)]


class HistoryFiles:
    """Keeps `history.csv` up to date, in the folders `out` and `checkpoint`."""

    def __init__(self, march: March, stored: History) -> None:
        """Find out before the work whether the files may be written. Collective."""
        settings = march.settings
        folders = [settings.out, settings.checkpoint]
        files = claim_history_files(march.comm, folders, settings.overwrite, stored)
        self._comm = march.comm
        self._sizes: dict[Path, int | None] = dict.fromkeys(files)

    def __call__(self, moment: Moment) -> None:
        """Add the step's line. A file that is not as we left it is replaced."""
        with together(self._comm):
            for file, size in self._sizes.items():
                if file.is_file() and file.stat().st_size == size:
                    self._sizes[file] = replace_end(file, "", csv_lines(moment.history[-1:]))
                else:
                    moment.history.write_csv(file, overwrite=True)
                    self._sizes[file] = file.stat().st_size


class Review:
    """Warns about doubtful conditions at the start, and once about the cells or the steps."""

    def __init__(self, march: March) -> None:
        """Take the run."""
        self._settings = march.settings
        self._outputs = set(march.schedule.outputs.tolist())
        self._has_reviewed = False
        self._has_warned = False

    def __call__(self, moment: Moment) -> None:
        """Look at the first step's model, and then at the mesh and the pace."""
        if moment.history[-1].step and not self._has_reviewed:
            self._has_reviewed = True
            for system in moment.state.grid.rates.frozen(moment.state.u):
                review_model(system)
        complaint = self._too_few_cells(moment) or self._crawling(moment) or self._outrun(moment)
        if complaint and not self._has_warned:
            self._has_warned = True
            warn(complaint, RuntimeWarning)

    def _too_few_cells(self, moment: Moment) -> str | None:
        row = moment.history[-1]
        is_short = self._settings.adaptive and moment.is_cut_short
        if not (is_short and row.t in self._outputs and row.space_error > 2 * self._settings.rtol):
            return None
        return (
            f"At t = {row.t:.6g}, the {row.cells:,} cells resolve u only to about "
            f"{row.space_error:.1e}, not to rtol. Give a larger cell_limit, or a larger rtol."
        )

    def _outrun(self, moment: Moment) -> str | None:
        row = moment.history[-1]
        if self._settings.dt is None or courant_at_shocks(moment.state, row.dt) <= 2.5:
            return None
        return (
            f"At t = {row.t:.6g}, a shock crosses several cells in one step. It can then keep a "
            "wrong height and speed. Take a smaller dt, or leave it out."
        )

    def _crawling(self, moment: Moment) -> str | None:
        history = moment.history
        row = history[-1]
        if self._settings.dt is not None or row.step < _PACE_STEPS:
            return None
        pace = (row.t - history[-1 - _PACE_STEPS].t) / _PACE_STEPS
        steps_left = (self._settings.until - row.t) / pace
        if steps_left < _TOO_MANY_STEPS or row.dt > 3 * pace:
            return None
        return (
            f"At t = {row.t:.6g}, the steps have long been so short that {steps_left:.0e} more are "
            "needed. If the data jump with u, as at a melting point, spread the jump over a small "
            "range of u. Otherwise give a larger rtol or an atol."
        )
