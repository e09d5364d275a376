"""A file's groups of points, which every rank keeps whole."""

from collections import Counter

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array, groups
from dolfinx_fvm._backend.parallel import any_rank
from dolfinx_fvm._io.read import nodes, selection
from dolfinx_fvm._io.read.cells import Frame
from dolfinx_fvm._io.read.contents import MOST_POINTS, Contents, Tagged


def add_node_sets(comm: MPI.Intracomm, contents: Contents, chosen: list[Tagged], d: int) -> None:
    """Add the node sets to the chosen, as groups of points. Collective."""
    ends = [block.corners.ravel() for block in contents.blocks if block.dim == 1]
    several = []
    for name, number, members in contents.node_sets:
        if d == 1:  # The group is one of facets then, which the middle of a curved line is not.
            members = members[np.isin(members, np.concatenate(ends))]
        if not any_rank(comm, members.size):
            continue
        part = Tagged(contents.path, "", 0, members[:, None], members)
        selection.add_group(comm, contents, chosen, name, [part], number)
        if d > 1 and any_rank(comm, members.size > 1):
            several.append(name)
    if several:
        contents.notes.append(
            f"Its node sets {selection.listing(map(repr, several))} serve for point_sources only. "
            "A boundary condition needs a group of facets."
        )


def point_groups(
    comm: MPI.Intracomm, contents: Contents, chosen: list[Tagged], frame: Frame
) -> dict[int | str, Array]:
    """Return the sorted points (n, d) of each group, by its tag and by its names. Collective."""
    parts = [tags for tags in chosen if tags.dim == 0]
    if not parts:
        return {}
    tags = np.concatenate([part.values for part in parts])
    members = np.concatenate([part.corners[:, 0] for part in parts])
    # Formats in which every element has a number give 0 to those in no group.
    is_kept = (tags != 0) | ((0, 0) in contents.names)
    large = _large_groups(comm, tags[is_kept])
    is_kept &= ~np.isin(tags, large)
    places = nodes.coordinates(comm, np.asarray(contents.x), members[is_kept])
    places = np.concatenate(comm.allgather(places))
    tags = np.concatenate(comm.allgather(tags[is_kept]))

    found: dict[int | str, Array] = {}
    astray = []
    for tag, rows in groups(tags):
        if not frame.holds(places[rows]).all():
            astray.append(tag)
            continue
        points = np.unique(places[rows][:, frame.axes], axis=0)
        found[int(tag)] = points
        found |= dict.fromkeys(contents.names.get((0, tag), []), points)
    if len(frame.axes) > 1:  # In 1D they are still there, as groups of facets.
        _report(contents, large, f"each has more than {MOST_POINTS:,} points")
        _report(contents, astray, "they do not lie in the mesh")
    return found


def _large_groups(comm: MPI.Intracomm, tags: Array) -> list[int]:
    """Return the tags that occur too often for every rank to hold their points. Collective."""
    values, counts = np.unique(tags, return_counts=True)
    sizes = comm.allreduce(Counter(dict(zip(values.tolist(), counts.tolist(), strict=True))))
    return sorted(tag for tag, size in sizes.items() if size > MOST_POINTS)


def _report(contents: Contents, tags: list[int], reason: str) -> None:
    if tags:
        titles = selection.listing(contents.title(0, tag) for tag in tags)
        contents.notes.append(f"Its groups of points {titles} are left out: {reason}.")
