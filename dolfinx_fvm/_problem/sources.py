"""Sources that are concentrated at points, or on interior facets."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import is_integer
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._mesh.forest import Forest
from dolfinx_fvm._mesh.topology import facet_vertices
from dolfinx_fvm._problem.expressions import is_numeric
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm._problem.symbols import Symbols


@dataclass(frozen=True, eq=False)
class PointSource:
    """A rate that enters at each of some points.

    Attributes:
        name: As the user wrote it.
        points: (n, d), the same on all ranks.
        rate: The rate, in numbers, x and t.
    """

    name: str
    points: Array
    rate: Expr


@dataclass(frozen=True, eq=False)
class FacetSource:
    """A density that enters on the interior facets with some labels."""

    name: str
    density: Expr
    labels: Array


def read_point_sources(problem: Problem, forest: Forest, symbols: Symbols) -> list[PointSource]:
    """Return a problem's point sources. Collective."""
    sources = []
    with together(forest.comm):
        for key, rate in _items("point_sources", problem.point_sources, "point or name").items():
            name = f"point_sources[{key!r}]"
            points = _points(name, key, forest)
            sources.append(PointSource(name, points, symbols.scalar(name, rate)))
    return sources


def read_facet_sources(problem: Problem, forest: Forest, symbols: Symbols) -> list[FacetSource]:
    """Return a problem's sources on facets. Collective."""
    layout = forest.layout
    sources = []
    with together(forest.comm):
        densities = _items("facet_sources", problem.facet_sources, "facet tag")
        which = forest.facet_groups.assign(list(densities), "facet sources")
        for i, (tag, density) in enumerate(densities.items()):
            name = f"facet_sources[{tag!r}]"
            labels = np.flatnonzero(which == i)
            facets = layout.labelled_facets(labels)
            outer = facets[layout.on_boundary(facets)]
            if len(outer):
                place = layout.place(facet_vertices(layout.cells, outer[:1]))
                raise ValueError(
                    f"{name} must lie inside the domain, but its tag has a boundary facet at "
                    f"{place}. On the boundary, give the density as neumann or inflow."
                )
            sources.append(FacetSource(name, symbols.coefficient(name, density, ()), labels))
    return sources


def _items[K, V](keyword: str, values: Mapping[K, V] | None, key: str) -> Mapping[K, V]:
    if not isinstance(values, Mapping | None):
        raise TypeError(f"{keyword} must be a dict by {key}, not {values!r}.")
    return values or {}


def _points(name: str, key: object, forest: Forest) -> Array:
    """Return the points (n, d) of a key: coordinates, a point group, or a tuple of such groups."""
    d = forest.layout.dim
    if isinstance(key, str) or is_integer(key):
        for tag, points in forest.point_groups.items():
            if tag == key:
                return points
        known = ", ".join(map(repr, forest.point_groups)) or "none"
        raise ValueError(
            f"{name} is no point group of the mesh, which has {known}. Write a point as a tuple of "
            f"{d} coordinates."
        )
    if isinstance(key, tuple) and any(isinstance(part, str) for part in key):
        return _union(name, key, forest)
    if isinstance(key, tuple) and key and all(_is_point_tag(part, forest) for part in key):
        if len(key) == d:
            raise ValueError(
                f"{name} could be a point, or the point groups with these tags. Write the "
                "coordinates as floats, or give each group a key of its own."
            )
        return _union(name, key, forest)
    point = np.array(key, float).reshape(-1) if is_numeric(key) else np.empty(0)
    if point.size == 3 and not point[d:].any():  # As DOLFINx writes points.
        point = point[:d]
    if point.size != d or not np.isfinite(point).all():
        raise ValueError(f"{name} must be a point with {d} finite coordinates, or a group's name.")
    return point[None]


def _union(name: str, tags: tuple[object, ...], forest: Forest) -> Array:
    return np.unique(np.vstack([_points(name, tag, forest) for tag in tags]), axis=0)


def _is_point_tag(value: object, forest: Forest) -> bool:
    return is_integer(value) and value in forest.point_groups
