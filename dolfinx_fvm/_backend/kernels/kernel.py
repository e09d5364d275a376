"""A UFL form or expression, compiled once and evaluated entity by entity on any mesh.

DOLFINx's assemblers would need facet numbers, facet permutations and packed coefficients anew for
each mesh, which cost more than the integrals, and they cannot give a result per facet.
"""

import ctypes
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from mpi4py import MPI

import basix
import ffcx.naming
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.utils.sorting import sorted_by_count

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.compiler import FUSED, SIGNED_ZEROS, library
from dolfinx_fvm._backend.kernels import batch, rules, source
from dolfinx_fvm._backend.loops import Loops, address
from dolfinx_fvm._backend.parallel import together

LOOPS = Loops(Path(__file__).with_suffix(".c"))
_CHUNK = 8192  # Entities whose results fit into the cache together.
# The sign of a zero decides on which side of its cut atan2(y, x) or atan(y / x) is taken.
_ANGLES = (ufl.classes.Atan2, ufl.classes.Atan)
_OF_INTEREST = (ufl.Coefficient, ufl.Constant, ufl.classes.FloatValue, *_ANGLES)


@dataclass(frozen=True)
class Field:
    """The values of a UFL coefficient.

    Attributes:
        values: (rows, ...) float64.
        rows: (cells, k) int32, the rows that make up each cell's coefficients. If None, each cell
            has its own row.
    """

    values: Array
    rows: Array | None = None

    def on(self, cells: Array) -> "Field":
        """Return the field for a mesh whose cell i is our cells[i]."""
        return Field(self.values, cells[:, None] if self.rows is None else self.rows[cells])

    def as_struct(self) -> list[int]:
        """Return the members of `Field` in kernel.c."""
        block = math.prod(self.values.shape[1:])
        if self.rows is None:
            return [address(self.values, np.float64), 0, 1, block]
        rows = address(self.rows, np.int32)
        return [address(self.values, np.float64), rows, self.rows.shape[1], block]


@dataclass(frozen=True)
class Inputs:
    """What kernels read.

    Attributes:
        x: (vertices, 3) coordinates.
        cells: (n, d + 1) int32; two cells must list a common facet in the same order.
        data: A `Field` for each UFL coefficient, and an array for each UFL constant.
    """

    x: Array
    cells: Array
    data: Mapping[ufl.Coefficient | ufl.Constant, Any]


class Evaluator(Protocol):
    """What gives `size` results for each entity: a `Kernel`, or something that is built on some."""

    size: int

    def chunks(self, inputs: Inputs, entities: Array) -> Iterator[tuple[Array, Array]]:
        """See `Kernel.chunks`."""


