"""Errors that name the file."""

import contextlib
import importlib
import math
import os
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType

#: Deflate, which HDF5 uses, packs at most 1032 bytes into one.
_BEST_COMPRESSION = 1032
#: A program for `convert_with`.
MESHIO = "meshio convert {source} {target}"
USE_SIMPLICES = "Mesh it with simplices only."


class UnreadableFileError(OSError, ValueError):
    """A file that the system will not open: bad input, and an `OSError`."""


class MissingFileError(FileNotFoundError, UnreadableFileError):
    """A file that does not exist."""


class UnsupportedError(ValueError):
    """A file that may be sound, but that we cannot read."""

    def __init__(self, what: str, remedy: str | None = None) -> None:
        # Pickling passes the finished message alone.
        super().__init__(f"{what} is not supported. {remedy}" if remedy else what)


def convert_with(program: str, path: Path, suffix: str) -> str:
    """Give the command that converts a file. `program` has the places {source} and {target}."""
    source = Path(os.path.abspath(path))
    target = source.with_name(f"{source.stem}_converted{suffix}")
    command = program.format(source=shlex.quote(str(source)), target=shlex.quote(str(target)))
    return f"Convert it with: {command}"


def damaged(cause: str) -> ValueError:
    """Return the error for a file that breaks the rules of its format."""
    return ValueError(f"It is damaged or cut off: {cause}.")


@contextlib.contextmanager
def parsing(form: str) -> Iterator[None]:
    """Turn whatever a bad file makes another library raise into one error."""
    try:
        yield
    except (ImportError, UnsupportedError):
        raise
    except Exception as error:
        raise damaged(f"it is no whole {form} file ({type(error).__name__}: {error})") from error


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name in front of the block's complaints."""
    try:
        yield
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else UnreadableFileError
        other = "" if error.filename in (None, str(path)) else f" ({error.filename})"
        message = f"Cannot read {path}: {error.strerror or error}{other}."
        raise kind(*([error.errno] if error.errno else []), message) from error
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error


def require(package: str) -> ModuleType:
    """Import a package of the extra `[io]`."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f"Reading this mesh file needs {package}: pip install {package}, or the extra [io]"
        ) from error


def check_claim(what: str, count: int, size: int) -> None:
    """Refuse a count that `size` bytes cannot hold, before anything allocates memory for it."""
    if not 0 <= count <= size:
        raise ValueError(
            f"{what} claims {count:,} entries, more than the file can hold. "
            "It is damaged or cut off."
        )


def check_count(what: str, claimed: int, held: int) -> None:
    """Refuse a part of a file that holds more or fewer entries than it says."""
    if claimed != held:
        raise damaged(f"its {what} claims {claimed:,} entries, but holds {held:,}")


def check_packed_claim(what: str, shape: Sequence[int], size: int) -> None:
    """Like `check_claim`, for an array that may be compressed."""
    check_claim(what, math.prod(shape), _BEST_COMPRESSION * size)
