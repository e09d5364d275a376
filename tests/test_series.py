"""The series for ParaView, read back with VTK."""

import math
import shutil
import xml.etree.ElementTree as ET

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_fvm as fvm
from dolfinx_fvm._io import series as module
from helpers import cell_count, gather, grid, tagged, volumes

xml = pytest.importorskip("vtkmodules.vtkIOXML")
to_numpy = pytest.importorskip("vtkmodules.util.numpy_support").vtk_to_numpy


def read(path):
    """For each time, the fields of the cells that are no ghosts, with "x" and "u" by corner."""
    steps = {}
    for entry in ET.parse(path).iter("DataSet"):
        reader = xml.vtkXMLPUnstructuredGridReader()
        reader.SetFileName(str(path.parent / entry.get("file")))
        reader.Update()
        data = reader.GetOutput()
        cells = to_numpy(data.GetCells().GetConnectivityArray()).reshape(
            data.GetNumberOfCells(), -1
        )
        arrays = map(data.GetCellData().GetArray, range(data.GetCellData().GetNumberOfArrays()))
        fields = {array.GetName(): to_numpy(array) for array in arrays}
        fields["x"] = to_numpy(data.GetPoints().GetData())[cells]
        fields["u"] = to_numpy(data.GetPointData().GetArray("u"))[cells]
        real = fields["vtkGhostType"] == 0
        steps[float(entry.get("timestep"))] = {name: f[real] for name, f in fields.items()}
    MPI.COMM_WORLD.barrier()  # Or rank 0 could go on to replace the files.
    return steps


@pytest.mark.parametrize("d", [2, 3])
def test_a_linear_solution_comes_back_with_its_flux_and_tags(comm, shared_dir, d):
    slope, b = np.array([1.0, -2.0, 0.5 * (d - 2)]), np.array([0.3, 0.2, 0.1 * (d - 2)])
    problem = fvm.Problem.manufactured(
        lambda x: sum(slope[k] * x[k] for k in range(d)), diffusion=3.0, velocity=b[:d]
    )
    mesh = tagged(grid(comm, d, 2)).refine()
    fvm.Series(shared_dir / "s.pvd", comm).write(fvm.solve(problem, mesh, "fem"))

    f = read(shared_dir / "s.pvd")[0]
    centres = f["x"].mean(axis=1)
    assert len(centres) == cell_count(mesh.mesh)
    assert volumes(f["x"]).sum() == pytest.approx(1)
    assert np.allclose(f["u"], f["x"] @ slope)
    assert np.allclose(f["flux"], -3 * slope + np.outer(centres @ slope, b))
    assert np.array_equal(f["cell_tag"], 1 + (centres[:, 0] > 0.5))
    on_side = [np.isclose(f["x"][:, :, k], s).sum(axis=1) == d for k in range(d) for s in (0, 1)]
    expected = np.select(on_side, np.arange(1.0, 2 * d + 1), np.nan)
    assert np.array_equal(f["facet_tag"], expected, equal_nan=True)


def test_chosen_levels_are_readable_as_they_come(comm, shared_dir):
    path = shared_dir / "new" / "a <&> \"é'.1.pvd"
    series, times = fvm.Series(path, comm), []
    for level in fvm.levels(*fvm.benchmarks.load("lshape", comm), max_levels=5, verbose=False):
        row = level.history[-1]
        if row.level % 2:
            continue
        series.write(level)
        times.append(row.level)
        steps = read(path)
        f, eta2 = steps[row.level], level.estimate.eta2
        assert list(steps) == times
        assert np.allclose(f["eta"] ** 2, gather(comm, eta2), rtol=1e-12)
        assert np.linalg.norm(f["osc"]) == pytest.approx(row.osc)
        assert np.array_equal(f["rank"], gather(comm, np.full(eta2.size, comm.rank)))
        assert "cell_tag" not in f
    series.write(level)
    assert list(read(path)) == [0, 2, 4]


@pytest.fixture(scope="module")
def run(comm):
    """Two levels, the first with fewer cells than three ranks."""
    return list(fvm.levels(fvm.Problem(source=1), grid(comm, 2, 1), max_levels=2, verbose=False))


