"""Abaqus input files, whose element sets are the groups.

meshio would stop a list at a comment, keep the last list of nodes only, and mix up the sets.
"""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._io.read import records, text
from dolfinx_fvm._io.read.contents import Block, Contents, NodeSet
from dolfinx_fvm._io.read.errors import USE_SIMPLICES, UnsupportedError, check_claim, damaged

_COMMENT = re.compile(rb"(?m)^[ \t]*\*\*.*\n?")
_INCLUDE = re.compile(rb'(?im)^\*INCLUDE\s*,\s*INPUT\s*=\s*"?([^"\n]*?)"?[ \t]*$')
_BREAK_IN_OPTIONS = re.compile(rb",[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=)")
_CARD = re.compile(rb"(?m)^[ \t]*\*(.*)")
#: A member of a set that is no plain number.
_NAME = re.compile(rb'"[^"]*"|(?<![^,\s])\d*[^,\s\d][^,\s]*')
_EMPTY_FIELD = re.compile(rb",[ \t]*(?=,)")
_PLANE = r"(?:D?C(?:PS|PE|PEG|AX|GAX|2D)|AC2D|ACAX|D?S|STRI|M3D|R3D|SFM3D)"
_SOLID = r"(?:[DAQ]?C3D)"
#: The kind and the number of nodes of each family of element types.
_TYPES = {
    r"MASS|ROTARYI|HEATCAP": ("vertex", 1),
    r"(?:T[23]D|DC1D|R2D)2|B[23][13]|D?SAX1": ("line", 2),
    r"(?:T[23]D|DC1D)3|B[23]2|D?SAX2": ("line", 3),
    _PLANE + "3": ("triangle", 3),
    _PLANE + "65?": ("triangle", 6),
    _PLANE + "4": ("quad", 4),
    _PLANE + "8": ("quad", 8),
    _SOLID + "4": ("tetra", 4),
    _SOLID + "10": ("tetra", 10),
    _SOLID + "6": ("wedge", 6),
    _SOLID + "8": ("hexahedron", 8),
    _SOLID + "20": ("hexahedron", 20),
}
#: Keywords that make or move nodes and elements.
_GENERATORS = ("SYSTEM", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "INSTANCE")
_FLATTEN = "Write it from Abaqus/CAE without parts and assemblies, with nodes and elements listed."


class _Card(NamedTuple):
    """A keyword with its lines. An assembly has numbers and names apart from those of its part."""

    keyword: str
    options: dict[str, str]
    data: bytes
    is_of_assembly: bool

    @property
    def counts_in_part(self) -> bool:
        """Whether the numbers that it lists are those of the part."""
        return not self.is_of_assembly or "INSTANCE" in self.options


def read(path: Path) -> Contents:
    """Read an `.inp` file."""
    data = _with_includes(path)
    cards = _cards(data)
    _check_flat(cards)
    # The nodes and elements of an assembly are reference points, connectors and the like.
    part = [card for card in cards if not card.is_of_assembly]
    numbering, x = _nodes(b"\n".join(card.data for card in part if card.keyword == "NODE"))
    contents = Contents(path, x)
    lists = [_elements(card) for card in part if card.keyword == "ELEMENT" and card.data.strip()]
    contents.blocks += [Block.of(kind, numbering.rows(rows[:, 1:])) for kind, rows in lists]
    _add_sets(contents, [rows[:, 0] for _, rows in lists], _element_sets(cards, len(data)))
    contents.add_node_sets(_node_sets(cards, numbering, len(data)))
    if surfaces := ", ".join(map(repr, sorted(_names(cards, "SURFACE", "NAME")))):
        contents.notes.append(f"Its surfaces {surfaces} are left out: only element sets are read.")
    if cards[-1].keyword in ("NODE", "ELEMENT", "ELSET"):
        contents.notes += text.open_end(data)
    return contents


def _with_includes(path: Path, parents: tuple[Path, ...] = ()) -> bytes:
    if path.resolve() in parents:
        raise damaged(f"{path.name} includes itself")

    def included(found: re.Match[bytes]) -> bytes:
        file = path.parent / text.decode(found[1])
        return _with_includes(file, (*parents, path.resolve())) + b"\n"

    return _INCLUDE.sub(included, _COMMENT.sub(b"", text.load(path)))


