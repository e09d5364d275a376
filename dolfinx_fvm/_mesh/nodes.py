"""The nodes of a Lagrange element on a mesh: their numbers, their owners and their ghosts.

Two sorted cells list the nodes of a common edge or face in the same order. So we need none of
DOLFINx's entities and permutations, which take longer to make than the rest of a level.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import basix
import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.element import Element
from dolfinx_fvm._backend.halo import Halo
from dolfinx_fvm._backend.loops import Loops
from dolfinx_fvm._backend.parallel import exchange
from dolfinx_fvm._mesh import topology
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.limits import check_room_for_nodes
from dolfinx_fvm._mesh.numbering import find_sharers, number_by_owner, with_ghosts

LOOPS = Loops(Path(__file__).with_suffix(".c"))


class Nodes(NamedTuple):
    """The nodes on one rank.

    Attributes:
        of_cells: (n, width) int32, those of each owned and ghost cell.
        halo: Their ownership.
        places: (owned,) int64; for each owned node, a flat position in `of_cells` that holds it.
    """

    of_cells: Array
    halo: Halo
    places: Array


def number_nodes(layout: Layout, element: Element) -> Nodes:
    """Give each node to the lowest rank that owns one of its cells. Collective."""
    check_room_for_nodes(layout.comm, len(layout.cells) * element.width)
    nodes, places = _in_owned_cells(layout, element)
    border, border_keys, homes = _on_border(layout, element, places)
    sharing = find_sharers(layout.comm, np.arange(border.size), border_keys, homes)
    sharing[:, 0] = border[sharing[:, 0]]
    keys = np.empty(places.size, np.uint64)
    keys[border] = border_keys
    rows, halo = number_by_owner(layout.comm, np.arange(places.size), keys, sharing)
    if halo.ghosts.size:
        index = np.empty(rows.size, np.int32)
        index[rows] = np.arange(rows.size)
        topology.renumber(nodes[: layout.owned], index)
        places = places[rows[: halo.owned]]

    cells = layout.cell_halo
    slots = np.arange(cells.owned, cells.size)
    asker, slot, wanted = exchange(layout.comm, cells.owners, slots, cells.ghosts)
    theirs = nodes[wanted - cells.start]
    answers = (slot, halo.global_indices(theirs), halo.ranks(theirs))
    _, slot, numbers, owners = exchange(layout.comm, asker, *answers)
    local, _, halo = with_ghosts(halo, numbers.ravel(), owners.ravel())
    nodes[slot] = local.reshape(numbers.shape)
    return Nodes(nodes, halo, places)


def _in_owned_cells(layout: Layout, element: Element) -> tuple[Array, Array]:
    """Return `Nodes.of_cells`, whose ghost cells are yet to be set, and `places` for all nodes."""
    n = layout.owned
    parts = _parts(element)
    heads = np.full((layout.vertex_halo.size, 3), -1, np.int32)
    entries = np.empty((n * len(parts), 4), np.int32)
    nodes = np.empty((len(layout.cells), element.width), np.int32)
    places = np.empty(n * element.width, np.int64)
    reference = (len(parts), parts, element.width)
    count = LOOPS.number_nodes(
        layout.dim, n, layout.cells, *reference, heads, entries, nodes, places
    )
    return nodes, places[:count]


@functools.cache
def _parts(element: Element) -> Array:
    """Return the rows (m, 6) of `Part` in nodes.c, for the entities that hold nodes."""
    rows = []
    for dim, entities in enumerate(basix.topology(element.basix.cell_type)):
        for corners, nodes in zip(entities, element.basix.entity_dofs[dim], strict=True):
            if nodes:
                first_three = (corners + 2 * corners[-1:])[:3]
                rows.append([dim, nodes[0], len(nodes), *first_three])
    return np.array(rows, np.int32)


def _on_border(layout: Layout, element: Element, places: Array) -> tuple[Array, Array, Array]:
    """Return the nodes that other ranks may hold, a key for each, and the rank where they meet.

    Those are the nodes between shared vertices. The key hashes these, and the place between them.
    """
    is_shared = np.zeros(layout.vertex_halo.size, bool)
    is_shared[layout.sharing[:, 0]] = True
    near = topology.cells_with(layout.cells[: layout.owned], is_shared, at_least=1)
    cell, local = np.nonzero(~(~is_shared[layout.cells[near]] @ (element.hats.T > 0)))
    candidates = near[cell].astype(np.int64) * element.width + local
    border = np.searchsorted(places, candidates).clip(max=places.size - 1)
    is_first_use = places[border] == candidates

    vertices = layout.cells[near[cell[is_first_use]]]
    steps = np.rint(element.degree * element.hats[local[is_first_use]]).astype(np.uint64)
    keys = (steps * _scrambled(layout.vertex_halo.global_indices(vertices))).sum(axis=1)
    first = vertices[np.arange(len(vertices)), (steps > 0).argmax(axis=1)]
    return border[is_first_use], keys, layout.vertex_halo.ranks(first)


def _scrambled(numbers: Array) -> Array:
    """Return 64-bit hashes of integers (SplitMix64)."""
    z = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
