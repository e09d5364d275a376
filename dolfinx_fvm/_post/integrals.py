"""The integral, the mean and the range of a discrete function, over the domain or a group."""

import numpy as np

from dolfinx_fvm._backend.arrays import Array, to_barycentric
from dolfinx_fvm._backend.element import lagrange
from dolfinx_fvm._backend.expressions import replace
from dolfinx_fvm._backend.kernels.kernel import Kernel
from dolfinx_fvm._backend.parallel import any_rank, extremes, reduce, together
from dolfinx_fvm._discrete import terms
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.space import Space
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._dual.quadrature import simplex_rule
from dolfinx_fvm._mesh.groups import Tag
from dolfinx_fvm._mesh.topology import facet_vertices
from dolfinx_fvm._post.peaks import peak
from dolfinx_fvm._problem.axis import on_axis


def amount(system: System, u: Array) -> float:
    """Return the integral of the stored density over the domain. Collective."""
    cells = system.space.owned_cells
    if system.law.in_time:
        kernel = system.method.cached(terms.stored).kernel.large
        with together(system.space.comm):
            weights = system.evaluate(kernel, cells)
        factors = u[system.space.unknowns[cells]] if terms.has_plain_capacity(system.method) else 1
        return float(reduce(system.space.comm, (factors * weights).sum()))
    integral = _over_cells if system.law.storage is None else _of_storage
    return float(system.total(system.method.cached(integral), cells, [u])[0])


def mean(system: System, u: Array, cells: Tag | None, facets: Tag | None) -> float:
    """Return the mean of u over a group, or over the domain. Collective."""
    space = system.space
    entities = _entities(space, cells, facets)
    if facets is not None and system.measure.is_revolved and _is_axis(space, entities):
        integral, extent = _along_axis(space, u, entities)
    else:
        integral, extent = _integrals(system, u, entities)
    return float(integral / extent)


def size(system: System, cells: Tag | None, facets: Tag | None) -> float:
    """Return the measure of a group, or of the domain. Collective."""
    space = system.space
    return float(_integrals(system, np.zeros(space.halo.size), _entities(space, cells, facets))[1])


def _integrals(system: System, u: Array, entities: Array) -> Array:
    """Return ∫u and ∫1 over cells or facets. Collective."""
    if entities.ndim == 1:
        return system.total(system.method.cached(_over_cells), entities, [u])
    kernel = system.method.cached(_over_facets)
    on_boundary = system.space.layout.on_boundary(entities)
    outer = system.total(kernel, entities[on_boundary], [u])
    return outer + system.total(kernel, entities[~on_boundary], [u]) / 2


def extrema(space: Space, u: Array, cells: Tag | None, facets: Tag | None) -> tuple[float, float]:
    """Return the least and the greatest value on a group, or on the domain. Collective."""
    entities = _entities(space, cells, facets)
    if facets is None:
        element = space.element
        values = u[space.unknowns[entities]]
    else:  # A facet lists its nodes as an element of its own dimension does.
        element = lagrange(max(space.layout.dim - 1, 1), space.element.degree)
        values = u[space.on_facets(entities)]
    if any_rank(space.comm, np.isnan(values).any()):  # MPI's maximum may drop a NaN.
        return np.nan, np.nan
    least, greatest = extremes(space.comm, values)
    if element.degree == 1 or values.shape[1] == 1:
        return least, greatest
    ends = [-peak(element, -values, -least), peak(element, values, greatest)]
    return extremes(space.comm, np.array(ends))


def _entities(space: Space, cells: Tag | None, facets: Tag | None) -> Array:
    """Return a group's owned cells (n,), or the sides (n, 2) of owned cells. Collective."""
    layout = space.layout
    with together(space.comm):
        if cells is not None and facets is not None:
            raise ValueError(f"Give cells or facets, but not both {cells!r} and {facets!r}.")
        if facets is not None:
            return layout.labelled_facets(space.forest.facet_groups.labels(facets))
        if cells is None:
            return space.owned_cells
        labels = space.forest.cell_groups.labels(cells)
        return space.owned_cells[np.isin(layout.state.region, labels)]


def _is_axis(space: Space, facets: Array) -> bool:
    """Tell whether all facets of all ranks lie on the axis. Collective."""
    return not any_rank(space.comm, not on_axis(space.layout, facets).all())


def _along_axis(space: Space, u: Array, facets: Array) -> Array:
    """Return ∫u and ∫1 by length, since the axis has no area. Collective.

    Their quotient is the limit of the means over ever thinner tubes.
    """
    layout = space.layout
    vertices = facet_vertices(layout.cells, facets)
    lengths = np.ptp(layout.x[vertices, 1], axis=1) if layout.dim == 2 else np.ones(len(facets))
    means = u[space.on_facets(facets)]
    if layout.dim == 2:
        rule = simplex_rule(1, space.element.degree)
        basis = lagrange(1, space.element.degree).values(to_barycentric(rule.points))
        means = means @ (rule.weights @ basis)
    return reduce(space.comm, [(lengths * means.ravel()).sum(), lengths.sum()])


def _over_cells(method: Method) -> Kernel:
    """Compile ∫u and ∫1 over a cell, with the least rule that is exact."""
    measure = method.measure
    rule = measure.cell_rule(small=True, least=1)
    return measure.compile(measure.over_cells([method.functions.u, 1], rule))


def _of_storage(method: Method) -> Kernel:
    """Compile ∫m over a cell."""
    measure = method.measure
    law = method.law
    stored = replace(law.storage, {law.symbols.state: method.functions.u})
    return measure.compile(measure.over_cells(stored, measure.cell_rule()))


def _over_facets(method: Method) -> Kernel:
    """Compile ∫u and ∫1 over a facet."""
    measure = method.measure
    rule = measure.facet_rule(small=True, least=1)
    return measure.compile(measure.over_facets([method.functions.u, 1], rule))
