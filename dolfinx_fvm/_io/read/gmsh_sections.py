"""Split a Gmsh file into its sections."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_fvm._io.read import text
from dolfinx_fvm._io.read.errors import (
    MESHIO,
    USE_SIMPLICES,
    UnsupportedError,
    convert_with,
    damaged,
)
from dolfinx_fvm._io.read.records import Stream

_OPENING = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*(?:\n|\Z)", re.MULTILINE)
_FREEFEM = re.compile(rb"\s*\d+ +\d+ +\d+\s")
_FORMAT = re.compile(rb"\$MeshFormat\s+([\d.]+)[ \t]+([01])[ \t]+([48])\s")

#: The element types of the simplices of each dimension, from first order up.
_SIMPLEX_TYPES = {
    ("line", 1): (1, 8, 26, 27, 28, 62, 63, 64, 65, 66),
    ("triangle", 2): (2, 9, 21, 23, 25, 42, 43, 44, 45, 46),
    ("tetra", 3): (4, 11, 29, 30, 31, 71, 72, 73, 74, 75),
}
#: The other element types of each kind, with their numbers of nodes.
_OTHER_TYPES = {
    "vertex": {15: 1},
    "triangle": {20: 9, 22: 12, 24: 15},
    "tetra": {137: 16, 32: 22, 33: 28},
    "quad": {3: 4, 16: 8, 10: 9, 36: 16, 37: 25},
    "hexahedron": {5: 8, 17: 20, 12: 27, 92: 64, 93: 125},
    "wedge": {6: 6, 18: 15, 13: 18, 90: 40},
    "pyramid": {7: 5, 19: 13, 14: 14},
}
_TYPES = {
    number: (kind, math.comb(order + dim, dim))
    for (kind, dim), numbers in _SIMPLEX_TYPES.items()
    for order, number in enumerate(numbers, 1)
} | {number: (kind, n) for kind, sizes in _OTHER_TYPES.items() for number, n in sizes.items()}


@dataclass(frozen=True)
class Sections:
    """A Gmsh file.

    Attributes:
        version: 2 or 4.
        is_text: Whether it is ASCII.
        size_type: The type of a count in version 4.
        bodies: What stands between `$Name` and `$EndName`, by name.
    """

    version: int
    is_text: bool
    size_type: str
    bodies: dict[str, bytes]

    def body(self, name: str) -> bytes:
        """Return a section that must be there."""
        if name not in self.bodies:
            raise ValueError(f"It has no section ${name}: it is cut off, or was not meshed.")
        return self.bodies[name]

    def stream(self, name: str) -> Stream:
        """Return the numbers of a section that must be there."""
        return Stream(f"section ${name}", self.body(name), self.is_text)


def element_type(number: int) -> tuple[str, int]:
    """Return the kind and the number of nodes of one of Gmsh's element types."""
    if number not in _TYPES:
        raise UnsupportedError(f"Gmsh's element type {number}", USE_SIMPLICES)
    return _TYPES[number]


def convert_with_gmsh(path: Path, form: str = "msh41") -> str:
    """Give the command with which Gmsh saves a mesh in a format that we read."""
    return convert_with(f"gmsh {{source}} -save -format {form} -o {{target}}", path, ".msh")


def split(path: Path) -> Sections:
    """Find the sections of a file, and refuse it unless it is whole."""
    data = text.narrow(path.read_bytes())
    if data.lstrip().startswith(b"$NOD"):
        raise UnsupportedError("Gmsh's format 1", convert_with_gmsh(path))
    if data.lstrip().startswith(b"("):
        raise UnsupportedError("Fluent's format", convert_with(MESHIO, path, ".vtu"))
    found = _FORMAT.search(data)
    if not found and _FREEFEM.match(data):
        raise UnsupportedError("FreeFEM's format", 'Save it with savemesh(Th, "NAME.mesh").')
    if not found:
        raise ValueError("It has no section $MeshFormat: it is cut off, or no Gmsh mesh.")
    version = found[1].decode()
    is_text = found[2] == b"0"
    one = data[found.end() : found.end() + 4]
    if version != "4.1" and not version.startswith("2"):
        raise UnsupportedError(f"Gmsh's format {version}", convert_with_gmsh(path))
    if is_text:
        data = text.unix_lines(data)
    elif one[::-1] == np.int32(1).tobytes():
        raise UnsupportedError("Its byte order", convert_with_gmsh(path))
    elif one != np.int32(1).tobytes():
        raise damaged("its binary data are missing, or were changed like text (line ends)")
    bodies = _bodies(path, data)
    if "PartitionedEntities" in bodies:
        raise UnsupportedError("A partitioned mesh", convert_with_gmsh(path, "msh22"))
    return Sections(int(version[0]), is_text, f"u{found[3].decode()}", bodies)


def _bodies(path: Path, data: bytes) -> dict[str, bytes]:
    bodies: dict[str, bytes] = {}
    at = 0
    while opening := _OPENING.search(data, at):
        name = opening[1].decode()
        closing = b"$End" + opening[1]
        if (at := data.find(closing, opening.end())) < 0:
            raise ValueError(f"It is cut off: its section ${name} has no $End{name}.")
        if name in bodies and name in ("Nodes", "Elements"):
            raise UnsupportedError(f"A second section ${name}", convert_with_gmsh(path))
        bodies[name] = data[opening.end() : at]
        at += len(closing)
    return bodies
