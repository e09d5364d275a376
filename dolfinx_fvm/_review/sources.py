"""Sources, and other data, that lie between the quadrature points.

Interval arithmetic bounds a density on each cell or facet. Where the bound far exceeds all that the
quadrature points nearby have seen, the simplex is halved again and again, until the excess is
either ruled out or certain.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array, to_barycentric
from dolfinx_fvm._backend.checks import point_text
from dolfinx_fvm._backend.expressions import replace
from dolfinx_fvm._backend.kernels.kernel import Field
from dolfinx_fvm._backend.parallel import first_found, reduce
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._mesh.topology import facet_corners, facet_vertices, simplex_measures
from dolfinx_fvm._review import intervals
from dolfinx_fvm._review.intervals import Interval

_SHARP = (
    *(classes.Conditional, classes.MaxValue, classes.MinValue, classes.Abs),
    *(classes.Exp, classes.Tanh, classes.Cosh, classes.Erf),
)
_EXCESS = 10  # A value is unseen if it is this many times the largest that is seen nearby.
_SHARE = 0.01  # What is unseen matters if it is this share of what is seen.
_HALVINGS = 40  # In each direction: the search ends at 1e-12 of a cell's size.
_MOST_PIECES = 2048  # The search follows the pieces that could hide the most.
_CHUNK = 2**15


@dataclass(frozen=True)
class _Pieces:
    """Simplices inside the cells.

    Attributes:
        corners: (n, k + 1, d), their vertices.
        cells: (n,), the cell of each.
        sizes: (n,), their measures.
        seen: (n,), the largest value that quadrature sees near each.
    """

    corners: Array
    cells: Array
    sizes: Array
    seen: Array

    def __getitem__(self, rows: Array | slice) -> "_Pieces":
        return _Pieces(self.corners[rows], self.cells[rows], self.sizes[rows], self.seen[rows])

    def halved(self) -> "_Pieces":
        """Cut each through its longest edge."""
        n, width, _ = self.corners.shape
        edges = np.array(list(itertools.combinations(range(width), 2)))
        vectors = self.corners[:, edges[:, 0]] - self.corners[:, edges[:, 1]]
        longest = edges[(vectors**2).sum(axis=2).argmax(axis=1)]
        halves = self[np.repeat(np.arange(n), 2)]
        midpoints = self.corners[np.arange(n)[:, None], longest].mean(axis=1)
        halves.corners[np.arange(2 * n), longest.ravel()] = np.repeat(midpoints, 2, axis=0)
        return _Pieces(halves.corners, halves.cells, halves.sizes / 2, halves.seen)


@dataclass
class _Finding:
    """What is certainly unseen on this rank: its integral, largest value, place and cells."""

    amount: float = 0.0
    value: float = 0.0
    place: str = ""
    cells: set[int] = field(default_factory=set)

    def add(self, pieces: _Pieces, values: Array) -> None:
        self.amount += float((values * pieces.sizes).sum())
        self.cells.update(pieces.cells.tolist())
        if values.max(initial=0) > self.value:
            self.value = float(values.max())
            self.place = point_text(pieces.corners[values.argmax()].mean(axis=0))


def unseen_sources(system: System) -> list[str]:
    """Return a sentence for each density of which the mesh misses a part. Collective."""
    comm = system.space.layout.comm
    dirichlet = [condition.name for condition in system.law.conditions if condition.is_dirichlet]
    sentences = []
    for name, density, entities in _densities(system):
        finding = _unseen(system, density, entities, is_interpolated=name in dirichlet)
        if finding is not None:
            value = reduce(comm, finding.value, MPI.MAX)
            place = first_found(comm, finding.place if finding.value == value else None)
            sentences.append(
                f"The mesh misses a part of {name}: its size is about {value:.1e} at {place}, "
                "between the quadrature points. Neither the solution nor η knows of it. Refine "
                "the initial mesh there, until its cells are as small as that feature."
            )
    return sentences


def cells_that_miss(system: System, density: Expr, entities: Array) -> list[int]:
    """Return owned cells that miss a part of a density on some cells or facets. Collective.

    A feature counts however large the background is on which it stands.
    """
    cells: set[int] = set()
    for feature in _features(density):
        finding = _unseen(system, feature, entities, is_interpolated=False)
        cells |= set() if finding is None else finding.cells
    return sorted(cells)


def _features(density: Expr) -> list[Expr]:
    """Take the sums in a density apart, and return the parts that can hide."""
    if not can_hide(density):
        return []
    operands = density.ufl_operands
    if isinstance(density, classes.Sum):
        return [feature for each in operands for feature in _features(each)]
    if isinstance(density, classes.Product | classes.Division):
        varying = [each for each in operands if _holds(each, ufl.SpatialCoordinate)]
        is_denominator = isinstance(density, classes.Division) and varying[0] is not operands[0]
        if len(varying) == 1 and not is_denominator:
            return [replace(density, {varying[0]: each}) for each in _features(varying[0])]
    if isinstance(density, classes.MaxValue | classes.MinValue):
        gap = operands[0] - operands[1]
        return [ufl.max_value(gap, 0), ufl.max_value(-gap, 0)]
    if isinstance(density, classes.Conditional):
        test, first, second = operands
        features = [ufl.conditional(test, each, 0) for each in _features(first)]
        features += [ufl.conditional(test, 0, each) for each in _features(second)]
        if _holds(test, ufl.SpatialCoordinate):
            gap = first - second
            features += [ufl.conditional(test, gap, 0), ufl.conditional(test, 0, gap)]
        return features
    return [density]


def _unseen(
    system: System, density: Expr, entities: Array, is_interpolated: bool
) -> _Finding | None:
    """Return what is unseen on this rank, unless that of all ranks is too little. Collective."""
    comm = system.space.comm
    pieces = _first_pieces(system, density, entities, is_interpolated)
    seen_amount = float(reduce(comm, (pieces.seen * pieces.sizes).sum()))
    finding = _search(system, intervals.in_scalars(density), pieces, seen_amount)
    return finding if reduce(comm, finding.amount) > _SHARE * seen_amount else None


def _densities(system: System) -> Iterator[tuple[str, Expr, Array]]:
    """Yield the name, the expression and the cells or facets of each density that could hide."""
    cells = system.space.owned_cells
    law = system.law
    source = law.f if law.in_time is None else law.in_time.given
    densities = [("source", source, cells), ("reaction", law.c, cells)]
    # A thin wire has a large diffusion, and a thin membrane a large inverse.
    densities += [("diffusion", law.diffusivity, cells)]
    densities += [("1 / diffusion", 1 / law.diffusivity, cells)]
    for condition, facets in system.facets.items():
        densities += [(name, value, facets) for name, value in condition.coefficients.items()]
    densities += [
        (each.name, each.density, facets) for each, facets in system.source_facets.items()
    ]
    for name, density, entities in densities:
        if density is not None and can_hide(density) and not law.symbols.species_in(density):
            yield name, density, entities


def can_hide(density: Expr) -> bool:
    """Tell whether a density can have a feature that lies between the quadrature points."""
    is_narrow = _is_sharp(density) and _holds(density, ufl.SpatialCoordinate)
    return is_narrow and not _holds(density, ufl.FacetNormal)


def _is_sharp(density: Expr) -> bool:
    """Tell whether a density can have a peak so narrow that its flanks are not seen."""
    powers = ufl.algorithms.analysis.extract_type(density, classes.Power)
    exponents = [power.ufl_operands[1] for power in powers]
    is_mild = all(isinstance(n, classes.RealValue) and abs(float(n)) <= 4 for n in exponents)
    return _holds(density, _SHARP) or not is_mild


def _holds(expression: Expr, kinds: type | tuple[type, ...]) -> bool:
    return bool(ufl.algorithms.analysis.extract_type(expression, kinds))


def _first_pieces(system: System, density: Expr, entities: Array, is_interpolated: bool) -> _Pieces:
    """Return the cells or facets, with what is seen on all that share a vertex. Collective."""
    layout = system.space.layout
    if entities.ndim == 1:
        cells = entities
        vertices = layout.cells[cells]
        largest = _largest_in_cells(system, density)
    else:
        cells = entities[:, 0]
        vertices = facet_vertices(layout.cells, entities)
        largest = _largest_on_facets(system, density, entities, is_interpolated)
    at_vertices = np.zeros(layout.vertex_halo.size)
    np.fmax.at(at_vertices, vertices.ravel(), np.repeat(largest, vertices.shape[1]))
    at_vertices = layout.vertex_halo.combine(at_vertices, np.maximum)

    corners = layout.x[vertices, : layout.dim]
    sizes = simplex_measures(layout.x[vertices])
    return _Pieces(corners, cells, sizes, at_vertices[vertices].max(axis=1))


def _largest_in_cells(system: System, density: Expr) -> Array:
    """Return the largest |density| at each owned cell's quadrature points. Collective."""
    measure = system.measure
    largest = np.zeros(system.space.owned_cells.size)
    is_small = system.space.is_small[: largest.size]
    for points, cells in [
        (system.method.large_rule(measure.d).points, system.space.owned_cells[~is_small]),
        (measure.sample_rule.points, system.space.owned_cells[is_small]),
    ]:
        for part, values in measure.compile(density, points).chunks(system.inputs(), cells):
            largest[part] = np.abs(values).max(axis=1)
    return largest


