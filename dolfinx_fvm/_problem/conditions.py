"""Which boundary condition holds on which facets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._base.parallel import reduce, together
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh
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
    g: Any
    alpha: Any
    labels: Array
    is_interior: bool = False
    is_rest: bool = False

    def facets(self, layout: Layout, boundary_labels: Array) -> Array:
        """Return (cell, local facet) for the sides of owned cells on which it holds."""
        if self.is_interior:
            return layout.labelled_facets(self.labels)
        return layout.boundary_facets[np.isin(boundary_labels, self.labels)]


def read_conditions(
    problem: Problem, mesh: AdaptiveMesh, symbols: Symbols, derive: Callable[[Any], Any]
) -> list[Condition]:
    """Return conditions that cover the boundary once. Collective.

    `derive(α)` gives the g of a manufactured solution.
    """
    layout, groups = mesh._layout, mesh._facet_groups
    count = len(groups.members)
    stored = layout.state.labels.ravel()  # ~label on the boundary
    found = reduce(layout.comm, np.bincount(stored + count, minlength=2 * count)) > 0
    outside, inside = found[count - 1 :: -1], found[count:]

    def condition(name: str, kind: str, value: Any, labels: Array, interior: bool) -> Condition:
        alpha, g = _robin_pair(name, value) if kind == "robin" else (None, value)
        if alpha is not None:
            alpha = symbols.coefficient(f"α of {name}", alpha, ())
        g = derive(alpha) if isinstance(g, Derived) else symbols.coefficient(name, g, ())
        return Condition(name, kind == "dirichlet", g, alpha, labels, interior)

    with together(layout.comm):
        entries = _entries(problem)
        which = groups.assign([tag for _, tag, _ in entries], "boundary conditions")
        conditions = []
        for i, (kind, tag, value) in enumerate(entries):
            labels = np.flatnonzero(which == i)
            interior = bool(inside[labels].any())
            conditions.append(condition(f"{kind}[{tag!r}]", kind, value, labels, interior))
        if (rest := np.flatnonzero(outside & (which < 0))).size:
            if isinstance(problem.dirichlet, Mapping | None):
                last = condition("the insulated boundary", "neumann", 0, rest, False)
            else:
                last = condition("dirichlet", "dirichlet", problem.dirichlet, rest, False)
            conditions.append(replace(last, is_rest=True))
    for misplaced in (c for c in conditions if c.is_interior and not c.is_dirichlet):
        _refuse_interior(misplaced, layout)
    return conditions


def _entries(problem: Problem) -> list[tuple[str, Tag, Any]]:
    entries = []
    for kind in ("dirichlet", "neumann", "robin"):
        values = getattr(problem, kind)
        if isinstance(values, Mapping):
            entries += [(kind, tag, value) for tag, value in values.items()]
        elif values is not None and kind != "dirichlet":
            raise TypeError(f"{kind} must be a dict by facet tag, not {values!r}.")
    return entries


def _robin_pair(name: str, value: Any) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"{name} must be a pair (α, g) for A∇u·n + αu = g, not {value!r}.")
    return value[0], value[1]


def _refuse_interior(condition: Condition, layout: Layout) -> None:
    facets = layout.labelled_facets(condition.labels)
    inner = facets[~layout.on_boundary(facets)]
    with together(layout.comm):
        if len(inner):
            raise ValueError(
                f"{condition.name} is a flux condition, which holds on the boundary only, but its "
                "tag has an interior facet at "
                f"{layout.place(facet_vertices(layout.cells, inner[:1]))}."
            )
