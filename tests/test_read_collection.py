"""Meshes from other projects, against the measures in their manifest.

They are not part of this repository. Set FVM_MESH_COLLECTION to a folder that holds the mesh files,
among them all that are named below, and `MANIFEST.tsv`. That has a header, a row for each file,
and at least these columns, with tabs between them:

- `file`: The file's name.
- `n_cells`: The number of cells.
- `total_measure`, `boundary_measure`: The measures of the domain and of its boundary.
- `cell_tags`, `facet_tags`: `none`, or the groups with "; " between them. A group of cells is like
  `8:steel:measure=0.55`, with its tag and its name, which may be empty. A group of facets also
  counts its interior facets, like `6:inlet:measure=1.6:interior=0`.
"""

import csv
import os
import warnings
from pathlib import Path

import numpy as np
import pytest

import dolfinx_fvm as fvm
from helpers import cell_count, measure, scattered

if not os.environ.get("FVM_MESH_COLLECTION"):
    pytest.skip("FVM_MESH_COLLECTION is not set", allow_module_level=True)

FOLDER = Path(os.environ["FVM_MESH_COLLECTION"]).resolve()
with (FOLDER / "MANIFEST.tsv").open() as manifest:
    ROWS = {row["file"]: row for row in csv.DictReader(manifest, delimiter="\t")}
REFUSED = {
    "skfem_mixedtriquad.msh": r"mixed cells of the kind quad and triangle.* nodes \(",
    "petsc_surfacesphere_bin.msh": "surface in space",
}
WARNED = {
    "skfem_quadratic_tri.msh": "straightened",
    "sfepy_unit_ball.mesh": "references of its vertices",
}


def groups(column):
    for group in [] if column == "none" else column.split("; "):
        tag, name, *fields = group.split(":")
        yield int(tag), name, {k: float(v) for k, v in (field.split("=") for field in fields)}


def check_measures(mesh, row):
    d = mesh.mesh.topology.dim
    assert measure(mesh, "dx") == pytest.approx(float(row["total_measure"]), rel=1e-9)
    assert measure(mesh, "ds") == pytest.approx(float(row["boundary_measure"]), rel=1e-9)
    for column, dim in [("cell_tags", d), ("facet_tags", d - 1)]:
        assert (getattr(mesh, column) is None) == (row[column] == "none")
        for tag, name, fields in groups(row[column]):
            kind = "dx" if dim == d else "dS" if fields["interior"] else "ds"
            assert measure(mesh, kind, tag) == pytest.approx(fields["measure"], rel=1e-9)
            assert not name or mesh.names[name] == (dim, tag)


@pytest.mark.parametrize("file", [file for file in ROWS if file not in REFUSED])
def test_measures_survive_reading_and_refinement(comm, file):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mesh = fvm.read_mesh(FOLDER / file, comm)
    told = [str(warning.message) for warning in caught if warning.category is UserWarning]
    assert [WARNED.get(file, "none") in message for message in told] == [True] * (file in WARNED)
    assert cell_count(mesh.mesh) == int(ROWS[file]["n_cells"])
    check_measures(mesh, ROWS[file])
    for seed in range(5):
        mesh = mesh.refine(scattered(mesh.mesh, 0.6 if "doublet" in file else 0.1, seed))
    assert cell_count(mesh.mesh) > int(ROWS[file]["n_cells"])
    check_measures(mesh, ROWS[file])


@pytest.mark.parametrize("file", REFUSED)
def test_refusals(comm, file):
    with pytest.raises(ValueError, match=f"{file}: .*{REFUSED[file]}"):
        fvm.read_mesh(FOLDER / file, comm)


def test_the_second_of_two_overlapping_groups_is_kept(comm):
    mesh = fvm.read_mesh(FOLDER / "skfem_tagged_gmsh4.msh", comm)
    assert measure(mesh, "ds", mesh.names["test"][1]) == pytest.approx(1.6)


def test_the_annulus_tends_to_its_true_area(comm):
    def circle(radius):
        return lambda x: radius * x / np.linalg.norm(x, axis=0)

    mesh = fvm.read_mesh(FOLDER / "skfem_annulus.msh", comm)
    mesh = mesh.with_projections({"exter": circle(0.5), "inter": circle(0.1)})
    errors = []
    for _ in range(4):
        mesh = mesh.refine(bisections=2)
        errors.append(abs(measure(mesh, "dx") - 0.24 * np.pi))
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx(4, rel=0.05)
    assert errors[-1] < 1e-4


@pytest.mark.serial
def test_two_cells_go_through_the_loop_on_four_ranks(launch):
    script = (
        "import sys, dolfinx_fvm as fvm\n"
        "mesh = fvm.read_mesh(sys.argv[1])\n"
        "rows = list(fvm.adapt(fvm.Problem(source=1.0), mesh, max_cells=300).history)\n"
        "assert rows[0].cells == 2 and rows[-1].cells >= 300, rows\n"
        "assert rows[-1].eta < rows[0].eta / 2, rows\n"
    )
    job = launch(4, "-m", "mpi4py", "-c", script, FOLDER / "petsc_doublet-tet.msh")
    assert job.returncode == 0, job.stderr
