"""What a run shows and keeps of each level: a line of progress, the history, a checkpoint."""

import csv
import warnings
from pathlib import Path

import numpy as np

from dolfinx_fvm._base.files import claim
from dolfinx_fvm._base.parallel import together
from dolfinx_fvm._base.warn import warn
from dolfinx_fvm._history import History, Row
from dolfinx_fvm._io.checkpoint.folder import Checkpoint, Stored
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh
from dolfinx_fvm._problem.binding import Binding
from dolfinx_fvm._solve.review import review_conditions
from dolfinx_fvm._solve.unseen import unseen_sources
from dolfinx_fvm._steps import Level, Steps


class Journal:
    """The output of one run. All calls are collective."""

    def __init__(self, steps: Steps, initial: AdaptiveMesh) -> None:
        """Take the run's steps and its initial mesh."""
        self._steps, self._comm, self._has_warned = steps, steps.model.comm, False
        settings = steps.settings
        self._has_missed: bool | None = None
        self._checkpoint, self._stored = None, History()
        if settings.checkpoint is not None:
            self._checkpoint = Checkpoint(
                settings.checkpoint, Binding(steps.model, initial), settings.defining
            )
        folders = (settings.out, settings.checkpoint)
        self._files = list(dict.fromkeys(Path(f) / "history.csv" for f in folders if f is not None))

    def open(self) -> Level | None:
        """Check that all can be written, and return the stored level if there is one."""
        stored = self._checkpoint.load() if self._checkpoint else None
        history = self._stored = History(Row(**row) for row in (stored.history if stored else []))
        with together(self._comm):
            for file in self._files if self._comm.rank == 0 else []:
                claim([file], self._steps.settings.overwrite or _is_start_of(file, history))
        if stored is None:
            return None
        self._say(f"continuing from level {history[-1].level}")
        return self._steps.resume(stored.binding, stored.u, stored.is_complete, history)

    def add(self, level: Level) -> None:
        """Keep a level. It is on disk by the time that its line appears."""
        solution, history, settings = level.solution, level.history, self._steps.settings
        if self._checkpoint and history is not self._stored:
            rows = [vars(row) for row in history]
            # A restart may ask for more than the user's options did.
            is_complete = self._steps.solver.is_complete and not settings.petsc_options
            is_complete = is_complete and solution._corrected is None  # That is not stored.
            self._checkpoint.save(Stored(solution._binding, solution.u.x.array, is_complete, rows))
        with together(self._comm):
            for file in self._files if self._comm.rank == 0 else []:
                history.write_csv(file, overwrite=True)
        self._say(history[-1])
        self._review(level)
        if level.reason == "converged" and history[-1].eta > (settings.tol or np.inf):
            self.warn(
                f"The run stops above tol, as η = {history[-1].eta:.3g} is round-off. If u has a "
                "large offset, subtract it from the data."
            )
        if not self._has_warned and _keeps_growing(history):
            self._has_warned = True
            self.warn(
                f"η keeps growing: it is {history[-1].eta:.3g} on level {history[-1].level}. "
                "Unless the mesh is only now finding a narrow feature, the solution has no finite "
                "energy. Look for Dirichlet values that jump, as at the cut of an angle, or for a "
                "source that is not square-integrable."
            )

    def _review(self, level: Level) -> None:
        """Warn about the model. A source is missed only if the last level misses it."""
        binding, settings = level.solution._binding, self._steps.settings
        is_first = self._has_missed is None
        if is_first:
            review_conditions(binding)
        is_cheap = level.history[-1].cells <= 50_000
        if is_first or (level.reason and (self._has_missed or is_cheap)):
            sentences = unseen_sources(self._steps.solver.scheme, binding)
            self._has_missed = bool(sentences)
            is_endless = not (settings.tol or settings.max_cells or settings.max_levels)
            for sentence in sentences if level.reason or is_endless else []:
                warn(sentence)

    def warn(self, message: str) -> None:
        """Warn on all ranks, so that a filter which makes it an error leaves none waiting."""
        warnings.warn(message, RuntimeWarning, stacklevel=3)

    def _say(self, line: object) -> None:
        if self._steps.settings.verbose and self._comm.rank == 0:
            print(line, flush=True)


def _is_start_of(file: Path, history: History) -> bool:
    """Tell whether a file holds only what the run that is being continued wrote to it."""
    try:
        rows = list(csv.DictReader(file.read_text(encoding="utf-8").splitlines()))
        cells = [int(row["cells"]) for row in rows]
        same = cells == [row.cells for row in history[: len(rows)]]
        return same and float(rows[0]["seconds"]) == history[0].seconds
    except (OSError, ValueError, KeyError, IndexError, TypeError, csv.Error):
        return False


def _keeps_growing(history: History) -> bool:
    """Four rises in a row, or four over two levels each, as bisection's shapes alternate."""
    eta = np.array([row.eta for row in history[-6:]])
    rises = [eta[gap:] > (1 + 1e-6) * eta[:-gap] for gap in (1, 2)]
    return any(r.size >= 4 and r[-4:].all() for r in rises)
