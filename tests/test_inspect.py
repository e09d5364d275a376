"""`dolfinx-fvm inspect` and `--version`."""

import tomllib
from dataclasses import replace
from pathlib import Path

import dolfinx
import numpy as np
import pytest

import dolfinx_fvm as fvm
from dolfinx_fvm._cli import main
from dolfinx_fvm._inspect import inspect
from dolfinx_fvm._mesh.adaptive import forest_of, mesh_of
from helpers import grid

# A 4 × 3 rectangle in two triangles, with a side and the diagonal as groups.
RECTANGLE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
1 5 "bottom"
1 6 "diagonal"
2 1 "red\x1b[31m"
$EndPhysicalNames
$Nodes
4
1 0 0 0
2 4 0 0
3 4 3 0
4 0 3 0
$EndNodes
$Elements
4
1 1 2 5 1 1 2
2 1 2 6 2 1 3
3 2 2 1 1 1 2 3
4 2 2 2 2 1 3 4
$EndElements
"""


def printed(comm, capsys, path, text, *flags):
    if comm.rank == 0:
        path.write_text(text)
    comm.barrier()
    assert main(["inspect", str(path), *flags]) == 0
    out = capsys.readouterr().out
    assert bool(out) == (comm.rank == 0)
    return comm.bcast(out)


def test_rectangle(comm, capsys, shared_dir):
    lines = printed(comm, capsys, shared_dir / "inspected.msh", RECTANGLE).splitlines()
    assert lines[:3] == [
        "triangles: 2 of area 12",
        "vertices: 4",
        "boundary facets: 4 of length 14",
    ]
    assert lines[4].startswith(f"worst angle: {np.degrees(np.arctan(3 / 4)):.4g}°")
    assert lines[5:] == [
        "cell groups:",
        r"  1 ('red\x1b[31m'): 1 of area 6",
        "  2: 1 of area 6",
        "boundary facet groups:",
        "  5 ('bottom'): 1 of length 4",
        "  untagged: 3 of length 10",
        "interior facet groups:",
        "  6 ('diagonal'): 1 of length 5",
        "point groups: none",
        "warnings: none",
    ]


def test_warning_comes_once(comm, capsys, shared_dir):
    flat = RECTANGLE.replace(" 3 0\n", " 1e-4 0\n")
    assert printed(comm, capsys, shared_dir / "flat.msh", flat).count("has a sliver") == 1


def test_cube_with_points(comm):
    well = np.array([[0.5, 0.5, 0.5]])
    cube = forest_of(fvm.AdaptiveMesh(grid(comm, 3, 1)))
    text = inspect(mesh_of(replace(cube, point_groups={3: well, "well": well})), ["a\x07\nb"])
    assert "tetrahedra: 6 of volume 1\n" in text
    assert "boundary facets: 12 of area 6\n" in text
    assert "  3 ('well'): 1 at (0.5, 0.5, 0.5)\n" in text
    assert text.endswith(r"a\x07\nb")


def test_missing_file(comm, capsys):
    assert main(["inspect", "missing\x1b.msh"]) == 1
    error = capsys.readouterr().err
    assert ("missing" in error) == (comm.rank == 0)
    assert "\x1b" not in error


def test_version(comm, capsys):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    expected = f"dolfinx-fvm {project['version']}\n"
    assert capsys.readouterr().out == (expected if comm.rank == 0 else "")


def test_intervals(comm):
    rod = dolfinx.mesh.create_interval(comm, 4, [1.0, 3.0])
    left = dolfinx.mesh.locate_entities_boundary(rod, 0, lambda x: x[0] < 1.1)
    mesh = fvm.AdaptiveMesh(rod, facet_tags=dolfinx.mesh.meshtags(rod, 0, left, 7))
    text = inspect(mesh, [])
    assert text.startswith("intervals: 4 of length 2\nvertices: 5\nboundary facets: 2\n")
    assert "boundary facet groups:\n  7: 1\n  untagged: 1\n" in text
    assert "angle" not in text


def test_file_as_a_group(comm, capsys, shared_dir):
    side = shared_dir / "side.msh"
    if comm.rank == 0:
        nodes = "$Nodes\n2\n1 4 0 0\n2 4 3 0\n$EndNodes\n"
        elements = "$Elements\n1\n1 1 0 1 2\n$EndElements\n"
        side.write_text(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}{elements}")
    for name, flags in {"side": ["--tag-file"], "right": ["--group", "right"]}.items():
        text = printed(comm, capsys, shared_dir / f"with_{name}.msh", RECTANGLE, *flags, str(side))
        assert f"('{name}'): 1 of length 3\n" in text
