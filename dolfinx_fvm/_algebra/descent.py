"""A few steps of CG, for a minimum of which every iterate is of use."""

from pathlib import Path

import numpy as np

from dolfinx_fvm._algebra.operator import Operator
from dolfinx_fvm._backend.arrays import Array, dot
from dolfinx_fvm._backend.loops import Loops
from dolfinx_fvm._backend.parallel import reduce

LOOPS = Loops(Path(__file__).with_suffix(".c"))


def descend(
    operator: Operator, rhs: Array, is_free: Array, steps: int, energy: float, share: float
) -> Array:
    """Lower energy - 2 x·rhs + x·Ax from x = 0, by CG with Jacobi's preconditioner. Collective.

    It stops after `steps`, or when k times the gain of step k is below a `share` of what is left.
    The flags and the right-hand side cover the owned unknowns, and the result the ghosts too.
    """
    halo = operator.halo
    n = halo.owned
    LOOPS.load(halo.comm)
    diagonal = operator.diagonal()
    scaling = np.divide(1, diagonal, np.zeros(n), where=is_free & (diagonal > 0))
    x, direction, product = (np.zeros(halo.size) for _ in range(3))
    residual = rhs.copy()
    our_size = np.array([dot(scaling * residual, residual)])
    size = np.inf
    for step in range(1, steps + 1):
        before = size
        size = float(reduce(halo.comm, our_size)[0])
        if size <= 1e-14 * share * energy or size == 0:
            break
        LOOPS.turn(n, size / before, scaling, residual, direction)
        operator.multiply(direction, product)
        curvature = float(reduce(halo.comm, dot(direction[:n], product[:n])))
        if not curvature > 1e-12 * size:  # The directions are redundant, and this one is void.
            break
        LOOPS.advance(n, size / curvature, direction, product, scaling, x, residual, our_size)
        gain = size / curvature * size
        energy -= gain
        if step * gain < share * energy:
            break
    halo.update_ghosts(x)
    return x
