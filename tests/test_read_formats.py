"""The files of other programs, as those programs write them."""

import math
import re
import shlex
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
from helpers import measure
from mesh_files import (
    at,
    box,
    check_strip,
    edit,
    everything,
    lines,
    named_sizes,
    read,
    refused,
    side,
    sizes,
    strip,
    swap,
    write,
    write_cells,
    write_model,
    write_strip,
    write_text,
)

DIMENSIONS = pytest.mark.parametrize("d", [2, 3])
KINDS = {1: "line", 2: "triangle", 3: "tetra"}


def groups(d):
    return [(d, 1, "wood", at(0, 0.5)), (d, 2, "steel", at(0, 2)), (d - 1, 10, "floor", at(1, 0))]


def medit(d):
    x, cells = box(d)
    names = {1: "Edges", 2: "Triangles", 3: "Tetrahedra"}
    return (
        f"MeshVersionFormatted 2\nDimension {d}\nVertices\n{len(x)}\n{lines(x[:, :d], '{} 0')}"
        f"{names[d]} {len(cells)}\n{lines(cells + 1, '{} 7')}"
        f"{names[d - 1]}\n{d - 1}\n{lines(side(d, 0)[2] + 1, '{} 12')}"
    )


@DIMENSIONS
@pytest.mark.parametrize(
    "rest",
    [
        "",
        "RequiredEdges\n0\nEnd\n",
        "RequiredTetrahedra\n2\n1\n2\n",
        'Geometry\n"My Edges.mesh"\nSubDomainFromGeom\n1\n2 1 1 1\nEnd\nEdges 9',
    ],
)
def test_medit_without_end_or_with_other_sections(comm, shared_dir, d, rest):
    mesh = read(comm, write_text(comm, shared_dir / "a.mesh", medit(d) + rest))
    assert (sizes(mesh, d), sizes(mesh, d - 1)) == ({7: 1}, {12: 1})


def test_medit_from_fortran(comm, shared_dir):
    text = medit(2).replace("1.0", "0.1D+01") + "end\n"
    assert sizes(read(comm, write_text(comm, shared_dir / "a.mesh", text)), 2) == {7: 1}


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.msh", "3 1 0\n0 0 1\n1 0 1\n0 1 1\n1 2 3 0\n", "FreeFEM's format"),
        ("a.mesh", "4\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n1\n1 1 2 3 4\n0\n", "neutral format"),
    ],
)
def test_other_formats_with_a_known_extension(comm, shared_dir, name, text, cause):
    refused(comm, write_text(comm, shared_dir / name, text), f"{cause} is not supported")


def test_medit_without_end_may_be_cut_off(comm, shared_dir):
    path = shared_dir / "a.mesh"
    read(comm, write_text(comm, path, medit(2)[:-2]), "may be cut off")
    refused(comm, edit(comm, path, lambda _: medit(2)[:-4].encode()), "cut off")
    refused(comm, edit(comm, path, lambda _: f"{medit(2)}Corners 3\n1\n".encode()), "cut off")


@pytest.mark.parametrize("order", "<>")
def test_binary_medit_skips_sections_and_needs_its_end(comm, shared_dir, order):
    x, cells = box(2)
    data = struct.pack(order + "8i", 1, 2, 3, 0, 2, 4, 0, 4)
    data += b"".join(struct.pack(order + "ddi", *point[:2], 0) for point in x)
    data += struct.pack(order + "4i", 999, len(data) + 16, 1, 1)
    data += struct.pack(order + "11i", 6, 0, 2, *cells[0] + 1, 7, *cells[1] + 1, 7)
    path = write(comm, shared_dir / "a.meshb", lambda path: path.write_bytes(data))
    refused(comm, path, "cut off")
    edit(comm, path, lambda data: data + struct.pack(order + "2i", 54, 0))
    assert sizes(read(comm, path), 2) == {7: 1}


