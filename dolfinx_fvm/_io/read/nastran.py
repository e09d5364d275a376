"""Nastran bulk data, whose property numbers are the tags.

meshio gets the nodes and elements in free fields. Given the file itself, it would need BEGIN BULK,
skip elements in large fields, and take an angle or an offset for a node.
"""

import re
from pathlib import Path

from dolfinx_fvm._io.read import library, text
from dolfinx_fvm._io.read.contents import Contents
from dolfinx_fvm._io.read.errors import UnsupportedError, damaged

#: The most nodes of each element.
_WIDTHS = {"CBAR": 2, "CBEAM": 2, "CROD": 2, "CTRIA3": 3, "CTRIAR": 3, "CTRIA6": 6, "CTRIAX6": 6}
_WIDTHS |= {"CTRAX6": 6, "CTETRA": 10, "CQUAD4": 4, "CQUADR": 4, "CSHEAR": 4, "CQUAD8": 8}
_WIDTHS |= {"CPYRAM": 5, "CPYRA": 5, "CPENTA": 6, "CHEXA": 8}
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
    cards = _cards(bulk)
    has_properties = any(card[2] for card in cards if card[0] in _WIDTHS)
    lines = []
    numbers = []
    for name, number, reference, *fields in cards:
        if name == "GRID":
            if reference.strip("0"):
                raise UnsupportedError("A node in a local coordinate system", _FLATTEN)
            x = [field.replace("D", "E") or "0." for field in [*fields, ""][:3]]
            lines.append(",".join([name, number, "", *x]))
            numbers.append(number)
        elif name in _WIDTHS:
            reference = reference or ("0" if has_properties else "")
            lines.append(",".join([name, number, reference, *fields[: _WIDTHS[name]]]))
        elif _NEEDED.match(name):
            raise UnsupportedError(f"The card {name}", _FLATTEN)
    if len(set(numbers)) < len(numbers):
        raise damaged("two of its nodes have the same number")
    return library.read(path, "nastran", "\n".join(["BEGIN BULK", *lines, "ENDDATA\n"]).encode())


def _cards(bulk: str) -> list[list[str]]:
    """Return the name and the fields of each card, with its continuation lines joined."""
    cards: list[list[str]] = [["", "", ""]]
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