def _cards(data: bytes) -> list[_Card]:
    parts = _CARD.split(_BREAK_IN_OPTIONS.sub(b",", data))
    cards = []
    is_of_assembly = False
    for line, body in zip(parts[1::2], parts[2::2], strict=True):
        # An option may be in any code page; the names of sets are checked where they are used.
        keyword, *words = line.decode(errors="surrogateescape").split(",")
        keyword = keyword.strip().upper()
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip(' \t"') for key, _, value in pairs}
        if keyword in ("ASSEMBLY", "INSTANCE", "END INSTANCE"):
            is_of_assembly = keyword != "INSTANCE"
        cards.append(_Card(keyword, options, body, is_of_assembly))
    return cards


def _check_flat(cards: list[_Card]) -> None:
    """Refuse a file whose listed nodes and elements are not yet the mesh."""
    keywords = [card.keyword for card in cards]
    if "NODE" not in keywords:
        raise ValueError("It has no *NODE: it is cut off, or no Abaqus mesh.")
    if keywords.count("PART") > 1 or keywords.count("INSTANCE") > 1:
        raise UnsupportedError("An assembly of several parts", _FLATTEN)
    for card in cards:
        if card.keyword in _GENERATORS and card.data.strip():
            raise UnsupportedError(f"Placing nodes or elements by *{card.keyword}", _FLATTEN)
        is_elsewhere = "INPUT" in card.options or card.options.get("SYSTEM", "R").upper() != "R"
        if card.keyword in ("NODE", "ELEMENT") and is_elsewhere:
            raise UnsupportedError(f"*{card.keyword} with INPUT or SYSTEM", _FLATTEN)


def _nodes(data: bytes) -> tuple[records.Numbering, Array]:
    """Return the numbers and the coordinates (n, 3). Abaqus takes missing ones for 0."""
    spaced = _EMPTY_FIELD.sub(b",0", data).replace(b",", b" ")
    rows = records.Lines("*NODE", spaced).columns(0, 4, missing=0)
    return records.Numbering(records.integers("*NODE", rows[:, 0])), rows[:, 1:]


def _elements(card: _Card) -> tuple[str, Array]:
    """Return the kind of a card's elements, and for each a row of its number and its nodes."""
    name = card.options.get("TYPE", "").upper()
    families = [key for key in _TYPES if re.fullmatch(f"(?:{key})(?:[A-Z]+5?)?", name)]
    if not families:
        raise UnsupportedError(f"The element type {name!r}", USE_SIMPLICES)
    kind, width = _TYPES[families[0]]
    lines = records.Lines("*ELEMENT", card.data.replace(b",", b" "))
    words = records.integers("*ELEMENT", lines.words)
    # An element may take several lines, but starts a new one.
    starts = np.arange(0, words.size, 1 + width)
    if words.size % (1 + width) or not np.isin(starts, lines.starts).all():
        raise damaged(f"an element of the type {name} does not have {width} nodes")
    rows = words.reshape(-1, 1 + width)
    # A curved line lists its middle node before its end.
    return kind, rows[:, [0, 1, 3, 2]] if (kind, width) == ("line", 3) else rows


def _add_sets(contents: Contents, numbers: list[Array], sets: dict[str, Array]) -> None:
    """Number the sets from 1, given the numbers of the elements of each block."""
    if numbers and np.unique(np.concatenate(numbers)).size < sum(map(len, numbers)):
        raise damaged("two of its elements have the same number")
    for tag, (name, members) in enumerate(sets.items(), 1):
        for block, own in zip(contents.blocks, numbers, strict=True):
            if (inside := np.isin(own, members)).any():
                contents.tag("cell_sets", block.part(inside), tag)
                contents.name(block.dim, tag, name)


