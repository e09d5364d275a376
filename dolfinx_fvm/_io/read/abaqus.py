"""Abaqus input files, whose element sets are the groups.

meshio gets one list of nodes, the elements, and then each set spelled out. Given the file itself,
it would stop a list at a comment, keep the last list of nodes only, and mix up the sets.
"""

import re
import urllib.parse
from pathlib import Path
from typing import NamedTuple

from dolfinx_fvm._io.read import library, text
from dolfinx_fvm._io.read.contents import Contents
from dolfinx_fvm._io.read.errors import UnsupportedError, check_claim, damaged, parsing

_COMMENT = re.compile(rb"(?m)^[ \t]*\*\*.*\n?")
_INCLUDE = re.compile(rb'(?im)^\*INCLUDE\s*,\s*INPUT\s*=\s*"?([^"\n]*?)"?[ \t]*$')
_CARD = re.compile(r"(?m)^[ \t]*\*(.*)")
_WORD = re.compile(r'"[^"]*"|[^,\s]+')
_DEEPEST_INCLUDE = 8
_PLANE = r"(?:D?C(?:PS|PE|PEG|AX|GAX|2D)|AC2D|ACAX|D?S|STRI|M3D|R3D|SFM3D)"
_SOLID = r"(?:[DAQ]?C3D)"
#: For the families of element types, one that meshio knows and its number of nodes.
_TYPES = {
    r"(?:T[23]D|DC1D|R2D|D?SAX)2|B[23][13]|D?SAX1": ("T3D2", 2),
    r"(?:T[23]D|DC1D)3|B[23]2": ("T3D3", 3),
    _PLANE + "3": ("CPS3", 3),
    _PLANE + "65?": ("CPE6", 6),
    _PLANE + "4": ("CPS4", 4),
    _PLANE + "8": ("S8R", 8),
    _SOLID + "4": ("C3D4", 4),
    _SOLID + "10": ("C3D10", 10),
    _SOLID + "6": ("C3D6", 6),
    _SOLID + "8": ("C3D8", 8),
    _SOLID + "20": ("C3D20", 20),
}
#: Keywords that make or move nodes and elements.
_GENERATORS = ("SYSTEM", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_FLATTEN = "Write it from Abaqus/CAE without parts and assemblies, with nodes and elements listed."


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    data: str


def read(path: Path) -> Contents:
    """Read an `.inp` file."""
    data = _with_includes(path)
    cards = _cards(data)
    _check_flat(cards)
    lines = ["*NODE", *_node_lines(cards)]
    for card in cards:
        if card.keyword == "ELEMENT" and card.data.strip():
            lines += _element_lines(card)
    with parsing("Abaqus"):
        sets = _element_sets(cards, len(data))
    for name, members in sets.items():
        if members:
            lines += [f"*ELSET, ELSET={urllib.parse.quote(name)}", ",".join(members)]
    contents = library.read(path, "abaqus", "\n".join([*lines, ""]).encode())
    contents.leave_out("node sets", _names(cards, "NSET", "NSET"))
    if surfaces := ", ".join(map(repr, sorted(_names(cards, "SURFACE", "NAME")))):
        contents.notes.append(f"Its surfaces {surfaces} are left out: only element sets are read.")
    if cards[-1].keyword in ("NODE", "ELEMENT", "ELSET"):
        contents.notes += text.open_end(data)
    return contents


def _with_includes(path: Path, parents: tuple[Path, ...] = ()) -> bytes:
    if path in parents or len(parents) > _DEEPEST_INCLUDE:
        raise damaged(f"{path.name} includes itself")

    def included(found: re.Match[bytes]) -> bytes:
        return _with_includes(path.parent / text.decode(found[1]), (*parents, path)) + b"\n"

    return _INCLUDE.sub(included, _COMMENT.sub(b"", text.load(path)))


def _cards(data: bytes) -> list[_Card]:
    # A title may be in any code page; the names of sets are checked where they are used.
    parts = _CARD.split(data.decode(errors="surrogateescape"))
    cards = []
    for line, body in zip(parts[1::2], parts[2::2], strict=True):
        keyword, *words = line.split(",")
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip(' \t"') for key, _, value in pairs}
        cards.append(_Card(keyword.strip().upper(), options, body))
    return cards


