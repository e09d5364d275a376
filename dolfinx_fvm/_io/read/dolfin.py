"""The XML meshes of the old DOLFIN, with their markers, of which meshio reads only some."""

import glob
from pathlib import Path
from xml.etree import ElementTree as ET

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._io.read import library, text
from dolfinx_fvm._io.read.contents import SIMPLICES, Block, Contents
from dolfinx_fvm._io.read.errors import UnsupportedError, damaged, parsing, reading

_INTEGERS = ("uint", "int", "size_t")


def read(path: Path) -> Contents:
    """Read `NAME.xml`, and the markers in it and in the files `NAME_*.xml` beside it."""
    root = text.parse_xml(path.read_bytes())
    if (mesh := next(root.iter("mesh"), None)) is None:
        raise ValueError("It has no <mesh>, so it is no DOLFIN XML mesh.")
    if (shape := mesh.get("celltype")) not in ("triangle", "tetrahedron"):
        raise UnsupportedError(f"The cell type {shape!r}", "Mesh it with simplices only.")
    lists = [*mesh.findall("vertices"), *mesh.findall("cells")]
    for entries in lists:
        _check_indices(entries)
    bare = ET.Element("mesh", mesh.attrib)
    bare.extend(lists)
    contents = library.read(path, "dolfin", ET.tostring(bare))
    if mesh.findall("data/*"):
        contents.notes.append("The arrays in its <data> are left out.")
    _add_markers(contents, "domains", mesh.findall("domains"))
    for file in sorted(path.parent.glob(f"{glob.escape(path.stem)}_*.xml")):
        with reading(file):
            # Further meshes may have such names too.
            if b"<vertices" not in (data := file.read_bytes()):
                name = file.stem.removeprefix(f"{path.stem}_")
                _add_markers(contents, name, [text.parse_xml(data)])
    return contents


def _check_indices(entries: ET.Element) -> None:
    """Refuse a list in which meshio would leave entries to chance."""
    indices = {entry.get("index") for entry in entries}
    is_complete = indices == set(map(str, range(len(entries))))
    if not is_complete or entries.get("size") != str(len(entries)):
        raise damaged(f"its <{entries.tag}> claims {entries.get('size')} entries, but has others")


def _add_markers(contents: Contents, name: str, parents: list[ET.Element]) -> None:
    (cells,) = contents.blocks
    found = [markers for parent in parents for markers in parent.iter()]
    for markers in found:
        if markers.get("type") not in _INTEGERS or "dim" not in markers.attrib or not len(markers):
            continue
        with parsing("DOLFIN XML"):
            dim = int(markers.attrib["dim"])
            if markers.tag == "mesh_value_collection" and dim >= cells.dim - 1:
                contents.tag(name, _collected(cells, markers, dim), _column(markers, "value"))
            elif dim == cells.dim and len(markers) == len(cells.nodes):
                contents.tag(name, cells.part(_column(markers, "index")), _column(markers, "value"))
            else:
                contents.notes.append(
                    f"Its markers {name!r} of dimension {dim} are left out: only those of its "
                    "cells, and a MeshValueCollection of its facets, can be read."
                )


def _collected(cells: Block, markers: ET.Element, dim: int) -> Block:
    """Return the marked elements. Facet i of a cell lies opposite its i-th lowest vertex."""
    owners = cells.part(_column(markers, "cell_index"))
    if dim == cells.dim:
        return owners
    others = np.array([np.delete(np.arange(dim + 2), i) for i in range(dim + 2)])
    corners = others[_column(markers, "local_entity")]
    return Block.of(SIMPLICES[dim], np.take_along_axis(np.sort(owners.nodes), corners, axis=1))


def _column(markers: ET.Element, key: str) -> Array:
    # With NumPy 2, meshio writes "np.int64(3)" for 3.
    words = np.array([entry.attrib[key].rpartition("(")[2].rstrip(")") for entry in markers])
    # DOLFIN marks what is in no group with the highest size_t, which becomes -1.
    return np.where(words == str(2**64 - 1), "-1", words).astype(np.int64)