def _largest_on_facets(system: System, density: Expr, facets: Array, with_vertices: bool) -> Array:
    """Return the largest |density| at each facet's quadrature points, or vertices. Collective."""
    measure = system.measure
    on_facet = to_barycentric(system.method.large_rule(measure.d - 1).points)
    if with_vertices:
        on_facet = np.vstack([on_facet, np.eye(measure.d)])
    reference_vertices = np.eye(measure.d + 1, measure.d, -1)
    points = on_facet @ reference_vertices[facet_corners(measure.d)]
    kernel = measure.compile(density, points.reshape(-1, measure.d))
    values = kernel(system.inputs(), facets[:, 0]).reshape(-1, *points.shape[:2])
    return np.abs(values[np.arange(len(facets)), facets[:, 1]]).max(axis=1)


def _search(system: System, density: Expr, pieces: _Pieces, seen_amount: float) -> _Finding:
    """Halve the pieces that may hide something, and add up those that do."""
    finding = _Finding()
    for _ in range(_HALVINGS * (pieces.corners.shape[1] - 1)):
        lower, upper = _bounds(system, density, pieces)
        is_certain = (lower > _EXCESS * pieces.seen) & (upper <= 2 * lower)
        finding.add(pieces[is_certain], lower[is_certain])

        possible_amount = upper * pieces.sizes
        is_open = ~is_certain & (upper > _EXCESS * pieces.seen)
        is_open &= possible_amount > 1e-3 * max(_SHARE * seen_amount, finding.amount)
        rows = np.flatnonzero(is_open)
        if rows.size == 0:
            break
        # Of equal bounds, those that are near certainty come first.
        order = np.lexsort((-lower[rows], -possible_amount[rows]))
        pieces = pieces[rows[order[:_MOST_PIECES]]].halved()
    return finding


