"""Move amounts from one mesh of a family to another, without loss and without new extrema.

A *group* is a cell of the common coarsening of the two meshes: an old cell that was bisected, or a
new one that was merged. No amount leaves its group.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.loops import Loops
from dolfinx_fvm._mesh.matching import Matching

LOOPS = Loops(Path(__file__).with_suffix(".c"))


class Corners(NamedTuple):
    """What each owned cell holds in the boxes of its vertices.

    Attributes:
        amounts: (owned cells, d + 1).
        weights: Of the same shape, and not negative, such as volumes. Where they are positive,
            amounts / weights is a density.
    """

    amounts: Array
    weights: Array


def conserved(
    matching: Matching, old: Corners, old_positions: Array, new: Corners, new_positions: Array
) -> tuple[Array, Array]:
    """Return the amounts and the overflow of `Overlay.conserved`. Collective.

    The positions (n, d + 1) tell in which column each Maubach vertex stands.
    """
    tree = matching.new
    before = (matching.bring(old_positions), *(matching.bring(_floats(each)) for each in old))
    weights = tree.ordered(_floats(new.weights))
    amounts = tree.ordered(np.array(new.amounts, float, order="C"))
    overflow = np.zeros(amounts.shape)
    groups = np.empty((len(before[0]), 3))
    totals = np.zeros((len(before[0]), 5))
    cells = (amounts.shape[1], *matching.arrays)
    positions = tree.ordered(new_positions)
    LOOPS.clip_amounts(*cells, *before, positions, weights, amounts, groups, totals)
    matching.add_across_ranks(totals)
    LOOPS.share_defects(*cells, groups, totals, weights, amounts, overflow)
    return tree.unordered(amounts), tree.unordered(overflow)


def _floats(values: Array) -> Array:
    return np.ascontiguousarray(values, float)
