"""What `read_mesh` does for all formats, and for VTK, Medit and MED."""

import re
import sys
import warnings

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_fvm as fvm
from dolfinx_fvm._io.read import rows
from helpers import cell_count, gather, measure
from mesh_files import (
    at,
    check_strip,
    edit,
    everything,
    read,
    refused,
    sizes,
    strip,
    swap,
    write,
    write_cells,
    write_model,
    write_strip,
)

FORMATS = {
    "text.msh": {},
    "binary.msh": {"binary": True},
    "packed.vtu": {},
    "text.vtu": {"binary": False},
    "binary.vtk": {},
    "text.vtk": {"binary": False},
    "old.vtk": {"file_format": "vtk42", "binary": False},
    "a.mesh": {"array": "medit:ref"},
    "a.meshb": {"array": "medit:ref"},
    "a.med": {"array": "cell_tags"},
    "data.xdmf": {},
    "text.xdmf": {"data_format": "XML"},
}


@pytest.mark.parametrize("name", FORMATS)
def test_formats(comm, shared_dir, name):
    # Half of the strip's cells are clockwise, and its boundary is partly tagged.
    tags = (-3, 2, 2, 12 if name == "a.med" else 0)
    path = write_strip(comm, shared_dir / name, tags=tags, **FORMATS[name])
    mesh = read(comm, write(comm, path.with_suffix(path.suffix.upper()), path.rename))
    assert (mesh.mesh.geometry.dim, mesh.mesh.geometry.x.dtype) == (2, np.float64)
    check_strip(mesh, tags)


@pytest.mark.parametrize("name", [*FORMATS, "new.msh", "new-binary.msh"])
def test_a_file_that_is_cut_off_gives_no_smaller_mesh(comm, shared_dir, name):
    path = shared_dir / name
    if name in FORMATS:
        write_strip(comm, path, **FORMATS[name])
    else:
        groups = [(2, 1, "", at(0, 0.5)), (2, 2, "", at(0, 2))]
        groups += [(1, 1, "", at(0, 0)), (1, 12, "", at(1, 0))]
        write_model(comm, path, groups, Binary="binary" in name)
    whole = comm.bcast(path.read_bytes())
    step = len(whole) // (150 if comm.size == 1 else 5) + 1
    for size in [*range(0, len(whole), step), *range(len(whole) - 4, len(whole))]:
        edit(comm, path, lambda _, size=size: whole[:size])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", UserWarning)
                mesh = fvm.read_mesh(path, comm)
        except (ValueError, UserWarning) as error:
            assert name in str(error)
            assert "not supported" not in str(error) or path.suffix == ".xdmf"
            continue
        assert measure(mesh, "dx") == pytest.approx(3)
        # Medit needs no End: without its edges it is a whole file.
        if path.suffix == ".mesh" and b"\nE" not in whole[:size]:
            continue
        # Legacy VTK has no end mark: without its cell data it is a whole file.
        if path.suffix != ".vtk" or b"\nCELL_DATA" in whole[:size]:
            check_strip(mesh)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("a.mesh", b"Vertices\n8", b"Vertices\n8000000000"),
        ("text.vtk", b"POINTS 8", b"POINTS 8000000000"),
        ("text.vtk", b"physical 1 10", b"physical 1 8000000000"),
        ("text.vtu", b'NumberOfCells="10"', b'NumberOfCells="8000000000"'),
        ("a.meshb", np.int64(6).tobytes(), np.int64(8 * 10**12).tobytes()),
    ],
)
def test_false_headers(comm, shared_dir, name, old, new):
    path = edit(comm, write_strip(comm, shared_dir / name, **FORMATS[name]), swap(old, new))
    refused(comm, path, "(claims|damaged)")


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e-12, 0), (1, 5e6), (1e-3, 1e3)])
def test_units_and_origin_do_not_matter(comm, shared_dir, scale, shift):
    x = scale * strip()[0] + [shift, shift, 0]
    mesh = read(comm, write_strip(comm, shared_dir / "a.msh", x))
    assert measure(mesh, "dx", 2) / scale**2 == pytest.approx(2)


def test_unused_nodes_may_lie_anywhere(comm, shared_dir):
    x = np.vstack([strip()[0], [[9, 9, 9], [np.nan, 0, 0]]])
    check_strip(read(comm, write_strip(comm, shared_dir / "a.vtu", x)))


@pytest.mark.parametrize(("axes", "plane"), [([0, 1, 2], "z"), ([0, 2, 1], "y"), ([2, 0, 1], "x")])
def test_other_planes(comm, shared_dir, axes, plane):
    x = (strip()[0] + [0, 0, 2.5])[:, axes]
    mesh = read(comm, write_strip(comm, shared_dir / "a.vtu", x), f"plane {plane} = 2.5")
    assert gather(comm, mesh.mesh.geometry.x).max(axis=0).tolist() == [3, 1, 0]
    check_strip(mesh)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ([3, 2, 0], r"\(0, 0, 0\), \(1, 0, 0\), \(1, 1, 0\) is repeated"),
        ([0, 2, 4], r"\(0, 0\), \(1, 0\), \(2, 0\) is degenerate"),
        ([2, 3, 7], r"\(1, 0, 0\), \(1, 1, 0\) belongs to more than two cells"),
        ([6, 7, 8], "surface in space"),
        ([6, 7, 9], "non-finite"),
        ([6, 7, 10], "not among the 10 nodes"),
    ],
)
def test_bad_cells(comm, shared_dir, suffix, extra, cause):
    x, triangles, _ = strip()
    x = np.vstack([x, [[4, 0, 1], [np.inf, 0, 0]]])
    cells = {"triangle": np.vstack([triangles, extra])}
    refused(comm, write_cells(comm, shared_dir / f"a{suffix}", x, cells), cause)


