"""Numbers by which a checkpoint knows its problem, whatever the partition or the UFL version.

They come in pairs: the sum over the cells or facets of a weight times the data's integral by the
midpoint rule, and the same sum of absolute values. The first pair of an item covers all of them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array, sum_by
from dolfinx_fvm._backend.kernels.kernel import Kernel
from dolfinx_fvm._backend.parallel import reduce, together
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.space import Space
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._discrete.wells import rates_of
from dolfinx_fvm._dual.quadrature import simplex_rule
from dolfinx_fvm._mesh.groups import Tag
from dolfinx_fvm._mesh.topology import facet_vertices, height
from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._problem.expressions import terminals_of
from dolfinx_fvm._problem.law import Law
from dolfinx_fvm._problem.problem import Derived
from dolfinx_fvm._problem.sources import FacetSource

Fingerprint = dict[str, list[float]]

#: The share by which two fingerprints of one problem may differ.
ROUND_OFF = 1e-9
_TIMES = 8
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly, and keep step with no period.


class _Item(NamedTuple):
    """The midpoint rule for each component of a coefficient, and for 1; on facets or on cells."""

    kernel: Kernel
    place: Condition | FacetSource | None
    is_changeable: bool


def of_mesh(space: Space) -> Fingerprint:
    """Describe the cells and the groups of a mesh. Collective."""
    layout = space.layout
    forest = space.forest
    cells = layout.cells[: layout.owned]

    def facets_of(tag: Tag) -> Array:
        return facet_vertices(layout.cells, layout.labelled_facets(forest.facet_groups.labels(tag)))

    sums = {"the cells": _pair(space, cells, space.volumes[: layout.owned])}
    for tag in forest.cell_groups.tags:
        is_tagged = np.isin(layout.state.region, forest.cell_groups.labels(tag))
        sums[f"the cell tag {tag}"] = _pair(space, cells[is_tagged], 1.0)
    for tag in forest.facet_groups.tags:
        sums[f"the facet tag {tag}"] = _pair(space, facets_of(tag), 1.0)
    for i, (group, projection) in enumerate(forest.projections.items()):
        facets = facets_of(group)
        images = layout.x[facets].mean(axis=1)
        with together(layout.comm):
            if len(images):
                images[:, : layout.dim] = np.transpose(projection(images[:, : layout.dim].T))
        sums[f"the projection {i}"] = _pair(space, facets, height(images))
    return _total(space, sums)


def of_problem(systems: Sequence[System], values: Sequence[Array] | None = None) -> Fingerprint:
    """Describe the coefficients and conditions of all species on a mesh. Collective.

    Args:
        systems: That of each species.
        values: Those of each species on the owned and ghost vertices, for data that depend on
            them. Without these, fixed functions between 0 and 1 stand in.
    """
    if systems[0].law.needs_newton:
        space = systems[0].space
        if values is None:
            vertices = np.arange(space.halo.size)[:, None]
            values = [_weights(space, vertices) / (4 + k) for k in range(len(systems))]
        # At an equilibrium, a reaction at the very values would be all round-off.
        nearby = [(1 - 1e-3 * (k + 1)) * u for k, u in enumerate(values)]
        systems = [system.frozen(nearby) for system in systems]
    return {
        _title(name, system.law): numbers
        for system in systems
        for name, numbers in _of_species(system).items()
    }


def over_time(systems: Sequence[System], start: float, end: float) -> Fingerprint:
    """Add up `of_problem` over some times in a span, if any data depend on t. Collective."""
    laws = [system.law for system in systems]
    if not any(law.symbols.t in terminals_of(*law.data.values(), law.storage) for law in laws):
        return {}
    sums: dict[str, Array] = {}
    for k in range(1, _TIMES + 1):
        t = start + (k * _GOLDEN % 1) * (end - start)
        for name, numbers in of_problem([system.at_time(t) for system in systems]).items():
            sums[name] = sums.get(name, 0) + k * np.array(numbers)
    return {name: numbers.tolist() for name, numbers in sums.items()}


def changeable(systems: Sequence[System]) -> list[str]:
    """Name the items of `of_problem` that hold one of the user's `Constant`s or `Function`s."""
    titles = []
    for system in systems:
        law = system.law
        names = [name for name, item in system.method.cached(_items).items() if item.is_changeable]
        for i, source in enumerate(law.point_sources):
            if law.symbols.may_change(source.rate):
                names.append(f"the point source {i}")
        titles += [_title(name, law) for name in names]
    return titles


def _title(name: str, law: Law) -> str:
    return f"{name} of {law.symbols.own}" if law.is_coupled else name


