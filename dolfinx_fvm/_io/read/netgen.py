"""Netgen's volume meshes, whose material and boundary numbers are the tags.

meshio gets the nodes and elements only. It fails on the sections of newer versions, and keeps one
number of a name that several share.
"""

import re
from pathlib import Path

import numpy as np

from dolfinx_fvm._io.read import library, text
from dolfinx_fvm._io.read.contents import Contents
from dolfinx_fvm._io.read.errors import UnsupportedError, damaged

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
    parts = _KEYWORD.split(re.sub(rb"(?m)^[ \t]*#.*", b"", data))
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    for keyword in (b"mesh3d", b"endmesh"):
        if keyword not in sections:
            raise ValueError(f"It has no {keyword.decode()}: it is cut off, or no Netgen mesh.")
    d = 2 if sections.get(b"dimension", b"").strip() == b"2" else 3
    lines = [b"mesh3d", b"dimension", b"%d" % d]
    for keyword, body in sections.items():
        if keyword.startswith(b"edgesegments") and d == 3:
            continue  # Their first number is that of a surface, and no group of edges.
        if _MESH.fullmatch(keyword):
            lines += [keyword, *_counted_lines(keyword.decode(), body)]
        elif keyword.startswith((b"edgesegments", b"surfaceelements", b"facedescriptors")):
            raise UnsupportedError(f"Netgen's section {keyword.decode()}", _EXPORT)
    contents = library.read(path, "netgen", b"\n".join([*lines, b"endmesh\n"]))

    present = {(tags.dim, tag) for tags in contents.tags for tag in np.unique(tags.values).tolist()}
    for dim, keyword in [(d, b"materials"), (d - 1, b"bcnames")]:
        for tag, name in _names(sections.get(keyword, b"")):
            if (dim, tag) in present:
                contents.name(dim, tag, name)
    lower = _names(sections.get(b"cd2names", b"") + sections.get(b"cd3names", b""))
    contents.leave_out("groups of points or edges", {name for _, name in lower} - {"default"})
    if sections.get(b"identifications", b"").split()[1:]:
        contents.notes.append("Its periodic links are ignored: those sides are plain boundaries.")
    return contents


def _counted_lines(keyword: str, body: bytes) -> list[bytes]:
    lines = [line.strip() for line in body.replace(b"\t", b" ").split(b"\n") if line.strip()]
    if lines[:1] != [b"%d" % (len(lines) - 1)]:
        raise damaged(f"its section {keyword} does not hold the entries that it claims")
    return lines


def _names(body: bytes) -> list[tuple[int, str]]:
    return [(int(tag), name) for tag, name in _NAMED.findall(text.decode(body))]
