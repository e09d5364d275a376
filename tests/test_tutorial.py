"""The tutorial's notebook runs in a real kernel, and shows what its text says."""

import re
from pathlib import Path

import pytest

from mpi_launch import nested_job_environment

TUTORIAL = Path(__file__).parents[1] / "docs/tutorial.md"


@pytest.mark.serial
def test_the_notebook_runs(tmp_path, monkeypatch):
    for tool in ("gmsh", "ipykernel", "nbclient"):
        pytest.importorskip(tool)
    import notebook

    # The kernel is an MPI job of its own.
    monkeypatch.setattr("os.environ", nested_job_environment(1))
    cells = notebook.from_markdown(TUTORIAL.read_text(encoding="utf-8"))
    outputs = [
        output
        for cell in notebook.executed(cells, tmp_path).cells
        for output in cell.get("outputs", [])
    ]
    assert [output for output in outputs if output.get("name") == "stderr"] == []
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 5

    printed = "".join(output.get("text", "") for output in outputs)

    def number(pattern):
        return float(re.search(pattern, printed)[1])

    coarse = number(r"outside: (\S+)")
    goal = number(r"(\S+) ± \S+ \(guaranteed\)")
    assert number(r"inside: +(\S+)") == -coarse
    assert goal + number(r"± (\S+)") < coarse  # Galerkin's method conducts too well.
    assert number(r"coldest after (\d+) hours") > 6
    assert number(r"defect is (\S+)") < 1e-12
