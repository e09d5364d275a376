"""XDMF files, whose integer cell attributes are the tags."""

from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array, groups
from dolfinx_fvm._io.read import records
from dolfinx_fvm._io.read.contents import DIMENSIONS, Block, Contents
from dolfinx_fvm._io.read.errors import UnsupportedError, damaged
from dolfinx_fvm._io.read.xdmf_arrays import read_rows
from dolfinx_fvm._io.read.xdmf_outline import AS_VTU, MIXED, Grid

#: The kind and the number of nodes of the elements of a mixed topology, by their code.
_MIXED_TYPES = {
    1: ("vertex", 1),
    2: ("line", 2),
    4: ("triangle", 3),
    5: ("quad", 4),
    6: ("tetra", 4),
    7: ("pyramid", 5),
    8: ("wedge", 6),
    9: ("hexahedron", 8),
    34: ("line", 3),
    36: ("triangle", 6),
    38: ("tetra", 10),
}
#: The codes that the number of nodes follows.
_COUNTED = (1, 2)


def read(comm: MPI.Intracomm, path: Path, grids: list[Grid]) -> list[Contents]:
    """Read the mesh in parallel, then any tagged facets with nodes of their own. Collective."""
    hosts = [grid for grid in grids if grid.geometry]
    if not hosts:
        return [_read_part(comm, path, None, grids)]
    dims = [_dimension(comm, grid) for grid in hosts] if len(hosts) > 1 else [0]
    main = hosts[dims.index(max(dims))]
    lower = [grid for grid, dim in zip(hosts, dims, strict=True) if dim < max(dims)]
    kept = [main, *(grid for grid in lower if grid.tags)]
    guests = [(grid, _host(grid, hosts)) for grid in grids if not grid.geometry]
    parts = [
        _read_part(comm, path, host, [grid for grid, its in guests if its is host]) for host in kept
    ]
    if unread := [repr(grid.name) for grid in hosts if not any(grid is host for host in kept)]:
        parts[0].notes.append(
            f"It holds several meshes. {main.name!r} is read, and {', '.join(unread)} left out."
        )
    return parts


def _dimension(comm: MPI.Intracomm, grid: Grid) -> int:
    if grid.kind != MIXED:
        return DIMENSIONS[grid.kind]
    return max((block.dim for block, _ in _blocks(comm, grid)), default=0)


def _host(grid: Grid, hosts: list[Grid]) -> Grid:
    return next((host for host in hosts if host.name == grid.host), hosts[0])


def _read_part(comm: MPI.Intracomm, path: Path, host: Grid | None, guests: list[Grid]) -> Contents:
    x = read_rows(comm, host.geometry, np.float64) if host and host.geometry else None
    contents = Contents(path, x)
    for grid in [host, *guests] if host else guests:
        if grid.topology.shape[0] == 0:
            continue
        blocks = _blocks(comm, grid)
        if grid is host:
            contents.blocks += [block for block, _ in blocks]
        is_mixed = grid.kind == MIXED
        count = sum(len(block.nodes) for block, _ in blocks) if is_mixed else grid.topology.shape[0]
        for name, item in grid.tags.items():
            if item.shape[0] != count:
                raise damaged(
                    f"its grid {grid.name!r} has {count:,} elements, but {item.shape[0]:,} values "
                    f"of {name!r}"
                )
            is_integer = grid is not host if item.is_integer is None else item.is_integer
            values = read_rows(comm, item, np.int64 if is_integer else np.float64)
            for block, members in blocks:
                contents.tag(name, block, values[members])
    return contents


def _blocks(comm: MPI.Intracomm, grid: Grid) -> list[tuple[Block, Array]]:
    """Return the elements of each kind, with their positions among this rank's. Collective.

    A mixed topology must be read by one rank alone.
    """
    words = read_rows(comm, grid.topology, np.int64)
    if grid.kind != MIXED:
        return [(Block.of(grid.kind, words), np.arange(len(words)))]
    words = words.ravel()
    starts = records.record_starts("mixed topology", words, slice(0, 1), _record_length)
    blocks = []
    for code, members in groups(words[starts]):
        kind, width = _MIXED_TYPES[code]
        rows = records.gather(words, starts[members], _record_length(code))
        if code in _COUNTED and (rows[:, 1] != width).any():
            raise UnsupportedError("A polyline or polyvertex of more nodes", AS_VTU)
        blocks.append((Block.of(kind, rows[:, -width:]), members))
    return blocks


def _record_length(code: int) -> int:
    if code not in _MIXED_TYPES:
        raise UnsupportedError(f"The element type {code} in a mixed topology", AS_VTU)
    return 1 + (code in _COUNTED) + _MIXED_TYPES[code][1]
