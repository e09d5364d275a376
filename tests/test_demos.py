"""Each demo checks its own numbers."""

import runpy
from pathlib import Path

import pytest

DEMOS = sorted((Path(__file__).parents[1] / "demos").glob("demo_*.py"))


@pytest.mark.parametrize("demo", DEMOS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_demo(demo, shared_dir, monkeypatch):
    source = demo.read_text(encoding="utf-8")
    assert "\nassert " in source.replace("    ", "")
    if "import gmsh" in source:
        pytest.importorskip("gmsh")
    if "plot" in source:
        pytest.importorskip("matplotlib")
    monkeypatch.chdir(shared_dir)
    runpy.run_path(str(demo), run_name="__main__")
