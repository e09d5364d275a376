"""What `dolfinx-fvm inspect` tells about a mesh."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_fvm._backend.arrays import Array, sum_by
from dolfinx_fvm._backend.checks import point_text
from dolfinx_fvm._backend.parallel import reduce
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, forest_of
from dolfinx_fvm._mesh.forest import Forest
from dolfinx_fvm._mesh.groups import Groups
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.patch import unsigned
from dolfinx_fvm._mesh.shapes import worst_angle
from dolfinx_fvm._mesh.topology import simplex_measures

_CELLS = {1: "intervals", 2: "triangles", 3: "tetrahedra"}
_MEASURES = {1: "length", 2: "area", 3: "volume"}
_POINTS_SHOWN = 3


class _Tally(NamedTuple):
    """The number and the measure of the simplices of one dimension, by label, over all ranks."""

    dim: int
    counts: Array
    measures: Array

    def text(self, labels: Array | slice = slice(None)) -> str:
        """Write the number and the measure of those with some labels. Points have no measure."""
        count = f"{round(self.counts[labels].sum()):,}"
        if self.dim == 0:
            return count
        return f"{count} of {_MEASURES[self.dim]} {self.measures[labels].sum():.10g}"


def inspect(mesh: AdaptiveMesh, warnings: Sequence[str]) -> str:
    """Describe a mesh, and list the warnings from reading it. Collective."""
    forest = forest_of(mesh)
    layout = forest.layout
    cells = _cell_tally(forest)
    boundary = _facet_tally(forest, layout.state.labels < 0, sides=1)
    interior = _facet_tally(forest, layout.state.labels > 0, sides=2)
    lines = [
        f"{_CELLS[layout.dim]}: {cells.text()}",
        f"vertices: {layout.vertex_halo.total:,}",
        f"boundary facets: {boundary.text()}",
        f"extent: {_extent(layout)}",
    ]
    angle = worst_angle(layout) if layout.dim > 1 else None
    if angle:
        lines.append(f"worst angle: {angle.degrees:.4g}°, in the cell at {angle.place}")
    lines += _section("cell groups", _group_lines(forest.cell_groups, cells))
    lines += _section("boundary facet groups", _group_lines(forest.facet_groups, boundary))
    lines += _section("interior facet groups", _group_lines(forest.facet_groups, interior))
    lines += _section("point groups", _point_lines(forest))
    lines += _section("warnings", warnings)
    return "\n".join(map(printable, lines))


def printable(line: str) -> str:
    """Write control characters as escapes, so that a file's text cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in line)


def _section(title: str, lines: Sequence[str]) -> list[str]:
    if not lines:
        return [f"{title}: none"]
    return [f"{title}:", *(f"  {line}" for line in lines)]


def _extent(layout: Layout) -> str:
    """Write the bounding box. Collective."""
    lowest, highest = np.transpose(layout.bounding_box())
    return f"{point_text(lowest)} to {point_text(highest)}"


def _group_lines(groups: Groups, tally: _Tally) -> list[str]:
    """Return a line for each group that occurs in the tally. Untagged ones come last."""
    parts = {groups.title(tag): groups.labels(tag) for tag in groups.tags}
    present = {title: labels for title, labels in parts.items() if tally.counts[labels].any()}
    if present and tally.counts[0]:
        present["untagged"] = np.array([0])
    return [f"{title}: {tally.text(labels)}" for title, labels in present.items()]


def _point_lines(forest: Forest) -> list[str]:
    """Return a line for each group of points, with the names that stand for these points."""
    groups = forest.point_groups
    names = [key for key in groups if isinstance(key, str)]
    lines = []
    for tag in sorted(key for key in groups if not isinstance(key, str)):
        points = groups[tag]
        own = [repr(name) for name in names if np.array_equal(groups[name], points)]
        title = f"{tag} ({', '.join(own)})" if own else str(tag)
        places = [point_text(point) for point in points[:_POINTS_SHOWN]]
        if len(points) > _POINTS_SHOWN:
            places.append("...")
        lines.append(f"{title}: {len(points):,} at {', '.join(places)}")
    return lines


def _cell_tally(forest: Forest) -> _Tally:
    """Count and measure the cells. Collective."""
    layout = forest.layout
    labels = layout.regions[: layout.owned]
    return _tally(layout, layout.cells[: layout.owned], labels, forest.cell_groups)


def _facet_tally(forest: Forest, flags: Array, sides: int) -> _Tally:
    """Count and measure facets, each flagged (n, d + 1) in `sides` of its cells. Collective."""
    layout = forest.layout
    cell, opposite = np.nonzero(flags)
    others = (opposite[:, None] + np.arange(1, layout.dim + 1)) % (layout.dim + 1)
    facets = layout.state.simplices[cell[:, None], others]
    labels = unsigned(layout.state.labels[cell, opposite])
    dim, counts, measures = _tally(layout, facets, labels, forest.facet_groups)
    return _Tally(dim, counts / sides, measures / sides)


def _tally(layout: Layout, simplices: Array, labels: Array, groups: Groups) -> _Tally:
    """Add up simplices (n, dim + 1) by their labels (n,). Collective."""
    size = len(groups.members)
    counts = np.bincount(labels, minlength=size)
    measures = sum_by(labels, simplex_measures(layout.x[simplices]), size)
    totals = reduce(layout.comm, np.array([counts, measures], float))
    return _Tally(simplices.shape[1] - 1, *totals)
