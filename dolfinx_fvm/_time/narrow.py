"""The mesh that narrow sources need, on the cells and on the boundary. All calls are collective.

Around a small spot, u may be smooth enough for cells that are larger than the spot. Their
quadrature would then get its power wrong, or lose it. So the sources have a wish of their own.
"""

import math
from collections.abc import Sequence

import numpy as np

from dolfinx_fvm._backend.parallel import any_rank
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._time.lookout import Lookout
from dolfinx_fvm._time.remeshing import Budget, Wish, round_off_size, wish_for

_MOST_DOUBT = 0.25  # Times rtol. A cell with a larger doubt is cut before the step,
_AIM = 0.25  # and a new mesh is made for this share of that.


class NarrowSources:
    """Wishes for a mesh that integrates the sources that a `Lookout` watches."""

    def __init__(self, lookout: Lookout, rtol: float) -> None:
        """Take the run's tolerance."""
        self._lookout = lookout
        self._rtol = rtol

    def __bool__(self) -> bool:
        return bool(self._lookout.densities)

    def wish(self, systems: Sequence[System], times: Sequence[float], budget: Budget) -> Wish:
        """Return the mesh on which the sources are seen, and integrated well, at some times."""
        space = systems[0].space
        unseen = self._lookout.cells(systems, times)
        bisections = np.full(space.layout.owned, -math.inf)
        bisections[unseen] = space.layout.dim + 1
        wish = self.wish_in_sight(systems, times, budget)
        return wish.with_at_least(bisections, any_rank(space.comm, unseen))

    def wish_in_sight(
        self, systems: Sequence[System], times: Sequence[float], budget: Budget
    ) -> Wish:
        """Like `wish`, for those parts of the sources that the quadrature sees."""
        space = systems[0].space
        misfits = [gauge.misfit(systems, t) for t in times for gauge in self._lookout.gauges]
        squares = np.max([each.squares for each in misfits], axis=0)
        length = min(each.length for each in misfits)
        wish = wish_for(space, squares, length, self._rtol, budget)

        # The mean square says too little about the power of a spot that only a few points see.
        d = space.layout.dim
        doubts = np.max([each.doubts for each in misfits], axis=0) / (_MOST_DOUBT * self._rtol)
        doubts[space.volumes[: space.layout.owned] < round_off_size(space) ** d] = 0
        # A bisection divides the doubt of a smooth density by 2^(1 + 2/d).
        bisections = np.log2(doubts / _AIM + 1e-300) / (1 + 2 / d)
        is_urgent = any_rank(space.comm, (doubts > 1).any())
        return wish.with_at_least(bisections.clip(max=d + 1), is_urgent)
