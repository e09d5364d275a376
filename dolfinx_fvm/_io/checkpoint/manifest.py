"""`checkpoint.json`: it names the data files, and replacing it is what commits them."""

import json
import zlib
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.files import sync, write_text
from dolfinx_fvm._backend.parallel import reduce, together

NAME = "checkpoint.json"
FORMAT = "dolfinx-fvm checkpoint"
VERSION = 2
_BLOCK = 2**24
_MOST_INDENTED = 100  # Rows of the history. Python writes indented JSON several times as slowly.

#: The entry "run" of the manifest, as JSON gives it.
Run = dict[str, Any]


class CheckpointError(ValueError):
    """A checkpoint that this run cannot continue."""

    @classmethod
    def because(cls, folder: Path, cause: str) -> "CheckpointError":
        """Say what is wrong with a folder, and what to do."""
        return cls(
            f"The checkpoint in {folder} {cause}. It is left as it is; to start anew, choose "
            "another folder."
        )


def read_manifest(folder: Path) -> Run | None:
    """Return the verified content, or None if the folder holds no run."""
    path = folder / NAME
    if not path.exists():
        # A job killed before its first commit leaves the data of level or step 0 at most.
        files = [*folder.glob("level-*-*.h5"), *folder.glob("step-*-*.h5")]
        if any(not file.name.startswith(("level-0-", "step-0-")) for file in files):
            raise CheckpointError.because(folder, f"is damaged: {NAME} is missing")
        return None
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format"] != FORMAT or manifest["version"] < 1:
            raise KeyError("format")
        is_newer = manifest["version"] > VERSION
        is_intact = is_newer or manifest["crc32"] == _text_checksum(manifest["run"])
    except (ValueError, KeyError, TypeError) as error:
        raise CheckpointError.because(
            folder, f"is damaged: {NAME} cannot be read ({error!r})"
        ) from error
    if is_newer:
        raise CheckpointError.because(
            folder,
            f"has the format version {manifest['version']}, which is newer than the {VERSION} of "
            "this dolfinx-fvm: upgrade to continue it",
        )
    if not is_intact:
        raise CheckpointError.because(folder, f"is damaged: {NAME} fails its checksum")
    return manifest["run"]


def write_manifest(folder: Path, run: Run) -> None:
    """Replace the manifest in one step."""
    manifest = {"format": FORMAT, "version": VERSION, "crc32": _text_checksum(run), "run": run}
    indent = 1 if len(run["history"]) <= _MOST_INDENTED else None
    write_text(folder / NAME, json.dumps(manifest, indent=indent) + "\n", overwrite=True)
    sync(folder)


def stamp(folder: Path) -> int | None:
    """Return a number that changes with the manifest, or None if there is none."""
    path = folder / NAME
    return zlib.crc32(path.read_bytes()) if path.exists() else None


def file_checksum(comm: MPI.Intracomm, path: Path) -> list[int]:
    """Return a file's size and checksum, or [-1, 0] if it is missing. Collective."""
    with together(comm):
        size = path.stat().st_size if path.is_file() else -1
        total = 0
        for block in range(comm.rank, -(-size // _BLOCK), comm.size):
            with path.open("rb") as file:
                file.seek(block * _BLOCK)
                total += zlib.crc32(file.read(_BLOCK), block)
    return [int(reduce(comm, size, MPI.MIN)), int(reduce(comm, np.int64(total)))]


def _text_checksum(content: Run) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())
