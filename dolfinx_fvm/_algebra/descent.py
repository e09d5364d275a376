"""A few steps of CG, for a minimum of which every iterate is of use."""

import numpy as np

from dolfinx_fvm._algebra.operator import Operator
from dolfinx_fvm._backend.arrays import Array, dot
from dolfinx_fvm._backend.parallel import reduce


def descend(
    operator: Operator, rhs: Array, is_free: Array, steps: int, energy: float, share: float
) -> Array:
    """Lower energy - 2 x·rhs + x·Ax from x = 0, by CG with Jacobi's preconditioner. Collective.

    It stops after `steps`, or when k times the gain of step k is below a `share` of what is left.
    The flags and the right-hand side cover the owned unknowns, and the result the ghosts too.
    """
    halo = operator.halo
    diagonal = operator.diagonal()
    scaling = np.divide(1, diagonal, np.zeros(halo.owned), where=is_free & (diagonal > 0))
    x = np.zeros(halo.owned)
    direction, product = np.zeros((2, halo.size))
    p = direction[: halo.owned]
    Ap = product[: halo.owned]
    residual = rhs.copy()
    size = np.inf
    for step in range(1, steps + 1):
        scaled = scaling * residual
        before = size
        size = float(reduce(halo.comm, dot(scaled, residual)))
        if size <= 1e-14 * share * energy or size == 0:
            break
        p *= size / before
        p += scaled
        operator.multiply(direction, product)
        curvature = float(reduce(halo.comm, dot(p, Ap)))
        if not curvature > 1e-12 * size:  # The directions are redundant, and this one is void.
            break
        x += size / curvature * p
        residual -= size / curvature * Ap
        gain = size / curvature * size
        energy -= gain
        if step * gain < share * energy:
            break
    return halo.extend(x)