def test_mixed_cells(comm, shared_dir):
    x, triangles, _ = strip()
    cells = {"triangle": triangles[:4], "quad": [[4, 6, 7, 5]]}
    refused(comm, write_cells(comm, shared_dir / "a.vtu", x, cells), r"mixed.*\(2, 0, 0\)")


def test_loose_lines_are_told(comm, shared_dir):
    x, triangles, _ = strip()
    path = write_cells(comm, shared_dir / "a.vtu", x, {"triangle": triangles, "line": [[0, 7]]})
    read(comm, path, "(0, 0, 0), (3, 1, 0)")


def test_the_choice_among_cell_data(comm, shared_dir):
    x, triangles, _ = strip()
    data = {"p": [np.ones(6)], "rank": [np.full(6, 4)], "MaterialIDs": [np.full(6, 5)]}
    data["big"] = [np.full(6, 2**40)]
    path = write_cells(comm, shared_dir / "a.vtu", x, {"triangle": triangles}, cell_data=data)
    assert sizes(read(comm, path, "'rank' (for 'MaterialIDs')"), 2) == {5: 3}
    assert sizes(read(comm, path, tag_arrays="rank"), 2) == {4: 3}
    refused(comm, path, "exceeds 32 bits", tag_arrays="big")


def test_a_vtu_file_in_pieces_is_refused(comm, shared_dir):
    path = write_strip(comm, shared_dir / "a.vtu")
    edit(comm, path, lambda data: re.sub(rb"(?s)<Piece.*</Piece>", rb"\g<0>\g<0>", data))
    refused(comm, path, "2 pieces")


def test_medit_keeps_all_digits_and_takes_counts_beside_keywords(comm, shared_dir):
    path = write_strip(comm, shared_dir / "a.mesh", strip()[0] * 0.1, array="medit:ref")
    edit(comm, path, swap(b"Formatted 2", b"Formatted 1"))
    edit(comm, path, swap(b"Vertices\n", b"# corners\nVertices "))
    assert measure(read(comm, path), "dx") == pytest.approx(0.03, rel=1e-13)


@pytest.mark.parametrize("save_all", [0, 1])
def test_med_groups_by_name(comm, shared_dir, save_all):
    groups = [(3, 1, "pièce", everything), (3, 2, "steel", at(0, 2)), (2, 3, "floor", at(1, 0))]
    mesh = read(comm, write_model(comm, shared_dir / "a.med", groups, 3, SaveAll=save_all))
    found = {name: sizes(mesh, dim)[tag] for name, (dim, tag) in mesh.names.items()}
    assert found == {"pièce": 3, "steel": 2, "floor": 3}


@pytest.mark.parametrize("suffix", [".msh", ".xdmf", ".med", ".typo"])
def test_a_missing_file(comm, shared_dir, suffix):
    with pytest.raises(FileNotFoundError, match=f"gone{suffix}") as caught:
        fvm.read_mesh(shared_dir / f"gone{suffix}", comm)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    "suffix", [".msh", ".xdmf", ".vtu", ".vtk", ".mesh", ".meshb", ".med", ".stl"]
)
def test_files_that_are_no_meshes(comm, shared_dir, suffix, capfd):
    path = write(comm, shared_dir / f"a{suffix}", lambda path: path.write_text("Dear Jo,\n"))
    refused(comm, path, "")
    assert capfd.readouterr() == ("", "")


def test_bad_arguments(comm, shared_dir):
    refused(comm, shared_dir, "directory")
    for options in [{"tag_files": 3}, {"tag_arrays": [1]}, {"comm": None}]:
        with pytest.raises(TypeError, match=next(iter(options))):
            fvm.read_mesh("a.msh", **{"comm": comm} | options)


def test_the_extra_is_named(comm, shared_dir, monkeypatch):
    path = write_strip(comm, shared_dir / "a.vtk")
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(ImportError, match=r"extra \[io\]"):
        fvm.read_mesh(path, comm)


def test_some_of_the_ranks(comm, shared_dir):
    x, triangles, _ = strip()
    path = write_cells(comm, shared_dir / "a.xdmf", x, {"triangle": triangles})
    part = comm.Split(comm.rank % 2)
    for some in (part, MPI.COMM_SELF):
        msh = fvm.read_mesh(str(path), some).mesh
        assert (msh.comm.size, cell_count(msh)) == (some.size, 6)
    part.Free()


def test_equal_hashes_change_nothing(comm, shared_dir, monkeypatch):
    monkeypatch.setattr(rows, "_hashes", lambda table: table.sum(axis=1, dtype=np.int64) % 2)
    check_strip(read(comm, write_strip(comm, shared_dir / "a.msh")))


@pytest.mark.parametrize("form", ["raw.vtu", "encoded.vtu", "text.vtk", "binary.vtk"])
def test_files_that_vtk_itself_writes(comm, shared_dir, form):
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    legacy = pytest.importorskip("vtkmodules.vtkIOLegacy")
    source = write_strip(comm, shared_dir / "source.vtu", array="MaterialIDs")

    def convert(path):
        reader = xml.vtkXMLUnstructuredGridReader(file_name=str(source))
        if path.suffix == ".vtu":
            writer = xml.vtkXMLUnstructuredGridWriter(encode_appended_data=form != "raw.vtu")
        else:
            writer = legacy.vtkUnstructuredGridWriter(file_type=1 if form == "text.vtk" else 2)
        writer.SetInputConnection(reader.GetOutputPort())
        writer.SetFileName(str(path))
        writer.Write()

    check_strip(read(comm, write(comm, shared_dir / form, convert)))
