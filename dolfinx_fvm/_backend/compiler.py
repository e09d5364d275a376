"""Compile C at run time, once, into DOLFINx's cache folder.

Each library has a folder there, and each build a file of its own, whose name starts with its
checksum. No file is ever replaced or removed, since another job may have loaded it: on a network
file system that job would crash. A damaged build is passed over.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import dolfinx.jit
import ffcx.codegeneration

from dolfinx_fvm._backend.parallel import any_rank, together

_FLAGS = (
    # Strict C hides the Bessel functions, and would then take them to return integers.
    "-std=c17 -D_DEFAULT_SOURCE -Werror=implicit-function-declaration -O3 -fPIC -shared "
    "-Werror=incompatible-pointer-types "  # As from GCC 14 on.
    # These let the compiler drop the products with 0 and 1 in FFCx's tables, and vectorise. They
    # reorder nothing. Arithmetic still carries a NaN to the result, where NumPy looks for it.
    "-fno-math-errno -ffinite-math-only -fno-signed-zeros -fno-trapping-math -fno-builtin-sin "
    "-ffp-contract=off"
)
#: With this flag the code tells -0 from +0, and is a little slower.
SIGNED_ZEROS = "-fsigned-zeros"
#: With this one, a product and a sum are rounded as one, which is faster. Then xx - xx is not 0.
FUSED = "-ffp-contract=fast"
_loaded: dict[str, ctypes.CDLL] = {}


def library(comm: MPI.Intracomm, key: str, source: Callable[[], str], *more: str) -> ctypes.CDLL:
    """Load the library that `key` stands for, compiling `source()` if need be. Collective.

    The compiler gets `more` flags, which the key must determine.
    """
    if any_rank(comm, key not in _loaded):
        flags = [*_flags(), *more]
        identity = f"{key} {flags} {platform.machine()} {platform.libc_ver()}"
        cache = Path(dolfinx.jit.get_options()["cache_dir"]) / "dolfinx_fvm"
        folder = cache / _checksum(identity.encode())
        with together(comm):
            if comm.rank == 0 and _sound_build(folder) is None:
                _compile(source(), flags, folder)
        with together(comm):
            # This node may have its own disk, or another processor.
            path = _sound_build(folder) or _compile(source(), flags, folder)
            _loaded[key] = ctypes.CDLL(str(path))
    return _loaded[key]


@functools.cache
def _flags() -> list[str]:
    """Return the flags for this node. They are part of a library's name, so nodes may differ."""
    try:
        features = Path("/proc/cpuinfo").read_text(errors="replace").split()
    except OSError:
        features = []
    return _FLAGS.split() + [f"-m{name}" for name in ("avx2", "fma") if name in features]


def _checksum(content: bytes) -> str:
    return hashlib.sha1(content).hexdigest()


def _sound_build(folder: Path) -> Path | None:
    """Return a build that is still as it was written. Loading a damaged one could crash."""
    with contextlib.suppress(OSError):
        for path in sorted(folder.glob("*.so")):
            with contextlib.suppress(OSError):
                if path.name.startswith(_checksum(path.read_bytes())):
                    return path
    return None


def _compiler() -> list[str]:
    """Return the command of the first C compiler that exists."""
    for name in (os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc", "gcc", "clang"):
        command = shlex.split(name or "")
        if command and shutil.which(command[0]):
            return command
    raise RuntimeError("No C compiler was found. Install gcc or clang, or name one in $CC.")


def _compile(source: str, flags: list[str], folder: Path) -> Path:
    """Add a build to the folder. It appears whole or not at all, so no lock is needed."""
    compiler = _compiler()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=folder)
    except OSError as error:
        raise OSError(
            f"Cannot write compiled kernels to {folder.parent}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a folder that you can write to."
        ) from error
    with scratch:
        code = Path(scratch.name, "code.c")
        code.write_text(source, encoding="utf-8")
        built = code.with_suffix(".so")
        include = f"-I{ffcx.codegeneration.get_include_path()}"
        command = [*compiler, *flags, include, str(code), "-o", str(built), "-lm"]
        run = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
        if run.returncode or not built.exists():
            raise RuntimeError(
                f"The C compiler failed: {shlex.join(command)}\n{run.stderr[-2000:]}"
            )
        return built.rename(folder / f"{_checksum(built.read_bytes())}-{uuid.uuid4().hex}.so")
