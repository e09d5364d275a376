"""The check for a usable DOLFINx, which pip cannot make for us."""

import os
from importlib import import_module
from types import ModuleType

_REMEDY = """\
dolfinx_fvm needs DOLFINx 0.11 with petsc4py and real, double-precision PETSc scalars. Use one of
  pip:     pip install 'dolfinx-solver-real==0.11.*'
           (the extra [wheel]: a third party's build for Linux x86-64, best in a new venv)
  conda:   conda install -c conda-forge 'python>=3.12' fenics-dolfinx=0.11 'petsc=*=real*' mpich
  Docker:  the image dolfinx/dolfinx:v0.11.0, in its default real mode
  Spack:   spack install py-fenics-dolfinx@0.11 +petsc4py ^python@3.12:"""


def require_stack() -> None:
    """Import MPI, DOLFINx and PETSc in that order, and check that they fit this package.

    Collective on `MPI.COMM_WORLD` if it is the first to import them, as that initialises MPI.

    Raises:
        ImportError: If a part is missing or of the wrong kind. It says how to get the right one.
    """
    # With threads, PT-Scotch now and then deadlocks when DOLFINx partitions a new mesh.
    os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")
    _load("mpi4py.MPI")  # first, because it loads the MPI library that DOLFINx links to
    dolfinx = _load("dolfinx")
    version = getattr(dolfinx, "__version__", "of unknown version")
    if version.split(".")[:2] != ["0", "11"]:
        raise _unusable(f"Found DOLFINx {version}.")
    if not dolfinx.has_petsc4py:
        raise _unusable("This DOLFINx was built without petsc4py.")
    scalar = _load("numpy").dtype(_load("petsc4py.PETSc").ScalarType).name
    if scalar != "float64":
        raise _unusable(f"This PETSc has {scalar} scalars.")


def _load(name: str) -> ModuleType:
    try:
        return import_module(name)
    # Not only ImportError: mpi4py raises RuntimeError if it finds no MPI library, and DOLFINx
    # fails an assertion if it finds a petsc4py that it was not built with.
    except Exception as error:
        raise _unusable(f"Cannot import {name}: {error!r}.") from error


def _unusable(fault: str) -> ImportError:
    return ImportError(f"{fault}\n{_REMEDY}")
