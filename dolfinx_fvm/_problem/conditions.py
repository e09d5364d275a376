"""Which boundary condition holds on which facets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._mesh.forest import Forest
from dolfinx_fvm._mesh.groups import Tag
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.topology import facet_vertices
from dolfinx_fvm._problem.problem import Derived, Problem
from dolfinx_fvm._problem.symbols import Symbols


@dataclass(frozen=True, eq=False)
class Condition:
    """u = g, or A∇u·n + αu = g, on some facets.

    Attributes:
        name: As the user wrote it.
        is_dirichlet: Which of the two it is.
        g: The data.
        alpha: α, if the condition has one.
        labels: The facet labels on which it holds.
        is_interior: Whether it also holds on interior facets with these labels.
        is_rest: Whether it is the one on the boundary that no tag names.
    """

    name: str
    is_dirichlet: bool
    g: Expr
    alpha: Expr | None
    labels: Array
    is_interior: bool = False
    is_rest: bool = False

    @property
    def coefficients(self) -> dict[str, Expr]:
        """The data g and α, by their names in messages."""
        data = {self.name: self.g}
        if self.alpha is not None:
            data[f"α of {self.name}"] = self.alpha
        return data

    def facets(self, layout: Layout, boundary_labels: Array) -> Array:
        """Return (cell, local facet) for the sides of owned cells on which it holds."""
        if self.is_interior:
            return layout.labelled_facets(self.labels)
        return layout.boundary_facets[np.isin(boundary_labels, self.labels)]


class _Entry(NamedTuple):
    """One item of a keyword of `Problem`, such as `robin`."""

    keyword: str
    tag: Tag
    value: object


def read_conditions(
    problem: Problem, forest: Forest, symbols: Symbols, derive: Callable[[Expr | None], Expr]
) -> list[Condition]:
    """Return conditions that cover the boundary once. Collective.

    `derive(α)` gives the g of a manufactured solution.
    """
    layout = forest.layout
    on_boundary, inside = layout.find_facet_labels(len(forest.facet_groups.members))

    def condition(name: str, keyword: str, value: object, labels: Array) -> Condition:
        alpha = None
        if keyword == "robin":
            coefficient, value = _robin_pair(name, value)
            alpha = symbols.coefficient(f"α of {name}", coefficient, ())
        g = derive(alpha) if isinstance(value, Derived) else symbols.coefficient(name, value, ())
        return Condition(name, keyword == "dirichlet", g, alpha, labels)

    with together(layout.comm):
        entries = _entries(problem)
        which = forest.facet_groups.assign([entry.tag for entry in entries], "boundary conditions")
        conditions = []
        for i, (keyword, tag, value) in enumerate(entries):
            labels = np.flatnonzero(which == i)
            tagged = condition(f"{keyword}[{tag!r}]", keyword, value, labels)
            conditions.append(replace(tagged, is_interior=bool(inside[labels].any())))

        labels = np.flatnonzero(on_boundary & (which < 0))
        if labels.size:
            if isinstance(problem.dirichlet, Mapping | None):
                rest = condition("the insulated boundary", "neumann", 0, labels)
            else:
                rest = condition("dirichlet", "dirichlet", problem.dirichlet, labels)
            conditions.append(replace(rest, is_rest=True))

    for each in conditions:
        if each.is_interior and not each.is_dirichlet:
            _refuse_interior(each, layout)
    return conditions


def _entries(problem: Problem) -> list[_Entry]:
    entries = []
    for keyword in ("dirichlet", "neumann", "robin"):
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
