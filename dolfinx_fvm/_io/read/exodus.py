"""Exodus II files, whose element blocks and side sets are the groups. meshio gives neither."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._io.read import text
from dolfinx_fvm._io.read.contents import SIMPLICES, Block, Contents, NodeSet
from dolfinx_fvm._io.read.errors import (
    USE_SIMPLICES,
    UnsupportedError,
    check_packed_claim,
    parsing,
    require,
)

if TYPE_CHECKING:
    import netCDF4

_ARRAY = "cell_tags"
#: The kinds of elements, by the first letters of their type.
_KINDS = {"SPH": "vertex", "CIR": "vertex", "BAR": "line", "BEA": "line", "TRU": "line"}
_KINDS |= {"EDG": "line", "TRI": "triangle", "TET": "tetra", "QUA": "quad", "SHE": "quad"}
_KINDS |= {"HEX": "hexahedron", "WED": "wedge", "PYR": "pyramid"}
#: The corners of the sides 1, 2, ... of a cell.
_SIDES = {
    "line": np.array([[0], [1]]),
    "triangle": np.array([[0, 1], [1, 2], [2, 0]]),
    "tetra": np.array([[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]]),
}


class _File:
    """The variables of an open file of `size` bytes."""

    def __init__(self, dataset: "netCDF4.Dataset", size: int) -> None:
        dataset.set_auto_mask(False)
        dataset.set_auto_chartostring(False)
        self.variables = dataset.variables
        self._size = size

    def values(self, name: str) -> Array:
        """Return a variable."""
        check_packed_claim(f"Its array {name}", self.variables[name].shape, self._size)
        return np.asarray(self.variables[name][:])

    def groups(self, prefix: str) -> dict[int, tuple[int, str]]:
        """Return the number and the name of the blocks or sets, by their place from 1."""
        has_numbers = f"{prefix}_prop1" in self.variables
        has_names = f"{prefix}_names" in self.variables
        numbers = self.values(f"{prefix}_prop1").tolist() if has_numbers else []
        rows = self.values(f"{prefix}_names") if has_names else np.empty(0)
        names = [text.decode(row.tobytes().partition(b"\0")[0]).strip() for row in rows]
        padded = itertools.chain(names, itertools.repeat(""))
        return dict(enumerate(zip(numbers, padded, strict=False), 1))


def read(path: Path) -> Contents:
    """Read an Exodus file."""
    # From a file that is cut off, netCDF reads zeros. From memory, it fails.
    data = path.read_bytes()
    with parsing("Exodus"), require("netCDF4").Dataset(path.name, memory=data) as dataset:
        file = _File(dataset, len(data))
        contents = Contents(path, _coordinates(file))
        _add_blocks(contents, file)
        _add_side_sets(contents, file)
        contents.add_node_sets(_node_sets(file))
    return contents


def _node_sets(file: _File) -> Iterator[NodeSet]:
    for place, (number, name) in file.groups("ns").items():
        key = f"node_ns{place}"
        members = file.values(key) - 1 if key in file.variables else np.empty(0)
        yield NodeSet(name or str(number), number, members)


def _coordinates(file: _File) -> Array:
    if "coord" in file.variables:
        return file.values("coord").T.astype(np.float64)
    names = ["coordx", "coordy", "coordz"]
    names = names[: 1 + sum(name in file.variables for name in names[1:])]
    return np.column_stack([file.values(name) for name in names]).astype(np.float64)


def _blocks(file: _File) -> dict[int, Block]:
    """Return the blocks that have elements, by their place from 1."""
    blocks = {}
    matches = filter(None, (re.fullmatch(r"connect(\d+)", name) for name in file.variables))
    for place in sorted(int(found[1]) for found in matches):
        shape = file.variables[f"connect{place}"].elem_type.upper()
        if shape[:3] not in _KINDS:
            raise UnsupportedError(f"The element type {shape}", USE_SIMPLICES)
        blocks[place] = Block.of(_KINDS[shape[:3]], file.values(f"connect{place}") - 1)
    return blocks


def _add_blocks(contents: Contents, file: _File) -> None:
    """Blocks and side sets are numbered apart, so a block of facets may need another number."""
    blocks = _blocks(file)
    d = max((block.dim for block in blocks.values()), default=0)
    groups = {place: (place, "") for place in blocks} | file.groups("eb")
    side_sets = {number for number, _ in file.groups("ss").values()}
    taken = side_sets | {number for number, _ in groups.values()}
    free = (tag for tag in itertools.count(1) if tag not in taken)
    for place, block in blocks.items():
        number, name = groups[place]
        tag = number
        if block.dim == d - 1 and number in side_sets:
            tag = next(free)
            contents.notes.append(
                f"Its block {number} gets the tag {tag}, as it also has a side set {number}."
            )
        contents.blocks.append(block)
        contents.tag(_ARRAY, block, tag)
        contents.name(block.dim, tag, name)


def _add_side_sets(contents: Contents, file: _File) -> None:
    """A side set lists elements, counted from 1 through all blocks, and one side of each."""
    starts = np.cumsum([1, *(len(block.nodes) for block in contents.blocks)])
    first_sides = {"triangle": _first_edge(file), "tetra": 1}
    if all(block.dim <= 1 for block in contents.blocks):
        first_sides["line"] = 1
    for place, (number, name) in file.groups("ss").items():
        if f"elem_ss{place}" not in file.variables:
            continue
        elements = file.values(f"elem_ss{place}")
        sides = file.values(f"side_ss{place}")
        if elements.min() < 1 or elements.max() >= starts[-1] or sides.min() < 1:
            raise ValueError(f"the side set {number} has an element or side that does not exist")
        for block, start in zip(contents.blocks, starts, strict=False):
            inside = (start <= elements) & (elements < start + len(block.nodes))
            if block.kind in first_sides and inside.any():
                owners = block.part(elements[inside] - start)
                facets = _facets(owners, sides[inside] - first_sides[block.kind])
                contents.tag(_ARRAY, facets, number)
                contents.name(facets.dim, number, name)


def _first_edge(file: _File) -> int:
    """Return the side that is a triangle's first edge.

    In space, the sides 1 and 2 are its faces. Some writers number its edges from 1 all the same.
    """
    lists = [file.values(name) for name in file.variables if name.startswith("side_ss")]
    used = set(np.unique(np.concatenate([[3], *lists])).tolist())
    is_in_space = _coordinates(file).shape[1] == 3
    return 3 if is_in_space and (max(used) > 3 or min(used) == 3) else 1


def _facets(owners: Block, sides: Array) -> Block:
    """Return one side (n,) of each element, counted from 0."""
    if sides.min() < 0:
        raise UnsupportedError("A side set on the faces of shells", "Save it in two dimensions.")
    corners = np.take_along_axis(owners.nodes, _SIDES[owners.kind][sides], axis=1)
    return Block.of(SIMPLICES[owners.dim - 1], corners)
