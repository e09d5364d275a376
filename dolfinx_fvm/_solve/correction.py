"""The digits of the fluxes that a plain solve loses.

Where the defects of the boxes, or the round-off in u, are not small against the flux through some
part of the boundary, we solve for a correction to u, and keep it beside u. This is iterative
refinement, with the residuals of `balances`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_fvm._base.arrays import Array, dot
from dolfinx_fvm._base.parallel import any_rank, reduce, together
from dolfinx_fvm._base.warn import warn
from dolfinx_fvm._mesh.topology import cells_with, facet_vertices
from dolfinx_fvm._problem.binding import Binding
from dolfinx_fvm._solve import balances
from dolfinx_fvm._solve.balances import Parts
from dolfinx_fvm._solve.linear import NEARLY_SINGULAR, ConvergenceError
from dolfinx_fvm._solve.scheme import Scheme
from dolfinx_fvm._solve.system import System

# These are sums over all boxes, which bound the error of a flux, relative to that flux.
_ALLOWED_DEFECT = 1e-6
_ALLOWED_ROUND_OFF = 1e-8
_GOAL = 1e-9
_MOST_STEPS = 25


class Corrected(NamedTuple):
    """A solution whose fluxes can be trusted.

    Attributes:
        parts: Its values.
        is_delicate: Whether round-off would spoil even the largest flux, and so η too.
    """

    parts: Parts
    is_delicate: bool


class _Flows(NamedTuple):
    """Fluxes without their signs: the least through a facet label that takes up any, and all."""

    least: float
    total: float


def corrected(
    scheme: Scheme,
    binding: Binding,
    system: System,
    u: Array,
    solve: Callable[[Array], Array],
    trust_solver: bool,
) -> Corrected:
    """Return the solution with a correction, if it needs one. Collective.

    Args:
        scheme: The kernels.
        binding: Their data.
        system: The system, after `eliminate`.
        u: Its solution, on the owned vertices.
        solve: Solves it for another right-hand side.
        trust_solver: Whether the solver's own tolerance is accepted, as when the user chose it.
    """
    halo = binding.layout.vertex_halo
    parts: Parts = [halo.extend(u)]
    flows = _flows(scheme, binding, system, parts)
    magnitudes = np.abs(system.matrix.getDiagonal().array * u)
    magnitudes[system.fixed] = 0
    sums = [np.abs(system.defect(u)).sum(), np.finfo(float).eps * magnitudes.sum()]
    defect, round_off = reduce(halo.comm, sums)
    is_solved = trust_solver or defect <= _ALLOWED_DEFECT * flows.least
    if is_solved and round_off <= _ALLOWED_ROUND_OFF * flows.least:
        return Corrected(parts, is_delicate=False)
    parts, flows = _refined(scheme, binding, system, parts[0], solve)
    return Corrected(parts, is_delicate=bool(round_off > _ALLOWED_ROUND_OFF * flows.total))


def shifted(parts: Parts, shift: float) -> Parts:
    """Add a number to u, without changing its differences if it has a correction."""
    if len(parts) == 1:
        return [parts[0] + shift]
    values, rest = _two_sum(parts[0], np.array(shift))
    return [values, rest + parts[1]]


def _refined(
    scheme: Scheme, binding: Binding, system: System, u: Array, solve: Callable[[Array], Array]
) -> tuple[Parts, _Flows]:
    """Correct u until the defects are negligible, or fall no further."""
    halo = binding.layout.vertex_halo
    comm = halo.comm
    correction = np.zeros_like(u)
    sizes: list[float] = []
    while True:
        defects = _defects(scheme, binding, system, [u, correction])
        flows = _flows(scheme, binding, system, [u, correction])
        sizes.append(float(reduce(comm, np.abs(defects).sum())))
        has_stalled = len(sizes) > 3 and min(sizes[-2:]) > min(sizes[:-2]) / 2
        is_at_floor = sizes[-1] <= 1e-13 * flows.total
        if sizes[-1] <= _GOAL * flows.least or is_at_floor or has_stalled:
            break
        if len(sizes) > _MOST_STEPS:
            break

        # The matrix has lost the weak ties that hold a good conductor, and so misjudges how far
        # its level must move. The accurate balances give the length of the step.
        step = halo.extend(solve(defects))
        response = -_defects(scheme, binding, system, [step], with_data=False)
        owned = step[: halo.owned]
        work, energy = reduce(comm, [dot(owned, defects), dot(owned, response)])
        correction += work / energy * step if energy > 0 else step

        # Once u is as good as it can be, it must stay, or α u - g would be rounded anew.
        if any_rank(comm, (np.abs(correction) > 1e-15 * np.abs(u)).any()) or len(sizes) == 1:
            u, correction = _two_sum(u, correction)
            if not any_rank(comm, _defects(scheme, binding, system, [u]).any()):
                correction[:] = 0

    if not sizes[-1] <= 1e-2 * flows.total:
        raise ConvergenceError(
            f"The boxes do not balance: their defects stay at {sizes[-1]:.1e}, against a flow of "
            f"{flows.total:.1e}. So {NEARLY_SINGULAR}"
        )
    if sizes[-1] > 1e-5 * flows.total:
        warn(
            f"Round-off limits the fluxes: they may be off by {sizes[-1]:.1e}, of a total of "
            f"{flows.total:.1e}. Reduce the contrast of the data, or subtract their offset.",
            RuntimeWarning,
        )
    return [u, correction], flows


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return a + b as it is rounded, and the exact error of that (Knuth)."""
    total = a + b
    share_of_b = total - a
    return total, (a - (total - share_of_b)) + (b - share_of_b)


