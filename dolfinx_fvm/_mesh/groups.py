"""Tags and their names.

An entity may be in several groups, so it carries a *label*: the index of its set of tags.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import dolfinx
import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import is_integer
from dolfinx_fvm._backend.halo import Halo

#: A group's number or name, or a tuple of them for their union.
type Tag = int | str | tuple[Tag, ...]
#: The tags of each label.
Members = tuple[tuple[int, ...], ...]
#: For each name a tag, a pair (dimension, tag), or several pairs.
Names = Mapping[str, int | Sequence[int] | Sequence[Sequence[int]]]


@dataclass(frozen=True)
class TagList:
    """What we need of `MeshTags`. An entity may be listed several times, in any order."""

    dim: int
    indices: Array
    values: Array


@dataclass(frozen=True)
class Groups:
    """The cell groups or the facet groups of a mesh; the same on all ranks.

    Attributes:
        kind: "cell" or "facet".
        members: The tags of each label. Label 0 has none.
        names: The tag of each name.
    """

    kind: str
    members: Members
    names: Mapping[str, int]

    @property
    def tags(self) -> list[int]:
        """All tags, in order."""
        return sorted({tag for tags in self.members for tag in tags})

    def labels(self, tag: Tag) -> Array:
        """Return the labels that make up a group, given by number or name, or a union of groups."""
        if isinstance(tag, tuple):
            if not tag:
                raise ValueError(f"An empty tuple names no {self.kind} tag. {self.listing()}")
            return np.unique(np.concatenate([self.labels(part) for part in tag]))
        if not (isinstance(tag, str) or is_integer(tag)):
            raise TypeError(
                f"A {self.kind} tag is an integer or a name, or a tuple of them, not {tag!r}."
            )
        number = self.names.get(tag) if isinstance(tag, str) else tag
        labels = [label for label, tags in enumerate(self.members) if number in tags]
        if not labels:
            raise ValueError(f"The {self.kind} tag {tag!r} is unknown. {self.listing()}")
        return np.array(labels)

    def assign(self, tags: Sequence[Tag], what: str, kinds: Sequence[object] = ()) -> Array:
        """Return for each label which of the tags it has, or -1.

        None may have two, unless their `kinds` are equal. Then the later one counts.
        """
        kinds = kinds or range(len(tags))
        which = np.full(len(self.members), -1)
        for i, tag in enumerate(tags):
            labels = self.labels(tag)
            rivals = [j for j in which[labels].tolist() if j >= 0 and kinds[j] != kinds[i]]
            other = max(rivals, default=-1)
            if other >= 0:
                raise ValueError(
                    f"There are two {what} on one {self.kind}, for the tags {tags[other]!r} and "
                    f"{tag!r}. Keep one of them."
                )
            which[labels] = i
        return which

    def title(self, tag: int) -> str:
        """Write a tag with its names."""
        names = [repr(name) for name, number in self.names.items() if number == tag]
        return f"{tag} ({', '.join(names)})" if names else str(tag)

    def listing(self) -> str:
        """Say in a sentence which tags there are."""
        if not self.tags:
            return f"The mesh has no {self.kind} tags."
        return f"The mesh's {self.kind} tags are {', '.join(map(self.title, self.tags))}."

    def expand(self, labels: Array) -> tuple[Array, Array]:
        """Return (entity, tag) for every tag of every entity, given the entities' labels."""
        sizes = np.array([len(tags) for tags in self.members])
        flat = np.array([tag for tags in self.members for tag in tags], np.int32)
        entity = np.repeat(np.arange(labels.size, dtype=np.int32), sizes[labels])
        within = np.arange(entity.size) - np.searchsorted(entity, entity)
        return entity, flat[(np.cumsum(sizes) - sizes)[labels[entity]] + within]


def label_entities(halo: Halo, tags: dolfinx.mesh.MeshTags | TagList) -> tuple[Array, Members]:
    """Turn tags into a label for each owned and ghost entity, and the labels' tags. Collective.

    It is enough that one of the ranks which hold an entity tags it.
    """
    entity, tag = halo.to_owners(np.asarray(tags.indices), np.asarray(tags.values, np.int64))
    pairs = np.unique(entity << 32 | (tag + 2**31))
    entity = pairs >> 32
    tag = pairs & (2**32 - 1)
    place = np.arange(entity.size) - np.searchsorted(entity, entity)

    # Give every entity its first tag, then its second, and so on.
    labels = np.zeros(halo.owned, np.int64)
    members: list[tuple[int, ...]] = [()]
    for k in range(int(place.max(initial=-1)) + 1):
        now = entity[place == k]
        codes, new = np.unique(labels[now] << 32 | tag[place == k], return_inverse=True)
        labels[now] = len(members) + new
        members += [(*members[c >> 32], (c & (2**32 - 1)) - 2**31) for c in codes.tolist()]

    used = {members[label] for label in np.unique(labels)}
    everywhere = sorted(halo.comm.allreduce(used | {()}, op=set.union))
    index = {tags: label for label, tags in enumerate(everywhere)}
    renumber = np.array([index.get(tags, 0) for tags in members], np.int32)
    return halo.extend(renumber[labels]), tuple(everywhere)


def split_names(names: Names | None, d: int) -> dict[int, dict[str, int]]:
    """Sort the `names` of `AdaptiveMesh` by the dimensions d and d - 1."""
    result: dict[int, dict[str, int]] = {d: {}, d - 1: {}}
    if not isinstance(names, Mapping | None):
        raise TypeError(f"names must be a dict from name to (dimension, tag), not {names!r}.")
    for name, value in (names or {}).items():
        pairs = _as_pairs(value, d)
        if not isinstance(name, str) or pairs is None:
            raise TypeError(
                f"names maps a string to a tag or to (dimension, tag), but has {name!r}: {value!r}."
            )
        for dim, tag in pairs:
            result.get(dim, {})[name] = int(tag)
    return result


def _as_pairs(value: object, d: int) -> Sequence[Sequence[int]] | None:
    """Return the pairs (dimension, tag) that a value of `Names` stands for; None if it is none."""
    if is_integer(value):
        tag = cast(int, value)
        return [(d, tag), (d - 1, tag)]
    if not isinstance(value, tuple | list):
        return None
    if _is_pair(value):
        return [value]
    return value if all(map(_is_pair, value)) else None


def _is_pair(item: object) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and all(map(is_integer, item))