def _bounds(system: System, density: Expr, pieces: _Pieces) -> Interval:
    """Return bounds of |density| on each piece."""
    lower, upper = np.empty((2, len(pieces.cells)))
    for start in range(0, lower.size, _CHUNK):
        rows = slice(start, start + _CHUNK)
        bounds = intervals.enclose(density, _leaves(system, pieces[rows]))
        lower[rows], upper[rows] = intervals.magnitude(bounds)
    return Interval(lower, upper)


def _leaves(system: System, pieces: _Pieces) -> intervals.Leaves:
    """Return the bounds of x, and of the data's placeholders, on the pieces."""
    data = system.data
    box = Interval(pieces.corners.min(axis=1), pieces.corners.max(axis=1))

    def leaves(terminal: Expr, component: tuple[int, ...]) -> Interval:
        if isinstance(terminal, ufl.SpatialCoordinate):
            return Interval(box.lower[:, component[0]], box.upper[:, component[0]])
        if terminal not in data:
            return intervals.ANYTHING
        value = data[terminal]
        if not isinstance(value, Field):
            return intervals.exactly(np.array(value[component]))
        # A polynomial has no narrow peak, so the mean of its coefficients can stand for it.
        rows = pieces.cells if value.rows is None else value.rows[pieces.cells]
        table = value.values[rows].reshape(len(pieces.cells), -1, *terminal.ufl_shape)
        return intervals.exactly(table.mean(axis=1).T[component[::-1]])

    return leaves