@DIMENSIONS
def test_binary_vtk_from_gmsh(comm, shared_dir, d):
    mesh = read(comm, write_model(comm, shared_dir / "a.vtk", groups(d), d, Binary=1))
    assert (sizes(mesh, d), sizes(mesh, d - 1)) == ({1: 1, 2: 2}, {10: 3})


@DIMENSIONS
def test_med_with_several_meshes(comm, shared_dir, d):
    h5py = pytest.importorskip("h5py")
    other = write_cells(comm, shared_dir / "b.med", box(d)[0], {KINDS[d - 1]: side(d, 0)[2]})

    def add(path):
        with h5py.File(path, "r+") as file, h5py.File(other) as source:
            for part in ("ENS_MAA", "FAS"):
                source.copy(f"{part}/mesh", file[part], "A side")

    path = write(comm, write_model(comm, shared_dir / "a.med", groups(d), d), add)
    assert named_sizes(read(comm, path, "'A side' left out")) == {"wood": 1, "steel": 2, "floor": 3}


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.xdmf"])
@pytest.mark.parametrize("with_lines", [False, True])
def test_tags_stored_as_floats(comm, shared_dir, name, with_lines):
    x, triangles, sides = strip()
    cells = [("triangle", triangles), ("line", sides)][: 1 + with_lines]
    values = [np.float32([1, 1, 2, 2, 2, 2]), np.float32([1, 12, 12, 12])][: 1 + with_lines]
    data = {"MaterialIDs": values, "pressure": values}
    mesh = read(comm, write_cells(comm, shared_dir / name, x, cells, cell_data=data))
    assert sizes(mesh, 2) == {1: 1, 2: 2}
    values[0][-1] = 2.5
    path = write_cells(comm, shared_dir / f"b{name}", x, cells, cell_data=data)
    assert read(comm, path, "no whole numbers").cell_tags is None


@DIMENSIONS
@pytest.mark.parametrize("is_mixed", [True, False])
def test_xdmf_from_opengeosys(comm, shared_dir, d, is_mixed):
    h5py = pytest.importorskip("h5py")
    x, cells = box(d)
    words = np.pad(cells, [(0, 0), (int(is_mixed), 0)], constant_values=2 * d).ravel()
    arrays = {"x": x, "cells": words, "ids": np.arange(len(cells))}

    def save(path):
        with h5py.File(path, "w") as file:
            for name, values in arrays.items():
                file[name] = np.stack([0 * values, values])

    def item(name, kind):
        shape = " ".join(map(str, arrays[name].shape))
        rank = arrays[name].ndim
        window = f"1{' 0' * rank}:1{' 1' * rank}:1 {shape}:2 {shape}"
        head = f'DataType="{kind}" Dimensions="{shape}" Format="HDF"'
        return f"<DataItem {head}>a.h5:/{name}|{window}</DataItem>"

    write(comm, shared_dir / "a.h5", save)
    topology = "Mixed" if is_mixed else {2: "Triangle", 3: "Tetrahedron"}[d]
    step = (
        f'<Grid Name="Grid"><Geometry Type="XYZ">{item("x", "Float")}</Geometry>'
        f'<Topology Type="{topology}">{item("cells", "Int")}</Topology>'
        f'<Attribute Center="Cell" Name="MaterialIDs">{item("ids", "Int")}</Attribute></Grid>'
    )
    text = f'<Xdmf><Domain><Grid CollectionType="Temporal">{2 * step}</Grid></Domain></Xdmf>'
    mesh = read(comm, write_text(comm, shared_dir / "a.xdmf", text))
    assert sizes(mesh, d) == dict.fromkeys(range(len(cells)), 1 / math.factorial(d))


@DIMENSIONS
@pytest.mark.parametrize("order", [1, 2])
def test_abaqus_from_gmsh(comm, shared_dir, d, order):
    path = write_model(comm, shared_dir / "a.inp", groups(d), d, order)
    found = named_sizes(read(comm, path, *["straightened"] * (order - 1)))
    assert [found[name] for name in ("wood", "steel", "floor")] == [1, 2, 3]


