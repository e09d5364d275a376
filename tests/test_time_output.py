"""What a run in time shows and writes: progress, history.csv, series and pictures."""

import csv
import sys
import weakref
import xml.etree.ElementTree as ET

import numpy as np
import pytest

import dolfinx_fvm as fvm
import helpers


def heating(comm, until=1.0, **options):
    """Steps with u = t."""
    problem = fvm.Problem(source=1, dirichlet=None)
    return fvm.steps(problem, helpers.grid(comm, 1, 4), 0, until, **{"verbose": False} | options)


@pytest.fixture(scope="module")
def decay(comm):
    """Steps in which a = x exp(-t) turns into b, and nothing diffuses."""
    both = fvm.Coupled(
        a=fvm.Problem(diffusion=0, reaction=1),
        b=fvm.Problem(diffusion=0, source=lambda x, a: a),
    )
    initial = {"a": lambda x: x[0], "b": 0}
    return list(fvm.steps(both, helpers.grid(comm, 1, 4), initial, 1, dt=1 / 7, verbose=False))


def entries(comm, path):
    found = {float(e.get("timestep")): e.get("file") for e in ET.parse(path).iter("DataSet")}
    comm.Barrier()
    return found


def test_a_log_has_few_lines_and_the_file_has_all(comm, shared_dir, capsys):
    for step in heating(comm, dt=0.01, times=[0.333], verbose=True, out=shared_dir):
        rows = list(csv.DictReader((shared_dir / "history.csv").read_text().splitlines()))
        assert [float(row["t"]) for row in rows] == step.history.column("t").tolist()
        comm.Barrier()
    lines = capsys.readouterr().out.splitlines()
    times = [float(line.split()[4]) for line in lines]
    if comm.rank == 0:
        assert {0, 0.333, 1} <= set(times)
        assert len(times) <= 30
        assert np.diff(times).max() < 0.051
    else:
        assert not lines
    with pytest.raises(FileExistsError, match="overwrite=True"):
        next(heating(comm, out=shared_dir))


@pytest.mark.serial
@pytest.mark.parametrize("width", [30, 80])
def test_a_bar_fits_the_terminal_and_ends_its_line(comm, capsys, monkeypatch, width):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", str(width))
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("OMPI_COMM_WORLD_RANK", raising=False)
    for stop, percent in [(1, "100%"), (0.5, " 50%")]:
        for step in heating(comm, dt=0.25, verbose=True):
            if step.t == stop:
                break
        text = capsys.readouterr().out
        assert text.index("\n") == len(text) - 1
        bars = text[:-1].split("\r")[1:]
        assert {len(bar) for bar in bars} == {width}
        assert bars[-1].startswith(percent)
        assert ("[#" in bars[-1] and "cells" in bars[-1]) == (width == 80)


@pytest.mark.serial
def test_the_terminal_that_open_mpi_makes_up_gets_lines(comm, capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("OMPI_COMM_WORLD_RANK", "0")
    list(heating(comm, dt=0.25, verbose=True))
    text = capsys.readouterr().out
    assert "\r" not in text
    assert [line.split()[0] for line in text.splitlines()] == ["0%", "25%", "50%", "75%", "100%"]


def test_a_series_has_true_times_and_each_species(comm, shared_dir, decay):
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    to_numpy = pytest.importorskip("vtkmodules.util.numpy_support").vtk_to_numpy
    series = fvm.Series(shared_dir / "s.pvd", comm)
    for step in decay:
        series.write(step)
    files = entries(comm, shared_dir / "s.pvd")
    assert list(files) == [step.t for step in decay]
    reader = xml.vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(shared_dir / files[1.0]))
    reader.Update()
    data = reader.GetOutput()
    x = to_numpy(data.GetPoints().GetData())[:, 0]
    for name, share in [("a", 1 / np.e), ("b", 1 - 1 / np.e)]:
        assert to_numpy(data.GetPointData().GetArray(name)) == pytest.approx(share * x, abs=1e-3)
        assert data.GetCellData().HasArray(f"flux_{name}")
    with pytest.raises(ValueError, match=r"t = 0\.0 comes too late"):
        series.write(decay[0])
    with pytest.raises(ValueError, match="takes only Steps"):
        series.write(decay[0].solution)
    fvm.Series(shared_dir / "plain.pvd", comm).write(decay[0].solution)
    assert list(entries(comm, shared_dir / "plain.pvd")) == [0]


def test_a_continued_series_loses_what_the_killed_run_wrote_later(comm, shared_dir):
    path = shared_dir / "s.pvd"
    series = fvm.Series(path, comm)
    for step in heating(comm, dt=0.25, times=[0.3]):
        series.write(step)
    series = fvm.Series(path, comm, append=True)
    for step in heating(comm, until=0.75, dt=0.25):
        if step.t >= 0.5:
            series.write(step)
    files = entries(comm, path)
    assert list(files) == [0, 0.25, 0.5, 0.75]
    on_disk = {f"s_levels/{file.name}" for file in shared_dir.glob("s_levels/*.pvtu")}
    assert on_disk == set(files.values())


def test_an_animation_has_even_times_and_one_scale(comm, shared_dir):
    image = pytest.importorskip("PIL.Image")
    pytest.importorskip("matplotlib")
    alive = weakref.WeakSet()

    def watched():
        for step in heating(comm, dt=0.125, times=[0.01, 0.02, 0.03]):
            alive.add(step.solution)
            assert len(alive) <= 4
            yield step

    assert fvm.plot.animation(watched(), shared_dir / "u.gif", frames=3, seconds=3).t == 1
    heights = []
    with image.open(shared_dir / "u.gif") as gif:
        for k in range(gif.n_frames):
            gif.seek(k)
            assert gif.info["duration"] == 1000
            pixels = np.asarray(gif.convert("RGB"), int)
            heights.append((pixels[:, :, 2] - pixels[:, :, 0] > 100).sum(axis=1).argmax())
    first, middle, last = heights  # The rows of the blue line u = t.
    assert first - last > 200
    assert middle == pytest.approx((first + last) / 2, abs=2)


def test_the_picture_of_a_history_and_wrong_input(comm, shared_dir, decay):
    pytest.importorskip("matplotlib")
    history = decay[-1].history
    amount, source, outflow = fvm.plot.history(history, species="a").axes[2].lines
    lost = (np.exp(-amount.get_xdata()) - 1) / 2
    assert amount.get_ydata() == pytest.approx(lost, abs=1e-3)
    assert source.get_ydata() == pytest.approx(lost, abs=1e-3)
    assert not outflow.get_ydata().any()

    with pytest.raises(ValueError, match=r"Use plot\.history"):
        fvm.plot.convergence(history)
    with pytest.raises(ValueError, match=r"use plot\.convergence"):
        fvm.plot.history(fvm.History())
    with pytest.raises(TypeError, match=r"solution\[name\], with one of 'a', 'b'"):
        fvm.plot.solution(decay[0].solution)
    with pytest.raises(ValueError, match="species must be one of 'a', 'b'"):
        fvm.plot.animation(decay, shared_dir / "u.gif")
    with pytest.raises(ValueError, match="no steps"):
        fvm.plot.animation([], shared_dir / "u.gif")
