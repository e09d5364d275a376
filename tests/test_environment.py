"""What scripts/run adds to an environment, and what it advises."""

import environment
import pytest

from dolfinx_fvm import _stack


@pytest.mark.serial
@pytest.mark.parametrize("module", ["dolfinx", "petsc4py.PETSc"])
def test_mpi4py_need_not_be_imported_first(launch, tmp_path, module):
    environment.install_mpi_first(tmp_path)
    program = f"""
import site, sys
site.addsitedir(sys.argv[1])
assert "mpi4py.MPI" not in sys.modules
import {module}
assert "mpi4py.MPI" in sys.modules
"""
    run = launch(1, "-c", program, tmp_path)
    assert run.returncode == 0, run.stderr


def test_set_up_gives_the_advice_of_the_package():
    assert _stack.OTHER_STACKS in environment.OTHER_STACKS


def test_the_overlay_follows_the_extras(monkeypatch, tmp_path):
    project = tmp_path / "pyproject.toml"
    project.write_text("""
[project.optional-dependencies]
io = ["reader>=2"]
plot = ["painter"]
test = ["dolfinx-fvm[io,plot]", "gmsh", "runner"]
docs = ["writer"]
""")
    monkeypatch.setattr(environment, "PROJECT", project)
    assert environment.required_tools() == ["build", "reader>=2", "painter", "runner", "writer"]
