"""XDMF files from DOLFINx and from meshio."""

import codecs
import sys

import dolfinx
import numpy as np
import pytest
from dolfinx.io import XDMFFile

import dolfinx_fvm as fvm
from helpers import grid, measure, midpoints, tagged
from mesh_files import (
    check_strip,
    edit,
    read,
    refused,
    sizes,
    strip,
    swap,
    write,
    write_cells,
    write_model,
)


def save(path, msh, *tags, with_mesh=True, encoding=XDMFFile.Encoding.HDF5):
    with XDMFFile(msh.comm, path, "w", encoding=encoding) as file:
        if with_mesh:
            file.write_mesh(msh)
        for some in tags:
            file.write_meshtags(some, msh.geometry)
    msh.comm.Barrier()
    return path


def save_box(comm, path, d=2, name="mesh", **options):
    box = tagged(grid(comm, d, 2), interface=True)
    box.mesh.name = name
    return save(path, box.mesh, box.cell_tags, box.facet_tags, **options)


def check_box(mesh, d=2):
    assert sizes(mesh, d) == {1: 0.5, 2: 0.5}
    assert sizes(mesh, d - 1) == dict.fromkeys([*range(1, 2 * d + 1), 7], 1)


def save_pair(comm, folder, second, lines=None, x=None):
    """Write the strip as converters from Gmsh do: cells and facets in a file each."""
    points, triangles, sides = strip()
    for name, nodes, kind, elements, values in [
        ("mesh.xdmf", points[:, :2], "triangle", triangles, [1, 1, 2, 2, 2, 2]),
        (
            second,
            points if x is None else x,
            "line",
            sides if lines is None else lines,
            [1, 12, 12, 12],
        ),
    ]:
        write_cells(
            comm, folder / name, nodes, {kind: elements}, cell_data={"name_to_read": [values]}
        )
    return folder / "mesh.xdmf"


@pytest.mark.parametrize("d", [2, 3])
def test_dolfinx_files_need_no_extra(comm, shared_dir, monkeypatch, d):
    path = save_box(comm, shared_dir / "a.xdmf", d, name="Jo's pièce")
    for package in ("meshio", "h5py"):
        monkeypatch.setitem(sys.modules, package, None)
    check_box(read(comm, path), d)


@pytest.mark.serial
def test_numbers_in_the_xml(comm, shared_dir):
    check_box(read(comm, save_box(comm, shared_dir / "a.xdmf", encoding=XDMFFile.Encoding.ASCII)))


@pytest.mark.parametrize("with_mesh", [True, False])
def test_tags_in_further_files(comm, shared_dir, with_mesh):
    box = tagged(grid(comm, 2, 2), interface=True)
    files = [
        save(shared_dir / f"{tags.name}.xdmf", box.mesh, tags, with_mesh=with_mesh)
        for tags in (box.cell_tags, box.facet_tags)
    ]
    check_box(read(comm, save(shared_dir / "a.xdmf", box.mesh), tag_files=files))
    if not with_mesh:
        refused(comm, files[0], "tags but no mesh")
    with pytest.raises(ValueError, match=r"a\.xdmf: It holds no tags"):
        fvm.read_mesh(shared_dir / "a.xdmf", comm, tag_files=shared_dir / "a.xdmf")


def test_overlapping_groups_survive_a_round_trip(comm, shared_dir):
    groups = [(2, 1, "", lambda box: True), (1, 1, "", lambda box: True)]
    groups += [(1, 2, "", lambda box: box[1, 1] < 0.5)]
    mesh = read(comm, write_model(comm, shared_dir / "a.msh", groups))
    again = read(comm, save(shared_dir / "a.xdmf", mesh.mesh, mesh.facet_tags))
    assert sizes(again, 1) == {1: 9, 2: 3}


def test_several_meshtags_of_one_dimension(comm, shared_dir):
    msh = grid(comm, 2, 2)
    sides = []
    for tag, name in enumerate(["inlet", "outlet"]):
        found = np.flatnonzero(np.isclose(midpoints(msh, 1)[:, 0], tag))
        sides.append(dolfinx.mesh.meshtags(msh, 1, found, np.full(found.size, tag, np.int32)))
        sides[-1].name = name
    path = save(shared_dir / "a.xdmf", msh, *sides)
    assert sizes(read(comm, path, "'outlet' (for 'inlet')"), 1) == {0: 1}
    assert sizes(read(comm, path, tag_arrays="outlet"), 1) == {1: 1}
    assert sizes(read(comm, path, tag_arrays=["inlet", "outlet"]), 1) == {0: 1, 1: 1}
    assert read(comm, path, tag_arrays=[]).facet_tags is None
    refused(comm, path, "no integer array 'wall'.*'inlet', 'outlet'", tag_arrays="wall")


def test_functions_are_no_tags_and_a_second_mesh_is_told(comm, shared_dir):
    msh, other = grid(comm, 2, 2), grid(comm, 2, 1)
    other.name = "coarse"
    with XDMFFile(comm, shared_dir / "a.xdmf", "w") as file:
        file.write_mesh(msh)
        file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(msh, ("DG", 0))))
        file.write_mesh(other)
    comm.Barrier()
    assert read(comm, shared_dir / "a.xdmf", "'coarse' left out").cell_tags is None


