"""The XML of an XDMF file: which grids it has, and where their arrays are."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree as ET

from dolfinx_fvm._io.read import text
from dolfinx_fvm._io.read.contents import DIMENSIONS, may_hold_tags
from dolfinx_fvm._io.read.errors import UnsupportedError, check_claim, check_packed_claim, damaged

MIXED = "mixed"
#: The kind of each topology, and its number of nodes at first order.
_SHAPES = {
    "polyvertex": ("vertex", 1),
    "polyline": ("line", 2),
    "edge": ("line", 2),
    "triangle": ("triangle", 3),
    "tri": ("triangle", 3),
    "tetrahedron": ("tetra", 4),
    "tet": ("tetra", 4),
    "quadrilateral": ("quad", 4),
    "quad": ("quad", 4),
    "hexahedron": ("hexahedron", 8),
    "hex": ("hexahedron", 8),
    "wedge": ("wedge", 6),
    "pyramid": ("pyramid", 5),
    "mixed": (MIXED, 0),
}
#: OpenGeoSys puts "|starts:strides:counts:shape" behind the name of a dataset.
_WINDOW = re.compile(r"\|([\d\s]+):([\d\s]+):([\d\s]+)(?::[\d\s]+)?$")
AS_VTU = "Open it in ParaView, apply Merge Blocks or Tetrahedralize, and save it as .vtu."


@dataclass(frozen=True)
class Item:
    """An array.

    Attributes:
        shape: What the XML claims.
        file: The HDF5 file, or None.
        content: The dataset's name in that file, or else the numbers as text.
        is_integer: Whether the XML calls the numbers integers, or None if it gives no type.
        window: The part of the dataset that is meant, or () for all of it.
    """

    shape: tuple[int, ...]
    file: Path | None
    content: str
    is_integer: bool | None
    window: tuple[slice, ...] = ()


@dataclass(frozen=True)
class Grid:
    """Elements of one kind.

    Attributes:
        name: The grid's name.
        kind: As in `Block`, or `MIXED`.
        topology: Their nodes.
        geometry: The nodes' coordinates, or None if they are another grid's.
        host: The name of that other grid, if it is given.
        tags: The arrays of one number per element that may be tags, by name.
    """

    name: str
    kind: str
    topology: Item
    geometry: Item | None
    host: str | None
    tags: dict[str, Item]

    @property
    def is_divisible(self) -> bool:
        """Whether each rank can read its own rows."""
        items = [self.topology, self.geometry, *self.tags.values()]
        return self.kind != MIXED and not any(item.window for item in items if item)


def read(path: Path) -> list[Grid] | None:
    """Return the grids of a file, or None if it is of a kind that only meshio reads."""
    root = text.parse_xml(path.read_bytes())
    if root.tag != "Xdmf":
        raise ValueError(f"It is no XDMF file: its XML starts with <{root.tag}>.")
    for grid in list(root.iter("Grid")):
        parts = [part for part in grid.findall("Grid") if part.find("Topology") is not None]
        if grid.get("CollectionType") == "Temporal":
            grid[:] = parts[:1]
        elif sum(part.find("Geometry") is not None for part in parts) > 1:
            raise UnsupportedError(f"A grid in {len(parts)} pieces", AS_VTU)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    if not grids:
        raise ValueError("It has no grid with a <Topology>.")
    found = [_grid(path, grid) for grid in grids]
    return None if None in found else [grid for grid in found if grid]


def _grid(path: Path, grid: ET.Element) -> Grid | None:
    name = grid.get("Name", "")
    topology = grid.findall("Topology")[0]
    declared = topology.get("TopologyType", topology.get("Type", ""))
    shape, _, width = declared.lower().partition("_")
    if shape not in _SHAPES:
        raise UnsupportedError(f"The topology {declared!r}", AS_VTU)
    if topology.get("BaseOffset", "0") != "0":
        raise UnsupportedError("A topology with a BaseOffset", AS_VTU)
    if len(geometry := grid.findall("Geometry/DataItem")) > 1:
        raise UnsupportedError("A geometry in several arrays", AS_VTU)
    cells = _item(path, topology.find("DataItem"))
    points = _item(path, geometry[0]) if geometry else None
    attributes = _tag_attributes(grid, borrows_nodes=not geometry)
    tags = {key: item for key, node in attributes.items() if (item := _item(path, node))}
    if not cells or len(tags) < len(attributes):
        return None
    if geometry and (not points or points.shape[1:] not in [(2,), (3,)]):
        return None
    kind, corners = _SHAPES[shape]
    if kind != MIXED:
        cells = _as_table(cells, int(topology.get("NodesPerElement") or width or corners))
        if len(cells.shape) != 2 or cells.shape[1] <= DIMENSIONS[kind]:
            raise damaged(f"the topology of its grid {name!r} is no table of nodes")
    tags = {key: item for key, item in tags.items() if math.prod(item.shape[1:]) == 1}
    links = " ".join(f"{child.get('xpointer')} {child.text}" for child in grid)
    host = re.search(r"""@Name=["'](.*?)["']""", links)
    return Grid(name, kind, cells, points, host[1] if host else None, tags)


def _as_table(cells: Item, width: int) -> Item:
    """Fold a flat list of nodes into rows."""
    if len(cells.shape) > 1 or width < 1 or cells.shape[0] % width:
        return cells
    window = cells.window or (slice(None),)
    return replace(cells, shape=(cells.shape[0] // width, width), window=window)


def _tag_attributes(grid: ET.Element, borrows_nodes: bool) -> dict[str, ET.Element]:
    found = {}
    for attribute in grid.findall("Attribute[@Center='Cell'][DataItem]"):
        name = attribute.get("Name", "")
        item = attribute.findall("DataItem")[0]
        # DOLFINx gives its tags no type, and keeps them in grids without nodes.
        is_integer = borrows_nodes if _is_integer(item) is None else _is_integer(item)
        if may_hold_tags(name, bool(is_integer)):
            found[name] = item
    return found


def _is_integer(item: ET.Element) -> bool | None:
    kind = item.get("NumberType", item.get("DataType"))
    return None if kind is None else kind in ("Int", "UInt", "Char", "UChar")


def _item(path: Path, item: ET.Element | None) -> Item | None:
    if item is not None and len(item):
        raise UnsupportedError(f"An array of the kind {item.get('ItemType')!r}", AS_VTU)
    if item is None or "Reference" in item.attrib or item.get("Format") == "Binary":
        return None
    words = item.get("Dimensions", "").split()
    content = (item.text or "").strip()
    if not words or not all(word.isdecimal() for word in words):
        raise damaged(f"an array has the dimensions {item.get('Dimensions')!r}")
    shape = tuple(map(int, words))
    if item.get("Format") != "HDF":
        check_claim("An array", math.prod(shape), len(content))
        return Item(shape, None, content, _is_integer(item))
    window = _WINDOW.search(content)
    name, _, dataset = _WINDOW.sub("", content).rpartition(":")
    file = path.parent / name
    check_packed_claim(f"Its array {content}", shape, file.stat().st_size)
    return Item(shape, file, dataset, _is_integer(item), _slices(window, shape) if window else ())


def _slices(window: re.Match[str], shape: tuple[int, ...]) -> tuple[slice, ...]:
    starts, strides, counts = ([int(word) for word in part.split()] for part in window.groups())
    if not len(starts) == len(strides) == len(counts) or math.prod(counts) != math.prod(shape):
        raise damaged(f"the selection {window[0]!r} does not give an array of shape {shape}")
    return tuple(
        slice(start, start + stride * count, stride)
        for start, stride, count in zip(starts, strides, counts, strict=True)
    )
