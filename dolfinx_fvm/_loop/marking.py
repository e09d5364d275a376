"""Dörfler marking on distributed arrays."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import numpy.typing as npt

from dolfinx_fvm._backend.arrays import Array, dot
from dolfinx_fvm._backend.parallel import offset, private, reduce, together
from dolfinx_fvm._estimate.estimator import checked_squares
from dolfinx_fvm._loop.selection import leading
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh
from dolfinx_fvm._mesh.topology import centroid_heights

_SLACK = 1e-14  # A sum that misses its goal by this fraction of the total misses it by round-off.
#: In the adaptive loop, indicators this close differ by the solver's round-off.
TIE = 1e-9
#: Likewise by the tolerance of a nonlinear solver.
NONLINEAR_TIE = 1e-5


def mark_doerfler(
    squared: npt.ArrayLike,
    theta: float,
    mesh: AdaptiveMesh | dolfinx.mesh.Mesh | MPI.Intracomm | None = None,
    *,
    comm: MPI.Intracomm | None = None,
) -> Array:
    """Find a globally smallest set M of cells with θ Σ η(T)² ≤ Σ_M η(T)². Collective.

    This takes linear time, and no rank sees another's indicators. A cell whose indicator is 0 is
    never marked.

    Args:
        squared: η(T)² for each owned cell, without ghosts.
        theta: The bulk parameter θ, in (0, 1].
        mesh: The mesh of the indicators. As in `adapt`, indicators that agree to nine digits are
            taken in the order of their cells' places, so M does not depend on the partition.
        comm: A communicator in place of the mesh; it may be the third argument too. Of equal
            indicators, those with the lower global index then come first.

    Returns:
        The sorted local indices of this rank's part of M.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> equal = np.ones(square.topology.index_map(2).size_local)
        >>> marked = fvm.mark_doerfler(equal, 0.3, square)
        >>> square.comm.allreduce(len(marked))  # The fewest of 8 cells that hold 30%.
        3
    """
    if (mesh is None) == (comm is None):
        raise TypeError("mark_doerfler needs either the mesh or its communicator.")
    where = comm if mesh is None else mesh
    if isinstance(where, AdaptiveMesh):
        where = where.mesh
    if isinstance(where, dolfinx.mesh.Mesh):
        chosen = _bulk_by_place(squared, theta, where)
    elif isinstance(where, MPI.Intracomm):
        chosen = _bulk_by_index(squared, theta, where)
    else:
        raise TypeError(
            f"mark_doerfler needs an AdaptiveMesh, a DOLFINx mesh or an MPI communicator, not "
            f"{where!r}."
        )
    return np.flatnonzero(chosen).astype(np.int32)


def _bulk_by_place(squared: npt.ArrayLike, theta: float, msh: dolfinx.mesh.Mesh) -> Array:
    """Flag the Dörfler set of a user's indicators, with ties broken by geometry. Collective."""
    comm = private(msh.comm)
    owned = msh.topology.index_map(msh.topology.dim).size_local
    with together(comm):
        check_theta("theta", theta)
        values = checked_squares(comm, squared, owned)
    corner_count = len(basix.geometry(msh.basix_cell()))
    corner_nodes = msh.geometry.dofmaps[0][:, :corner_count]

    def heights(cells: Array) -> Array:
        return centroid_heights(msh.geometry.x[corner_nodes[cells]].astype(np.float64))

    return _bulk(comm, values, theta, np.zeros(owned, bool), heights, TIE)


def _bulk_by_index(squared: npt.ArrayLike, theta: float, comm: MPI.Intracomm) -> Array:
    """Flag the Dörfler set of a user's indicators, with ties broken by index. Collective."""
    comm = private(comm)
    with together(comm):
        check_theta("theta", theta)
        values = checked_squares(comm, squared, None)
    start = offset(comm, values.size)
    return _bulk(comm, values, theta, np.zeros(values.size, bool), lambda at: start + at, 0.0)


@dataclass(frozen=True)
class Marking:
    """The sets M^η ⊆ M of the paper's steps (iii) and (iv).

    Attributes:
        cells: The sorted local indices of the owned cells in M.
        marked: #M, over all ranks.
        marked_eta: #M^η.
        osc_fraction: osc(M^η)² / osc², or 1 without oscillations.
    """

    cells: Array
    marked: int
    marked_eta: int
    osc_fraction: float


