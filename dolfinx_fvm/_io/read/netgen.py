"""Netgen's volume meshes, whose material and boundary numbers are the tags.

meshio gets the nodes and elements only. It fails on the sections of newer versions, and keeps one
number of a name that several share.
"""

import re
from pathlib import Path

import numpy as np

from dolfinx_fvm._io.read import library, text
from dolfinx_fvm._io.read.contents import Contents
from dolfinx_fvm._io.read.errors import UnsupportedError, damaged, parsing

_KEYWORD = re.compile(rb"(?m)^[ \t]*([a-z]\w*)[ \t]*$")
_MESH = re.compile(rb"points|volumeelements|surfaceelements(gi|uv)?|edgesegments(gi2?)?")
_NAMED = re.compile(r"(?m)^[ \t]*(\d+)[ \t]+(\S.*?)[ \t]*$")
_TWO_LINES = re.compile(rb"(?m)^[ \t]*surf1\s+surf2\s+p1\s+p2[ \t]*$")
_EXPORT = "Export it from Netgen with mesh.Export('mesh.msh', 'Gmsh2 Format')."


def read(path: Path) -> Contents:
    """Read a `.vol` file."""
    data = text.load(path)
    if _TWO_LINES.search(data):
        raise UnsupportedError("Netgen's old list of edges in two lines", _EXPORT)
    # The geometry may follow the mesh.
    mesh = b"".join(data.partition(b"\nendmesh")[:2])
    parts = _KEYWORD.split(re.sub(rb"(?m)^[ \t]*#.*", b"", mesh))
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    for keyword in (b"mesh3d", b"endmesh"):
        if keyword not in sections:
            raise ValueError(f"It has no {keyword.decode()}: it is cut off, or no Netgen mesh.")
    d = 2 if sections.get(b"dimension", b"").strip() == b"2" else 3
    is_solid = bool(sections.get(b"volumeelements", b"").split()[1:])
    lines = [b"mesh3d", b"dimension", b"%d" % d]
    for keyword, body in sections.items():
        if keyword.startswith(b"edgesegments") and is_solid:
            continue  # Their first number is that of a surface, and no group of edges.
        if _MESH.fullmatch(keyword):
            lines += [keyword, *_counted_lines(keyword.decode(), body)]
        elif keyword == b"edgesegmentsgi3":
            lines += [b"edgesegments", *_older_edges(_counted_lines(keyword.decode(), body))]
        elif keyword.startswith((b"edgesegments", b"surfaceelements")):
            raise UnsupportedError(f"Netgen's section {keyword.decode()}", _EXPORT)
    contents = library.read(path, "netgen", b"\n".join([*lines, b"endmesh\n"]))

    present = {(tags.dim, tag) for tags in contents.tags for tag in np.unique(tags.values).tolist()}
    lost = set()
    for codim, keyword in enumerate([b"materials", b"bcnames", b"cd2names", b"cd3names"]):
        for tag, name in _names(sections.get(keyword, b"")):
            if (d - codim, tag) in present:
                contents.name(d - codim, tag, name)
            elif codim > 1 and name != "default":
                lost.add(name)
    contents.leave_out("groups of points or edges", lost)
    if sections.get(b"identifications", b"").split()[1:]:
        contents.notes.append("Its periodic links are ignored: those sides are plain boundaries.")
    return contents


def _counted_lines(keyword: str, body: bytes) -> list[bytes]:
    lines = [line.strip() for line in body.replace(b"\t", b" ").split(b"\n") if line.strip()]
    if lines[:1] != [b"%d" % (len(lines) - 1)]:
        raise damaged(f"its section {keyword} does not hold the entries that it claims")
    return lines


def _older_edges(lines: list[bytes]) -> list[bytes]:
    """Turn "node node ... boundary", counted from 0, into "boundary 0 node node", from 1."""
    count, *rows = lines
    with parsing("Netgen"):
        edges = [row.split() for row in rows]
        return [count, *(b"%d 0 %b %b" % (int(edge[-1]) + 1, edge[0], edge[1]) for edge in edges)]


def _names(body: bytes) -> list[tuple[int, str]]:
    return [(int(tag), name) for tag, name in _NAMED.findall(text.decode(body))]
