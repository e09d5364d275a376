"""Mesh files for the tests of `read_mesh`."""

import contextlib
import io
import itertools
import warnings

import numpy as np
import pytest

import dolfinx_fvm as fvm
from dolfinx_fvm._backend.parallel import private, together
from helpers import measure

meshio = pytest.importorskip("meshio")


def write(comm, path, writer):
    """Call `writer(path)` on one rank, and return the path once the file is there."""
    with together(private(comm)), contextlib.redirect_stderr(io.StringIO()):
        if comm.rank == 0:
            writer(path)
    return path


def edit(comm, path, change):
    """Replace the bytes of a file by `change(bytes)`, once all ranks are done with it."""
    comm.Barrier()
    return write(comm, path, lambda path: path.write_bytes(change(path.read_bytes())))


def swap(old, new):
    def change(data):
        assert old in data
        return data.replace(old, new, 1)

    return change


def read(comm, path, *expected, **options):
    """Read a mesh, which must give one warning for each of the expected phrases and no other."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mesh = fvm.read_mesh(path, comm, **options)
    told = [str(warning.message) for warning in caught if warning.category is UserWarning]
    assert len(told) == len(expected), told
    for phrase, message in zip(expected, told, strict=True):
        assert phrase in message and path.name in message
    return mesh


def refused(comm, path, cause, **options):
    with pytest.raises(ValueError, match=f"{path.name}: .*{cause}"):
        fvm.read_mesh(path, comm, **options)


def sizes(mesh, dim):
    """The measure of each group of this dimension, by tag."""
    cells = dim == mesh.mesh.topology.dim
    tags = mesh.cell_tags if cells else mesh.facet_tags
    found = [] if tags is None else mesh.mesh.comm.allreduce(tags.values.tolist())
    kinds = ["dx"] if cells else ["ds", "dS"]
    return {tag: pytest.approx(sum(measure(mesh, k, tag) for k in kinds)) for tag in set(found)}


def strip():
    """Nodes (8, 3), triangles and lines of [0, 3] x [0, 1]; the lines are the left and bottom."""
    x = np.array([(i, j, 0.0) for i, j in itertools.product(range(4), range(2))])
    triangles = np.array([[[k, k + 2, k + 3], [k, k + 1, k + 3]] for k in (0, 2, 4)]).reshape(6, 3)
    return x, triangles, np.array([[0, 1], [0, 2], [4, 2], [4, 6]])


def write_strip(comm, path, x=None, array="gmsh:physical", tags=(1, 2, 1, 12), **options):
    """Write the strip: cell groups of area 1 and 2, then facet groups of length 1 and 3."""
    points, triangles, lines = strip()
    values = [np.repeat(np.int32(tags[:2]), [2, 4]), np.repeat(np.int32(tags[2:]), [1, 3])]
    mesh = meshio.Mesh(
        points if x is None else x,
        [("triangle", triangles), ("line", lines)],
        cell_data={array: values},
    )
    if path.suffix.lower() == ".msh":
        options = {"file_format": "gmsh22", "binary": False} | options
    return write(comm, path, lambda path: mesh.write(path, **options))


def check_strip(mesh, tags=(1, 2, 1, 12)):
    assert sizes(mesh, 2) == {tags[0]: 1, tags[1]: 2}
    assert sizes(mesh, 1) == {tags[2]: 1, tags[3]: 3}


def write_cells(comm, path, x, cells, **data):
    mesh = meshio.Mesh(np.asarray(x, float), cells, **data)
    return write(comm, path, mesh.write)


def write_model(comm, path, groups, d=2, order=1, size=1.0, **options):
    """Mesh with Gmsh the boxes [0, 1] and [1, 3] times a unit interval or square.

    Each group is (dim, tag, name, test), where the test maps an entity's bounding box to
    whether it belongs, or -1 for reversed. The options are Gmsh's, without the prefix `Mesh.`.
    """
    gmsh = pytest.importorskip("gmsh")

    def writer(path):
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            occ = gmsh.model.occ
            add = occ.addRectangle if d == 2 else occ.addBox
            first, second = (add(x, 0, 0, x + 1, *[1] * (d - 1)) for x in (0, 1))
            occ.fragment([(d, first)], [(d, second)])
            occ.synchronize()
            for dim, tag, name, test in groups:
                signed = [
                    entity * int(test(np.reshape(gmsh.model.getBoundingBox(dim, entity), (2, 3))))
                    for _, entity in gmsh.model.getEntities(dim)
                ]
                gmsh.model.addPhysicalGroup(dim, [e for e in signed if e], tag, name)
            gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.model.mesh.generate(d)
            gmsh.model.mesh.setOrder(order)
            gmsh.write(str(path))
        finally:
            gmsh.finalize()

    return write(comm, path, writer)


def at(axis, value):
    """A test for `write_model`: the entity's centre has this coordinate."""
    return lambda box: abs(box[:, axis].mean() - value) < 1e-5


def everything(box):
    return True


def named_sizes(mesh):
    """The measure of each named group."""
    return {name: sizes(mesh, dim)[tag] for name, (dim, tag) in mesh.names.items()}


def box(d):
    """Nodes (n, 3) and cells of the unit square or cube: d! cells around the diagonal."""
    x = np.array(list(itertools.product([0.0, 1.0], repeat=d)))[:, ::-1]
    paths = [np.cumsum([0, *steps]) for steps in itertools.permutations(2 ** np.arange(d))]
    return np.pad(x, ((0, 0), (0, 3 - d))), np.array(paths)


def side(d, value):
    """The facets of `box` on x = value: their cells, the opposite corners, and their nodes."""
    x, cells = box(d)
    on = x[cells, 0] == value
    owners = np.flatnonzero(on.sum(axis=1) == d)
    return owners, on[owners].argmin(axis=1), cells[owners][on[owners]].reshape(-1, d)


def write_text(comm, path, text):
    return write(comm, path, lambda path: path.write_text(text))


def lines(rows, form="{}", separator=" "):
    """Write each row into a form, in which {i} counts from 1."""
    texts = (separator.join(map(str, row)) for row in np.asarray(rows).tolist())
    return "".join(form.format(text, i=i) + "\n" for i, text in enumerate(texts, 1))
