"""Give a transferred P1 or DG0 function its old integral, within its old range."""

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array, sum_by
from dolfinx_fvm._backend.parallel import extremes, reduce
from dolfinx_fvm._mesh import conservation
from dolfinx_fvm._mesh.conservation import Corners
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.matching import Matching
from dolfinx_fvm._mesh.topology import simplex_measures


def with_old_integrals(
    matching: Matching, layout: Layout, old: Array, old_volumes: Array, new: Array
) -> tuple[Array, bool]:
    """Correct the table of a function, component by component. Collective.

    Args:
        matching: The old and the new cells.
        layout: The new mesh.
        old: The table on the old cells in Maubach's order, with 1 or d + 1 values on each.
        old_volumes: The volumes of those cells.
        new: The table that the plain transfer gives.

    Returns:
        The table, and whether all components stay within their ranges.
    """
    conservation.LOOPS.load(layout.comm)
    simplices = layout.state.simplices
    width = old.shape[1]
    old_weights = np.outer(old_volumes, np.full(width, 1 / width))
    weights = np.outer(simplex_measures(layout.x[simplices]), np.full(width, 1 / width))
    old_positions = np.tile(np.arange(width, dtype=np.uint8), (len(old), 1))
    positions = np.tile(np.arange(width, dtype=np.uint8), (len(new), 1))

    def by_unknown(values: Array) -> Array:
        if width == 1:
            return values[:, 0]
        halo = layout.vertex_halo
        return halo.collect(sum_by(simplices.ravel(), values.ravel(), halo.size))

    volumes = by_unknown(weights)
    result = np.empty_like(new)
    all_fit = True
    for k in range(new.shape[2]):
        before = Corners(old[:, :, k] * old_weights, old_weights)
        predicted = Corners(new[:, :, k] * weights, weights)
        amounts, _ = conservation.conserved(matching, before, old_positions, predicted, positions)
        bounds = extremes(layout.comm, old[:, :, k])
        values, fits = _within(layout.comm, by_unknown(amounts) / volumes, volumes, *bounds)
        all_fit &= fits
        if width == 1:
            result[:, 0, k] = values
        else:
            result[:, :, k] = layout.vertex_halo.extend(values)[simplices]
    return result, all_fit


def _within(
    comm: MPI.Intracomm, values: Array, volumes: Array, least: float, greatest: float
) -> tuple[Array, bool]:
    """Bring values into a range with their integral kept, and tell whether that was possible.

    They leave it only where a projection has changed a volume, or by round-off. What is cut off
    there goes to all values, in proportion to their room. Collective.
    """
    clipped = values.clip(least, greatest)
    terms = [values - clipped, greatest - clipped, least - clipped, np.abs(values), 1.0]
    totals = reduce(comm, [(volumes * term).sum() for term in terms])
    excess, room_above, room_below, size, volume = totals.tolist()
    bound = greatest if excess > 0 else least
    room = room_above if excess > 0 else room_below
    if abs(excess) < abs(room):
        return (clipped + excess / room * (bound - clipped)).clip(least, greatest), True
    if abs(excess - room) <= 1e-13 * size:
        return np.full_like(values, bound) if room else clipped, True
    return np.full_like(values, bound + (excess - room) / volume), False
