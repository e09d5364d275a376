"""Import mpi4py ahead of PETSc and DOLFINx, whichever a program asks for first.

The wheel of DOLFINx finds the MPI library only after mpi4py has loaded it. The environments of
scripts/run import this module when Python starts. LD_LIBRARY_PATH would serve too, but it would
reach every program that the command starts.
"""

import importlib
import sys

LINKED_TO_MPI = ("dolfinx.cpp", "petsc4py.lib")


class MpiFirst:
    """A finder that sees each import, and leaves the finding to the others."""

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name in LINKED_TO_MPI:
            importlib.import_module("mpi4py.MPI")


sys.meta_path.insert(0, MpiFirst())
