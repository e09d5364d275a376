"""Table 1 of Erath and Praetorius. Its eta, osc and error come from reference_table1.py."""

import csv
from pathlib import Path

import pytest
import reference_table1

from dolfinx_fvm._cli import main


def read(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def table(name):
    rows = read(Path(__file__).parent / "data/table1.csv")
    return [row for row in rows if row["benchmark"] == name]


@pytest.mark.parametrize("name", ["smooth", "lshape"])
def test_the_separate_program_gives_the_table(name):
    for found, stored in zip(reference_table1.rows(name, 16), table(name)[:16], strict=True):
        for column in ("level", "cells", "marked_ratio", "osc_fraction"):
            assert found[column] == stored[column]
        for column in ("eta", "osc", "error"):
            assert float(found[column]) == pytest.approx(float(stored[column]), rel=2e-7)


@pytest.mark.parametrize("name", ["smooth", "lshape"])
def test_table_1(name, shared_dir):
    assert main(["run", name, "--paper", "--max-levels", "23", "--out", str(shared_dir)]) == 0
    for ours, theirs in zip(read(shared_dir / "history.csv"), table(name)[:23], strict=True):
        assert (ours["level"], ours["cells"]) == (theirs["level"], theirs["cells"])
        ratios = int(ours["marked"]) / int(ours["marked_eta"]), float(ours["osc_fraction"])
        assert [f"{r:.3f}" for r in ratios] == [theirs["marked_ratio"], theirs["osc_fraction"]]
        for column in ("eta", "osc", "error"):
            assert float(ours[column]) == pytest.approx(float(theirs[column]), rel=1e-4)
