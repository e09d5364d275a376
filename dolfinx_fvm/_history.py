"""The record of an adaptive run."""

import csv
import dataclasses
import io
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._base.checks import check_choice
from dolfinx_fvm._base.files import write_text
from dolfinx_fvm._tables import table

_CONVERGING = ("eta", "osc", "error", "l2_error", "distance", "step")


@dataclass(frozen=True)
class Row:
    """The figures of one level; the same on all ranks.

    Attributes:
        level: ℓ, from 0.
        cells: The number of cells.
        dofs: The number of vertices, those with Dirichlet values included.
        eta: η.
        osc: osc.
        error: The energy error, or None without an exact solution.
        marked: #M.
        marked_eta: #M^η.
        osc_fraction: osc(M^η)² / osc², or 1 without oscillations.
        iterations: Those of the linear solver.
        seconds: The running total, without the time for `error` and for output.
    """

    level: int
    cells: int
    dofs: int
    eta: float
    osc: float
    error: float | None
    marked: int
    marked_eta: int
    osc_fraction: float
    iterations: int
    seconds: float

    def __str__(self) -> str:
        """Write the line of progress."""
        error = "" if self.error is None else f"  error {self.error:.4e}"
        return (
            f"level {self.level:3}  cells {self.cells:9}  eta {self.eta:.4e}  osc {self.osc:.3e}"
            f"{error}  its {self.iterations:2}  {self.seconds:7.2f} s"
        )


class History(tuple[Row, ...]):
    """The rows of a run, one for each level. Nothing here is collective.

    A row has the attributes that `columns` lists; `help(history[0])` describes them.
    """

    __slots__ = ()

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return History(found) if isinstance(index, slice) else found

    @property
    def columns(self) -> list[str]:
        """The names of the rows' attributes."""
        return [field.name for field in dataclasses.fields(self[0] if self else Row)]

    def column(self, name: str) -> Array:
        """Return one attribute of all rows as floats, with NaN for None."""
        check_choice("The column", name, self.columns)
        return np.array([getattr(row, name) for row in self], dtype=float)

    def rate(self, name: str = "eta", min_cells: float | None = None) -> float:
        """Fit `name` = C cells^rate by least squares, and return the rate.

        Args:
            name: The column.
            min_cells: The fit takes the levels with at least so many cells. By default these are
                the levels with at least 1/30 of the last one's cells, and at least three.

        Returns:
            The rate, or NaN if fewer than two of these levels have a positive value.
        """
        cells, values = self.column("cells"), self.column(name)
        if min_cells is None:
            min_cells = min(cells[-1] / 30, cells[-3:][0]) if self else 0
        use = (cells >= min_cells) & (values > 0)
        if use.sum() < 2:
            return math.nan
        return float(np.polyfit(np.log(cells[use]), np.log(values[use]), 1)[0])

    def table(self, columns: str | Sequence[str] | None = None, style: str = "markdown") -> str:
        """Return the columns that have values, and their fitted rates, in "markdown" or "latex"."""
        wanted = [columns] if isinstance(columns, str) else columns or self.columns
        names = [n for n in wanted if n != "level" and not np.isnan(self.column(n)).all()]
        rows = [[row.level, *(getattr(row, n) for n in names)] for row in self]
        rates = [self.rate(n) if n in _CONVERGING else None for n in names]
        return table(["level", *names], rows, style, ["rate", *rates] if any(rates) else None)

    def write_csv(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the rows with all their digits; None is an empty field. Call it on one rank."""
        text = io.StringIO()
        rows = (dataclasses.astuple(row) for row in self)
        csv.writer(text, lineterminator="\n").writerows([self.columns, *rows])
        write_text(path, text.getvalue(), overwrite)


def ratio(a: float, b: float) -> float:
    """Return a / b for a row, or NaN if b is 0."""
    return a / b if b else math.nan
