"""Meshes for the tests, and ways to look at distributed ones as a whole."""

import itertools
import math

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import scipy.spatial
import ufl

import dolfinx_fvm as fvm

SIDES = {"left": 1, "right": 2, "front": 3, "back": 4, "bottom": 5, "top": 6}
LU = {"ksp_type": "preonly", "pc_type": "lu"}


def create(comm, x, cells, ghosted=True):
    """Distribute a mesh that every rank describes."""
    x, cells = np.asarray(x, float), np.asarray(cells, np.int64)
    name = {2: "interval", 3: "triangle", 4: "tetrahedron"}[cells.shape[1]]
    element = basix.ufl.element("P", name, 1, shape=(x.shape[1],))
    mode = dolfinx.mesh.GhostMode.shared_facet if ghosted else dolfinx.mesh.GhostMode.none
    keep = slice(None) if comm.rank == 0 else slice(0)
    partitioner = dolfinx.mesh.create_cell_partitioner(mode, 2)
    return dolfinx.mesh.create_mesh(comm, cells[keep], element, x[keep], partitioner)


def grid(comm, d, n, **options):
    """The unit interval, square or cube with n cells along each side."""
    if d == 1:
        return dolfinx.mesh.create_unit_interval(comm, n, **options)
    maker = dolfinx.mesh.create_unit_square if d == 2 else dolfinx.mesh.create_unit_cube
    return maker(comm, *[n] * d, **options)


def jittered(comm, d, n, seed=0):
    """The unit square or cube, with its vertices shifted at random within their sides."""
    serial = grid(MPI.COMM_SELF, d, n)
    x = serial.geometry.x[:, :d].copy()
    free = (x > 1e-9) & (x < 1 - 1e-9) & (np.abs(x - 0.5) > 1e-9)
    x += free * np.random.default_rng(seed).uniform(-0.2, 0.2, x.shape) / n
    return create(comm, x, serial.geometry.dofmaps[0])


def delaunay(d, points, seed):
    """Points and cells of a Delaunay mesh of the unit square or cube."""
    inner = np.random.default_rng(seed).uniform(0.1, 0.9, (points, d))
    x = np.vstack([list(itertools.product([0.0, 1.0], repeat=d)), inner])
    return x, scipy.spatial.Delaunay(x).simplices


def tagged(msh, interface=False):
    """Name the sides of the unit square or cube, and its halves "west" and "east".

    The facets between the halves can be the group "middle".
    """
    d = msh.topology.dim
    msh.topology.create_connectivity(d - 1, d)
    facets, cells = (midpoints(msh, dim) for dim in (d - 1, d))
    values = np.zeros(len(facets), np.int32)
    for k, side in itertools.product(range(d), range(2)):
        values[np.isclose(facets[:, k], side)] = 1 + 2 * k + side
    names = {name: (d - 1, tag) for name, tag in SIDES.items() if tag <= 2 * d}
    if interface:
        values[np.isclose(facets[:, 0], 0.5)] = 7
        names["middle"] = (d - 1, 7)
    found = np.flatnonzero(values)
    facet_tags = dolfinx.mesh.meshtags(msh, d - 1, found, values[found])
    halves = 1 + (cells[:, 0] > 0.5).astype(np.int32)
    cell_tags = dolfinx.mesh.meshtags(msh, d, np.arange(len(cells)), halves)
    return fvm.AdaptiveMesh(msh, cell_tags, facet_tags, names | {"west": (d, 1), "east": (d, 2)})


def midpoints(msh, dim):
    """The centres of all owned and ghost entities."""
    msh.topology.create_connectivity(dim, msh.topology.dim)
    entities = msh.topology.index_map(dim)
    indices = np.arange(entities.size_local + entities.num_ghosts, dtype=np.int32)
    return dolfinx.mesh.compute_midpoints(msh, dim, indices)


def owned(msh):
    return msh.topology.index_map(msh.topology.dim).size_local


def cell_count(msh):
    return msh.topology.index_map(msh.topology.dim).size_global


def corners(msh):
    """The vertices (n, d + 1, d) of the owned cells."""
    d = msh.topology.dim
    return msh.geometry.x[msh.geometry.dofmaps[0][: owned(msh)], :d]


def gather(comm, array):
    return np.concatenate(comm.allgather(np.asarray(array)))


def cell_set(msh):
    """The whole mesh as a set of cells, each the set of its vertices' coordinates."""
    return {frozenset(map(tuple, cell)) for cell in gather(msh.comm, corners(msh)).tolist()}


def scattered(msh, share, seed):
    """About this share of the owned cells, picked at random by their place alone."""
    centres = np.sort(corners(msh), axis=1).sum(axis=1)
    weights = np.random.default_rng(seed).uniform(100, 1000, centres.shape[1])
    return np.flatnonzero(((centres * weights).sum(axis=1) + 0.37) % 1 < share)


def integral(form):
    msh = form.ufl_domain().ufl_cargo()
    return msh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


def measure(mesh, kind, tag=None):
    """The size of the cells ("dx"), boundary ("ds") or interior facets ("dS"), by DOLFINx."""
    tags = None if tag is None else mesh.cell_tags if kind == "dx" else mesh.facet_tags
    if tags is not None:  # One compiled form then serves all tags.
        found = tags.find(tag)
        tags = dolfinx.mesh.meshtags(mesh.mesh, tags.dim, found, 1)
    over = ufl.Measure(kind, domain=mesh.mesh, subdomain_data=tags)
    return integral(1 * (over if tag is None else over(1)))


def volumes(cells):
    """The measures of simplices (n, k + 1, d)."""
    edges = cells[:, 1:] - cells[:, :1]
    gram = np.linalg.det(edges @ edges.swapaxes(1, 2))
    return np.sqrt(gram) / math.factorial(edges.shape[1])


def whole(space):
    """The points and cells of the whole mesh, in the global numbering of a P1 space."""
    msh, numbers = space.mesh, space.dofmap.index_map
    d = msh.topology.dim
    cells = numbers.local_to_global(space.dofmap.list[: owned(msh)].ravel())
    cells = gather(msh.comm, cells).reshape(-1, d + 1)
    x = np.empty((numbers.size_global, d))
    x[cells] = gather(msh.comm, corners(msh))
    return x, cells


def values(f):
    """The values of a function at all dofs, in their global order."""
    dofmap = f.function_space.dofmap
    return gather(f.function_space.mesh.comm, f.x.array[: dofmap.index_map.size_local * dofmap.bs])


def dense(comm, matrix):
    """Gather and destroy a PETSc matrix."""
    offsets, columns, entries = matrix.getValuesCSR()
    shape = (len(offsets) - 1, matrix.getSize()[1])
    matrix.destroy()
    return gather(comm, scipy.sparse.csr_array((entries, columns, offsets), shape).toarray())