def write_abaqus(comm, folder, rest=""):
    x, triangles, sides = strip()
    write_text(comm, folder / "nodes.inp", "*Node\n" + lines(x[:4, :2], "{i}, {}", ", "))
    text = (
        "*Heading\n*Part, name=P\n*Include, input=nodes.inp\n*Node\n"
        "15, 2, 0\n** The far end\n16, 2, 1\n17, 3, 0\n18, 3, 1\n"
    )
    numbers = np.array([1, 2, 3, 4, 15, 16, 17, 18])
    text += "*Element, type=DC1D2\n" + lines(numbers[sides], "2{i}, {}", ", ")
    text += "*Element, type=DC2D3, elset=Wood\n" + lines(numbers[triangles[:2]], "{i}, {}", ", ")
    text += "*Element, type=CPE3T\n" + lines(numbers[triangles[2:]], "1{i}, {}", ", ")
    text += '*Elset, elset="steel bar", generate\n11, 14\n'
    text += '*Elset, elset=all\nWOOD, "steel bar"\n*Elset, elset=floor\n22,\n'
    text += "*Elset, elset=FLOOR\n23, 24\n*End Part\n"
    return write_text(comm, folder / "a.inp", text + rest)


def test_abaqus_as_people_write_it(comm, shared_dir):
    path = write_abaqus(comm, shared_dir, "*Nset, nset=probe\n1\n")
    mesh = read(comm, path)
    assert named_sizes(mesh) == {"Wood": 1, "steel bar": 2, "all": 3, "floor": 3}


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ("*Instance, name=I, part=P\n1., 0., 0.\n", "INSTANCE is not supported"),
        ("*Part, name=Q\n", "several parts is not supported"),
        ("*Node\n2, 5, 5\n", "damaged.*same number"),
        ("*Element, type=CPS3\n1, 15, 16, 2\n", "damaged.*elements have the same number"),
        ("*Elset, elset=many, generate\n1, 2000000000\n", "claims"),
    ],
)
def test_abaqus_that_would_give_another_mesh(comm, shared_dir, rest, cause):
    refused(comm, write_abaqus(comm, shared_dir, rest), cause)


def test_an_abaqus_assembly_has_its_own_names_and_numbers(comm, shared_dir):
    assembly = (
        "*Assembly, name=A\n*Instance, name=P-1, part=P\n*End Instance\n"
        "*Node\n1, 9., 9., 9.\n*Element, type=MASS, elset=weight\n1, 1\n"
        "*Elset, elset=Wood,\n instance=P-1\n11,\n*Elset, elset=both\nP-1.wood, P-1.12\n"
        "*End Assembly\n"
    )
    found = named_sizes(read(comm, write_abaqus(comm, shared_dir, assembly)))
    assert found == {"P-1.Wood": 1, "Wood": 0.5, "both": 1.5, "steel bar": 2, "all": 3, "floor": 3}


def test_abaqus_elements_have_the_nodes_of_their_type(comm, shared_dir):
    text = (
        "*NODE\n1\n2, 1.D0\n3, , 1.\n4, .5\n*ELEMENT, TYPE=CAX3, ELSET=body\n1, 1, 2,\n3\n"
        "*ELEMENT, TYPE=SAX2, ELSET=skin\n2, 1, 4, 2\n"
    )
    path = write_text(comm, shared_dir / "a.inp", text)
    assert named_sizes(read(comm, path)) == {"body": 0.5, "skin": 1}
    short_lines = b"2, 1, 2\n3, 2, 3\n4, 3, 1\n5, 1, 4\n"
    refused(comm, edit(comm, path, swap(b"2, 1, 4, 2\n", short_lines)), "have 3 nodes")


