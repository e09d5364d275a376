"""Which boundary condition holds on which facets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import reduce, together
from dolfinx_fvm._mesh.forest import Forest
from dolfinx_fvm._mesh.groups import Tag
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.topology import facet_vertices
from dolfinx_fvm._problem.axis import on_axis
from dolfinx_fvm._problem.problem import Derived, Problem
from dolfinx_fvm._problem.symbols import Symbols


@dataclass(frozen=True, eq=False)
class Condition:
    """u = g, or A∇u·n + αu = g, or (A∇u - bu)·n = g, on some facets.

    Attributes:
        name: As the user wrote it.
        is_dirichlet: Whether it is the first of these.
        g: The data.
        alpha: α, if the condition has one.
        labels: The facet labels on which it holds.
        is_interior: Whether it also holds on interior facets with these labels.
        is_rest: Whether it is the one on the boundary that no tag names.
        is_total: Whether g is the total flux, as in the third.
        is_axis: Whether it is the one on the axis of a body of revolution, where nothing flows.
    """

    name: str
    is_dirichlet: bool
    g: Expr
    alpha: Expr | None
    labels: Array
    is_interior: bool = False
    is_rest: bool = False
    is_total: bool = False
    is_axis: bool = False

    @property
    def coefficients(self) -> dict[str, Expr]:
        """The data g and α, by their names in messages."""
        data = {self.name: self.g}
        if self.alpha is not None:
            data[f"α of {self.name}"] = self.alpha
        return data


def facets_by_condition(conditions: Sequence[Condition], layout: Layout) -> dict[Condition, Array]:
    """Return (cell, local facet) for the sides of owned cells on which each condition holds.

    Collective.
    """
    boundary_labels = layout.facet_labels(layout.boundary_facets)
    has_axis = any(condition.is_axis for condition in conditions)
    result = {}
    for condition in conditions:
        if condition.is_interior:
            facets = layout.labelled_facets(condition.labels)
        else:
            facets = layout.boundary_facets[np.isin(boundary_labels, condition.labels)]
        if has_axis:
            facets = facets[on_axis(layout, facets) == condition.is_axis]
        result[condition] = facets
    return result


class _Entry(NamedTuple):
    """One item of a keyword of `Problem`, such as `robin`."""

    keyword: str
    tag: Tag
    value: object


def read_conditions(
    problem: Problem, forest: Forest, symbols: Symbols, derive: Callable[[Condition], Expr]
) -> list[Condition]:
    """Return conditions that cover the boundary once. Collective.

    `derive` gives the g with which a manufactured solution meets a condition.
    """
    layout = forest.layout
    on_boundary, inside = layout.find_facet_labels(len(forest.facet_groups.members))
    on_the_axis = np.zeros_like(on_boundary)
    if problem.axisymmetric:
        on_the_axis, on_boundary = _split_at_axis(layout, on_boundary.size)

    def condition(name: str, keyword: str, value: object, labels: Array) -> Condition:
        alpha = None
        if keyword == "robin":
            coefficient, value = _robin_pair(name, value)
            alpha = symbols.coefficient(f"α of {name}", coefficient, ())
        g = ufl.zero() if isinstance(value, Derived) else symbols.coefficient(name, value, ())
        is_dirichlet = keyword == "dirichlet"
        if is_dirichlet and (species := symbols.species_in(g)):
            raise ValueError(
                f"{name} gives the value of u, and so cannot depend on {species[0]}. State such a "
                "relation as a flux condition, in neumann or robin."
            )
        stated = Condition(name, is_dirichlet, g, alpha, labels, is_total=keyword == "inflow")
        return replace(stated, g=derive(stated)) if isinstance(value, Derived) else stated

    with together(layout.comm):
        entries = _entries(problem)
        tags = [entry.tag for entry in entries]
        # The tags that `manufactured` lists for one keyword are a union, and so may overlap.
        kinds = [e.keyword if isinstance(e.value, Derived) else i for i, e in enumerate(entries)]
        which = forest.facet_groups.assign(tags, "boundary conditions", kinds)
        conditions = []
        for i, (keyword, tag, value) in enumerate(entries):
            labels = np.flatnonzero(which == i)
            tagged = condition(f"{keyword}[{tag!r}]", keyword, value, labels)
            if not (on_boundary | inside)[labels].any() and not _is_no_flux(tagged, value, symbols):
                raise ValueError(
                    f"{tagged.name} lies on the axis, which is no surface of the body and needs no "
                    "condition. Leave it out, or give a thin rod its radius."
                )
            conditions.append(replace(tagged, is_interior=bool(inside[labels].any())))

        labels = np.flatnonzero(on_boundary & (which < 0))
        if labels.size:
            if isinstance(problem.dirichlet, Mapping | None):
                rest = condition("the insulated boundary", "neumann", 0, labels)
            else:
                rest = condition("dirichlet", "dirichlet", problem.dirichlet, labels)
            conditions.append(replace(rest, is_rest=True))
        if on_the_axis.any():
            axis = condition("the axis", "neumann", 0, np.flatnonzero(on_the_axis))
            conditions.append(replace(axis, is_axis=True))

    for each in conditions:
        if each.is_interior and not each.is_dirichlet:
            _refuse_interior(each, layout)
    return conditions


def _split_at_axis(layout: Layout, count: int) -> tuple[Array, Array]:
    """Flag which of `count` labels occur on the axis, and which on the rest of the boundary."""
    labels = layout.facet_labels(layout.boundary_facets)
    is_axis = on_axis(layout, layout.boundary_facets)
    counts = [np.bincount(labels[chosen], minlength=count) for chosen in (is_axis, ~is_axis)]
    on_the_axis, elsewhere = reduce(layout.comm, counts) > 0
    return on_the_axis, elsewhere


def _is_no_flux(condition: Condition, value: object, symbols: Symbols) -> bool:
    """Tell whether a condition only says that nothing flows, which is true of the axis."""
    is_zero = isinstance(value, Derived) or symbols.is_zero(condition.g)
    return is_zero and not condition.is_dirichlet and condition.alpha is None


def _entries(problem: Problem) -> list[_Entry]:
    entries = []
    for keyword in ("dirichlet", "neumann", "robin", "inflow"):
        values = getattr(problem, keyword)
        if isinstance(values, Mapping):
            entries += [_Entry(keyword, tag, value) for tag, value in values.items()]
        elif values is not None and keyword != "dirichlet":
            raise TypeError(f"{keyword} must be a dict by facet tag, not {values!r}.")
    return entries


def _robin_pair(name: str, value: object) -> tuple[object, object]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"{name} must be a pair (α, g) for A∇u·n + αu = g, not {value!r}.")
    return value[0], value[1]


def _refuse_interior(condition: Condition, layout: Layout) -> None:
    facets = layout.labelled_facets(condition.labels)
    inner = facets[~layout.on_boundary(facets)]
    with together(layout.comm):
        if len(inner):
            place = layout.place(facet_vertices(layout.cells, inner[:1]))
            raise ValueError(
                f"{condition.name} is a flux condition, which holds on the boundary only, but its "
                f"tag has an interior facet at {place}."
            )