def _element_sets(cards: list[_Card], size: int) -> dict[str, Array]:
    """Return the numbers of the elements of each set. Abaqus ignores the case of names."""
    own_names = {c.options.get("ELSET", "").upper() for c in cards if c.is_of_assembly}
    instance = "".join(_names(cards, "INSTANCE", "NAME"))
    titles: dict[str, str] = {}
    sets: dict[str, Array] = {}
    for card in cards:
        if card.keyword not in ("ELEMENT", "ELSET") or "ELSET" not in card.options:
            continue
        title = text.decode(card.options["ELSET"].encode(errors="surrogateescape"))
        prefix = "" if card.is_of_assembly else f"{instance}."
        if title.upper() in own_names:
            title = prefix + title
        key = title.upper()
        titles.setdefault(key, title)
        parts = [sets.get(key, np.empty(0, np.int64))]
        sets[key] = np.unique(np.concatenate(parts + _members(card, sets, prefix.upper(), size)))
    return {titles[key]: members for key, members in sets.items()}


def _members(card: _Card, sets: dict[str, Array], prefix: str, size: int) -> list[Array]:
    """Return the part's elements that a card adds to its set, given the earlier sets."""
    if card.keyword == "ELEMENT":
        return [_elements(card)[1][:, 0]] if card.counts_in_part else []
    if "GENERATE" in card.options:
        return _generated(card.data, size) if card.counts_in_part else []
    members = []
    for word in _NAME.findall(card.data):
        name = word.decode(errors="surrogateescape").strip('"').upper()
        short = name.rpartition(".")[2]
        if known := [key for key in (prefix + name, name, short) if key in sets]:
            members.append(sets[known[0]])
        elif short.isdecimal():
            members.append(np.array([float(short)]))
        else:
            raise damaged(f"its set {card.options['ELSET']!r} has the unknown member {name!r}")
    if card.counts_in_part:
        members.append(records.parse("*ELSET", _NAME.sub(b"", card.data).replace(b",", b" ")))
    return [records.integers("*ELSET", numbers) for numbers in members]


def _node_sets(cards: list[_Card], numbering: records.Numbering, size: int) -> Iterator[NodeSet]:
    """Yield the node sets. One that is more than a list of the part's nodes comes out empty."""
    by_name: dict[str, list[_Card]] = {}
    for card in cards:
        if card.keyword in ("NODE", "NSET") and "NSET" in card.options:
            by_name.setdefault(card.options["NSET"].upper(), []).append(card)
    for own in by_name.values():
        if all(card.keyword == "NODE" for card in own):  # By custom, that is all nodes.
            continue
        members = np.empty(0, np.int64)
        if all(map(_lists_nodes, own)) and len({card.is_of_assembly for card in own}) == 1:
            with contextlib.suppress(ValueError):  # The mesh is sound without the set.
                members = numbering.rows(_listed_numbers(own, size))
        yield NodeSet(own[0].options["NSET"], None, members)


def _lists_nodes(card: _Card) -> bool:
    is_plain = "ELSET" not in card.options and not _NAME.search(card.data)
    return card.keyword == "NSET" and card.counts_in_part and is_plain


def _listed_numbers(cards: list[_Card], size: int) -> Array:
    numbers = np.empty(0, np.int64)
    for card in cards:
        if "GENERATE" in card.options:
            more = _generated(card.data, size)
        else:
            words = records.parse("*NSET", card.data.replace(b",", b" "))
            more = [records.integers("*NSET", words)]
        numbers = np.unique(np.concatenate([numbers, *more]))
    return numbers


def _generated(data: bytes, size: int) -> list[Array]:
    """Spell out lines of "first, last, step" in a file of `size` bytes."""
    rows = records.Lines("*ELSET", data.replace(b",", b" ")).columns(0, 3, missing=1)
    rows = records.integers("*ELSET", rows).tolist()
    ranges = [range(first, last + 1, step or 1) for first, last, step in rows]
    check_claim("A generated set", sum(map(len, ranges)), 10 * size)
    return [np.arange(numbers.start, numbers.stop, numbers.step) for numbers in ranges]


def _names(cards: list[_Card], keyword: str, option: str) -> set[str]:
    return {card.options.get(option, "") for card in cards if card.keyword == keyword}
