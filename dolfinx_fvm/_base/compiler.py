"""Compile C at run time, once, into DOLFINx's cache folder."""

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
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import dolfinx.jit
import ffcx.codegeneration

from dolfinx_fvm._base.parallel import any_rank, together

_FLAGS = (
    # Strict C hides the Bessel functions, and would then take them to return integers.
    "-std=c17 -D_DEFAULT_SOURCE -Werror=implicit-function-declaration -O3 -fPIC -shared "
    # These let the compiler drop the products with 0 and 1 in FFCx's tables, and vectorise. They
    # reorder nothing. Arithmetic still carries a NaN to the result, where NumPy looks for it.
    "-fno-math-errno -ffinite-math-only -fno-signed-zeros -fno-trapping-math -fno-builtin-sin"
)
_loaded: dict[str, ctypes.CDLL] = {}


def library(comm: MPI.Intracomm, key: str, source: Callable[[], str]) -> ctypes.CDLL:
    """Load the library that `key` stands for, compiling `source()` if need be. Collective."""
    if any_rank(comm, key not in _loaded):
        identity = f"{key} {_flags()} {platform.machine()} {platform.libc_ver()}"
        name = hashlib.sha1(identity.encode()).hexdigest()
        path = Path(dolfinx.jit.get_options()["cache_dir"]) / "dolfinx_fvm" / f"{name}.so"
        with together(comm):
            if comm.rank == 0 and not path.exists():
                _compile(source(), path)
        with together(comm):
            if not path.exists():  # This node has its own disk, or another processor.
                _compile(source(), path)
            _loaded[key] = ctypes.CDLL(str(path))
    return _loaded[key]


@functools.cache
def _flags() -> list[str]:
    """Return the flags for this node. They are part of a library's name, so nodes may differ."""
    try:
        features = Path("/proc/cpuinfo").read_text(errors="replace").split()
    except OSError:
        features = []
    return _FLAGS.split() + ["-mavx2"] * ("avx2" in features)


def _compile(source: str, path: Path) -> None:
    """Build a library. It appears whole or not at all, so a killed job leaves no lock behind."""
    known = [os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc", "gcc", "clang"]
    compiler = next((c for c in map(shlex.split, filter(None, known)) if shutil.which(c[0])), None)
    if compiler is None:
        raise RuntimeError("No C compiler was found. Install gcc or clang, or name one in $CC.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=path.parent)
    except OSError as error:
        raise OSError(
            f"Cannot write compiled kernels to {path.parent}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a folder that you can write to."
        ) from error
    with scratch as folder:
        code, built = Path(folder, "code.c"), Path(folder, "code.so")
        code.write_text(source, encoding="utf-8")
        include = f"-I{ffcx.codegeneration.get_include_path()}"
        command = [*compiler, *_flags(), include, str(code), "-o", str(built), "-lm"]
        run = subprocess.run(command, capture_output=True, text=True, check=False)
        if run.returncode:
            raise RuntimeError(
                f"The C compiler failed: {shlex.join(command)}\n{run.stderr[-2000:]}"
            )
        built.replace(path)
