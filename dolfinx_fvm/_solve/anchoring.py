"""Does anything fix the level of u? If nothing does anywhere, this is a pure Neumann problem."""

import warnings

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_fvm._base.arrays import Array, dot
from dolfinx_fvm._base.parallel import any_rank, first_found, reduce, together
from dolfinx_fvm._dual.quadrature import Rule, simplex_rule, vertex_rule
from dolfinx_fvm._mesh.topology import facet_vertices, height
from dolfinx_fvm._problem.binding import Binding
from dolfinx_fvm._solve.linear import multiply
from dolfinx_fvm._solve.system import System


def is_floating(binding: Binding, system: System) -> bool:
    """Tell whether u is free up to one constant. Refuse other singular systems. Collective."""
    layout = binding.layout
    seeds = layout.vertex_halo.extend(system.fixed)
    reached = layout.connected_to(seeds)
    if not any_rank(layout.comm, not reached.all()):
        return False
    seeds |= _absorbing(binding)
    floating = not any_rank(layout.comm, seeds.any())
    if floating:
        seeds = layout.vertex_halo.extend(_lowest_vertex(binding))
    loose = np.flatnonzero(~layout.connected_to(seeds))
    if place := first_found(layout.comm, layout.place(loose[0]) if loose.size else None):
        raise ValueError(
            f"The system is singular: the part of the mesh with the vertex {place} is an island "
            "without a Dirichlet or Robin condition or a reaction, so nothing fixes the level of u "
            "there. Give it one, or join it to the rest of the mesh."
        )
    return floating


def pin(binding: Binding, system: System) -> None:
    """Make a pure Neumann system regular by fixing u at one vertex. Collective."""
    _check_constants_are_free(binding, system)
    size, excess = _check_balance(binding), reduce(binding.model.comm, system.load.sum())
    if abs(excess) > 1e-3 * size:
        warnings.warn(
            "This mesh is too coarse to tell whether the data of the pure Neumann problem balance. "
            "Over 0.1% of them is left over, and is spread evenly.",
            RuntimeWarning,
            stacklevel=2,
        )
    spread = excess / binding.domain_volume * binding.box_volumes()
    system.load -= spread
    system.source -= spread
    system.fixed = _lowest_vertex(binding)


def mean(binding: Binding, u: Array) -> float:
    """Return the mean of the values at the vertices. Collective."""
    volumes = binding.box_volumes()
    integral = reduce(binding.model.comm, dot(u[: volumes.size], volumes))
    return float(integral / binding.domain_volume)


def _absorbing(binding: Binding) -> Array:
    """Flag the vertices at which a reaction or a Robin coefficient is not 0."""
    m, cells = binding.model, binding.layout.cells
    flags = np.zeros(binding.layout.vertex_halo.size, bool)
    places = [(c.alpha, m.ds, m.d - 1, facets) for c, facets in binding.facets.items()]
    for coefficient, measure, d, entities in [*places, (m.c, m.dx, m.d, binding.owned)]:
        if coefficient is not None:
            kernel = m.kernel(abs(coefficient) * measure(metadata=m.rule(d, small=False)))
            with together(m.comm):
                found = entities[binding.evaluate(kernel, entities)[:, 0] > 0]
            flags[cells[found] if d == m.d else facet_vertices(cells, found)] = True
    return flags


def _lowest_vertex(binding: Binding) -> Array:
    """Flag one owned vertex, the same on any partition and on all refinements."""
    halo = binding.layout.vertex_halo
    heights = height(binding.layout.x[: halo.owned])
    lowest = np.flatnonzero(heights == reduce(halo.comm, heights.min(initial=np.inf), MPI.MIN))
    vertex = first_found(halo.comm, halo.start + int(lowest[0]) if lowest.size else None)
    return halo.global_indices()[: halo.owned] == vertex


def _check_constants_are_free(binding: Binding, system: System) -> None:
    if binding.model.b is None:
        return
    ones = np.ones(system.load.size)
    sums = np.abs([multiply(system.matrix, ones, transpose) for transpose in (False, True)])
    if reduce(binding.model.comm, sums.max(initial=0), MPI.MAX) > 1e-6 * system.matrix.norm():
        raise ValueError(
            "The system is singular: no Dirichlet or Robin condition and no reaction fixes u. A "
            "zero mean does so only if div b = 0 and nothing flows through the boundary."
        )


def _check_balance(binding: Binding) -> float:
    """Refuse data unless ∫f + ∫g is 0, as far as two rules agree. Return ∫|f| + ∫|g|."""
    m = binding.model
    terms = [(m.f, m.dx, m.d, binding.owned)]
    terms += [(c.g, m.ds, m.d - 1, facets) for c, facets in binding.facets.items()]
    sums = np.zeros((len(terms), 3))
    for i, (density, measure, d, entities) in enumerate(terms):
        fine, coarse = (measure(metadata=simplex_rule(d, k).metadata) for k in (8, 5))
        form = m.outputs([density, density, abs(density)]) * fine
        if ufl.algorithms.analysis.has_type(density, ufl.classes.Conditional):
            # A jump can pass between a rule's points and the vertices.
            points, weights = vertex_rule(d)
            coarse = measure(metadata=Rule(0.999 * points + 0.001 / (d + 1), weights).metadata)
        kernel = m.kernel(form - m.outputs([0, density, 0]) * coarse)
        with together(m.comm):
            for _, values in binding.run(kernel, entities):
                sums[i] += values[:, 0].sum(), np.abs(values[:, 1]).sum(), values[:, 2].sum()
    sums = reduce(m.comm, sums)
    total, doubt, size = sums.sum(axis=0)
    if abs(total) > 2 * doubt + 1e-9 * size:
        raise ValueError(
            "The data of this pure Neumann problem do not balance: the source integrates to "
            f"{sums[0, 0]:.9g} and the boundary data to {sums[1:, 0].sum():.9g}, and these must "
            "add up to 0. Correct them, or add a Dirichlet or Robin condition."
        )
    return float(size)
