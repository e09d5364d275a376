"""New groups of cells and facets, chosen by predicates of x."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import point_text
from dolfinx_fvm._backend.halo import Halo
from dolfinx_fvm._backend.parallel import any_rank, reduce, together
from dolfinx_fvm._mesh.forest import Forest
from dolfinx_fvm._mesh.groups import Groups
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.location import bounding_box_text
from dolfinx_fvm._mesh.patch import unsigned

#: A function from points (3, n) to n bools.
Predicate = Callable[[Array], Array]
Predicates = Mapping[str, Predicate]

_HOW_TESTED = {
    "cells": "no cell has its centroid there",
    "boundaries": "no boundary facet has all its vertices there",
    "interfaces": "no interior facet has all its vertices there",
}


def tagged(
    forest: Forest,
    cells: Predicates | None,
    boundaries: Predicates | None,
    interfaces: Predicates | None,
) -> Forest:
    """Return the forest with more groups. It shares its DOLFINx mesh. Collective."""
    layout = forest.layout
    comm = layout.comm
    wanted = _checked(forest, {"cells": cells, "boundaries": boundaries, "interfaces": interfaces})
    space = layout.space  # Made first, so that both layouts have the same one.
    cell_groups = forest.cell_groups
    facet_groups = forest.facet_groups
    regions = layout.regions
    labels = unsigned(layout.state.labels)
    on_boundary = layout.state.labels < 0

    for keyword, name, where in wanted:
        title = f"{keyword}[{name!r}]"
        if keyword == "cells":
            chosen = _evaluate(title, where, _centroids(layout), layout.cell_halo)
            cell_groups, regions = _with_group(comm, cell_groups, regions, name, chosen)
        else:
            vertices = _evaluate(title, where, layout.x, layout.vertex_halo)
            chosen = _facets_among(layout, vertices) & (on_boundary == (keyword == "boundaries"))
            facet_groups, labels = _with_group(comm, facet_groups, labels, name, chosen)
        if not any_rank(comm, chosen.any()):
            raise ValueError(
                f"{title} selects nothing: {_HOW_TESTED[keyword]}. The mesh lies within "
                f"{bounding_box_text(layout)}."
            )

    stored = np.where(on_boundary, ~labels, labels)
    state = replace(layout.state, labels=stored, region=regions[: layout.owned])
    relabelled = replace(layout, state=state, regions=regions)
    relabelled.space = space
    return replace(forest, layout=relabelled, cell_groups=cell_groups, facet_groups=facet_groups)


def _checked(
    forest: Forest, arguments: Mapping[str, Predicates | None]
) -> list[tuple[str, str, Predicate]]:
    """Return (keyword, name, predicate) for each new group, or refuse them. Collective."""
    taken = set(forest.point_groups)
    for groups in (forest.cell_groups, forest.facet_groups):
        taken |= {name for name, tag in groups.names.items() if tag in groups.tags}

    wanted = []
    with together(forest.comm):
        for keyword, predicates in arguments.items():
            if not isinstance(predicates, Mapping | None):
                raise TypeError(f"{keyword} must be a dict {{name: where}}, not {predicates!r}.")
            for name, where in (predicates or {}).items():
                if not isinstance(name, str) or not callable(where):
                    raise TypeError(
                        f"{keyword} maps a string to a function of x, but has {name!r}: {where!r}."
                    )
                if name in taken:
                    raise ValueError(
                        f"{keyword}[{name!r}]: a group of this name exists already. Choose "
                        "another. A tuple of names stands for their union."
                    )
                taken.add(name)
                wanted.append((keyword, name, where))

    names = [(keyword, name) for keyword, name, _ in wanted]
    if any_rank(forest.comm, names != forest.comm.bcast(names)):
        raise ValueError("All ranks must pass the same names to tagged, in the same order.")
    return wanted


def _centroids(layout: Layout) -> Array:
    """Return the centroids (n, 3) of the owned and ghost cells."""
    x = layout.x
    return np.add.reduce([x[corner] for corner in layout.cells.T]) / (layout.dim + 1)


def _facets_among(layout: Layout, flags: Array) -> Array:
    """Tell which facets (n, d + 1), as `Cells.labels` lists them, have only flagged vertices."""
    corners = flags[layout.state.simplices]
    return corners.sum(axis=1, keepdims=True) - corners == layout.dim


def _evaluate(title: str, where: Predicate, points: Array, halo: Halo) -> Array:
    """Return a predicate at the owned and ghost points (n, 3), or refuse it. Collective."""
    with together(halo.comm):
        flags = _call(title, where, points) if len(points) else np.zeros(0, bool)
    differs = halo.extend(flags) != flags
    with together(halo.comm):
        if differs.any():
            raise ValueError(
                f"{title} is true on one rank and false on another at "
                f"{point_text(points[differs.argmax()])}. Each rank sees only its own points, so "
                "it must judge each point alone, without x.max() or the like."
            )
    return flags


def _call(title: str, where: Predicate, points: Array) -> Array:
    try:
        flags = np.asarray(where(points.T.copy()))
    except Exception as error:
        raise ValueError(
            f"{title} failed on x, a NumPy array (3, n): {error!r}. Combine conditions with &, | "
            "and ~, each in parentheses."
        ) from error
    if flags.dtype != bool or flags.shape != (len(points),):
        raise ValueError(
            f"{title} must map points (3, n) to n bools, but returned {flags.dtype} in the shape "
            f"{flags.shape} for {len(points)} points."
        )
    return flags


def _with_group(
    comm: MPI.Intracomm, groups: Groups, labels: Array, name: str, chosen: Array
) -> tuple[Groups, Array]:
    """Return the groups with one more, and the entities' new labels. Collective."""
    tag = max([0, *groups.tags, *groups.names.values()]) + 1
    # Each label splits in two: without the new tag, and with it. Only those that occur are kept.
    halves = [half for tags in groups.members for half in (tags, (*tags, tag))]
    codes = 2 * labels + chosen
    counts = reduce(comm, np.bincount(codes.ravel(), minlength=len(halves)))
    members = sorted({(), *(halves[code] for code in np.flatnonzero(counts))})
    label_of = {tags: label for label, tags in enumerate(members)}
    renumber = np.array([label_of.get(tags, 0) for tags in halves], np.int32)
    return Groups(groups.kind, tuple(members), {**groups.names, name: tag}), renumber[codes]
