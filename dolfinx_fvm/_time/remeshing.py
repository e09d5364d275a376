"""Which mesh the solution wants. docs/time.md has the formulas. All calls are collective."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._algebra.blocks import extended
from dolfinx_fvm._backend.arrays import Array, dot
from dolfinx_fvm._backend.loops import Loops
from dolfinx_fvm._backend.parallel import extremes, reduce
from dolfinx_fvm._discrete.space import Space
from dolfinx_fvm._mesh import coarsening, conservation, matching
from dolfinx_fvm._mesh.forest import Forest

LOOPS = Loops(Path(__file__).with_suffix(".c"))

_AIM = 0.6  # A new mesh is made for this share of the tolerance,
_TOO_COARSE = 2.0  # and a step is taken again above this share.
_WORTH_REFINING = 0.4  # The share of η² in cells that want a bisection.
_MOST_MERGES = 4
_JUMP_WIDTH = 5  # Cells resolve a jump to this times rtol times the thickness of what it bounds.
_FILL = 0.6  # Of a limit, as the closure and the rounding of bisections add to what is wanted.
_GROWTH = 1.1  # Of the allowance, in each step that it limits.


@dataclass(frozen=True)
class Budget:
    """How many cells a run may take.

    A jump between the initial and the boundary values makes a layer that is first infinitely thin,
    and soon thick. So the cells beyond an allowance are granted only step by step.

    Attributes:
        limit: No mesh has more cells.
        allowance: What the next mesh aims at, at most.
        slack: The share of its cells that the latest new mesh wanted to keep.
    """

    limit: float
    allowance: float
    slack: float = 1.0

    @classmethod
    def at_start(cls, limit: float, cells: int, d: int, rtol: float) -> "Budget":
        """Allow what a smooth solution would need, or twice the cells of the first mesh."""
        return cls(limit, min(max(2 * cells, 30 * rtol ** -min(d / 2, 1.2)), _FILL * limit))

    @classmethod
    def whole(cls, limit: float) -> "Budget":
        """Allow all at once."""
        return cls(limit, _FILL * limit)

    def after(self, wish: "Wish") -> "Budget":
        """Return the budget after a step."""
        if not wish.is_cut_short:
            return self
        return replace(self, allowance=min(_GROWTH * self.allowance, _FILL * self.limit))


@dataclass(frozen=True)
class Wish:
    """What the solution wants of its mesh.

    Attributes:
        bisections: k for each owned cell, which is negative for merges, and not rounded.
        error: η, where the tolerance is 1.
        cells: How many cells are wanted.
        is_too_coarse: Whether the values are not to be kept.
        wants_refining: Whether they soon would not be.
        is_cut_short: Whether the budget allows fewer cells than the tolerance needs.
        unresolved: For each owned vertex, the error of u that no refinement will remove, where the
            tolerance is 1; or None if there is none.
    """

    bisections: Array
    error: float
    cells: float
    is_too_coarse: bool
    wants_refining: bool
    is_cut_short: bool
    unresolved: Array | None

    def with_at_least(self, bisections: Array, is_urgent: bool) -> "Wish":
        """Return the wish with a lower bound for each k. Not collective."""
        return replace(
            self,
            bisections=np.maximum(self.bisections, bisections),
            is_too_coarse=self.is_too_coarse or is_urgent,
            wants_refining=self.wants_refining or is_urgent,
        )

    def joined(self, comm: MPI.Intracomm, other: "Wish") -> "Wish":
        """Return the wish for a mesh that serves another wish too. The errors stay ours."""
        bisections = np.maximum(self.bisections, other.bisections)
        return replace(
            self,
            bisections=bisections,
            cells=float(reduce(comm, np.exp2(bisections).sum())),
            wants_refining=self.wants_refining or other.wants_refining,
        )

    def wants_new_mesh(self, forest: Forest, budget: Budget) -> bool:
        """Tell whether a new mesh is worth its cost. Not collective."""
        cells = forest.layout.cell_halo.total
        return self.wants_refining or self.cells < 0.5 * budget.slack * cells


def load_loops(comm: MPI.Intracomm) -> None:
    """Compile all that a change of mesh needs, so that no later step has to."""
    for loops in (LOOPS, coarsening.LOOPS, matching.LOOPS, conservation.LOOPS):
        loops.load(comm)


def squared_errors(space: Space, u: Array, tolerances: Array) -> tuple[Array, float]:
    """Estimate the error of interpolation, from the jumps of the gradient.

    Returns:
        The mean square on each owned cell, where the tolerances are 1, summed over the species.
        And the least of the species' lengths tolerance² |Ω| / (range · ∫|∇u|).
    """
    layout = space.layout
    d = layout.dim
    sums = np.zeros(len(layout.cells))
    room = np.empty((len(layout.cells), 2 * d + 1))
    facets = space.interior_facets
    shortest = math.inf
    for values, tolerance in zip(extended(space.halo, u), tolerances, strict=True):
        least, greatest = extremes(space.comm, values)
        if tolerance == 0 or greatest == least:
            continue
        cells = (d, len(layout.cells), layout.cells, layout.x, values)
        LOOPS.add_jumps(*cells, len(facets), facets, 0.1 / tolerance, room, sums)
        gradients = room[: layout.owned, :d] / tolerance
        slopes = np.sqrt(np.einsum("ca,ca->c", gradients, gradients))
        variation = float(reduce(space.comm, dot(slopes, space.volumes[: layout.owned])))
        if variation > 0:
            share = float(tolerance) / float(greatest - least)
            shortest = min(shortest, share * float(space.domain_volume) / variation)
    return sums[: layout.owned], shortest


def wish_for(space: Space, squares: Array, length: float, rtol: float, budget: Budget) -> Wish:
    """Return the mesh on which all cells would have the same error; see `squared_errors`."""
    layout = space.layout
    d = layout.dim
    volumes = space.volumes[: layout.owned]
    eta2 = squares * volumes / space.domain_volume
    p = 1 + 4 / d  # A bisection divides a cell's η² by 2^p.
    log_eta2 = np.log2(eta2 + 1e-300)
    total, spread = reduce(space.comm, [eta2.sum(), np.exp2(log_eta2 / p).sum()])
    log_aim = p / (p - 1) * math.log2(_AIM**2 / spread)
    log_volumes = np.log2(volumes)
    ideal = (log_eta2 - log_aim) / p

    # In the mean square, a jump would want cells of the size rtol², to no use.
    width = _JUMP_WIDTH * length / rtol
    finest = max(min(width, rtol**0.5 * space.domain_volume ** (1 / d)), round_off_size(space))
    room = np.maximum(log_volumes - math.log2(finest**d / math.factorial(d)), 0)
    most = np.minimum(room, d + 1)

    def buffered(shift: float) -> tuple[Array, float]:
        wanted = log_volumes - np.minimum(ideal - shift, most).clip(min=-_MOST_MERGES)
        bisections = np.minimum(log_volumes - _buffered(space, wanted), most)
        return bisections, float(reduce(space.comm, np.exp2(bisections).sum()))

    shift = 0.0
    bisections, cells = buffered(shift)
    for _ in range(12):
        if cells <= 1.05 * budget.allowance:
            break
        shift += max(math.log2(cells / budget.allowance), 0.2)
        bisections, cells = buffered(shift)

    is_cut = bisections > 0.5
    # What is left of a jump's η² on the finest cells that it may have.
    is_denied = (ideal > room + 0.5) | ((ideal > 0.5) & ~is_cut)
    left = np.zeros(layout.owned)
    left[is_denied] = np.exp2(-(room * is_cut)[is_denied] / d)
    lasting = eta2 * left
    to_gain, denied = reduce(space.comm, [dot(eta2 - lasting, is_cut), lasting.sum()])
    looseness = 4 ** (2 * shift / d)  # Of η², under the budget.
    unresolved = -_lowest(space, -np.sqrt(squares * is_denied)) if denied else None
    return Wish(
        bisections,
        error=math.sqrt(total),
        cells=cells,
        is_too_coarse=to_gain > 0.9 * _TOO_COARSE**2 * looseness + 2 * denied,
        wants_refining=to_gain > max(_WORTH_REFINING * (total - denied), 0.02 * denied, 0.01),
        is_cut_short=shift > 0,
        unresolved=None if unresolved is None else unresolved[: space.halo.owned],
    )


def remeshed(forest: Forest, bisections: Array, limit: float, may_merge: bool) -> Forest:
    """Return the mesh that a wish asks for, or less of it within a limit; or the same forest."""
    for shift in np.arange(0, 5, 0.5):
        wanted = bisections - shift
        change = np.where(wanted > 0.5, np.ceil(wanted - 0.5), np.minimum(np.ceil(wanted), 0))
        change = change.clip(min=-_MOST_MERGES if may_merge else 0).astype(np.int8)
        result = forest.remeshed(change, forest.floor)
        if result.layout.cell_halo.total <= limit:
            return result
    return forest


def round_off_size(space: Space) -> float:
    """Return the size below which cells would lose the digits of their coordinates."""
    return 1e-9 * extremes(space.comm, np.abs(space.layout.x))[1]


def _buffered(space: Space, sizes: Array) -> Array:
    """Let the cells around small ones be small too, as the solution moves on."""
    layout = space.layout
    least, mean = np.empty((2, layout.owned))
    for _ in range(2):
        by_vertex = _lowest(space, sizes)
        LOOPS.gather_cells(layout.dim, layout.owned, layout.cells, by_vertex, least, mean)
        sizes = least
    return mean


def _lowest(space: Space, by_cell: Array) -> Array:
    """Return the least of the values of the cells at each owned and ghost vertex."""
    layout = space.layout
    by_vertex = np.full(space.halo.size, 1e300)
    LOOPS.lower_vertices(layout.dim, layout.owned, layout.cells, by_cell, by_vertex)
    return space.halo.combine(by_vertex, np.minimum)
