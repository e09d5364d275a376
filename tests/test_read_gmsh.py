"""Gmsh files: groups, encodings and damage."""

import codecs
import re
import tracemalloc

import numpy as np
import pytest

from dolfinx_fvm._mesh.adaptive import forest_of
from helpers import measure
from mesh_files import (
    at,
    check_strip,
    edit,
    everything,
    read,
    refused,
    sizes,
    swap,
    write,
    write_model,
    write_strip,
)

FORMS = pytest.mark.parametrize(
    "form",
    [{"MshFileVersion": version, "Binary": binary} for version in (2.2, 4.1) for binary in (0, 1)],
    ids=["2.2", "2.2-binary", "4.1", "4.1-binary"],
)
NAMED = [(2, 1, "béton armé", everything), (1, 1, "l'entrée", at(0, 0))]


@FORMS
@pytest.mark.parametrize("d", [2, 3])
def test_overlapping_groups_named_or_not(comm, shared_dir, d, form):
    groups = [
        (d, 1, "steel plate", at(0, 0.5)),
        (d, 2, "", everything),
        (d, 3, "wall", at(0, 2)),
        (d - 1, 1, "wall", at(1, 0)),
        (d - 1, 5, "", lambda box: at(1, 0)(box) or at(0, 3)(box)),
        (d - 1, 6, "Übergang", at(0, 1)),
        (d - 1, 7, "", lambda box: int(at(0, 0)(box)) - int(at(0, 3)(box))),
    ]
    mesh = read(comm, write_model(comm, shared_dir / "a.msh", groups, d, **form))
    assert mesh.mesh.geometry.dim == d
    assert mesh.names == {
        "steel plate": (d, 1),
        "wall": [(d, 3), (d - 1, 1)],
        "Übergang": (d - 1, 6),
    }
    assert measure(mesh, "dx") == pytest.approx(3)
    assert sizes(mesh, d) == {1: 1, 2: 3, 3: 2}
    assert sizes(mesh, d - 1) == {1: 3, 5: 4, 6: 1, 7: 2}


@FORMS
def test_no_groups(comm, shared_dir, form):
    mesh = read(comm, write_model(comm, shared_dir / "a.msh", [], **form))
    assert (mesh.cell_tags, mesh.facet_tags, mesh.names) == (None, None, {})
    assert measure(mesh, "dx") == pytest.approx(3)


@FORMS
def test_save_all(comm, shared_dir, form):
    groups = [(2, 4, "part", at(0, 2)), (1, 5, "end", at(0, 3))]
    path = write_model(comm, shared_dir / "a.msh", groups, SaveAll=1, **form)
    if form["MshFileVersion"] == 2.2:
        mesh = read(comm, path, "5 ('end'), 4 ('part') have no elements")
    else:
        mesh = read(comm, path)
        assert (sizes(mesh, 2), sizes(mesh, 1)) == ({4: 2}, {5: 1})
    assert measure(mesh, "dx") == pytest.approx(3)


@FORMS
def test_points_are_kept_and_edges_give_a_warning(comm, shared_dir, form):
    groups = [(3, 1, "", everything), (0, 2, "probe", at(0, 0)), (1, 3, "", at(0, 3))]
    path = write_model(comm, shared_dir / "a.msh", groups, 3, **form)
    groups = forest_of(read(comm, path, "edges 3 are left out")).point_groups
    assert set(groups) == {2, "probe"}
    assert groups["probe"].tolist() == [[0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 1, 1]]


@pytest.mark.parametrize(("d", "order"), [(2, 2), (3, 2), (2, 3)])
def test_higher_order_is_straightened(comm, shared_dir, d, order):
    groups = [(d, 1, "", everything), (d - 1, 2, "", at(1, 0))]
    mesh = read(comm, write_model(comm, shared_dir / "a.msh", groups, d, order), "straightened")
    assert (sizes(mesh, d), sizes(mesh, d - 1)) == ({1: 3}, {2: 3})