@pytest.mark.parametrize(
    "card", ["CTRAX6,1,5,1,2,3,4,5,6", "CTRIAX6,1,5,1,4,2,5,3,6", "CTRIA6,1,5,1,2,3,,5"]
)
def test_nastran_corners_of_curved_triangles(comm, shared_dir, card):
    x = [(0, 0), (1, 0), (0, 1), (0.5, 0), (0.5, 0.5), (0, 0.5)]
    path = write_text(comm, shared_dir / "a.bdf", f"{lines(x, 'GRID,{i},,{}', ',')}{card}\nENDDATA")
    assert sizes(read(comm, path, "straightened"), 2) == {5: 0.5}


@DIMENSIONS
@pytest.mark.parametrize("fields", [0, 1, 2], ids=["free", "small", "large"])
def test_nastran_from_gmsh(comm, shared_dir, d, fields):
    options = {"BdfFieldFormat": fields, "SaveElementTagType": 2}
    path = write_model(comm, shared_dir / "a.bdf", groups(d), d, d - 1, **options)
    mesh = read(comm, path, *["straightened"] * (d - 2))
    assert (sizes(mesh, d), sizes(mesh, d - 1)) == ({1: 1, 2: 2}, {10: 3})
    refused(comm, edit(comm, path, swap(b"ENDDATA", b"")), "cut off")


def test_nastran_fields(comm, shared_dir):
    text = (
        "SOL 153\nBEGIN BULK\nGRID,1,,0.,0.\nGRID,2,0,1.+0,0.,0.\ngrid\t3\t\t0.\t10.-1\n"
        "GRID*,4,,1.D0,1.\n*,0.\nCTRIA3,1,5,1,2,4,30. $ An angle\n"
        f"CTRIA3* {2:16}{6:16}{1:16}{4:16}\n*       {3:16}\nENDDATA"
    )
    path = write_text(comm, shared_dir / "a.nas", text)
    assert sizes(read(comm, path), 2) == {5: 0.5, 6: 0.5}
    refused(comm, edit(comm, path, swap(b"GRID,2,0", b"GRID,2,1")), "system is not supported")


@DIMENSIONS
@pytest.mark.parametrize("form", ["NETCDF3_64BIT_OFFSET", "NETCDF4"])
def test_exodus(comm, shared_dir, d, form):
    netcdf = pytest.importorskip("netCDF4")
    x, cells = box(d)
    owners, opposite, _ = side(d, 1)
    side_opposite = {2: [2, 3, 1], 3: [2, 3, 1, 4]}[d]
    arrays = {f"coord{'xyz'[axis]}": x[:, axis] for axis in range(d)}
    arrays["eb_prop1"] = np.int32([10, 20])
    arrays["eb_names"] = np.array([b"wood", b""], "S33").view("S1").reshape(2, 33)
    arrays["ss_prop1"] = np.int32([4])
    arrays["ss_names"] = np.array([b"right"], "S33").view("S1").reshape(1, 33)
    arrays["elem_ss1"] = np.int32(owners + 1)
    arrays["side_ss1"] = np.int32(side_opposite)[opposite]
    arrays["connect1"], arrays["connect2"] = np.split(np.int32(cells + 1), 2)

    def save(path):
        with netcdf.Dataset(path, "w", format=form) as file:
            for name, values in arrays.items():
                axes = [file.createDimension(f"{name}_{i}", n) for i, n in enumerate(values.shape)]
                variable = file.createVariable(name, values.dtype, axes)
                variable[:] = values
                variable.elem_type = {2: "BAR2", 3: "TRI3", 4: "TETRA4"}.get(values.shape[-1], "")

    path = write(comm, shared_dir / "a.e", save)
    mesh = read(comm, path)
    assert mesh.names == {"wood": (d, 10), "right": (d - 1, 4)}
    assert sizes(mesh, d) == {10: 0.5, 20: 0.5}
    check_side(mesh, 4, 1)
    refused(comm, edit(comm, path, lambda data: data[:-4]), "cut off")

    arrays["connect3"] = np.int32(side(d, 0)[2] + 1)
    arrays["eb_prop1"] = np.int32([10, 20, 4])
    mesh = read(comm, write(comm, path, save), "block 4 gets the tag 1")
    check_side(mesh, 4, 1)
    check_side(mesh, 1, 0)


