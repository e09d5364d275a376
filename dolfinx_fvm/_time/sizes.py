"""The size of each species, of which `rtol` allows a share as the error."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import reduce
from dolfinx_fvm._discrete.space import Space

_OF_PEAK = 1e-3  # A species that dies away is followed down to this share of its largest size.
_OF_FORECAST = 0.5
_ROUND_OFF = 1e-9  # Differences under this share of u count as none.


@dataclass(frozen=True)
class Sizes:
    """What a run knows of the size of each species. The arrays are (species,).

    The size is the root mean square of u. Where u has only ever been near its initial mean, as a
    temperature in kelvin is, the size is its greatest distance from that instead.

    Attributes:
        level: The initial mean.
        spread: The greatest distance from it, as a root mean square.
        peak: The greatest size.
        forecast: For a species that starts from a constant, a share of the distance to come.
        size: The present size.
        magnitude: The present root mean square.
    """

    level: Array
    spread: Array
    peak: Array
    forecast: Array
    size: Array
    magnitude: Array

    @classmethod
    def of(cls, space: Space, u: Array) -> "Sizes":
        """Start with the initial values. Collective."""
        zeros = np.zeros(len(u))
        level = reduce(space.comm, np.einsum("si,i->s", u, space.shares))
        return cls(level, zeros, zeros, zeros, zeros, zeros).after(space, u)

    @property
    def is_flat(self) -> Array:
        """Which species have been constant so far."""
        return np.maximum(self.spread, self.forecast) <= _ROUND_OFF * np.abs(self.level)

    def after(self, space: Space, u: Array) -> "Sizes":
        """Return the sizes once the run has reached these values. Collective."""
        magnitude, distance = space.root_mean_square(np.array([u, u - self.level[:, None]]))
        spread = np.maximum(self.spread, distance)
        # Only a species that starts from 0 has no size of its own to begin with.
        from_zero = np.where(self.level == 0, self.forecast, 0.0)
        size = np.minimum(np.maximum(magnitude, from_zero), np.maximum(spread, self.forecast))
        size = np.max([size, self.size / 2, _OF_PEAK * self.peak, _ROUND_OFF * magnitude], axis=0)
        peak = np.maximum(self.peak, size)
        forecast = np.where(spread < self.forecast, self.forecast, 0.0)
        return replace(
            self, spread=spread, peak=peak, forecast=forecast, size=size, magnitude=magnitude
        )

    def foreseeing(self, space: Space, early: Array, late: Array, shares: Array) -> "Sizes":
        """Return the sizes with a forecast from the two stages of a trial step. Collective.

        Relative to its present size, the start of a species looks the same on every scale, and no
        step or cell would be small enough. So it is measured by where a long step takes it. A
        pulse that only the later stage sees may be far shorter than the step, and counts less.

        Args:
            space: The unknowns.
            early: The values of the first stage.
            late: Those of the second.
            shares: A species gets a forecast if its distance so far is under this share of it.
        """
        first, second = space.root_mean_square(np.array([early, late]) - self.level[:, None])
        forecast = np.maximum(_OF_FORECAST * np.minimum(2 * first, second), 1e-3 * second)
        is_starting = np.maximum(self.spread, self.forecast) < shares * forecast
        return replace(self, forecast=np.where(is_starting, forecast, self.forecast))