def test_a_series_is_replaced_only_on_request(comm, shared_dir, run):
    path = shared_dir / "s.pvd"
    series = fvm.Series(path, comm)
    series.write(run[1])
    with pytest.raises(ValueError, match="level 0 comes too late"):
        series.write(run[0])
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fvm.Series(path, comm)
    assert list(read(path)) == [1]
    (shared_dir / "s_levels" / "level1_notes.vtu").touch()

    fvm.Series(path, comm, overwrite=True).write(run[0])
    assert {t: len(f["eta"]) for t, f in read(path).items()} == {0: 2}
    assert [f.name for f in shared_dir.glob("s_levels/level1*")] == ["level1_notes.vtu"]


def test_a_series_goes_on_after_a_restart_on_other_ranks(comm, shared_dir):
    path = shared_dir / "s.pvd"

    def run(ranks, count):
        series, lshape = fvm.Series(path, ranks, append=True), fvm.benchmarks.load("lshape", ranks)
        for level in fvm.levels(*lshape, max_levels=count, checkpoint=shared_dir / "run"):
            series.write(level)
        return [row.cells for row in level.history]

    if comm.rank == 0:
        run(MPI.COMM_SELF, 2)
    comm.barrier()
    cells = run(comm, 4)
    assert {t: len(f["eta"]) for t, f in read(path).items()} == dict(enumerate(cells))


def test_a_foreign_series_is_not_continued(comm, shared_dir):
    path, text = shared_dir / "s.pvd", '<VTKFile><DataSet timestep="0" file="a.vtu"/></VTKFile>'
    if comm.rank == 0:
        path.write_text(text)
    with pytest.raises(ValueError, match="cannot be continued"):
        fvm.Series(path, comm, append=True)
    assert path.read_text() == text


def test_bad_input_is_refused_on_every_rank(comm, shared_dir, run):
    for name in ("s.xdmf", "a\x01.pvd"):
        with pytest.raises(ValueError, match=r"ends in \.pvd"):
            fvm.Series(shared_dir / name, comm)
    series = fvm.Series(shared_dir / "s.pvd", comm)
    with pytest.raises(TypeError, match="Level or a Solution"):
        series.write(run[0].estimate)
    if comm.size > 1:
        with pytest.raises(ValueError, match="other ranks"):
            fvm.Series(shared_dir / f"{comm.rank}.pvd", MPI.COMM_SELF).write(run[0])


def test_a_place_that_cannot_be_written_is_named(comm, shared_dir, run):
    series, folder = fvm.Series(shared_dir / "s.pvd", comm), shared_dir / "s_levels"
    if comm.rank == 0:
        shutil.rmtree(folder)
        folder.touch()
    comm.barrier()
    with pytest.raises(OSError, match=r"Cannot write .*s_levels"):
        series.write(run[0])
    with pytest.raises(OSError, match=r"Cannot write .*s_levels"):
        fvm.Series(folder / "inner.pvd", comm)


def test_a_piece_that_was_cut_short_stays_out_of_the_series(comm, shared_dir, run, monkeypatch):
    series, check = fvm.Series(shared_dir / "s.pvd", comm), module._check_whole
    series.write(run[0])

    def cut_and_check(path):
        if comm.rank == comm.size - 1:
            path.write_bytes(path.read_bytes()[:100])
        check(path)

    monkeypatch.setattr(module, "_check_whole", cut_and_check)
    with pytest.raises(OSError, match="cut short"):
        series.write(run[1])
    assert list(read(shared_dir / "s.pvd")) == [0]


@pytest.mark.parametrize("d", [2, 3])
def test_no_cell_is_inside_out(comm, shared_dir, d):
    series = fvm.Series(shared_dir / "s.pvd", comm)
    coarse = fvm.AdaptiveMesh(grid(comm, d, 2))
    problem = fvm.Problem(dirichlet=lambda x: x[0] - 2 * x[1])
    for mesh in (coarse, coarse.refine()):
        series.write(fvm.solve(problem, mesh))
    for fields in read(shared_dir / "s.pvd").values():
        x = fields["x"][:, :, :d]
        signed_volumes = np.linalg.det(x[:, 1:] - x[:, :1]) / math.factorial(d)
        assert (signed_volumes > 0).all()
        assert signed_volumes.sum() == pytest.approx(1)
        assert np.allclose(fields["u"], x[:, :, 0] - 2 * x[:, :, 1])
