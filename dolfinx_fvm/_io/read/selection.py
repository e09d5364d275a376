"""Decide which of a file's integer arrays are the tags, and tell what is left out."""

import itertools
from collections.abc import Iterable
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.parallel import any_rank
from dolfinx_fvm._io.read.contents import TAG_ARRAYS, Contents, Tagged
from dolfinx_fvm._io.read.records import is_whole

#: The starts of the names of OpenGeoSys's arrays that tie a part to its mesh.
BULK = ("bulk_elem", "bulk_face_ids", "bulk_edge_ids", "number_bulk_elements")
#: The starts of the names of arrays that programs keep for themselves.
_BOOKKEEPING = ("gmsh:geometrical", "gmsh:bounding", "vtk", *BULK)
_MOST_LISTED = 12


def is_offered(array: str) -> bool:
    """Tell whether an integer array may be taken for tags without being asked for."""
    return not array.startswith(_BOOKKEEPING)


def keep_whole_numbers(comm: MPI.Intracomm, contents: Contents) -> None:
    """Turn tags that are stored as floats into integers, or leave them out. Collective."""
    floats = [tags for tags in contents.tags if tags.values.dtype.kind == "f"]
    fields = {(t.array, t.dim) for t in floats if any_rank(comm, not is_whole(t.values).all())}
    for array in sorted({array for array, _ in fields}):
        contents.notes.append(
            f"The array {array!r} of {contents.path.name} has values that are no whole numbers, "
            "so it gives no tags."
        )
    contents.tags = [
        replace(tags, values=tags.values.astype(np.int64, copy=False))
        for tags in contents.tags
        if (tags.array, tags.dim) not in fields
    ]


def choose(contents: Contents, d: int, wanted: list[str] | None) -> list[Tagged]:
    """Return the wanted arrays, or by default one for each file and dimension."""
    if wanted is not None:
        known = list(dict.fromkeys(tags.array for tags in contents.tags))
        if unknown := [name for name in wanted if name not in known]:
            raise ValueError(
                f"It has no integer array {unknown[0]!r}. Its integer arrays on cells and facets "
                f"are: {listing(map(repr, known)) or 'none'}."
            )
        return [tags for tags in contents.tags if tags.array in wanted]
    offered = [tags for tags in contents.tags if is_offered(tags.array)]
    chosen = []
    spare = []
    for path, dim in dict.fromkeys((tags.path, tags.dim) for tags in offered):
        rivals = [tags for tags in offered if tags.path == path and tags.dim == dim]
        arrays = [tags.array for tags in rivals]
        best = next((name for name in TAG_ARRAYS if name in arrays), arrays[0])
        chosen += [tags for tags in rivals if tags.array == best]
        if dim >= d - 1 or dim == 0:
            spare += [f"{name!r} (for {best!r})" for name in arrays if name != best]
    if spare:
        contents.notes.append(
            f"It has several integer arrays that may be tags, and these are left out: "
            f"{listing(dict.fromkeys(spare))}. Choose with tag_arrays."
        )
    return chosen


def present_groups(comm: MPI.Intracomm, chosen: list[Tagged]) -> set[tuple[int, int]]:
    """Return each (dimension, tag) that has elements. Collective."""
    mine = {(tags.dim, tag) for tags in chosen for tag in np.unique(tags.values).tolist()}
    return comm.allreduce(mine, op=set.union)


def add_group(
    comm: MPI.Intracomm,
    contents: Contents,
    chosen: list[Tagged],
    name: str,
    parts: list[Tagged],
    preferred: int | None = None,
) -> None:
    """Add to the chosen a group of elements of one dimension, with a free tag. Collective."""
    dim = parts[0].dim
    taken = present_groups(comm, chosen) | contents.names.keys()
    candidates = itertools.chain([] if preferred is None else [preferred], itertools.count())
    tag = next(tag for tag in candidates if (dim, tag) not in taken)
    contents.name(dim, tag, name)
    chosen += [replace(part, values=np.full(len(part.corners), tag)) for part in parts]


def unite_namesakes(comm: MPI.Intracomm, contents: Contents, chosen: list[Tagged]) -> None:
    """Let a name that several tags of one dimension share stand for their union. Collective."""
    bearers: dict[tuple[int, str], set[int]] = {}
    for (dim, tag), names in contents.names.items():
        for name in names:
            bearers.setdefault((dim, name), set()).add(tag)
    for (dim, name), members in bearers.items():
        alike = [tags for tags in chosen if tags.dim == dim]
        if len(members) == 1 or not alike:
            continue
        parts = [replace(t, corners=t.corners[np.isin(t.values, list(members))]) for t in alike]
        for tag in members:
            contents.names[dim, tag].remove(name)
        add_group(comm, contents, chosen, name, parts)


def report_unkept(comm: MPI.Intracomm, contents: Contents, chosen: list[Tagged], d: int) -> None:
    """Note the groups of edges in 3D, and the names of no group. Collective."""
    present = present_groups(comm, chosen)
    # Formats in which every element has a number give 0 to those in no group.
    edges = sorted(key for key in present if key[0] == 1 and (key[1] or key in contents.names))
    if d == 3 and edges:
        contents.notes.append(
            f"Its groups of edges {listing(contents.title(*key) for key in edges)} are left out: "
            "only cells, facets and points keep their groups."
        )
    is_all_chosen = {id(tags) for tags in contents.tags} <= {id(tags) for tags in chosen}
    if is_all_chosen and (empty := sorted(contents.names.keys() - present)):
        contents.notes.append(
            f"Its groups {listing(contents.title(*key) for key in empty)} have no elements. Gmsh "
            "loses them if it writes format 2.2 with Mesh.SaveAll; format 4.1 keeps them."
        )


def listing(words: Iterable[str]) -> str:
    """Join the first few words for a message."""
    items = list(words)
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")
