"""Integrals as products of tables on the reference cell with samples of the data.

At a higher degree, an element matrix has up to 400 entries. Its action is much cheaper: take the
trial function to the quadrature points, multiply by the data there, and test. The samples are
stored as a `Kernel` gives them, with eight cells side by side.
"""

import functools
import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.compiler import FUSED
from dolfinx_fvm._backend.kernels.batch import LANES
from dolfinx_fvm._backend.loops import Loops

LOOPS = Loops(Path(__file__).with_suffix(".c"), FUSED)


@dataclass(frozen=True, eq=False)
class Tables:
    """The test and trial functions of an integral, at the points of its rule.

    A sample has m components. If the trial function has several too, the sample is instead the
    upper triangle of a symmetric matrix, row by row.

    Attributes:
        test: (tests, points, m), with the weights.
        trial: (points, n, width). For a load it is 1.
        is_gradient: Whether the trial function is a gradient.
        is_constant: Whether one sample stands for all points.
    """

    test: Array
    trial: Array
    is_gradient: bool = False
    is_constant: bool = False

    @functools.cached_property
    def tensor(self) -> Array:
        """The matrix that takes a cell's samples to its element matrix (tests · width,)."""
        m = self.test.shape[2]
        products = np.einsum("iqa,qbj->ijqab", self.test, self.trial)
        if self.is_constant:
            products = products.sum(axis=2, keepdims=True)
        if self.trial.shape[1] > 1:
            pairs = itertools.combinations_with_replacement(range(m), 2)
            parts = [products[..., a, b] + (a != b) * products[..., b, a] for a, b in pairs]
            products = np.stack(parts, axis=-1)
        return np.ascontiguousarray(products.reshape(len(self.test) * self.trial.shape[2], -1))

    @functools.cached_property
    def for_action(self) -> tuple[Array, Array, Array]:
        """The `Shape`, the trial table and the test table, as `apply` in lanes.c takes them."""
        tests, points, m = self.test.shape
        _, n, width = self.trial.shape
        samples = (1 if self.is_constant else points, m * (m + 1) // 2 if n > 1 else m)
        shape = np.array([points, width, n, tests, m, *samples, self.is_gradient], np.int64)
        trial = self.trial[:, :, int(self.is_gradient) :]
        return shape, np.ascontiguousarray(trial), np.ascontiguousarray(self.test)


@dataclass(frozen=True, eq=False)
class Term:
    """An integral over some cells, or over one facet of each. Nothing here is collective.

    Attributes:
        tables: The tables.
        cells: (n,) int32.
        samples: (batches, points · components, `LANES`).
    """

    tables: Tables
    cells: Array
    samples: Array

    @classmethod
    def of_rows(cls, tables: Tables, cells: Array, samples: Array) -> "Term":
        """Take samples (n, m) with a row for each cell."""
        n, m = samples.shape
        in_lanes = np.zeros((-(-n // LANES), m, LANES))
        whole = n // LANES
        in_lanes[:whole] = samples[: whole * LANES].reshape(whole, LANES, m).swapaxes(1, 2)
        in_lanes[whole:, :, : n % LANES] = samples[whole * LANES :].T
        return cls(tables, np.ascontiguousarray(cells, np.int32), in_lanes)

    def add_matrices(self, matrices: Array) -> None:
        """Add the element matrices, or loads, to an array (n, tests · width)."""
        tensor = self.tables.tensor
        scratch = np.empty(LANES * len(tensor))
        LOOPS.contract(len(self.cells), *tensor.shape, tensor, self.samples, scratch, matrices)

    def add_action(self, x: Array, unknowns: Array, y: Array, targets: Array) -> None:
        """Add the product with x to y. Each cell reads its `unknowns` and adds to its `targets`."""
        shape, trial, test = self.tables.for_action
        scratch = np.zeros(LANES * (unknowns.shape[1] + len(test) + 2 * test[0].size))
        tables = (shape, trial, self.samples, test)
        LOOPS.apply(len(self.cells), self.cells, *tables, unknowns, x, targets, y, scratch)

    def add_row_norms(self, unknowns: Array, sums: Array) -> None:
        """Add the 1-norm of each row of each element matrix to the sum of its unknown."""
        tensor = self.tables.tensor
        width = unknowns.shape[1]
        tables = (width, tensor.shape[1], tensor, self.samples)
        scratch = np.empty(LANES * width)
        LOOPS.add_row_norms(len(self.cells), *tables, self.cells, unknowns, scratch, sums)

    def add_diagonals(self, unknowns: Array, sums: Array) -> None:
        """Add the diagonal of each element matrix to the sums of its unknowns."""
        width = unknowns.shape[1]
        tensor = np.ascontiguousarray(self.tables.tensor[:: width + 1])
        tables = (width, tensor.shape[1], tensor, self.samples)
        scratch = np.empty(LANES * width)
        LOOPS.add_loads(len(self.cells), *tables, self.cells, unknowns, scratch, sums)

    def part(self, start: int, count: int) -> "Term":
        """Return the term on a slice of the cells. Both numbers are multiples of `LANES`."""
        batches = slice(start // LANES, (start + count) // LANES)
        return Term(self.tables, self.cells[start : start + count], self.samples[batches])


def squares(samples: Array, moments: Array, basis: Array, n: int) -> tuple[Array, Array]:
    """Return ∫R² and ∫(R - ΠR)² for n entities, from the terms of ∫R and ∫1 at their points.

    The values of ΠR are `basis @ moments` times those of R.
    """
    points, modes = basis.shape
    sizes = (n, points, samples.shape[1] // points, modes)
    scratch = np.empty(LANES * (2 * points + modes))
    whole, varying = np.empty((2, n))
    LOOPS.squares(*sizes, samples, moments, basis, scratch, whole, varying)
    return whole, varying


def multiply_each(matrices: Array, index: Array, tables: Array) -> Array:
    """Return matrices[index[c]] @ tables[c] for tables (n, width, block). No row may be 0."""
    rows = matrices.reshape(-1, matrices.shape[2])
    is_entry = rows != 0
    offsets = np.concatenate([[0], is_entry.sum(axis=1).cumsum()]).astype(np.int32)
    columns = is_entry.nonzero()[1].astype(np.int32)
    tables = np.ascontiguousarray(tables, float)
    result = np.empty_like(tables)
    LOOPS.multiply_each(*tables.shape, offsets, columns, rows[is_entry], index, tables, result)
    return result
