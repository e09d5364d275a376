"""Call the package's C files with NumPy arrays."""

import ctypes
import functools
import re
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.compiler import library

_DTYPES: dict[str, type] = {
    "double": np.float64,
    "float": np.float32,
    "int8_t": np.int8,
    "uint8_t": np.uint8,
    "int32_t": np.int32,
    "uint32_t": np.uint32,
    "int64_t": np.int64,
    "uint64_t": np.uint64,
}
_INCLUDE = re.compile(r'^#include "(\w+\.h)"$', re.M)
_PROTOTYPE = re.compile(r"^(void|int64_t) (\w+)\(([^)]*)\)", re.M)


class Loops:
    """The functions of one of the package's C files, callable with NumPy arrays.

    Every call is checked against the C prototype for the type and contiguity of its arrays.
    """

    def __init__(self, path: Path, *flags: str) -> None:
        """Name the C file, and further flags for it. Nothing is compiled yet."""
        self._path = path
        self._flags = flags

    @functools.cached_property
    def _source(self) -> str:
        """The text with our own headers in it, so that a change in those compiles it anew."""

        def header(include: re.Match[str]) -> str:
            return self._path.with_name(include[1]).read_text(encoding="utf-8")

        return _INCLUDE.sub(header, self._path.read_text(encoding="utf-8"))

    def load(self, comm: MPI.Intracomm) -> None:
        """Compile on one rank, ahead of the first call. Collective."""
        self._library(comm)

    def _library(self, comm: MPI.Intracomm) -> ctypes.CDLL:
        return library(comm, self._source, lambda: self._source, *self._flags)

    def __getattr__(self, name: str) -> Any:
        """Return the C function of this name."""
        prototypes = {found[1]: found for found in _PROTOTYPE.findall(self._source)}
        if name not in prototypes:
            raise AttributeError(name)
        result, _, parameters = prototypes[name]
        function = getattr(self._library(MPI.COMM_SELF), name)
        function.restype = None if result == "void" else ctypes.c_int64
        function.argtypes = [_argument_type(p) for p in parameters.split(",")]
        setattr(self, name, function)
        return function


def _argument_type(parameter: str) -> object:
    """Return what ctypes needs to pass a parameter such as `const double *x`."""
    c_type = parameter.replace("const ", "").replace("*", " ").split()[0]
    dtype = _DTYPES[c_type]
    if "*" in parameter:
        # NumPy's own ndpointer leaves a reference cycle behind at every call.
        return SimpleNamespace(from_param=lambda array: ctypes.c_void_p(address(array, dtype)))
    return np.ctypeslib.as_ctypes_type(dtype)


def address(array: Array, dtype: type) -> int:
    """Return where an array lies in memory, if C can read it as this type."""
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError(f"Expected a contiguous array of {dtype.__name__}, not of {array.dtype}.")
    return MPI.Get_address(array)  # NumPy's own ways take ten times as long.