@pytest.mark.parametrize("d", [2, 3])
def test_second_order(comm, shared_dir, d):
    meshio = pytest.importorskip("meshio")
    source = write_model(comm, shared_dir / "a.msh", [(d, 1, "", lambda box: True)], d, order=2)
    whole = meshio.gmsh.read(source)
    path = write_cells(comm, shared_dir / "a.xdmf", whole.points, whole.cells_dict)
    assert measure(read(comm, path, "straightened"), "dx") == pytest.approx(3)


def test_quadrilaterals_are_refused(comm, shared_dir):
    msh = grid(comm, 2, 1, cell_type=dolfinx.mesh.CellType.quadrilateral)
    refused(comm, save(shared_dir / "a.xdmf", msh), r"kind quad.*\(1, 1, 0\)")


def test_a_pair_from_meshio(comm, shared_dir):
    path = save_pair(comm, shared_dir, "mf.xdmf")
    assert read(comm, path).facet_tags is None
    check_strip(read(comm, path, tag_files=shared_dir / "mf.xdmf"))


def test_the_usual_companion_is_found(comm, shared_dir):
    path = save_pair(comm, shared_dir, "mesh_facets.xdmf")
    check_strip(read(comm, path))
    assert read(comm, path, tag_files=[]).facet_tags is None


def test_a_companion_with_its_own_node_numbers(comm, shared_dir):
    x, _, lines = strip()
    used, lines = np.unique(lines, return_inverse=True)
    check_strip(read(comm, save_pair(comm, shared_dir, "mesh_facets.xdmf", lines, x[used])))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"x": strip()[0] + 0.5}, "another mesh"),
        ({"lines": [[0, 1], [0, 2], [2, 4], [0, 7]]}, r"tag 12 .*\(3, 1, 0\) is no facet"),
        ({"lines": [[0, 1], [0, 2], [2, 4], [0, 99]]}, "not among the 8 nodes"),
    ],
)
def test_tags_of_another_mesh(comm, shared_dir, options, cause):
    path = save_pair(comm, shared_dir, "mesh_facets.xdmf", **options)
    with pytest.raises(ValueError, match=rf"mesh_facets\.xdmf: .*{cause}"):
        fvm.read_mesh(path, comm)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: codecs.BOM_UTF8 + data.replace(b"\n", b"\r\n"),
        lambda data: data.decode().replace('"1.0"', '"1.0" encoding="UTF-8"').encode("utf-16"),
        lambda data: data.decode().replace('"1.0"', '"1.0" encoding="cp1252"').encode("cp1252"),
        lambda data: b"\n" + data.rstrip(),
    ],
    ids=["bom-crlf", "utf-16", "declared-code-page", "blanks"],
)
def test_text_as_editors_save_it(comm, shared_dir, change):
    check_box(read(comm, edit(comm, save_box(comm, shared_dir / "a.xdmf", name="pièce"), change)))


def test_an_undeclared_code_page_is_named(comm, shared_dir):
    path = save_box(comm, shared_dir / "a.xdmf", name="pièce")
    refused(comm, edit(comm, path, lambda data: data.decode().encode("cp1252")), "code page")


def test_a_renamed_file_finds_its_data(comm, shared_dir):
    path = save_box(comm, shared_dir / "a.xdmf")
    check_box(read(comm, write(comm, shared_dir / "B.XDMF", path.rename)))


@pytest.mark.parametrize(
    ("suffix", "change", "cause"),
    [
        (".xdmf", lambda data: data[:-30], "cut off"),
        (".h5", lambda data: data[:-30], r"a\.h5 is damaged or cut off"),
        (".h5", lambda data: b"nonsense" * 100, r"a\.h5 is damaged"),
        (".xdmf", swap(b'Dimensions="9 2"', b'Dimensions="9000000000 2"'), "claims"),
        (".xdmf", swap(b'Dimensions="9 2"', b'Dimensions="8 2"'), r"shape \(8, 2\)"),
        (".xdmf", swap(b"/geometry", b"/gone"), "/gone"),
    ],
)
def test_damage_is_named(comm, shared_dir, suffix, change, cause):
    path = save_box(comm, shared_dir / "a.xdmf")
    edit(comm, path.with_suffix(suffix), change)
    refused(comm, path, cause)


def test_missing_data_are_named(comm, shared_dir):
    path = save_box(comm, shared_dir / "a.xdmf")
    write(comm, path.with_suffix(".h5"), lambda path: path.unlink())
    with pytest.raises(FileNotFoundError, match=r"a\.xdmf.*a\.h5"):
        fvm.read_mesh(path, comm)


def test_compressed_data_name_the_extra(comm, shared_dir, monkeypatch):
    path = save_pair(comm, shared_dir, "mf.xdmf")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises((ValueError, ImportError), match=r"extra \[io\]"):
        fvm.read_mesh(path, comm)


@pytest.mark.parametrize("change", [lambda data: data[:-30], swap(b"geometry", b"geometrx")])
def test_damage_is_named_without_h5py(comm, shared_dir, monkeypatch, change):
    path = save_box(comm, shared_dir / "a.xdmf")
    edit(comm, path.with_suffix(".h5"), change)
    monkeypatch.setitem(sys.modules, "h5py", None)
    refused(comm, path, r"a\.h5 is damaged")
