"""A diffusion that depends on a species can be checked only once that is known."""

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.kernels.kernel import Kernel
from dolfinx_fvm._backend.parallel import reduce
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._problem.law import ASYMMETRY

_SLACK = 0.01  # Of the largest diffusion. The discretisation's error may take A this far below 0.


def fault_of_diffusion(system: System) -> str | None:
    """Say where the diffusion of a frozen system is negative or not symmetric. Collective."""
    kernel = system.method.cached(_at_centroid)
    if kernel is None:
        return None
    layout = system.space.layout
    values = kernel(system.inputs(), system.space.owned_cells)
    least = greatest = values.ravel()
    asymmetry = np.zeros_like(least)
    if kernel.size > 1:
        A = values.reshape(-1, layout.dim, layout.dim)
        least, greatest = np.linalg.eigvalsh(np.nan_to_num(A))[:, [0, -1]].T
        asymmetry = np.abs(A - A.swapaxes(1, 2)).max(axis=(1, 2), initial=0)
    own = [each.max(initial=0) for each in (greatest, -least, asymmetry)]
    size, deepest, most_skew = reduce(layout.comm, own, MPI.MAX)
    cells = layout.cells[: layout.owned]
    if deepest > _SLACK * size:
        place = layout.lowest_place(cells[least == -deepest])
        return f"diffusion is negative at {place}, where the solution makes it {-deepest:.3g}"
    if most_skew > ASYMMETRY * size:
        return f"diffusion is not symmetric at {layout.lowest_place(cells[asymmetry == most_skew])}"
    return None


def _at_centroid(method: Method) -> Kernel | None:
    law = method.law
    if not law.symbols.species_in(law.A):
        return None
    d = method.measure.d
    return method.measure.compile(law.A, np.full((1, d), 1 / (d + 1)))
