"""What a run in time shows and keeps of its steps. Each observer is called on all ranks."""

from collections.abc import Callable

from dolfinx_fvm._backend.warn import warn
from dolfinx_fvm._review.boundary import doubtful_conditions
from dolfinx_fvm._review.jumps import leaky_velocity
from dolfinx_fvm._review.sources import unseen_sources
from dolfinx_fvm._time.march import March, Moment

type Observer = Callable[[Moment], None]


def observers_for(march: March) -> list[Observer]:
    """Return the observers of a run. Collective."""
    observers: list[Observer] = [Review(march)]
    if march.settings.verbose and march.comm.rank == 0:
        observers.append(lambda moment: print(moment.history[-1]))
    return observers


class Review:
    """Warns about doubtful conditions at the start, and once if the cells do not suffice."""

    def __init__(self, march: March) -> None:
        """Take the run."""
        self._settings = march.settings
        self._outputs = set(march.schedule.outputs.tolist())
        self._has_reviewed = False
        self._has_warned = False

    def __call__(self, moment: Moment) -> None:
        """Look at the first step's model, and at the mesh of each step that the user asked for."""
        row = moment.history[-1]
        if row.step and not self._has_reviewed:
            self._has_reviewed = True
            for system in moment.state.grid.rates.frozen(moment.state.u):
                for message in [
                    *doubtful_conditions(system),
                    *leaky_velocity(system),
                    *unseen_sources(system),
                ]:
                    warn(message)
        is_short = (
            self._settings.adaptive
            and moment.is_cut_short
            and row.space_error > 2 * self._settings.rtol
        )
        if is_short and row.t in self._outputs and not self._has_warned:
            self._has_warned = True
            warn(
                f"At t = {row.t:.6g}, the {row.cells:,} cells resolve u only to about "
                f"{row.space_error:.1e}, not to rtol. Give a larger cell_limit, or a larger rtol.",
                RuntimeWarning,
            )
