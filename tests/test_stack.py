"""The check on import, against stand-ins for stacks that are not installed."""

from types import SimpleNamespace

import numpy as np
import pytest

from dolfinx_fvm import _stack


def dolfinx(version="0.11.0", has_petsc4py=True):
    return {"dolfinx": SimpleNamespace(__version__=version, has_petsc4py=has_petsc4py)}


def petsc(scalar=np.float64, version=(3, 25, 5)):
    system = SimpleNamespace(getVersion=lambda: version)
    return {"petsc4py.PETSc": SimpleNamespace(ScalarType=scalar, Sys=system)}


@pytest.fixture
def stand_in(monkeypatch):
    """Install a sound stack with some modules changed, and return the log of imports."""

    def install(changes):
        modules = {"mpi4py.MPI": SimpleNamespace(), "numpy": np} | dolfinx() | petsc() | changes
        imported = []

        def import_module(name):
            imported.append(name)
            if isinstance(modules[name], Exception):
                raise modules[name]
            return modules[name]

        monkeypatch.setattr(_stack, "import_module", import_module)
        return imported

    return install


def test_installed_stack_is_accepted():
    _stack.require_stack()


@pytest.mark.parametrize("version", ["0.11.0", "0.11.0.post0", "0.11.2", "0.11.0+site.dev1"])
def test_every_patch_release_is_accepted(stand_in, version):
    stand_in(dolfinx(version))
    _stack.require_stack()


@pytest.mark.parametrize("version", [(3, 23, 0), (3, 100, 0), (4, 0, 0)])
def test_petsc_is_accepted_from_3_23(stand_in, version):
    stand_in(petsc(version=version))
    _stack.require_stack()


@pytest.mark.parametrize(("before", "after"), [({}, "1"), ({"SCOTCH_PTHREAD_NUMBER": "4"}, "4")])
def test_scotch_gets_one_thread_unless_the_user_says_otherwise(monkeypatch, before, after):
    monkeypatch.setattr(_stack, "os", SimpleNamespace(environ=dict(before)))
    _stack.require_stack()
    assert _stack.os.environ == {"SCOTCH_PTHREAD_NUMBER": after}


def test_mpi_is_imported_first(stand_in):
    imported = stand_in({})
    _stack.require_stack()
    assert imported[:2] == ["mpi4py.MPI", "dolfinx"]


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"mpi4py.MPI": RuntimeError("cannot load MPI library")}, "cannot load MPI library"),
        ({"dolfinx": ModuleNotFoundError("No module named 'dolfinx'")}, "Cannot import dolfinx"),
        ({"dolfinx": AssertionError()}, "Cannot import dolfinx"),
        ({"dolfinx": SimpleNamespace()}, "unknown version"),
        (dolfinx("0.10.0"), "0.10.0"),
        (dolfinx("0.12.0.dev0"), "0.12.0.dev0"),
        (dolfinx("0.11.0.dev0"), "0.11.0.dev0, which is a development version"),
        (dolfinx("0.11.0.post1.dev0"), "development version"),
        (dolfinx("0.11.0rc1"), "development version"),
        (dolfinx("0.110.0"), "0.110.0"),
        (dolfinx(has_petsc4py=False), "without petsc4py"),
        ({"petsc4py.PETSc": ModuleNotFoundError()}, "Cannot import petsc4py"),
        (petsc(version=(3, 22, 5)), "PETSc 3.22.5, which is older than 3.23"),
        (petsc(version=(3, 9, 0)), "PETSc 3.9.0"),
        (petsc(np.complex128), "complex128"),
        (petsc(np.float32), "float32"),
    ],
)
def test_unusable_stack_is_named_with_a_remedy(stand_in, changes, fault):
    stand_in(changes)
    with pytest.raises(ImportError) as caught:
        _stack.require_stack()
    first_line, remedy = str(caught.value).split("\n", 1)
    assert fault in first_line
    assert all(way in remedy for way in ("dolfinx-solver-real", "conda", "Docker", "spack-fenics"))
