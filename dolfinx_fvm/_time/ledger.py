"""The balance of a run in time, and the rows of its history. Nothing here is collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._loop.history import row_of
from dolfinx_fvm._time.sdirk import Flows

_UNDERFLOW = 1e-130  # Much less than this has no square, and the solver takes it for 0.


@dataclass(frozen=True)
class StepRow:
    """The figures of one step; the same on all ranks.

    For a `Coupled`, the amounts are sums over the species, and `defect` is the largest. Further
    columns such as `amount_NAME` have each species on its own.

    Attributes:
        step: The number, with 0 for the initial values.
        t: The time.
        dt: The length of the step.
        cells: The number of cells.
        dofs: The number of vertices, times that of the species.
        amount: The stored total.
        source: All that the sources and reactions have added since the start.
        outflow: All that has left through the boundary since the start.
        defect: |amount - initial amount - source + outflow|, over the largest of these.
        rescaled: The amount so far that no near box could supply to keep u within its bounds, and
            that was taken from all boxes instead.
        space_error: The estimate of the relative error of interpolation on this mesh.
        error: The L² error, or None without an exact solution.
        iterations: Those of Newton's method, in rejected trials too.
        rejected: The trials that were rejected before this step.
        seconds: The running total, without the time for `error` and for output.
    """

    step: int
    t: float
    dt: float
    cells: int
    dofs: int
    amount: float
    source: float
    outflow: float
    defect: float
    rescaled: float
    space_error: float
    error: float | None
    iterations: int
    rejected: int
    seconds: float

    def __str__(self) -> str:
        """Write the line of progress."""
        items = [
            f"step {self.step:5}",
            f"t {self.t:.4e}",
            f"dt {self.dt:.2e}",
            f"cells {self.cells:8}",
            f"amount {self.amount:.6e}",
            f"defect {self.defect:.0e}",
        ]
        if self.error is not None:
            items.append(f"error {self.error:.3e}")
        return "  ".join([*items, f"{self.seconds:7.2f} s"])

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle by value: the class of a row with further columns is made on demand."""
        return make_step_row, (vars(self),)


def make_step_row(values: Mapping[str, float | None]) -> StepRow:
    """Return the row with these columns, which include the standard ones."""
    return row_of(StepRow, values)


@dataclass(frozen=True)
class Ledger:
    """The totals since the start. The arrays are (species,).

    Attributes:
        initial: The amount at the start.
        amount: The present one.
        source: See `StepRow`.
        outflow: See `StepRow`.
        rescaled: See `StepRow`.
        traffic: The sum of `Flows.traffic`.
        turnover: The greatest integral of |m| so far.
    """

    initial: Array
    amount: Array
    source: Array
    outflow: Array
    rescaled: Array
    traffic: Array
    turnover: Array

    @classmethod
    def opened(cls, amount: Array, turnover: Array) -> "Ledger":
        """Start with the integrals of m and of |m|."""
        zeros = np.zeros_like(amount)
        return cls(amount, amount, zeros, zeros, zeros, zeros, turnover)

    def after(self, flows: Flows) -> "Ledger":
        """Return the totals after a step."""
        return replace(
            self,
            amount=flows.amount,
            source=self.source + flows.source,
            outflow=self.outflow + flows.outflow,
            rescaled=self.rescaled + flows.rescaled,
            traffic=self.traffic + flows.traffic,
            turnover=np.maximum(self.turnover, flows.turnover),
        )

    def columns(self, species: Sequence[str]) -> dict[str, float]:
        """Return the history's columns of the balance, with those of each species that is named."""
        missing = np.abs(self.amount - self.initial - self.source + self.outflow)
        defect = missing / np.maximum(np.maximum(self.turnover, self.traffic), _UNDERFLOW)
        by_name = {"amount": self.amount, "source": self.source, "outflow": self.outflow}
        columns = {name: float(values.sum()) for name, values in by_name.items()}
        columns |= {"defect": float(defect.max()), "rescaled": float(self.rescaled.sum())}
        for i, each in enumerate(species):
            for name, values in {**by_name, "defect": defect}.items():
                columns[f"{name}_{each}"] = float(values[i])
        return columns
