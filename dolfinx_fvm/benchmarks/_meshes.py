"""Initial meshes made of rectangles or boxes."""

import itertools
from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.cpp import CELL_NAMES
from dolfinx_fvm._mesh.groups import TagList


def blocks(
    comm: MPI.Intracomm,
    *breaks: Sequence[float] | Array,
    without: Callable[[Array], Array] | None = None,
) -> dolfinx.mesh.Mesh:
    """Mesh the blocks of a tensor grid, except those whose centres (d, n) are `without`.

    Both diagonals cut a rectangle into 4 triangles. A box is cut into Kuhn's 6 tetrahedra.
    """
    d = len(breaks)
    if d == 2:
        ring = [(0, 0), (2, 0), (2, 2), (0, 2), (0, 0)]
        pattern = np.array([[a, b, (1, 1)] for a, b in itertools.pairwise(ring)])
    else:
        steps = 2 * np.eye(3, dtype=int)[list(itertools.permutations(range(3)))]
        pattern = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))

    def place(index: Array) -> Array:
        """Map (n, d) indices, which count half blocks, to points."""
        lines = zip(index.T, breaks, strict=True)
        return np.column_stack([np.interp(i / 2, range(len(b)), b) for i, b in lines])

    along_axes = [range(len(b) - 1) for b in breaks]
    origins = 2 * np.array(list(itertools.product(*along_axes)))
    if without is not None:
        origins = origins[~without(place(origins + 1).T)]
    corners = (origins[:, None, None] + pattern).reshape(-1, d)
    vertices, cells = np.unique(corners, axis=0, return_inverse=True)
    return distributed(comm, place(vertices), cells.reshape(-1, d + 1))


def distributed(comm: MPI.Intracomm, x: Array, cells: Array) -> dolfinx.mesh.Mesh:
    """Return the mesh with these points (n, d) and cells, which all ranks give."""
    d = x.shape[1]
    if comm.rank > 0:
        cells = cells[:0]
        x = x[:0]
    element = basix.ufl.element("Lagrange", CELL_NAMES[d], 1, shape=(d,))
    ghosts = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    return dolfinx.mesh.create_mesh(comm, cells, element, x, ghosts)


def tag_cells(msh: dolfinx.mesh.Mesh, tag: Callable[[Array], Array]) -> dolfinx.mesh.MeshTags:
    """Tag the cells by their centres (3, n)."""
    centres = msh.geometry.x[msh.geometry.dofmaps[0]].mean(axis=1)
    cells = np.arange(len(centres))
    return dolfinx.mesh.meshtags(msh, msh.topology.dim, cells, tag(centres.T).astype(np.int32))


def tag_sides(
    msh: dolfinx.mesh.Mesh, sides: Mapping[str, tuple[int, float]]
) -> tuple[TagList, dict[str, tuple[int, int]]]:
    """Tag the sides {name: (axis, coordinate)} from 1 on. Return the tags and their names."""
    dim = msh.topology.dim - 1
    found = [
        dolfinx.mesh.locate_entities(msh, dim, lambda x, k=k, c=c: np.isclose(x[k], c))
        for k, c in sides.values()
    ]
    values = np.repeat(1 + np.arange(len(found)), [len(facets) for facets in found])
    names = {name: (dim, 1 + i) for i, name in enumerate(sides)}
    return TagList(dim, np.concatenate(found), values), names