class Kernel:
    """The compiled code for integrals of one type, or for an expression at points of a cell."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        integrand: ufl.Form | ufl.core.expr.Expr,
        points: Array | None = None,
        by_point: bool = False,
    ) -> None:
        """Compile, or load from the cache. Collective.

        With `by_point`, a form with one rule gives the terms of its points one after another.
        """
        LOOPS.load(comm)
        nodes = extract_type(integrand, _OF_INTEREST)  # Each search takes a millisecond or more.
        known = sorted_by_count(node for node in nodes if isinstance(node, ufl.Coefficient))
        self._constants = sorted_by_count(node for node in nodes if isinstance(node, ufl.Constant))
        if points is None:
            subject = integrand
            if rules.has_several_rules(integrand):
                subject = rules.without_single_points(integrand)
            d = integrand.geometric_dimension()
            sides = 2 if integrand.integrals_by_type("interior_facet") else 1
            self.size = math.prod(sides * a.ufl_element().dim for a in integrand.arguments())
            if by_point:
                self.size *= len(integrand.integrals()[0].metadata()["quadrature_weights"])
        else:
            subject = (integrand, points)
            d = points.shape[1]
            sides = 1
            self.size = len(points) * math.prod(integrand.ufl_shape)
        sizes = {
            "results": self.size,
            "coefficients": sides * sum(c.ufl_element().dim for c in known),
            "constants": sum(math.prod(c.ufl_shape) for c in self._constants),
            "coordinates": sides * 3 * (d + 1),
        }
        with together(comm):  # Each rank reads its own files of options.
            options = sorted(source.options().items())
        identity = f"{batch.VERSION}{by_point}{sizes}{options}{basix.__version__}"
        identity += " ".join(source.rounded_literals(nodes).values())
        flags = [SIGNED_ZEROS] if any(isinstance(node, _ANGLES) for node in nodes) else []
        # At a vertex or on the boundary, data such as √(x² - y²) count on terms that cancel.
        if points is None and not integrand.integrals_by_type("exterior_facet"):
            flags.append(FUSED)
        # Signatures hold printed points.
        with np.printoptions(threshold=10**9, formatter={"float_kind": lambda x: float(x).hex()}):
            key = ffcx.naming.compute_signature([subject], identity)
            code = library(
                comm, key, lambda: batch.generate(subject, by_point=by_point, **sizes), *flags
            )
        self._entry = ctypes.cast(code.batch, ctypes.c_void_p).value
        # FFCx drops the coefficients that the code does not read.
        positions = [code.position(i) for i in range(len(known))]
        self._coefficients = [known[position] for position in positions if position >= 0]
        self._scratch = batch.LANES * (self.size + sizes["coefficients"])

    @property
    def placeholders(self) -> set[ufl.Coefficient | ufl.Constant]:
        """The coefficients that the code reads, and the constants that it may read."""
        return {*self._coefficients, *self._constants}

    def __call__(self, inputs: Inputs, entities: Array) -> Array:
        """Return the results (n, size) for all entities; see `chunks`."""
        results = [values for _, values in self.chunks(inputs, entities)]
        return np.concatenate(results) if results else np.empty((0, self.size))

    def chunks(self, inputs: Inputs, entities: Array) -> Iterator[tuple[Array, Array]]:
        """Yield some of the entities at a time, with their results (n, size).

        Args:
            inputs: The mesh and the data.
            entities: int32; cells (n,), or (cell, local facet) (n, 2), or two of those (n, 4).
        """
        tabulate = self._bound(inputs)
        for chunk in in_chunks(entities):
            values = np.empty((len(chunk), self.size))
            tabulate(chunk, values, False)
            yield chunk, values

    def in_lanes(self, inputs: Inputs, entities: Array) -> Array:
        """Return the results (batches, size, `LANES`) for cells, or facets of one local number.

        The first entity of the last batch fills that up.
        """
        values = np.empty((-(-len(entities) // batch.LANES), self.size, batch.LANES))
        if len(entities):
            self._bound(inputs)(np.ascontiguousarray(entities), values, True)
        return values

    def _bound(self, inputs: Inputs) -> Callable[[Array, Array, bool], None]:
        """Return the function that writes the results of some entities, in rows or in lanes."""
        fields = np.array([inputs.data[c].as_struct() for c in self._coefficients], np.int64)
        constants = np.concatenate([[], *(np.ravel(inputs.data[c]) for c in self._constants)])
        d = inputs.cells.shape[1] - 1
        mesh = (d, inputs.x, inputs.cells)
        data = (len(fields), fields, constants, np.zeros(self._scratch))

        def tabulate(entities: Array, values: Array, in_lanes: bool) -> None:
            listed = (len(entities), entities[0].size, _as_in_basix(d, entities))
            LOOPS.tabulate(self._entry, *mesh, *listed, *data, self.size, in_lanes, values)

        return tabulate


def in_chunks(entities: Array, length: int = _CHUNK) -> Iterator[Array]:
    """Yield contiguous slices of the entities."""
    for start in range(0, len(entities), length):
        yield np.ascontiguousarray(entities[start : start + length])


def _as_in_basix(d: int, entities: Array) -> Array:
    """Renumber local facets. Our facet f is opposite vertex f, but on an interval Basix's is it."""
    if d > 1 or entities.ndim == 1:
        return entities
    renumbered = entities.copy()
    renumbered[:, 1::2] = 1 - entities[:, 1::2]
    return renumbered