@pytest.mark.parametrize(
    ("groups", "options", "cause"),
    [
        ([(1, 1, "", everything)], {}, "no triangles or tetrahedra.*saves only"),
        ([(2, 1, "", everything)], {"d": 3}, "surface in space.*saves only"),
        ([(2, 1, "", at(0, 0.5)), (1, 8, "", at(0, 3))], {}, r"tag 8 .*\(3, 0, 0\).* no facet"),
        ([], {"RecombineAll": 1}, "quad"),
        ([], {"MshFileVersion": 4.0}, "not supported.*gmsh .* -format msh41"),
    ],
)
def test_models_that_cannot_serve(comm, shared_dir, groups, options, cause):
    refused(comm, write_model(comm, shared_dir / "a.msh", groups, **options), cause)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    "change",
    [
        lambda data: codecs.BOM_UTF8 + data,
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: data.decode().replace("\n", "\r\n").encode("utf-16"),
        lambda data: data.decode().encode("utf-16-be"),
        lambda data: data.rstrip(),
        lambda data: b"\n$Comments\nd\xe9j\xe0\n$EndComments\n" + data.replace(b"\n", b" \n\n"),
    ],
    ids=["bom", "crlf", "utf-16", "utf-16-unmarked", "no-final-newline", "blanks"],
)
def test_text_as_editors_save_it(comm, shared_dir, version, change):
    path = write_model(comm, shared_dir / "a.msh", NAMED, MshFileVersion=version)
    mesh = read(comm, edit(comm, path, change))
    assert mesh.names == {"béton armé": (2, 1), "l'entrée": (1, 1)}
    assert (sizes(mesh, 2), sizes(mesh, 1)) == ({1: 3}, {1: 1})


def test_a_legacy_code_page_is_named(comm, shared_dir):
    path = write_model(comm, shared_dir / "a.msh", NAMED)
    edit(comm, path, lambda data: data.decode().encode("cp1252"))
    refused(comm, path, r"entr\\xe9e.*not UTF-8.*code page")


def test_binary_data_with_changed_line_ends(comm, shared_dir):
    path = write_strip(comm, shared_dir / "a.msh", binary=True)
    refused(comm, edit(comm, path, lambda data: data.replace(b"\n", b"\r\n")), "line ends")


def test_gaps_in_node_numbers(comm, shared_dir):
    path = edit(
        comm, write_strip(comm, shared_dir / "a.msh"), swap(b"\n8 3.0", b"\n2000000000 3.0")
    )
    check_strip(
        read(comm, edit(comm, path, lambda data: re.sub(rb"([67]) 8\n", rb"\1 2000000000\n", data)))
    )


@FORMS
def test_node_numbers_that_start_high(comm, shared_dir, form):
    mesh = read(comm, write_model(comm, shared_dir / "a.msh", NAMED, FirstNodeTag=500, **form))
    assert (sizes(mesh, 2), sizes(mesh, 1)) == ({1: 3}, {1: 1})


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"$Elements\n10", b"$Elements\n5", "claims 5 entries, but holds 10"),
        (b"\n8 3.0", b"\n9 3.0", "not among the 8 nodes"),
        (b"\n8 3.0", b"\n0 3.0", "from 0 to 7. Renumber"),
        (b"\n8 3.0", b"\n7 3.0", "two nodes with the number 7"),
        (b"\n8 3.0", b"\n8 3,0", r"\$Nodes does not hold"),
        (b" 1 2 4\n", b" 1 3 4\n", r"\(0, 0, 0\), \(1, 0, 0\), \(1, 1, 0\) is repeated"),
        (b" 1 2 4\n", b" 1 2\n", "line .* of .Elements"),
        (b" 1 2 4\n", b" 0 2 4\n", "node 0, which is not among"),
    ],
)
def test_damage_is_named(comm, shared_dir, old, new, cause):
    refused(comm, edit(comm, write_strip(comm, shared_dir / "a.msh"), swap(old, new)), cause)