def check_side(mesh, tag, value):
    """The facet group is the side x = value of the unit box."""
    d = mesh.mesh.topology.dim
    assert sizes(mesh, d - 1)[tag] == 1
    x = ufl.SpatialCoordinate(mesh.mesh)
    ds = ufl.Measure("ds", mesh.mesh, subdomain_data=mesh.facet_tags)
    part = dolfinx.fem.assemble_scalar(dolfinx.fem.form((1 + x[0]) * ds(tag)))
    assert mesh.mesh.comm.allreduce(part) == pytest.approx(1 + value)


@DIMENSIONS
def test_tetgen_and_triangle(comm, shared_dir, d):
    x, cells = box(d)
    nodes = f"{len(x)} {d} 0 1\n{lines(x[:, :d], '{i} {} 1')}# Generated\n"
    write_text(comm, shared_dir / "a.1.node", nodes)
    boundary = f"{d - 1}\t1\n{lines(side(d, 0)[2] + 1, '{i} {} -4')}"
    write_text(comm, shared_dir / {2: "a.1.edge", 3: "a.1.face"}[d], boundary)
    elements = f"# Cells\n{len(cells)} {d + 1} 1\n{lines(cells + 1, '{i} {} 7.0')}"
    path = write_text(comm, shared_dir / "a.1.ele", elements)
    mesh = read(comm, path)
    assert (sizes(mesh, d), sizes(mesh, d - 1)) == ({7: 1}, {-4: 1})
    refused(comm, edit(comm, path, lambda _: b"# Nothing\n"), "cut off")


@DIMENSIONS
def test_netgen(comm, shared_dir, d):
    x, cells = box(d)
    facets = np.vstack([side(d, 0)[2], side(d, 1)[2]])
    data = {"netgen:index": [np.full(len(cells), 1), np.repeat([1, 2], d - 1)]}
    blocks = {KINDS[d]: cells, KINDS[d - 1]: facets}
    path = write_cells(comm, shared_dir / "a.vol", x[:, :d], blocks, cell_data=data)
    rest = b"materials\n1\n1 wood\nbcnames\n2\n1 cold ends\n2 cold ends\nface_transparencies\n0\n"
    edit(comm, path, lambda data: re.sub(rb"(materials|bcnames)\n\d+\n(\d.*\n)*", b"", data))
    mesh = read(comm, edit(comm, path, swap(b"endmesh", rest + b"endmesh")))
    assert named_sizes(mesh) == {"wood": 1, "cold ends": 2}
    check_side(mesh, 2, 1)
    refused(comm, edit(comm, path, swap(b"endmesh", b"")), "cut off")


def test_netgen_with_edge_descriptors(comm, shared_dir):
    x, cells = box(2)
    text = (
        "mesh3d\ndimension\n2\nfacedescriptors\n1\n1 0 0 1 1\n"
        f"surfaceelements\n2\n{lines(cells + 1, ' 2 1 0 0 3 {}')}volumeelements\n0\n"
        "# p1 p2\nedgesegmentsgi3\n2\n1 3 -1 -1 0 1 0\n2 4 -1 -1 0 1 1\n"
        f"points\n4\n{lines(x)}bcnames\n2\n1\thot\n2\tcold\nendmesh\nGeometry\npoints\n"
    )
    mesh = read(comm, write_text(comm, shared_dir / "a.vol", text))
    assert mesh.names == {"hot": (1, 1), "cold": (1, 2)}
    check_side(mesh, 2, 1)


def test_a_plane_netgen_mesh_with_three_coordinates(comm, shared_dir):
    check_strip(read(comm, write_strip(comm, shared_dir / "a.vol", array="netgen:index")))


