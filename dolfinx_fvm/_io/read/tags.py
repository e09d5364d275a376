"""Find a file's tagged elements among the cells and facets of the mesh."""

import dolfinx
import numpy as np

from dolfinx_fvm._backend.arrays import Array, stack
from dolfinx_fvm._backend.parallel import exchange, private, reduce
from dolfinx_fvm._io.read import nodes
from dolfinx_fvm._io.read.contents import Contents, Tagged
from dolfinx_fvm._io.read.errors import reading
from dolfinx_fvm._io.read.rows import look_up
from dolfinx_fvm._mesh.groups import TagList


def locate_tags(
    msh: dolfinx.mesh.Mesh, contents: Contents, chosen: list[Tagged], dim: int
) -> TagList | None:
    """Return the `TagList` of the cells or of the facets, or None. Collective."""
    comm = private(msh.comm)
    is_facet = dim < msh.topology.dim
    chosen = [tags for tags in chosen if tags.dim == dim]
    listed = [block.corners for block in contents.blocks if is_facet and block.dim == dim]
    if not chosen and not listed:
        return None
    # One search serves all: the tagged elements, then all of the file's facets.
    parts = [tags.corners for tags in chosen] + listed
    rows = stack(parts)
    rank, entity = look_up(comm, _owned_entities(msh, dim), np.sort(rows, axis=1))
    values = np.concatenate([np.empty(0, np.int64), *(tags.values for tags in chosen)])
    n = len(values)
    x = np.asarray(contents.x)
    source = np.repeat(np.arange(len(chosen)), [len(tags.values) for tags in chosen])
    table = np.column_stack([source, values, rows[:n]])

    if (bad := nodes.first(comm, table, np.abs(values) >= 2**31)) is not None:
        with reading(chosen[bad[0]].path):
            raise ValueError(f"The tag {bad[1]} of {chosen[bad[0]].array!r} exceeds 32 bits.")
    if (bad := nodes.first(comm, table, rank[:n] < 0)) is not None:
        with reading(chosen[bad[0]].path):
            raise ValueError(
                f"The element with the tag {bad[1]} and the vertices "
                f"{nodes.place(comm, x, bad[2:])} is no {'facet' if is_facet else 'cell'} of the "
                "mesh. It is of another mesh, or not embedded in this one, or its cells were not "
                "saved."
            )
    if (loose := nodes.first(comm, rows[n:], rank[n:] < 0)) is not None:
        with reading(contents.path):
            contents.notes.append(
                f"{int(reduce(comm, (rank[n:] < 0).sum())):,} elements of dimension {dim} are no "
                f"facets of its cells and are left out, such as {nodes.place(comm, x, loose)}."
            )
    _, indices, values = exchange(comm, rank[:n], entity[:n], values)
    return TagList(dim, indices, values) if chosen else None


def _owned_entities(msh: dolfinx.mesh.Mesh, dim: int) -> Array:
    """Return the sorted corners (n, dim + 1) of the owned entities, in the file's node numbers."""
    topology = msh.topology
    d = topology.dim
    topology.create_connectivity(dim, 0)
    vertices = topology.index_map(0)
    numbers = np.empty(vertices.size_local + vertices.num_ghosts, np.int64)
    corners = np.asarray(msh.geometry.input_global_indices, np.int64)[msh.geometry.dofmaps[0]]
    numbers[topology.connectivity(d, 0).array] = corners.ravel()
    entities = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)
    return np.sort(numbers[entities[: topology.index_map(dim).size_local]], axis=1)
