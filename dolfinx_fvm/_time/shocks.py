"""How far a shock gets in one step.

The scheme keeps a front monotone up to a Courant number of 1 + √2. Beyond that it overshoots, and
under a flux that is not convex, the shock then keeps its wrong height and speed for good.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.parallel import extremes, reduce
from dolfinx_fvm._time.sdirk import GAMMA
from dolfinx_fvm._time.state import State

_STEEP = 0.1  # Of the range of u. A shock passes where a step changes u by more.


def courant_at_shocks(state: State, dt: float) -> float:
    """Return the largest Courant number at a shock, in the step that has led here. Collective."""
    equations = state.grid.equations
    comm = state.grid.space.comm
    largest = 0.0
    for species, method in enumerate(state.grid.methods):
        if method.law.carries_itself:
            least, greatest = extremes(comm, state.u[species])
            capacities = equations.capacities[species]
            is_steep = dt * np.abs(state.slope[species]) > _STEEP * (greatest - least)
            counts = is_steep & (capacities > 0) & (greatest > least)
            numbers = equations.stiffness[species, counts] / (GAMMA * capacities[counts])
            largest = max(largest, float(reduce(comm, numbers.max(initial=0), MPI.MAX)))
    return largest
