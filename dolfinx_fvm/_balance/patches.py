"""The cells around each vertex, as a network of resistances. All calls are collective."""

import functools
import itertools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_fvm._backend.arrays import Array, sum_by
from dolfinx_fvm._backend.loops import Loops
from dolfinx_fvm._backend.parallel import any_rank
from dolfinx_fvm._balance.medium import Medium
from dolfinx_fvm._mesh import topology
from dolfinx_fvm._mesh.numbering import with_vertex_ghosts

LOOPS = Loops(Path(__file__).with_suffix(".c"))

#: The resistance of a vertex that has no way out of its own. The C loops know no infinity.
NO_EXIT = 1e300


class Tree(NamedTuple):
    """For each owned vertex, the first edge of its path of least resistance to an exit.

    Attributes:
        starts: The corner at the vertex, or -1 if it has no such edge.
        ends: The corner at the other end, in the same cell.
        parents: The vertex there, or -1.
        order: The vertices, each before its parent.
    """

    starts: Array
    ends: Array
    parents: Array
    order: Array


class Patches:
    """The owned cells, followed by all others at their vertices. Arguments cover the owned cells.

    Attributes:
        resistance: (n, d + 1, d + 1), the energy of a unit flow along each edge within the cell.
    """

    def __init__(self, medium: Medium) -> None:
        """Fetch the cells, and link them."""
        LOOPS.load(medium.space.comm)
        self._layout = layout = with_vertex_ghosts(medium.space.layout)
        self._width = width = layout.dim + 1
        self._cells = cells = layout.cells
        # Not by BLAS, whose rounding depends on a cell's place, and so on the partition.
        by_edge = np.einsum("cs,se->ce", medium.resistance, _edge_table(layout.dim))
        self.resistance = layout.cell_halo.extend(by_edge).reshape(-1, width, width)
        self._leaks = layout.cell_halo.extend(medium.leaks)

        vertices = layout.vertex_halo.size
        self._start, self._corners = topology.corners_by_vertex(cells, vertices)
        pairs, _ = topology.pair_facets(cells, len(cells), vertices)
        first = pairs[:, 0] * width + pairs[:, 1]
        second = pairs[:, 2] * width + pairs[:, 3]
        self._twins = np.full(cells.size, -1, np.int32)
        self._twins[first] = second
        self._twins[second] = first

    def averaged(self, moments: Array, per_facet: int) -> Array:
        """Return moments in which the two sides of each interior facet agree."""
        own = self._layout.cell_halo.extend(moments)
        mean = moments.copy()
        shape = (self._width, len(moments), per_facet, moments.shape[1])
        LOOPS.average(*shape, self._twins, self.resistance, own, mean)
        return mean

    def tree(self, exits: Array) -> Tree:
        """Find the paths, given the resistance with which each vertex's box can send flux out."""
        layout = self._layout
        halo = layout.vertex_halo
        exits = halo.extend(exits)
        distances = exits.copy()
        seeds = np.flatnonzero(exits < NO_EXIT)
        graph = (self._width, self._cells, self._start, self._corners, self.resistance)
        while any_rank(halo.comm, seeds.size):
            heap = np.empty((seeds.size + self.resistance.size + 2, 2))
            LOOPS.spread(*graph, halo.owned, seeds.size, seeds, heap, distances)
            known = distances[halo.owned :].copy()
            halo.update_ghosts(distances)
            seeds = halo.owned + np.flatnonzero(distances[halo.owned :] < known)

        starts, ends = np.full((2, halo.owned), -1, np.int32)
        heights = functools.reduce(np.add, topology.height(layout.x)[self._cells].T)
        cells = (self._width, len(self._cells), self._cells, self.resistance, heights)
        LOOPS.choose_edges(*cells, halo.owned, distances, exits, starts, ends)
        parents = np.full(halo.owned, -1, np.int32)
        parents[ends >= 0] = self._cells.ravel()[ends[ends >= 0]]
        order = np.empty(halo.owned, np.int32)
        LOOPS.leaves_first(halo.owned, parents, np.zeros(halo.owned, np.int32), order)
        return Tree(starts, ends, parents, order)

    def drained(self, surplus: Array, defects: Array, tree: Tree) -> Array:
        """Return a surplus (n, d + 1) after the owned boxes' defects have flowed down the tree."""
        halo = self._layout.vertex_halo
        amounts = np.zeros(halo.size)
        amounts[: halo.owned] = defects
        flows = np.zeros(halo.owned)
        while True:
            LOOPS.push(halo.owned, tree.order, tree.parents, amounts, flows)
            if not any_rank(halo.comm, amounts[halo.owned :].any()):
                break
            halo.update_owned(amounts)
            amounts[halo.owned :] = 0

        has_edge = tree.parents >= 0
        corners = np.concatenate([tree.starts[has_edge], tree.ends[has_edge]])
        changes = np.concatenate([-flows[has_edge], flows[has_edge]])
        result = sum_by(corners, changes, self._cells.size).reshape(self._cells.shape)
        cells = self._layout.cell_halo
        ours, theirs = cells.to_owners(np.arange(cells.owned, cells.size), result[cells.owned :])
        result = result[: cells.owned] + surplus
        np.add.at(result, ours, theirs)
        return result

    def flows(self, surplus: Array, exits: Array) -> Array:
        """Return the cheapest outflows (n, (d + 1)²), by facet and vertex, of a surplus.

        Args:
            surplus: (n, d + 1), by corner.
            exits: (n, d + 1), the resistance of a side through which flux can leave, or else -1.
        """
        halo = self._layout.cell_halo
        vertices = self._layout.vertex_halo.size
        most = int(np.diff(self._start).max(initial=0))
        room = np.empty(most * (most + 2 + 2 * self._width))
        flows = np.empty((halo.owned, self._width**2))
        mesh = (self._width, halo.owned, vertices, self._start, self._corners)
        data = (self._twins, self.resistance, halo.extend(exits), self._leaks, halo.extend(surplus))
        LOOPS.solve_patches(*mesh, *data, np.empty(halo.size, np.int32), room, flows)
        return flows


@functools.cache
def _edge_table(d: int) -> Array:
    """Return the matrix from `Medium.resistance` to that of each pair of vertices."""
    vertices = np.eye(d + 1, d, -1)
    edges = (vertices[:, None] - vertices).reshape(-1, d)
    pairs = itertools.combinations_with_replacement(range(d), 2)
    table = np.array([(1 + (a != b)) * edges[:, a] * edges[:, b] for a, b in pairs])
    return table * math.factorial(d) / (d + 1)
