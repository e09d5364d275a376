"""What a run shows and keeps of each level. Each observer is called on all ranks."""

import csv
import math
from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.files import PathLike, claim
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._backend.warn import warn
from dolfinx_fvm._discrete.system import Approximation
from dolfinx_fvm._loop.cycle import Observer
from dolfinx_fvm._loop.history import History
from dolfinx_fvm._loop.level import Level
from dolfinx_fvm._loop.settings import Settings
from dolfinx_fvm._loop.stages import Stages
from dolfinx_fvm._post.solution import approximation_of
from dolfinx_fvm._post.species import species_of
from dolfinx_fvm._review.boundary import dams, doubtful_conditions
from dolfinx_fvm._review.jumps import leaky_velocity
from dolfinx_fvm._review.peclet import doubts_about, has_layers
from dolfinx_fvm._review.sources import unseen_sources

_CHEAP_TO_REVIEW = 50_000  # Cells.
_LONG_RUN = 100_000


def observers_for(stages: Stages, stored: History | None = None) -> list[Observer]:
    """Return the observers of a run, which may continue a stored history. Collective."""
    comm = stages.comm
    settings = stages.settings
    observers: list[Observer] = [HistoryFiles(comm, settings, stored or History())]
    if settings.verbose and comm.rank == 0:
        observers.append(print_progress)
    return [*observers, ModelReview(settings), ConvergenceReview(stages)]


def print_progress(level: Level) -> None:
    """Print the level's line."""
    print(level.history[-1], flush=True)


class HistoryFiles:
    """Keeps `history.csv` up to date, in the folders `out` and `checkpoint`."""

    def __init__(self, comm: MPI.Intracomm, settings: Settings, stored: History) -> None:
        """Find out before the work whether the files may be written. Collective."""
        self._comm = comm
        folders = [settings.out, settings.checkpoint]
        self._files = claim_history_files(comm, folders, settings.overwrite, stored)

    def __call__(self, level: Level) -> None:
        """Replace the files."""
        with together(self._comm):
            for file in self._files:
                level.history.write_csv(file, overwrite=True)


class ModelReview:
    """Warns about doubtful conditions, and about what even the last level does not resolve."""

    def __init__(self, settings: Settings) -> None:
        """Take the run's settings."""
        self._has_last_level = settings.has_stopping_rule
        self._is_adaptive = not settings.uniform
        self._is_first = True
        self._first_has_missed = False
        self._has_seen_oscillations = False

    def __call__(self, level: Level) -> None:
        """Look at the first level, and at the last unless that is costly and in vain."""
        for species in species_of(level.solution):
            self._review(level, approximation_of(species))
        self._is_first = False

    def _review(self, level: Level, approximation: Approximation) -> None:
        system = approximation.system
        is_last = level.reason is not None
        messages = []
        if self._is_first:
            messages += doubtful_conditions(system) + leaky_velocity(system)
            if self._is_adaptive:
                messages += dams(system)
            missed = unseen_sources(system)
            self._first_has_missed |= bool(missed)
            if is_last or not self._has_last_level:
                messages += missed
        elif is_last and (self._first_has_missed or level.history[-1].cells <= _CHEAP_TO_REVIEW):
            messages += unseen_sources(system)
        for message in messages:
            warn(message)
        if is_last or not (self._has_last_level or self._has_seen_oscillations):
            for message in doubts_about(approximation):
                self._has_seen_oscillations = True
                warn(message, RuntimeWarning)


class ConvergenceReview:
    """Warns if η stops at round-off above `tol`, and once if it keeps growing."""

    def __init__(self, stages: Stages) -> None:
        """Take the run's stages."""
        self._stages = stages
        self._tol = stages.settings.tol or math.inf
        self._has_seen_growth = False
        self._has_seen_zero = False

    def __call__(self, level: Level) -> None:
        """Look at the latest rows."""
        row = level.history[-1]
        has_rtol = self._stages.settings.rtol is not None and level.goal is None
        if level.reason == "converged" and (row.eta > self._tol or has_rtol):
            warn(
                f"The run stops above tol, as η = {row.eta:.3g} is round-off. If u has a large "
                "offset, subtract it from the data.",
                RuntimeWarning,
            )
        if level.goal is not None:  # η need not fall where the goal does not feel it.
            self._review_goal(level)
        elif not self._has_seen_growth and _keeps_growing(level.history):
            systems = [approximation_of(each).system for each in species_of(level.solution)]
            if any(has_layers(system, level.marked_cells) for system in systems):
                return
            self._has_seen_growth = True
            # Only a uniform run goes on when η is round-off, which grows with the cells.
            if (
                self._stages.settings.uniform
                and self._stages.estimator(level.solution).is_round_off
            ):
                return
            warn(
                f"η keeps growing: it is {row.eta:.3g} on level {row.level}. Unless the mesh is "
                "only now finding a narrow feature, the solution has no finite energy. Look for "
                "Dirichlet values that jump, as at the cut of an angle, or for a source that is "
                "not square-integrable.",
                RuntimeWarning,
            )

    def _review_goal(self, level: Level) -> None:
        goal = level.goal
        rtol = self._stages.settings.rtol
        if goal is None or rtol is None or self._has_seen_zero:
            return
        is_late = level.reason == "converged" or level.history[-1].cells > _LONG_RUN
        if is_late and goal.lower <= 0 <= goal.upper:
            self._has_seen_zero = True
            warn(
                f"The goal is {goal}, and so may be 0, which no rtol fits. Give a cell_limit too.",
                RuntimeWarning,
            )


def claim_history_files(
    comm: MPI.Intracomm, folders: Iterable[PathLike | None], overwrite: bool, stored: History
) -> list[Path]:
    """Return on rank 0 the `history.csv` of each folder, unless it is another run's. Collective."""
    files = [Path(folder).resolve() / "history.csv" for folder in folders if folder is not None]
    files = list(dict.fromkeys(files)) if comm.rank == 0 else []
    with together(comm):
        for file in files:
            claim([file], overwrite or _is_from_run_of(file, stored))
    return files


def _is_from_run_of(file: Path, history: History) -> bool:
    """Tell whether a file holds only what the run that is being continued wrote to it."""
    try:
        rows = list(csv.DictReader(file.read_text(encoding="utf-8").splitlines()))
        if "t" in history.columns:  # A run in time goes on beyond the step that it has stored.
            rows = rows[: len(history)]
        cells = [int(row["cells"]) for row in rows]
        has_same_cells = cells == [row.cells for row in history[: len(rows)]]
        return has_same_cells and float(rows[0]["seconds"]) == history[0].seconds
    except (OSError, ValueError, KeyError, IndexError, TypeError, csv.Error):
        return False


def _keeps_growing(history: History) -> bool:
    """Look for four rises in a row, or four over two levels each, as the shapes alternate."""
    eta = history[-6:].column("eta")
    for gap in (1, 2):
        rises = eta[gap:] > (1 + 1e-6) * eta[:-gap]
        if rises.size >= 4 and np.all(rises[-4:]):
            return True
    return False