def mark(
    comm: MPI.Intracomm,
    eta2: Array,
    osc2: Array,
    theta: float | None,
    theta_osc: float,
    order: Callable[[Array], Array],
    tie: float = TIE,
) -> Marking:
    """Mark for η, and then add as few cells as it takes for osc. Collective.

    Args:
        comm: A private communicator.
        eta2: η(T)² on the owned cells.
        osc2: osc(T)² on them.
        theta: θ; None marks every cell.
        theta_osc: θ′; 0 adds nothing.
        order: Gives cells a number that does not depend on the partition, to break ties.
        tie: By how much of their size indicators may differ, and still tie.
    """
    none = np.zeros(eta2.size, bool)
    first = ~none if theta is None else _bulk(comm, eta2, theta, none, order, tie)
    both = _bulk(comm, osc2, theta_osc, first, order, tie) if theta_osc else first
    sums = [np.count_nonzero(both), np.count_nonzero(first), dot(osc2, first), osc2.sum()]
    marked, marked_eta, part, whole = reduce(comm, np.array(sums, float))
    cells = np.flatnonzero(both).astype(np.int32)
    return Marking(cells, int(marked), int(marked_eta), _fraction(part, whole))


def shortened(
    comm: MPI.Intracomm,
    marking: Marking,
    count: int,
    eta2: Array,
    osc2: Array,
    order: Callable[[Array], Array],
    tie: float = TIE,
) -> Marking:
    """Keep the `count` marked cells with the largest η. Collective.

    The other arguments are as for `mark`.
    """
    if count >= marking.marked:
        return marking
    cells = marking.cells
    is_kept = np.zeros(cells.size, bool)
    if count:
        ones = np.ones(cells.size)
        is_kept = leading(comm, abs(eta2[cells]), ones, count, lambda at: order(cells[at]), tie)
    kept = cells[is_kept]
    marked, part, whole = reduce(comm, np.array([kept.size, osc2[kept].sum(), osc2.sum()]))
    if marked >= marking.marked_eta:  # Only cells that were marked for osc have gone.
        return replace(marking, cells=kept, marked=int(marked))
    return Marking(kept, int(marked), int(marked), _fraction(part, whole))


def _fraction(part: float, whole: float) -> float:
    """Return the share of a part in a sum, or 1 if the sum is 0."""
    return float(min(part / whole, 1)) if whole else 1.0


def urgency(
    comm: MPI.Intracomm,
    sets: Sequence[tuple[Array, float]],
    order: Callable[[Array], Array],
    tie: float,
) -> Array:
    """Return for each cell (int8) how many Dörfler sets hold it. Collective.

    Each set is given by its squared indicators and its θ. The other arguments are as for `mark`.
    """
    none = np.zeros(sets[0][0].size, bool)
    counts = np.zeros(none.size, np.int8)
    for squares, theta in sets:
        if theta:
            counts += _bulk(comm, squares, theta, none, order, tie)
    return counts


def check_theta(name: str, theta: object, zero: bool = False) -> None:
    """Refuse a bulk parameter outside (0, 1], or outside [0, 1] if `zero` is allowed."""
    if not isinstance(theta, numbers.Real) or isinstance(theta, bool):
        raise TypeError(f"{name} must be a number, not {theta!r}.")
    if not (0 < float(theta) <= 1 or (zero and theta == 0)):
        raise ValueError(f"{name} must lie in {'[' if zero else '('}0, 1], but is {theta}.")


def _bulk(
    comm: MPI.Intracomm,
    values: Array,
    theta: float,
    given: Array,
    order: Callable[[Array], Array],
    tie: float,
) -> Array:
    """Extend the `given` flags by the fewest cells, so that they hold θ of the sum of values."""
    if theta == 1:
        return given | (values > 0)
    # Scaling by a power of two is exact, and keeps the sums within the range of floats.
    exponent = math.frexp(reduce(comm, values.max(initial=0), MPI.MAX))[1]
    values = values * 2.0 ** -max(exponent, -1000)  # The factor itself must not overflow.
    total, held = reduce(comm, [values.sum(), dot(values, given)])
    missing = (theta - min(max(_SLACK, tie / 10), theta / 2)) * total - held
    if missing <= 0:
        return given
    free = np.where(given, 0.0, abs(values))  # The bits of -0.0 would not sort.
    return given | leading(comm, free, free, missing, order, tie)
