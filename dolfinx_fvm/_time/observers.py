"""What a run in time shows and keeps of its steps. Each observer is called on all ranks."""

from collections.abc import Callable
from pathlib import Path

from dolfinx_fvm._backend.files import replace_end
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._loop.history import History, csv_lines
from dolfinx_fvm._loop.observers import claim_history_files
from dolfinx_fvm._time.march import March, Moment
from dolfinx_fvm._time.restart import Restart
from dolfinx_fvm._time.reviews import Review, SourceReview

type Observer = Callable[[Moment], None]


def observers_for(march: March, restart: Restart | None) -> list[Observer]:
    """Return the observers of a run, but for its progress. Collective."""
    # The checkpoint comes first, so that a step is on disk by the time that its line appears.
    observers: list[Observer] = [] if restart is None else [restart]
    if restart is not None or march.settings.out is not None:
        observers.append(HistoryFiles(march, History() if restart is None else restart.history))
    return [*observers, Review(march), SourceReview(march)]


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