@FORMS
@pytest.mark.parametrize("section", [b"Nodes", b"Elements"])
def test_a_false_header_allocates_nothing(comm, shared_dir, form, section):
    def inflate(data):
        start = data.index(b"$" + section) + len(section) + 2
        if form["MshFileVersion"] == 4.1 and form["Binary"]:
            return data[: start + 8] + np.uint64(10**9).tobytes() + data[start + 16 :]
        count = rb"\d+(?=\n)" if form["MshFileVersion"] == 2.2 else rb"(?<= )\d+"
        return data[:start] + re.sub(count, b"1000000000", data[start:], count=1)

    path = edit(comm, write_model(comm, shared_dir / "a.msh", NAMED, **form), inflate)
    tracemalloc.start()
    try:
        refused(comm, path, "claims 1,000,000,000 entries")
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_binary_elements_beyond_the_count(comm, shared_dir):
    path = write_strip(comm, shared_dir / "a.msh", binary=True)
    refused(comm, edit(comm, path, swap(b"$Elements\n10", b"$Elements\n6")), "6 entries.*holds 10")


def test_periodic_links_and_partitions(comm, shared_dir):
    path = write_strip(comm, shared_dir / "a.msh")
    edit(comm, path, lambda data: data + b"$Periodic\n1\n0 1 2\n1\n7 1\n$EndPeriodic\n")
    check_strip(read(comm, path, "periodic"))
    edit(comm, path, lambda data: data + b"$PartitionedEntities\n2\n$EndPartitionedEntities\n")
    refused(comm, path, "partitioned")


@FORMS
@pytest.mark.parametrize("d", [2, 3])
def test_parametric_nodes(comm, shared_dir, d, form):
    groups = [(d, 1, "", everything), (d - 1, 2, "", at(1, 0))]
    path = write_model(comm, shared_dir / "a.msh", groups, d, size=0.4, SaveParametric=1, **form)
    mesh = read(comm, path)
    assert (sizes(mesh, d), sizes(mesh, d - 1)) == ({1: 3}, {2: 3})


def test_elements_with_one_tag_or_three(comm, shared_dir):
    path = write_strip(comm, shared_dir / "a.msh")
    edit(comm, path, lambda data: re.sub(rb"(?m)^(\d+ 1) 2 (\d+) 0", rb"\1 1 \2", data))
    edit(comm, path, swap(b"\n1 2 2 1 0", b"\n1 2 3 1 0 0"))
    check_strip(read(comm, path))


def write_square(comm, path, numbers, second, highest=5):
    text = (
        f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 5 1 {highest}\n2 1 0 5\n{numbers}\n"
        "0 0 0\n1 0 0\n1 1 0\n0 1 0\n-3 5 0\n$EndNodes\n"
        f"$Elements\n1 2 1 2\n2 1 2 2\n1 1 2 3\n2 {second}\n$EndElements\n"
    )
    return write(comm, path, lambda path: path.write_text(text))


@pytest.mark.parametrize(
    ("numbers", "second", "cause"),
    [
        ("1 2 3 4 5", "1 3 0", "node 0, which is not among"),
        ("1 2 3 4 9", "1 3 5", "node 5, which is not among"),
        ("1 2 3 4 4", "1 3 4", "two nodes with the number 4"),
        ("1 2 3 4 0", "1 3 4", "Renumber"),
        ("1 2 3 4 300000000", "1 3 4", "claims that the highest is 5"),
    ],
)
def test_node_numbers_of_format_4(comm, shared_dir, numbers, second, cause):
    refused(comm, write_square(comm, shared_dir / "a.msh", numbers, second), cause)


def test_high_node_numbers_take_no_memory(comm, shared_dir):
    high = 10**12
    path = write_square(comm, shared_dir / "a.msh", f"1 2 3 {high} 5", f"1 3 {high}", high)
    assert measure(read(comm, path), "dx") == pytest.approx(1)
