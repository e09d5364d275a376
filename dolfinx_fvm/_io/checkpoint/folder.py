"""A checkpoint folder: whose run it holds, and how one level replaces another."""

import json
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path

from dolfinx_fvm._backend.files import PathLike, claim, sync
from dolfinx_fvm._backend.parallel import first_found, together
from dolfinx_fvm._discrete.system import Approximation, System, system_on
from dolfinx_fvm._io.checkpoint import fingerprint
from dolfinx_fvm._io.checkpoint.data import FORMAT_1, read_data, size_on_disk, write_data
from dolfinx_fvm._io.checkpoint.fingerprint import Fingerprint
from dolfinx_fvm._io.checkpoint.manifest import (
    NAME,
    CheckpointError,
    Run,
    file_checksum,
    read_manifest,
    write_manifest,
)
from dolfinx_fvm._mesh.adaptive import mesh_of
from dolfinx_fvm._mesh.transfer import table_element

#: The columns of one row of the history.
Columns = Mapping[str, float | None]

_STEMS = "level-[0-9]*-" + 8 * "[0-9a-f]"


class Checkpoint:
    """The folder of one run. Creating this and all calls are collective."""

    def __init__(
        self,
        folder: PathLike,
        initial: System,
        settings: Mapping[str, object],
        defaults: Mapping[str, object],
    ) -> None:
        """Open a folder, and refuse it if it holds another run.

        Args:
            folder: The folder, which need not exist.
            initial: The problem on its initial mesh.
            settings: The options that a restart must repeat.
            defaults: What stands for those of them that the stored run did not know.
        """
        self._folder = Path(folder)
        self._comm = initial.space.comm
        self._method = initial.method
        self._initial_forest = initial.space.forest
        self._functions = initial.law.symbols.functions
        self._identity = _identity(initial, settings)
        self._run = self._read()
        if self._run is not None:
            self._check_settings(self._run["settings"], defaults)
            self._check_identity(self._run)
        with together(self._comm):
            if self._comm.rank == 0:
                claim([self._folder / NAME], overwrite=True)

    @property
    def rows(self) -> list[Columns]:
        """The stored history."""
        return [] if self._run is None else self._run["history"]

    def load(self) -> Approximation | None:
        """Return the stored level, or None if there is none."""
        run = self._run
        if run is None:
            return None
        for name, expected in run["files"].items():
            found = file_checksum(self._comm, self._folder / name)
            if found != expected:
                fault = "is missing" if found[0] < 0 else "fails its checksum"
                raise self.refusal(f"is damaged: {name} {fault}")
        xdmf = self._folder / run["xdmf"]
        element = self._method.measure.element
        contents = run.get("contents", FORMAT_1)
        forest, (u,) = read_data(xdmf, contents, self._initial_forest, element, self._functions)
        system = system_on(mesh_of(forest), self._method)
        self._check_data(fingerprint.of_data(system), run["data"])
        return Approximation(system, [u.on(system.space)], is_accurate=run["solved in full"])

    def save(self, level: Approximation, rows: Sequence[Columns]) -> None:
        """Write a level beside the stored one, commit it, and only then remove the old one."""
        comm = self._comm
        space = level.system.space
        stem = f"level-{len(rows) - 1}-{comm.bcast(secrets.token_hex(4))}"
        xdmf = self._folder / f"{stem}.xdmf"
        hdf5 = self._folder / f"{stem}.h5"
        values = level.parts[:1]
        size = size_on_disk(space, values, self._functions)
        with together(comm):
            if comm.rank == 0:  # HDF5 does not survive a full disk.
                claim([hdf5], overwrite=False, size=size)
        contents = write_data(xdmf, space, values, self._functions)
        comm.Barrier()
        run = self._identity | {
            "data": fingerprint.of_data(level.system),
            "solved in full": level.is_accurate,
            "history": rows,
            "xdmf": xdmf.name,
            "contents": contents,
            "files": {file.name: file_checksum(comm, file) for file in (xdmf, hdf5)},
        }
        with together(comm):
            sync(xdmf)
            sync(hdf5)

        self._check_unchanged()
        with together(comm):
            if comm.rank == 0:
                write_manifest(self._folder, run)
                for suffix in (".xdmf", ".h5"):
                    for file in self._folder.glob(_STEMS + suffix):
                        if file.stem != stem:
                            file.unlink()
        self._run = self._read()

    def refusal(self, cause: str) -> CheckpointError:
        """Return the error which says why the folder cannot be continued."""
        return CheckpointError.because(self._folder, cause)

    def _read(self) -> Run | None:
        with together(self._comm):
            run = read_manifest(self._folder) if self._comm.rank == 0 else None
        return first_found(self._comm, run)

    def _check_unchanged(self) -> None:
        now = self._read()
        if json.dumps(now) != json.dumps(self._run):  # As text, since a column may be NaN.
            raise self.refusal("was removed" if now is None else "is being written by another job")

    def _check_settings(self, stored: Mapping[str, object], defaults: Mapping[str, object]) -> None:
        ours = self._identity["settings"]
        for name, theirs in {**defaults, **stored}.items():
            if name not in ours:
                raise self.refusal(f"has the option {name}, which this dolfinx-fvm does not know")
            if ours[name] != theirs:
                change = f"{name} was {theirs!r}, and is {ours[name]!r}"
                raise self.refusal(f"is from other settings: {change}")

    def _check_identity(self, run: Run) -> None:
        ours = self._identity
        for name, theirs in run["mesh"].items():
            if ours["mesh"][name] != theirs:
                raise self.refusal(f"is from another mesh, which differs in the {name}")
        item = fingerprint.difference(ours["initial mesh"], run["initial mesh"])
        if item:
            raise self.refusal(f"is from another mesh, which differs in {item}")
        self._check_data(ours["initial data"], run["initial data"])
        if ours["functions"] != run["functions"]:
            raise self.refusal("is from another problem, with other Functions as data")

    def _check_data(self, ours: Fingerprint, theirs: Fingerprint) -> None:
        item = fingerprint.difference(ours, theirs)
        if item:
            raise self.refusal(f"is from another problem, which differs in {item}")


def _identity(initial: System, settings: Mapping[str, object]) -> Run:
    """Return the entries of the manifest that all levels share, as JSON reads them back."""
    forest = initial.space.forest
    d = forest.layout.dim
    groups = {
        each.kind: {"labels": each.members, "names": dict(each.names)}
        for each in (forest.cell_groups, forest.facet_groups)
    }
    identity = {
        "settings": settings,
        "mesh": {
            "dimension": d,
            "cells": forest.layout.cell_halo.total,
            "groups": groups,
            "projections": [forest.facet_groups.labels(tag).tolist() for tag in forest.projections],
        },
        "functions": [table_element(f, d).dim for f in initial.law.symbols.functions],
        "initial mesh": fingerprint.of_mesh(initial.space),
        "initial data": fingerprint.of_data(initial),
    }
    plain: Run = json.loads(json.dumps(identity, default=lambda number: number.item()))
    return plain
