"""A run's checkpoint: where it starts from, and the observer that stores each level."""

import math
from dataclasses import replace

from dolfinx_fvm._backend.files import PathLike
from dolfinx_fvm._discrete.system import system_on
from dolfinx_fvm._io.checkpoint.folder import Checkpoint
from dolfinx_fvm._loop.cycle import Start, Stored
from dolfinx_fvm._loop.history import History, Row, make_row
from dolfinx_fvm._loop.level import Level
from dolfinx_fvm._loop.settings import Settings
from dolfinx_fvm._loop.stages import Stages
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh
from dolfinx_fvm._post.solution import approximation_of, solution_of


class Restart:
    """The checkpoint folder of one run. Creating this and all calls are collective.

    Attributes:
        history: The rows that the folder held when it was opened.
    """

    def __init__(self, folder: PathLike, stages: Stages, initial: AdaptiveMesh) -> None:
        """Open the folder, and refuse it if it holds another run."""
        self._stages = stages
        self._initial = initial
        system = system_on(initial, stages.methods[0])
        self._checkpoint = Checkpoint(folder, system, stages.settings.defining, Settings().defining)
        self.history = History(make_row(values) for values in self._checkpoint.rows)
        limit = stages.settings.cell_limit
        if self.history and limit is not None and self.history[-1].cells > limit:
            cause = f"has {self.history[-1].cells:,} cells, but cell_limit is {int(limit):,}"
            raise self._checkpoint.refusal(cause)

    def start(self) -> Start:
        """Return the stored level as the start of a cycle, or else the initial mesh."""
        stages = self._stages
        approximation = self._checkpoint.load()
        if approximation is None:
            return Start(self._initial)
        row = self.history[-1]
        stored = Stored(solution_of(replace(approximation, iterations=row.iterations)), row)
        if callable(stages.settings.estimator):
            self._check_estimator(stored)
        stages.watch.phases["before the restart"] = row.seconds
        if stages.settings.verbose and stages.comm.rank == 0:
            print(f"continuing from level {row.level}", flush=True)
        return Start(stored.solution.mesh, self.history[:-1], stored)

    def save(self, level: Level) -> None:
        """Store a level, unless it is the one that came from the folder."""
        row: Row = level.history[-1]
        if self.history and row is self.history[-1]:
            return
        approximation = approximation_of(level.solution)
        # A correction is not stored, and a restart may ask for more than the user's options did.
        if len(approximation.parts) > 1 or self._stages.settings.petsc_options:
            approximation = replace(approximation, is_accurate=False)
        self._checkpoint.save(approximation, [vars(each) for each in level.history])

    def _check_estimator(self, stored: Stored) -> None:
        """Know a user's function by the η that it gives, as it has no name that lasts."""
        eta = self._stages.estimate(stored.solution, self.history[:-1]).estimate.eta
        if not math.isclose(eta, stored.row.eta, rel_tol=1e-6):
            cause = f"is from another estimator: η was {stored.row.eta:.6g}, and is {eta:.6g}"
            raise self._checkpoint.refusal(cause)
