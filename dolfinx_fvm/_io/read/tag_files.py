"""Take groups from further files, whose nodes may be numbered otherwise."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import point_text
from dolfinx_fvm._backend.parallel import any_rank, fetch, reduce
from dolfinx_fvm._io.read import formats, nodes, selection
from dolfinx_fvm._io.read.contents import Contents, Tagged
from dolfinx_fvm._io.read.errors import reading
from dolfinx_fvm._io.read.rows import look_up


class Group(NamedTuple):
    """The elements of a file, in the mesh's node numbers, that still need their tag."""

    name: str
    parts: list[Tagged]


def absorb(comm: MPI.Intracomm, main: Contents, other: Contents) -> None:
    """Add the tags of another file to the mesh's. Collective."""
    with reading(other.path):
        tags = _renumber(comm, other.tags, other, main)
    main.absorb(replace(other, tags=tags))


def read_tag_file(
    comm: MPI.Intracomm, main: Contents, path: Path, name: str | None, wanted: list[str] | None
) -> Group | None:
    """Absorb the tags of a file, and return the group that it is itself, if any. Collective."""
    parts = formats.load(comm, path)
    if name is None:
        for part in parts:
            absorb(comm, main, part)
        arrays = {tags.array for part in parts for tags in part.tags}
        has_tags = any(selection.is_offered(array) or array in (wanted or ()) for array in arrays)
        # A boundary of OpenGeoSys may carry the materials of the cells behind it.
        if has_tags and parts[0].bulk_nodes is None:
            return None
    with reading(path):
        elements = _members(comm, parts[0], main)
        if not elements and name is None and has_tags:
            return None
        if not elements and name is None:
            raise ValueError("It holds no tags, and its elements are no part of the mesh.")
        elements = elements or _top_elements(comm, parts[0])
        if not elements:
            raise ValueError("It holds no elements.")
        return Group(name or path.stem, _renumber(comm, elements, parts[0], main))


def _members(comm: MPI.Intracomm, other: Contents, main: Contents) -> list[Tagged]:
    """Return a file's elements or, if it holds no mesh or all of ours, its tagged facets."""
    elements = _top_elements(comm, other)
    cells = _top_elements(comm, main)
    d = cells[0].dim
    if other.x is None:
        return [tags for tags in other.tags if tags.dim == other.tags[0].dim]
    if elements and elements[0].dim == d and _count(comm, elements) >= _count(comm, cells):
        return [tags for tags in other.tags if tags.dim == d - 1]
    return elements


def _top_elements(comm: MPI.Intracomm, contents: Contents) -> list[Tagged]:
    """Return the elements of the highest dimension that a file has."""
    blocks = [block for block in contents.blocks if any_rank(comm, len(block.nodes))]
    dim = max((block.dim for block in blocks), default=0)
    return [
        Tagged(contents.path, "", dim, block.corners, np.zeros(len(block.nodes), np.int64))
        for block in blocks
        if block.dim == dim
    ]


def _count(comm: MPI.Intracomm, parts: list[Tagged]) -> int:
    return int(reduce(comm, sum(len(part.corners) for part in parts)))


def _renumber(
    comm: MPI.Intracomm, parts: list[Tagged], other: Contents, main: Contents
) -> list[Tagged]:
    """Give elements of another file the node numbers of the mesh's file."""
    if not parts or other.x is None or main.x is None:
        return parts
    x = nodes.in_space(main.x)
    if not any_rank(comm, not np.array_equal(nodes.in_space(other.x), x, equal_nan=True)):
        return parts
    corners = np.concatenate([part.corners.ravel() for part in parts])
    points = nodes.coordinates(comm, other.x, corners)
    # Only formats that one rank reads have these numbers.
    numbers = None if other.bulk_nodes is None else other.bulk_nodes[corners]
    if numbers is None or not _are_at(comm, x, numbers, points):
        numbers = _find_nodes(comm, x, points)
        if (stray := nodes.first(comm, points, numbers < 0)) is not None:
            raise ValueError(
                f"Its node {point_text(stray)} is no node of {main.path}. The tags belong to "
                "another mesh."
            )
        if (point := _on_coincident_nodes(comm, x, points)) is not None:
            main.notes.append(
                f"It has several nodes at {point_text(point)}, and {other.path.name} does not say "
                "which it means. The tags of that file may lie on one side of a slit only."
            )
    pieces = np.split(numbers, np.cumsum([part.corners.size for part in parts])[:-1])
    return [
        replace(part, corners=piece.reshape(part.corners.shape))
        for part, piece in zip(parts, pieces, strict=True)
    ]


def _are_at(comm: MPI.Intracomm, x: Array, numbers: Array, points: Array) -> bool:
    """Tell whether these nodes of x lie at the points (n, 3), up to single precision."""
    count = int(reduce(comm, len(x)))
    if any_rank(comm, ((numbers < 0) | (numbers >= count)).any()):
        return False
    there = nodes.coordinates(comm, x, numbers)
    return not any_rank(comm, (_bits(there, np.float32) != _bits(points, np.float32)).any())


def _find_nodes(comm: MPI.Intracomm, x: Array, points: Array) -> Array:
    """Return the numbers (n,) of the nodes x at points (n, 3), or -1.

    Either file may be in single precision.
    """
    starts = np.cumsum([0, *comm.allgather(len(x))])
    rank, row = look_up(comm, _bits(x, np.float64), _bits(points, np.float64))
    if any_rank(comm, (rank < 0).any()):
        _check_distinct(comm, x, points)
        rank, row = look_up(comm, _bits(x, np.float32), _bits(points, np.float32))
    return np.where(rank < 0, -1, starts[rank] + row)


def _on_coincident_nodes(comm: MPI.Intracomm, x: Array, points: Array) -> Array | None:
    """Return one of the points at which x has several nodes, or None."""
    exact = _bits(x, np.float64)
    rank, row = look_up(comm, exact, exact)
    copies = x[(rank != comm.rank) | (row != np.arange(len(x)))]
    found, _ = look_up(comm, _bits(copies, np.float32), _bits(points, np.float32))
    return nodes.first(comm, points, found >= 0)


def _check_distinct(comm: MPI.Intracomm, x: Array, points: Array) -> None:
    """Refuse points to which two different nodes round in single precision."""
    rounded = _bits(x, np.float32)
    namesakes = fetch(comm, *look_up(comm, rounded, rounded), x)
    blurred = rounded[(namesakes != x).any(axis=1)]
    rank, _ = look_up(comm, blurred, _bits(points, np.float32))
    if (point := nodes.first(comm, points, rank >= 0)) is not None:
        raise ValueError(
            f"In single precision, its node {point_text(point)} fits several nodes of the mesh. "
            "Save both files in double precision."
        )


def _bits(x: Array, precision: type) -> Array:
    """Turn coordinates into integers that are equal where those are in this precision."""
    with np.errstate(over="ignore"):
        rounded = x.astype(precision).astype(np.float64)
    # The sum turns -0 into 0.
    return np.ascontiguousarray(rounded + 0.0).view(np.int64)
