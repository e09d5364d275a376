"""A run's checkpoint: where it starts from, and the observer that stores each level."""

import math

from dolfinx_fvm._backend.files import PathLike
from dolfinx_fvm._discrete.system import Approximation, systems_on
from dolfinx_fvm._io.checkpoint import fingerprint
from dolfinx_fvm._io.checkpoint.folder import Checkpoint
from dolfinx_fvm._loop.cycle import Start, Stored
from dolfinx_fvm._loop.history import History, Row, make_row
from dolfinx_fvm._loop.level import Level
from dolfinx_fvm._loop.settings import Settings
from dolfinx_fvm._loop.stages import Stages
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh
from dolfinx_fvm._post.species import approximations_of, solutions_of


class Restart:
    """The checkpoint folder of one run. Creating this and all calls are collective.

    Attributes:
        history: The rows that the folder held when it was opened.
    """

    def __init__(self, folder: PathLike, stages: Stages, initial: AdaptiveMesh) -> None:
        """Open the folder, and refuse it if it holds another run."""
        self._stages = stages
        self._initial = initial
        settings = stages.settings
        systems = systems_on(initial, stages.methods)
        self._checkpoint = Checkpoint(folder, systems, settings.defining, Settings().defining)
        self._checkpoint.check_cell_limit(settings.cell_limit)
        run = self._checkpoint.run
        self.history = History(map(make_row, run["history"] if run else ()))

    def start(self) -> Start:
        """Return the stored level as the start of a cycle, or else the initial mesh."""
        stages = self._stages
        run = self._checkpoint.run
        if run is None:
            return Start(self._initial)
        row = self.history[-1]
        systems, values = self._checkpoint.read(run)
        self._checkpoint.check_data(fingerprint.of_problem(systems, values), run["data"])
        if systems[0].law.needs_newton:
            systems = [system.frozen(values) for system in systems]
        level = [
            Approximation(system, [u], row.iterations, is_accurate=run["solved in full"])
            for system, u in zip(systems, values, strict=True)
        ]
        stages.solver.continue_from(level)
        stored = Stored(solutions_of(level), row)
        if callable(stages.settings.estimator):
            self._check_estimator(stored)
        stages.watch.record("before the restart", row.seconds)
        if stages.settings.verbose and stages.comm.rank == 0:
            print(f"continuing from level {row.level}", flush=True)
        return Start(stored.solution.mesh, self.history[:-1], stored)

    def save(self, level: Level) -> None:
        """Store a level, unless it is the one that came from the folder."""
        row: Row = level.history[-1]
        if self.history and row is self.history[-1]:
            return
        species = approximations_of(level.solution)
        systems = [each.system for each in species]
        values = [each.parts[0] for each in species]
        # A correction is not stored, and a restart may ask for more than the user's options did.
        is_whole = all(each.is_accurate and len(each.parts) == 1 for each in species)
        entries = {
            "data": fingerprint.of_problem(systems, values),
            "solved in full": is_whole and not self._stages.settings.petsc_options,
            "history": [vars(each) for each in level.history],
            **self._checkpoint.write(f"level-{row.level}", systems[0].space, values),
        }
        self._checkpoint.commit(entries)

    def _check_estimator(self, stored: Stored) -> None:
        """Know a user's function by the η that it gives, as it has no name that lasts."""
        eta = self._stages.estimate(stored.solution, self.history[:-1]).estimate.eta
        if not math.isclose(eta, stored.row.eta, rel_tol=1e-6):
            cause = f"is from another estimator: η was {stored.row.eta:.6g}, and is {eta:.6g}"
            raise self._checkpoint.refusal(cause)
