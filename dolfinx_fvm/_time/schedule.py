"""Where the steps end. Nothing here is collective."""

import math

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._time.events import Events
from dolfinx_fvm._time.settings import TimeSettings

_FEWEST_STEPS = 20


class Schedule:
    """The times that a run must hit, and the steps between them.

    Attributes:
        outputs: The user's `times` after the start, and the end.
        has_switches: Whether the data jump in time.
    """

    def __init__(self, settings: TimeSettings, events: Events) -> None:
        """Merge the user's times with those of the data. Fixed steps do not stop for the data."""
        self._start = start = float(settings.start)
        until = float(settings.until)
        self._blur = 1e-7 * (until - start)  # How well the time of a turn is known.
        self._dt = None if settings.dt is None else float(settings.dt)
        self._longest = (until - start) / _FEWEST_STEPS
        times = _apart(np.unique(np.array(settings.times, float)), np.array([start, until]))
        self.outputs = np.append(times, until)
        self.has_switches = events.switches.size > 0
        stops = np.append(start, self.outputs)
        if settings.dt is None:
            stops = np.union1d(stops, _apart(events.switches, stops))
            stops = np.union1d(stops, _apart(events.turns, stops, self._blur))
            stops = np.union1d(stops, _apart(events.ramps, stops, 1e-12 * (until - start)))
        self._stops = stops[(start < stops) & (stops <= until)]
        self._events = events

    def next_stop(self, t: float) -> float:
        """Return the first time after t that must be hit."""
        return float(self._stops[np.searchsorted(self._stops, t, "right")])

    def has_event(self, old: float, new: float) -> bool:
        """Tell whether a step is the first after a switch, or ends at a turn or on a ramp."""
        switches, turns, ramps = self._events
        early = old - 8 * math.ulp(old)
        late = new - 8 * math.ulp(new)
        has_switch = ((early <= switches) & (switches < late)).any()
        has_turn = ((old + self._blur < turns) & (turns <= new + self._blur)).any()
        return bool(has_switch or has_turn or new in ramps)

    def step_end(self, t: float, dt: float) -> float:
        """Return where a step from t ends, if `dt` is the length that the errors suggest."""
        stop = self.next_stop(t)
        if self._dt is not None:
            done = math.floor((t - self._start) / self._dt + 1e-6)
            end = self._start + (done + 1) * self._dt
            return stop if end > stop - 1e-6 * self._dt else end
        dt = min(dt, self._longest)
        if t + 1.05 * dt >= stop:
            return stop
        return float(t + min(dt, (stop - t) / 2))  # Two even steps beat a long one and a sliver.


def _apart(times: Array, others: Array, distance: float = 0.0) -> Array:
    """Return those sorted times that are far, beyond round-off, from the others and each other."""
    gaps = np.maximum(8 * np.spacing(np.abs(times)), distance)
    at = np.searchsorted(others, times).clip(1, others.size - 1)
    nearest = np.minimum(np.abs(times - others[at - 1]), np.abs(times - others[at]))
    return times[(nearest > gaps) & (np.diff(times, prepend=-np.inf) > gaps)]