def _of_species(system: System) -> Fingerprint:
    items = system.method.cached(_items)
    found = _total(system.space, {name: _pairs(system, item) for name, item in items.items()})
    if system.measure.is_revolved:
        found["axisymmetric"] = [1.0, 1.0]
    for i, source in enumerate(system.law.point_sources):
        rate = float(rates_of(source, system.method, system.data).mean())
        numbers = [rate, len(source.points), *source.points.sum(axis=0).tolist()]
        found[f"the point source {i}"] = [part for x in numbers for part in (x, abs(x))]
    return found


def difference(ours: Fingerprint, theirs: Fingerprint, tolerance: float = ROUND_OFF) -> str | None:
    """Name something in which two fingerprints differ by more than a share."""
    for name in ours | theirs:
        if name not in ours or name not in theirs:
            return name
    for name in ours:
        stored = np.reshape(theirs[name], (-1, 2))  # All pairs but the first are optional.
        pairs = np.reshape(ours[name], (-1, 2))[: len(stored)]
        if (np.abs(pairs - stored) > tolerance * pairs[:, 1:]).any():
            return name
    return None


def _items(method: Method) -> dict[str, _Item]:
    law = method.law
    measure = method.measure

    def item(value: Expr, place: Condition | FacetSource | None = None) -> _Item:
        shape = value.ufl_shape
        integrands = [value[i] for i in np.ndindex(shape)] if shape else [value]
        if place is None:
            form = measure.over_cells([*integrands, 1], simplex_rule(measure.d, 1))
        else:
            form = measure.over_facets([*integrands, 1], simplex_rule(measure.d - 1, 1))
        return _Item(measure.compile(form), place, law.symbols.may_change(value))

    coefficients = law.coefficients
    if law.in_time is not None and law.storage is not None:
        coefficients["the source or reaction"] = coefficients.pop("source")
        coefficients["the capacity or storage"] = law.storage
    elif isinstance(law.problem.source, Derived):
        del coefficients["source"]
    items = {name: item(value) for name, value in coefficients.items()}
    for condition in law.conditions:
        if condition.is_axis:
            continue
        kind = "Dirichlet" if condition.is_dirichlet else "inflow" if condition.is_total else "flux"
        where = f"on the facet labels {condition.labels.tolist()}"
        items[f"the {kind} data {where}"] = item(condition.g, condition)
        if condition.alpha is not None:
            items[f"α {where}"] = item(condition.alpha, condition)
    for source in law.facet_sources:
        where = f"on the facet labels {source.labels.tolist()}"
        items[f"the source {where}"] = item(source.density, source)
    return items


def _pairs(system: System, item: _Item) -> Array:
    """Return this rank's pairs for an item: in all, for each cell label, and for its priority."""
    space = system.space
    layout = space.layout
    place = item.place
    if place is None:
        entities = space.owned_cells
    elif isinstance(place, FacetSource):
        entities = system.source_facets[place]
    else:
        entities = system.facets[place]
    dirichlet = [each for each in system.law.conditions if each.is_dirichlet]
    factors = np.sqrt(np.arange(1, item.kernel.size))

    # A pair for each material too, or a strong one would hide the others.
    by_label = np.zeros((len(space.forest.cell_groups.members), 2))
    priority = np.zeros(2)
    for chunk, values in item.kernel.chunks(system.inputs(), entities):
        cells = chunk if place is None else chunk[:, 0]
        corners = layout.cells[chunk] if place is None else facet_vertices(layout.cells, chunk)
        weights = _weights(space, corners)
        components = np.where(np.isfinite(values), values, 0)[:, :-1]
        terms = weights * (components * factors).sum(axis=1)
        by_label[:, 0] += sum_by(layout.regions[cells], terms, len(by_label))
        by_label[:, 1] += sum_by(layout.regions[cells], abs(terms), len(by_label))
        if isinstance(place, Condition) and place.is_dirichlet:  # The later one holds.
            priority += dirichlet.index(place) * weights.sum()
    return np.concatenate([by_label.sum(axis=0), by_label.ravel(), priority])


def _weights(space: Space, corners: Array) -> Array:
    length = space.domain_volume ** (1 / space.layout.dim)
    return 2 + np.sin(3 * height(space.layout.x[corners].mean(axis=1)) / length)


def _pair(space: Space, corners: Array, values: Array | float) -> Array:
    terms = _weights(space, corners) * values
    return np.array([terms.sum(), np.abs(terms).sum()])


def _total(space: Space, sums: dict[str, Array]) -> Fingerprint:
    return dict(zip(sums, reduce(space.comm, list(sums.values())).tolist(), strict=True))
