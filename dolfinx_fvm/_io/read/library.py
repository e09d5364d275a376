"""Have meshio read a file, whose integer cell data become tags."""

import contextlib
import io
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_fvm._io.read.contents import SIMPLICES, Block, Contents, may_hold_tags
from dolfinx_fvm._io.read.errors import parsing, require

if TYPE_CHECKING:
    import meshio

_KINDS = {kind: kind for kind in SIMPLICES} | {
    "VTK_LAGRANGE_CURVE": "line",
    "VTK_LAGRANGE_TRIANGLE": "triangle",
    "VTK_LAGRANGE_TETRAHEDRON": "tetra",
}


def read(path: Path, module: str, data: bytes | None = None) -> Contents:
    """Read a file with one of meshio's modules, or read these bytes in its place.

    meshio trusts a file and skips what it does not know, so `data` should have been checked.
    """
    # `meshio.read` would end the process on a bad file.
    reader = getattr(require("meshio"), module).read
    with tempfile.TemporaryDirectory() as folder:
        source = path
        if data is not None:
            source = Path(folder, "mesh" + path.suffix.lower())
            source.write_bytes(data)
        with parsing(path.suffix), _quiet():
            mesh = reader(str(source))
    return _convert(path, mesh)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Drop meshio's remarks. They go to stderr, or in a notebook to its display."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        if "IPython" in sys.modules:
            capture = require("IPython.utils.capture").capture_output
            stack.enter_context(capture(stdout=False, stderr=False))
        yield


def _convert(path: Path, mesh: "meshio.Mesh") -> Contents:
    x = np.asarray(mesh.points)
    if x.ndim != 2 or x.shape[1] not in (2, 3):
        raise ValueError("It has no nodes with two or three coordinates.")
    if any(block.type.startswith("polyhedron") for block in mesh.cells):
        raise ValueError("It has polyhedral cells, but only tetrahedra can be refined.")
    blocks = [
        Block(_KINDS.get(block.type.rstrip("0123456789"), block.type), block.dim, block.data)
        for block in mesh.cells
    ]
    contents = Contents(path, x.astype(np.float64), blocks)
    for name, arrays in mesh.cell_data.items():
        for block, values in zip(blocks, arrays, strict=True):
            is_scalar = values.size == len(block.nodes) > 0
            if is_scalar and may_hold_tags(name, values.dtype.kind in "iu"):
                contents.tag(name, block, values)
    if "bulk_node_ids" in mesh.point_data:
        contents.bulk_nodes = mesh.point_data["bulk_node_ids"].ravel().astype(np.int64)
    return contents
