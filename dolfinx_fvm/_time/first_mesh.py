"""The mesh on which a run in time starts. All calls are collective."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_fvm._algebra.blocks import extended
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import extremes, reduce
from dolfinx_fvm._discrete.initial import Formula, Initial
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.space import Space
from dolfinx_fvm._discrete.system import system_in, systems_on
from dolfinx_fvm._mesh.adaptive import mesh_of
from dolfinx_fvm._mesh.forest import Forest
from dolfinx_fvm._mesh.projection import gaps
from dolfinx_fvm._mesh.topology import facet_vertices
from dolfinx_fvm._review.features import can_hide
from dolfinx_fvm._review.search import Finding
from dolfinx_fvm._review.sources import Features
from dolfinx_fvm._time.narrow import NarrowSources
from dolfinx_fvm._time.remeshing import Budget, remeshed, squared_errors, wish_for
from dolfinx_fvm._time.sizes import Sizes

_MOST_ROUNDS = 60


def with_floor(forest: Forest, methods: Sequence[Method], rtol: float, limit: float) -> Forest:
    """Return the coarsest mesh of a run, whose `floor` keeps it from merging further.

    That is the given mesh. If it comes from another run, the floor of that one holds, unless the
    data have `Function`s that need its cells.

    A mesh that follows curved shapes would change its volume in each step, and no amount could be
    kept. So it is refined to the tolerance first, and then stays that polyhedron.
    """
    has_functions = any(method.law.symbols.functions for method in methods)
    if forest.floor is not None and not (has_functions or forest.projections):
        return forest
    # A side's sag halves with the side, except at a kink or at a vertex that lies off the shape.
    halvings = math.ceil(math.log2(20 / rtol) / 2) + 1 if forest.projections else 0
    for _ in range(halvings * forest.layout.dim):
        finer = remeshed(forest, _curved_cells(forest, rtol), limit, may_merge=False)
        if finer is forest:
            break
        forest = finer
    return replace(forest, projections={}, floor=forest.tree)


def fitted(
    forest: Forest,
    initial: Initial,
    methods: Sequence[Method],
    rtol: float,
    atol: Array,
    limit: float,
) -> Forest:
    """Refine a mesh until it resolves the initial values."""
    for _ in range(_MOST_ROUNDS):
        missing = initial.missing_bisections(forest).clip(max=forest.layout.dim + 1)
        finer = remeshed(forest, missing, limit, may_merge=False)
        if finer is forest:
            break
        forest = finer
    may_miss = True
    for _ in range(_MOST_ROUNDS):
        space = Space(mesh_of(forest), methods[0].measure)
        bisections, is_resolved = _wanted(space, initial, rtol, atol, limit)
        if may_miss:
            findings = unseen(space, initial, methods[0])
            may_miss = bool(findings)
            for finding in findings:
                bisections[list(finding.cells)] = forest.layout.dim + 1
        if is_resolved and not may_miss:
            break
        finer = remeshed(forest, bisections, limit, may_merge=False)
        if finer is forest:
            break
        forest = finer
    return forest


def seeing(
    forest: Forest, sources: NarrowSources, methods: Sequence[Method], t: float, limit: float
) -> Forest:
    """Refine a mesh until it resolves the narrow sources that there are at a time."""
    for _ in range(_MOST_ROUNDS if sources else 0):
        systems = systems_on(mesh_of(forest), methods)
        wish = sources.wish(systems, [t], Budget.whole(limit))
        if not wish.is_too_coarse:
            break
        finer = remeshed(forest, wish.bisections, limit, may_merge=False)
        if finer is forest:
            break
        forest = finer
    return forest


def unseen(space: Space, initial: Initial, method: Method) -> list[Finding]:
    """Return what this rank misses of each feature of the initial values that the mesh misses."""
    findings = []
    for formula in initial.species:
        if isinstance(formula, Formula) and can_hide(formula.expression):
            system = replace(system_in(space, method), data=formula.data(space))
            features = Features(method, formula.expression, is_on_cells=True)
            findings += features.unseen(system, space.owned_cells)
    return findings


def _wanted(
    space: Space, initial: Initial, rtol: float, atol: Array, limit: float
) -> tuple[Array, bool]:
    """Return the bisections that the initial values want, and whether they can do without."""
    u = initial.values(space)
    volumes = space.volumes[: space.layout.owned]
    misfits = np.zeros((len(u), volumes.size))
    for species, values in enumerate(extended(space.halo, u)):
        given = initial.species[species]
        if isinstance(given, Formula):
            misfits[species] = given.squared_errors(space, values)
    # The vertices may miss all of a narrow feature.
    missed = np.sqrt(reduce(space.comm, misfits.sum(axis=1)) / space.domain_volume)
    sizes = Sizes.of(space, u).size
    tolerances = np.fmax(rtol * np.maximum(sizes, missed), atol)
    squares, length = squared_errors(space, u, tolerances)
    if (missed > np.fmax(0.3 * sizes, atol) + 1e-9 * extremes(space.comm, np.abs(u))[1]).any():
        length = 0.0
    divisors = np.where(tolerances > 0, tolerances, np.inf)[:, None]
    squares = np.maximum(squares, (misfits / divisors / divisors).sum(axis=0) / volumes)
    wish = wish_for(space, squares, length, rtol, Budget.whole(limit))
    return wish.bisections, wish.error <= 0.8 or not wish.wants_refining


def _curved_cells(forest: Forest, rtol: float) -> Array:
    """Return one bisection for each cell with a side whose sag changes the volume beyond rtol."""
    layout = forest.layout
    facets, sags = gaps(layout, forest.facet_groups, forest.projections)
    sizes = np.ptp(layout.x[facet_vertices(layout.cells, facets)], axis=1)
    bisections = np.zeros(layout.owned)
    # A regular polygon lacks 10.7 (sag / side)² of its circle's area.
    bisections[facets[20 * sags**2 > rtol * (sizes**2).sum(axis=1), 0]] = layout.dim > 1
    return bisections