def _defects(
    scheme: Scheme, binding: Binding, system: System, parts: Parts, with_data: bool = True
) -> Array:
    """Like `System.defect`, without its round-off."""
    layout = binding.layout
    with together(layout.comm):
        lack = -balances.loss(scheme, binding, parts, binding.owned)
        for condition in scheme.facet_load:
            fluxes = balances.outflow(scheme, binding, parts, condition, with_data)
            lack -= layout.vertex_sums(binding.facets[condition][:, 0], fluxes)
    lack = layout.vertex_halo.collect(lack)
    return np.where(system.fixed, 0.0, lack + system.source if with_data else lack)


def _flows(scheme: Scheme, binding: Binding, system: System, parts: Parts) -> _Flows:
    layout = binding.layout
    halo = layout.vertex_halo
    count = len(binding.mesh._facet_groups.members)
    near = cells_with(layout.cells[: layout.owned], halo.extend(system.fixed), at_least=1)
    with together(layout.comm):
        lost = balances.loss(scheme, binding, parts, near)
        outflows = {c: balances.outflow(scheme, binding, parts, c) for c in scheme.facet_load}
    for condition, fluxes in outflows.items():
        lost += layout.vertex_sums(binding.facets[condition][:, 0], fluxes)
    taken_up = halo.extend(np.abs(system.source - halo.collect(lost)))

    by_label = np.zeros(count)
    is_free = np.zeros(count, bool)  # Whether the flux there depends on the solve.
    for condition, facets in binding.facets.items():
        if condition.is_dirichlet:
            flows = taken_up[facet_vertices(layout.cells, facets)].mean(axis=1)
        else:
            flows = np.abs(outflows[condition]).sum(axis=1)
        by_label += np.bincount(layout.facet_labels(facets), flows, count)
        is_free[condition.labels] = condition.is_dirichlet or condition.alpha is not None
    sums = reduce(layout.comm, [*by_label, np.abs(system.source).sum()])
    by_label = sums[:-1]

    # A Robin condition with α = 0 and g = 0 takes up nothing, and that is exact.
    for condition in scheme.facet_load:
        is_free[condition.labels] &= by_label[condition.labels] > 0
    total = float(sums.sum())
    return _Flows(float(by_label[is_free].min(initial=total)), total)