def _check_flat(cards: list[_Card]) -> None:
    """Refuse a file whose listed nodes and elements are not yet the mesh."""
    keywords = [card.keyword for card in cards]
    if "NODE" not in keywords:
        raise ValueError("It has no *NODE: it is cut off, or no Abaqus mesh.")
    if keywords.count("PART") > 1 or keywords.count("INSTANCE") > 1:
        raise UnsupportedError("An assembly of several parts", _FLATTEN)
    for card in cards:
        if card.keyword in (*_GENERATORS, "INSTANCE") and card.data.strip():
            raise UnsupportedError(f"Placing nodes or elements by *{card.keyword}", _FLATTEN)
        is_elsewhere = "INPUT" in card.options or card.options.get("SYSTEM", "R").upper() != "R"
        if card.keyword in ("NODE", "ELEMENT") and is_elsewhere:
            raise UnsupportedError(f"*{card.keyword} with INPUT or SYSTEM", _FLATTEN)


def _node_lines(cards: list[_Card]) -> list[str]:
    """List all nodes with three coordinates. Abaqus takes missing ones for 0."""
    data = "\n".join(card.data for card in cards if card.keyword == "NODE")
    rows = [f"{line},,,".split(",")[:4] for line in data.split("\n") if line.strip()]
    if len({row[0].strip() for row in rows}) < len(rows):
        raise damaged("two of its nodes have the same number")
    return [",".join(word.strip() or "0" for word in row) for row in rows]


def _element_lines(card: _Card) -> list[str]:
    name, _ = _element_type(card)
    words = _WORD.findall(card.data)
    if name == "T3D3" and len(words) % 4 == 0:
        # A curved line lists its middle node before its end.
        words[2::4], words[3::4] = words[3::4], words[2::4]
    return [f"*ELEMENT, TYPE={name}", ",".join(words)]


def _element_type(card: _Card) -> tuple[str, int]:
    name = card.options.get("TYPE", "").upper()
    for pattern, known in _TYPES.items():
        if re.fullmatch(f"(?:{pattern})(?:[A-Z]+5?)?", name):
            return known
    raise UnsupportedError(f"The element type {name!r}", "Mesh it with simplices only.")


def _element_sets(cards: list[_Card], size: int) -> dict[str, list[str]]:
    """Return the numbers of the elements of each set. Abaqus ignores the case of names."""
    titles: dict[str, str] = {}
    sets: dict[str, list[str]] = {}
    for card in cards:
        if card.keyword not in ("ELEMENT", "ELSET") or "ELSET" not in card.options:
            continue
        words = [word.strip('"') for word in _WORD.findall(card.data)]
        members: list[str] = []
        if card.keyword == "ELEMENT":
            members = words[:: 1 + _element_type(card)[1]]
        elif "GENERATE" in card.options:
            for line in filter(str.strip, card.data.split("\n")):
                first, last, step = [*map(int, _WORD.findall(line)), 1][:3]
                numbers = range(first, last + 1, step)
                check_claim("A generated set", len(members) + len(numbers), 10 * size)
                members += map(str, numbers)
        else:
            for word in words:
                name = word.upper() if word.upper() in sets else word.upper().rpartition(".")[2]
                members += [name] if name.isdecimal() else sets[name]
        title = text.decode(card.options["ELSET"].encode(errors="surrogateescape"))
        titles.setdefault(title.upper(), title)
        sets[title.upper()] = list(dict.fromkeys(sets.get(title.upper(), []) + members))
    return {titles[name]: members for name, members in sets.items()}


def _names(cards: list[_Card], keyword: str, option: str) -> set[str]:
    return {card.options.get(option, "") for card in cards if card.keyword == keyword}
