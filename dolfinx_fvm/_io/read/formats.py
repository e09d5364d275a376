"""Pick a file's reader, and share its result or its error among the ranks."""

import shlex
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._io.read import (
    abaqus,
    dolfin,
    exodus,
    gmsh,
    library,
    med,
    medit,
    nastran,
    netgen,
    selection,
    tetgen,
    vtk,
    vtu,
    xdmf,
    xdmf_outline,
)
from dolfinx_fvm._io.read.contents import Contents
from dolfinx_fvm._io.read.errors import MESHIO, UnsupportedError, convert_with, reading
from dolfinx_fvm._io.read.gmsh_sections import convert_with_gmsh
from dolfinx_fvm._io.read.vtk_cells import MERGE, SPLIT, convert_with_vtk

XDMF = (".xdmf", ".xmf")
_SERIAL: dict[str, Callable[[Path], Contents]] = {
    ".msh": gmsh.read,
    ".vtu": vtu.read,
    ".vtk": vtk.read,
    ".mesh": medit.read_text,
    ".meshb": medit.read_binary,
    ".med": med.read,
    ".inp": abaqus.read,
    **dict.fromkeys((".e", ".exo", ".ex2", ".g"), exodus.read),
    **dict.fromkeys((".bdf", ".nas", ".fem"), nastran.read),
    **dict.fromkeys((".ele", ".node"), tetgen.read),
    ".vol": netgen.read,
    ".xml": dolfin.read,
    **dict.fromkeys(XDMF, lambda path: library.read(path, "xdmf")),
}
_KNOWN_TO_GMSH = (".unv", ".cgns", ".diff", ".msh2", ".msh4", ".mmed", ".rmed", ".p3d")
_GEOMETRIES = (".geo", ".step", ".stp", ".brep", ".iges", ".igs")


def load(comm: MPI.Intracomm, path: Path) -> list[Contents]:
    """Return a file's mesh, then any parts that have nodes of their own. Collective."""
    suffix = path.suffix.lower()
    grids = None
    parts: list[Contents] = []
    with reading(path):
        with together(comm):
            if comm.rank == 0:
                _check_file(path)
                grids = xdmf_outline.read(path) if suffix in XDMF else None
                if not grids:
                    parts = [_SERIAL[suffix](path)]
                elif not all(grid.is_divisible for grid in grids):
                    parts = xdmf.read(MPI.COMM_SELF, path, grids)
        grids, empty = comm.bcast((grids, [part.without_rows() for part in parts]))
        parts = parts or empty or xdmf.read(comm, path, grids)
    for part in parts:
        selection.keep_whole_numbers(comm, part)
    return parts


def _check_file(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(64)
    if not start:
        raise ValueError("It is empty.")
    if start.startswith(b"version https://git-lfs"):
        raise ValueError("It is only a Git LFS pointer. Fetch the mesh with `git lfs pull`.")
    if path.suffix.lower() not in _SERIAL:
        known = f"The known ones are {', '.join(_SERIAL)}."
        raise UnsupportedError(f"The extension {path.suffix!r}", f"{known} {_remedy(path)}")


def _remedy(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix == ".gz":
        return f"Unpack it with: gunzip -k -- {shlex.quote(str(path))}"
    if suffix in _KNOWN_TO_GMSH:
        return convert_with_gmsh(path)
    if suffix in _GEOMETRIES:
        return convert_with("gmsh {source} -3 -o {target}", path, ".msh")
    if suffix == ".pvtu":
        return convert_with_vtk(path, MERGE)
    if suffix in (".vtp", ".vts", ".vtr", ".vti"):
        return convert_with_vtk(path, SPLIT)
    return convert_with(MESHIO, path, ".vtu")
