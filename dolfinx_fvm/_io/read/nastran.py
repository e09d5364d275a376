"""Nastran bulk data, whose property numbers are the tags.

meshio would need BEGIN BULK, skip elements in large fields, and take an angle for a node.
"""

import re
from pathlib import Path

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._io.read import records, text
from dolfinx_fvm._io.read.contents import Block, Contents
from dolfinx_fvm._io.read.errors import UnsupportedError, damaged

#: The kind of each element, its number of corners, and its most nodes.
_ELEMENTS = {
    **dict.fromkeys(("CBAR", "CBEAM", "CROD"), ("line", 2, 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CTRAX3"), ("triangle", 3, 3)),
    **dict.fromkeys(("CTRIA6", "CTRIAX6", "CTRAX6"), ("triangle", 3, 6)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR", "CQUAD8"), ("quad", 4, 4)),
    **dict.fromkeys(("CPYRAM", "CPYRA"), ("pyramid", 5, 5)),
    **dict.fromkeys(("CTETRA", "CTETRA_"), ("tetra", 4, 10)),  # meshio writes the second.
    "CPENTA": ("wedge", 6, 6),
    "CHEXA": ("hexahedron", 8, 8),
}
#: The exponent of 1.5-3 has no letter.
_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-])")
#: Cards without which the mesh would be another.
_NEEDED = re.compile(r"INCLUDE|GRDSET|=|C(TRI|TRAX|QUAD|TET|PLST|HEX|PENT|PYR)")
_FLATTEN = "Export it again as one file of GRID, CTRIA3 and CTETRA cards in the basic system."


def read(path: Path) -> Contents:
    """Read a `.bdf`, `.nas` or `.fem` file."""
    data = re.sub(r"\$.*", "", text.load(path).decode("latin-1")).upper()
    bulk = re.split(r"BEGIN +BULK.*", data)[-1]
    bulk, end, _ = bulk.partition("ENDDATA")
    if not end:
        raise ValueError("It has no ENDDATA: it is cut off, or no whole Nastran file.")
    cards: dict[str, list[list[str]]] = {"GRID": []}
    for name, *fields in _cards(bulk):
        if name == "GRID" or name in _ELEMENTS:
            cards.setdefault(name, []).append(fields)
        elif _NEEDED.match(name):
            raise UnsupportedError(f"The card {name}", _FLATTEN)

    # A GRID is "number system x y z", and an element "number property nodes".
    grids = _table("GRID", cards.pop("GRID"), 5)
    if grids[:, 1].any():
        raise UnsupportedError("A node in a local coordinate system", _FLATTEN)
    numbering = records.Numbering(records.integers("GRID", grids[:, 0]))
    contents = Contents(path, grids[:, 2:])
    for name, elements in cards.items():
        kind, corners, most = _ELEMENTS[name]
        rows = records.integers(name, _table(name, elements, 2 + most))
        nodes = rows[:, [2, 4, 6, 3, 5, 7]] if name == "CTRIAX6" else rows[:, 2:]
        block = Block.of(kind, numbering.rows(nodes[:, :corners]))
        if nodes[:, corners:].any():
            # Any node on an edge may be blank. A corner stands in, as cells are straightened.
            block = Block.of(kind, numbering.rows(np.where(nodes, nodes, nodes[:, :1])))
        contents.blocks.append(block)
        contents.tag("nastran:ref", block, rows[:, 1])
    if not any(tags.values.any() for tags in contents.tags):
        contents.tags.clear()
    return contents


def _table(name: str, cards: list[list[str]], width: int) -> Array:
    """Return (n, width) the first fields of cards. A blank field is 0."""
    fields = [field or "0" for card in cards for field in (card + width * [""])[:width]]
    words = records.parse(name, _EXPONENT.sub("E", " ".join(fields)).encode())
    if words.size != len(fields):
        raise damaged(f"a field of a {name} holds several numbers")
    return words.reshape(-1, width)


def _cards(bulk: str) -> list[list[str]]:
    """Return the name and the fields of each card, with its continuation lines joined."""
    cards: list[list[str]] = [[""]]
    for line in filter(str.strip, bulk.expandtabs(8).split("\n")):
        is_free = "," in line
        name = (line.partition(",")[0] if is_free else line[:8]).strip()
        count = 4 if "*" in name else 8
        if is_free:
            fields = line.split(",")[1:]
            # One field more than a line holds is the mark of a continuation.
            if len(fields) <= count + 1:
                fields = (fields + count * [""])[:count]
        else:
            width = 64 // count
            fields = [line[start : start + width] for start in range(8, 72, width)]
        if name[:1] not in ("", "+", "*"):
            cards.append([name.rstrip("* ")])
        cards[-1] += [field.strip() for field in fields]
    return cards
