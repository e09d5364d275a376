"""The nodes of an element on a mesh: their numbers, their owners and their ghosts.

Two sorted cells list the nodes of a common edge or face in the same order. So we need none of
DOLFINx's entities and permutations, which take longer to make than the rest of a level.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import basix
import numpy as np

from dolfinx_fvm._backend.arrays import Array, stack, sum_by
from dolfinx_fvm._backend.element import Element
from dolfinx_fvm._backend.halo import Halo
from dolfinx_fvm._backend.loops import Loops
from dolfinx_fvm._backend.parallel import exchange
from dolfinx_fvm._mesh import topology
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.limits import check_room_for_nodes
from dolfinx_fvm._mesh.numbering import find_sharers, number_by_owner, with_ghosts

LOOPS = Loops(Path(__file__).with_suffix(".c"))


@dataclass(frozen=True, eq=False)
class Pattern:
    """How many nodes the parts of the reference cell hold.

    Attributes:
        d: The dimension.
        parts: The ascending vertices of a part, and its number of nodes, in the nodes' order.
    """

    d: int
    parts: Sequence[tuple[Sequence[int], int]]

    @property
    def width(self) -> int:
        """The number of nodes."""
        return sum(count for _, count in self.parts)

    @functools.cached_property
    def supports(self) -> Array:
        """Flags (width, d + 1) for the vertices of each node's part."""
        flags = [np.isin(np.arange(self.d + 1), corners) for corners, _ in self.parts]
        return np.repeat(flags, [count for _, count in self.parts], axis=0)

    @functools.cached_property
    def rows(self) -> Array:
        """The rows (m, 6) of `Part` in nodes.c."""
        rows = []
        first = 0
        for corners, count in self.parts:
            if count:
                first_three = [*corners, corners[-1], corners[-1]][:3]
                rows.append([len(corners) - 1, first, count, *first_three])
            first += count
        return np.array(rows, np.int32).reshape(-1, 6)


@functools.cache
def pattern_of(element: Element) -> Pattern:
    """Return the pattern of a Lagrange element."""
    entities = itertools.chain(*basix.topology(element.basix.cell_type))
    counts = map(len, itertools.chain(*element.basix.entity_dofs))
    return Pattern(element.d, list(zip(entities, counts, strict=True)))


class Nodes(NamedTuple):
    """The nodes on one rank.

    Attributes:
        of_cells: (n, width) int32, those of each cell.
        halo: Their ownership.
        places: (owned,) int64; for each owned node, a flat position in `of_cells` that holds it.
    """

    of_cells: Array
    halo: Halo
    places: Array

    def sums(self, values: Array, cells: Array | slice = slice(None)) -> Array:
        """Add up values (n, width) of cells by node, over all ranks, for the owned. Collective."""
        sums = sum_by(self.of_cells[cells].ravel(), values.ravel(), self.halo.size)
        return self.halo.collect(sums)

    def flags(self, cells: Array, chosen: Array) -> Array:
        """Flag the nodes that any rank has chosen (n, width) in its listed cells. Collective."""
        flags = np.zeros(self.halo.size, bool)
        flags[self.of_cells[cells][chosen]] = True
        return self.halo.combine(flags, np.logical_or)


def number_nodes(layout: Layout, pattern: Pattern, cells: Array) -> Nodes:
    """Number the nodes of some owned cells, given by their vertices (n, d + 1). Collective.

    Each goes to the lowest rank that lists it.
    """
    LOOPS.load(layout.comm)
    check_room_for_nodes(layout.comm, len(cells) * pattern.width)
    nodes, places = _on_this_rank(layout, pattern, cells)
    border, border_keys, homes = _on_border(layout, pattern, cells, places)
    sharing = find_sharers(layout.comm, np.arange(border.size), border_keys, homes)
    sharing[:, 0] = border[sharing[:, 0]]
    keys = np.empty(places.size, np.uint64)
    keys[border] = border_keys
    rows, halo = number_by_owner(layout.comm, np.arange(places.size), keys, sharing)
    if halo.ghosts.size:
        index = np.empty(rows.size, np.int32)
        index[rows] = np.arange(rows.size)
        topology.renumber(nodes, index)
        places = places[rows[: halo.owned]]
    return Nodes(nodes, halo, places)


def with_ghost_cells(layout: Layout, nodes: Nodes) -> Nodes:
    """Extend the nodes of all owned cells to the ghost cells. Collective."""
    cells = layout.cell_halo
    asker, wanted = exchange(layout.comm, cells.owners, cells.ghosts)
    theirs = nodes.of_cells[wanted - cells.start]
    answers = (nodes.halo.global_indices(theirs), nodes.halo.ranks(theirs))
    _, numbers, owners = exchange(layout.comm, asker, *answers)
    local, _, halo = with_ghosts(nodes.halo, numbers.ravel(), owners.ravel())
    of_ghosts = np.empty(numbers.shape, np.int32)
    of_ghosts[np.argsort(cells.owners, kind="stable")] = local.reshape(numbers.shape)
    return Nodes(stack([nodes.of_cells, of_ghosts]), halo, nodes.places)


def _on_this_rank(layout: Layout, pattern: Pattern, cells: Array) -> tuple[Array, Array]:
    """Return `Nodes.of_cells` by first use, and `places` for all these nodes."""
    n = len(cells)
    heads = np.full((layout.vertex_halo.size, 3), -1, np.int32)
    entries = np.empty((n * len(pattern.rows), 4), np.int32)
    nodes = np.empty((n, pattern.width), np.int32)
    places = np.empty(n * pattern.width, np.int64)
    reference = (len(pattern.rows), pattern.rows, pattern.width)
    count = LOOPS.number_nodes(layout.dim, n, cells, *reference, heads, entries, nodes, places)
    return nodes, places[:count]


def _on_border(
    layout: Layout, pattern: Pattern, cells: Array, places: Array
) -> tuple[Array, Array, Array]:
    """Return the nodes that other ranks may hold, a key for each, and the rank where they meet.

    Those are the nodes between shared vertices. The key hashes these, and counts the part's nodes.
    """
    is_shared = layout.shared_vertices()
    near = topology.cells_with(cells, is_shared, at_least=1)
    cell, local = np.nonzero(~(~is_shared[cells[near]] @ pattern.supports.T))
    candidates = near[cell].astype(np.int64) * pattern.width + local
    border = np.searchsorted(places, candidates).clip(max=places.size - 1)
    is_first_use = places[border] == candidates

    vertices = cells[near[cell[is_first_use]]]
    local = local[is_first_use]
    supports = pattern.supports[local]
    hashes = _scrambled(layout.vertex_halo.global_indices(vertices))
    within = local - pattern.rows[:, 1].repeat(pattern.rows[:, 2])[local]
    keys = (supports * hashes).sum(axis=1) + within.astype(np.uint64)
    first = vertices[np.arange(len(vertices)), supports.argmax(axis=1)]
    return border[is_first_use], keys, layout.vertex_halo.ranks(first)


def _scrambled(numbers: Array) -> Array:
    """Return 64-bit hashes of integers (SplitMix64)."""
    z = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
