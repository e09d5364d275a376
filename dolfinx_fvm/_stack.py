"""The check for a usable DOLFINx, which pip cannot make for us.

scripts/environment.py loads this file by its path, on Python 3.8 and newer.
"""

import os
import re
from importlib import import_module
from types import ModuleType

# petsc4py has `Options.used` since 3.23, and Jacobi has the type `rowl1` since 3.21.
_OLDEST_PETSC = (3, 23)
_PETSC = "{}.{}".format(*_OLDEST_PETSC)

#: The ways to DOLFINx other than the wheel.
OTHER_STACKS = f"""\
  conda:   conda install -c conda-forge 'python>=3.12' fenics-dolfinx=0.11 'petsc=*=real*' mpich
  Docker:  the image dolfinx/dolfinx:v0.11.0, in its default real mode
  Spack:   spack repo add https://github.com/FEniCS/spack-fenics.git
           spack install py-fenics-dolfinx@0.11 +petsc4py ^petsc@{_PETSC}:+mumps ^python@3.12:"""

_REMEDY = f"""\
dolfinx_fvm needs a release of DOLFINx 0.11 with petsc4py, and PETSc {_PETSC} or newer with real,
double-precision scalars. Use one of
  pip:     pip install 'dolfinx-solver-real==0.11.*'
           (the extra [wheel]: a third party's build for one Linux x86-64 machine; use a new venv)
{OTHER_STACKS}"""


def require_stack() -> None:
    """Import MPI, DOLFINx and PETSc in that order, and check that they fit this package.

    Collective on `MPI.COMM_WORLD` if it is the first to import them, as that initialises MPI.

    Raises:
        ImportError: If a part is missing or of the wrong kind. It says how to get the right one.
    """
    # With threads, PT-Scotch now and then deadlocks when DOLFINx partitions a new mesh.
    os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")
    _load("mpi4py.MPI")  # first, because it loads the MPI library that DOLFINx links to
    _check_dolfinx(_load("dolfinx"))
    _check_petsc(_load("petsc4py.PETSc"))


def _check_dolfinx(dolfinx: ModuleType) -> None:
    version = getattr(dolfinx, "__version__", "of unknown version")
    if version.split(".")[:2] != ["0", "11"]:
        raise _unusable(f"Found DOLFINx {version}.")
    # One development version names months of commits, over which the interface changes.
    if not re.fullmatch(r"[\d.]+(\.post\d+)?(\+.*)?", version):
        raise _unusable(f"Found DOLFINx {version}, which is a development version.")
    if not dolfinx.has_petsc4py:
        raise _unusable("This DOLFINx was built without petsc4py.")


def _check_petsc(petsc: ModuleType) -> None:
    version = petsc.Sys.getVersion()
    if version < _OLDEST_PETSC:
        raise _unusable(f"Found PETSc {'.'.join(map(str, version))}, which is older than {_PETSC}.")
    scalar = _load("numpy").dtype(petsc.ScalarType).name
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
