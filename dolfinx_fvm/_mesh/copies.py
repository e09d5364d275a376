"""Straight, ghosted copies in double precision of a user's DOLFINx mesh."""

import weakref

import dolfinx
import numpy as np

from dolfinx_fvm._backend import cpp
from dolfinx_fvm._backend.parallel import any_rank
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.numbering import add_ghosts

_copies: weakref.WeakKeyDictionary[dolfinx.mesh.Mesh, dolfinx.mesh.Mesh]
_copies = weakref.WeakKeyDictionary()


def ghosted_copy(msh: dolfinx.mesh.Mesh, theirs: Layout) -> dolfinx.mesh.Mesh:
    """Return a copy of `msh`, whose layout is given, with its owned cells and P1. Collective.

    It is made once, so that all solutions on `msh` live on one mesh.
    """
    x = theirs.x
    copy = _copies.get(msh)
    is_stale = copy is None or not np.array_equal(copy.geometry.x[: len(x)], x)
    if any_rank(theirs.comm, is_stale):
        cells = theirs.dolfinx_cells[: theirs.owned]
        ghosted = add_ghosts(cells, theirs.state, x, theirs.vertex_halo, theirs.sharing)
        _copies[msh] = as_mesh(ghosted, input_numbers(theirs))
    return _copies[msh]


def input_numbers(layout: Layout) -> cpp.InputNumbers:
    """Return the numbers that the cells and vertices of an initial mesh had in the input."""
    msh = layout.space.mesh
    nodes = np.asarray(msh.geometry.input_global_indices, np.int64)
    cells = np.asarray(msh.topology.original_cell_index, np.int64)
    return cpp.InputNumbers(cells, nodes[layout.nodes])


def as_mesh(layout: Layout, numbers: cpp.InputNumbers) -> dolfinx.mesh.Mesh:
    """Make a DOLFINx mesh, given the input numbers of the owned cells and vertices. Collective."""
    cell_halo = layout.cell_halo
    vertex_halo = layout.vertex_halo
    ghosted = cpp.InputNumbers(
        cell_halo.extend(numbers.cells), vertex_halo.extend(numbers.vertices)
    )
    space = cpp.create_p1_space(
        layout.domain, layout.cells, layout.points, cell_halo, vertex_halo, ghosted
    )
    return space.mesh