@DIMENSIONS
def test_dolfin_xml(comm, shared_dir, d):
    x, cells = box(d)
    data = {"physical_region": [np.repeat([3, 4], len(cells) // 2)]}
    path = write_cells(comm, shared_dir / "a.xml", x[:, :d], {KINDS[d]: cells}, cell_data=data)
    values = "".join(
        f'<value cell_index="{cell}" local_entity="{corner}" value="5"/>'
        for cell, corner in zip(*side(d, 1)[:2], strict=True)
    )
    markers = f'<mesh_value_collection type="uint" dim="{d - 1}">{values}</mesh_value_collection>'
    edit(comm, path, swap(b"</mesh>", f"<domains>{markers}</domains></mesh>".encode()))
    mesh = read(comm, path)
    assert sizes(mesh, d) == {3: 0.5, 4: 0.5}
    check_side(mesh, 5, 1)
    refused(comm, edit(comm, path, swap(b'vertex index="1"', b'vertex index="0"')), "damaged")


def test_dolfin_xml_leaves_the_markers_of_another_mesh(comm, shared_dir):
    x, cells = box(2)
    for name, tag in [("a.xml", 3), ("a_fine.xml", 4)]:
        data = {"region": [np.full(2, tag)]}
        write_cells(comm, shared_dir / name, x[:, :2], {"triangle": cells}, cell_data=data)
    assert sizes(read(comm, shared_dir / "a.xml"), 2) == {3: 1}


def rewrite_with_vtk(comm, path, change):
    """Write the strip with VTK's own writer, after `change(writer)`."""
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    source = write_strip(comm, path.with_name("source.vtu"), array="MaterialIDs")

    def save(path):
        reader = xml.vtkXMLUnstructuredGridReader(file_name=str(source))
        writer = xml.vtkXMLUnstructuredGridWriter(file_name=str(path))
        writer.SetInputConnection(reader.GetOutputPort())
        change(writer)
        writer.Write()

    return write(comm, path, save)


@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended"])
@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZMA"])
def test_the_encodings_of_vtu(comm, shared_dir, mode, compressor):
    def change(writer):
        getattr(writer, f"SetDataModeTo{mode}")()
        getattr(writer, f"SetCompressorTypeTo{compressor}")()
        writer.SetByteOrderToBigEndian()
        writer.SetHeaderTypeToUInt64()
        writer.SetBlockSize(64)

    check_strip(read(comm, rewrite_with_vtk(comm, shared_dir / "a.vtu", change)))


@pytest.mark.serial
@pytest.mark.parametrize("name", ["Jo's $a.unv", "format 4.msh", "Jo's lz4.vtu"])
def test_the_command_for_an_unsupported_file_converts_it(comm, shared_dir, name):
    path = shared_dir / name
    if path.suffix == ".vtu":
        rewrite_with_vtk(comm, path, lambda writer: writer.SetCompressorTypeToLZ4())
    else:
        write_model(comm, path, [(2, 1, "", everything)], MshFileVersion=4.0)
    with pytest.raises(ValueError, match="not supported") as caught:
        fvm.read_mesh(path, comm)
    assert "damaged" not in str(caught.value)
    program, *arguments = shlex.split(str(caught.value).partition("Convert it with: ")[2])
    script = [] if program == "python" else [shutil.which(program)]
    if None in script:
        pytest.skip(f"{program} is not on the path")
    is_python = not script or Path(script[0]).read_bytes().startswith(b"#!")
    subprocess.run([*[sys.executable] * is_python, *script, *arguments], check=True)
    assert measure(read(comm, Path(arguments[-1])), "dx") == pytest.approx(3)


def test_unjoined_is_passed_on(comm, shared_dir):
    x, cells = box(2)
    triangles = {"triangle": np.arange(6).reshape(2, 3)}
    path = write_cells(comm, shared_dir / "a.vtu", x[cells.ravel()], triangles)
    assert measure(read(comm, path, unjoined="keep"), "ds") == pytest.approx(4 + 2 * 2**0.5)
    assert measure(read(comm, path, unjoined="merge"), "ds") == pytest.approx(4)
    read(comm, path, "unjoined")
    with pytest.raises(ValueError, match="unjoined"):
        fvm.read_mesh(path, comm, unjoined="glue")
