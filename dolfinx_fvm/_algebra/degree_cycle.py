"""Multigrid from a higher degree down to the linear functions on the same mesh.

The smoother is a polynomial in the row-scaled, simplified operator. That is Galerkin's: with the
rows of the boxes, smoothing fails at degree 3. Nothing depends on the partition.
"""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

from petsc4py import PETSc

import numpy as np

from dolfinx_fvm._algebra.multigrid import Hierarchy
from dolfinx_fvm._algebra.operator import Embedding, Unassembled
from dolfinx_fvm._algebra.options import Options
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.loops import Loops

LOOPS = Loops(Path(__file__).with_suffix(".c"))

# The scaled spectrum lies below 1. The smoother damps it from here on.
_LOWEST = 0.12
_STEPS = 2
_NO_TOLERANCE = 1e-50  # PETSc's default.


class DegreeCycle:
    """The preconditioner of one level. All calls are collective.

    Attributes:
        has_direct_base: See `Hierarchy`.
    """

    def __init__(self, matrix: Unassembled, linear: Hierarchy, options: Options) -> None:
        """Take the matrix, the grids of its linear part, and the options of their V-cycle."""
        self._matrix = matrix
        self._linear = linear
        self._options = options
        self.has_direct_base = linear.has_direct_base

    @contextlib.contextmanager
    def v_cycle(self, ksp: PETSc.KSP) -> Iterator[None]:
        """Precondition a solver by the cycle, for the length of a block."""
        with self._linear.preconditioner(self._options) as linear:
            cycle = _Cycle(self._matrix, linear)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(cycle)
            if ksp.atol > _NO_TOLERANCE:
                ksp.setConvergenceTest(cycle.test)
            yield


class _Cycle:
    """What stands behind PETSc's shell of a preconditioner."""

    def __init__(self, matrix: Unassembled, linear: PETSc.PC) -> None:
        self._operator = matrix.simplified
        self._embedding = matrix.embedding
        self._fixed = matrix.fixed
        self._linear = linear
        self._linear_x, self._linear_b = linear.getOperators()[0].createVecs()
        self._fixed_vertices = at_vertices(matrix.embedding, matrix.fixed)
        self._scaling = 1 / matrix.row_norms()
        self._scaling[matrix.fixed] = 0
        self._x, self._product = matrix.scratch
        self._step = np.empty(self._scaling.size)
        self._energy_per_residual: float | None = None
        self._first_norm = 0.0

    def test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        """Stop at `rtol`, or when the error is below `atol`.

        GMRES measures the error itself. The flexible kind measures the residual, and we take the
        error's energy to fall as that does.
        """
        reasons = PETSc.KSP.ConvergedReason
        if not math.isfinite(norm):
            return reasons.DIVERGED_NANORINF
        if iteration == 0:
            self._first_norm = norm
            return reasons.ITERATING if norm > 0 else reasons.CONVERGED_ATOL
        error = norm * (self._energy_per_residual or 0.0) if ksp.getType() == "fgmres" else norm
        is_small = norm <= ksp.rtol * self._first_norm or error <= ksp.atol
        return reasons.CONVERGED_ATOL if is_small else reasons.ITERATING

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        """Smooth, correct in the linear functions, and smooth again."""
        b = rhs.array_r
        (_, gain), *later = _CHEBYSHEV
        LOOPS.start(b.size, gain, self._scaling, b, self._step, self._x)
        self._smooth(b, later)
        self._correct(b)
        self._smooth(b, _CHEBYSHEV)
        self._x[self._fixed] = b[self._fixed]
        result.array_w[:] = self._x[: b.size]
        if self._energy_per_residual is None:  # The flexible GMRES gives a residual of norm 1.
            self._energy_per_residual = math.sqrt(abs(rhs.dot(result)))

    def _smooth(self, b: Array, steps: list[tuple[float, float]]) -> None:
        for keep, gain in steps:
            self._operator.multiply(self._x, self._product)
            LOOPS.smooth(b.size, keep, gain, self._scaling, b, self._product, self._step, self._x)

    def _correct(self, b: Array) -> None:
        """Solve for the residual among the linear functions that vanish where u is given."""
        self._operator.multiply(self._x, self._product)
        residual = restricted(self._embedding, b, self._product)
        halo = self._embedding.vertex_halo
        halo.update_owned(residual)
        residual[self._fixed_vertices] = 0
        self._linear_b.array_w[:] = residual[: halo.owned]
        self._linear.apply(self._linear_b, self._linear_x)
        correction = halo.extend(self._linear_x.array_r)
        LOOPS.add_linear(*_arguments(self._embedding), correction, self._x)
        self._x[self._fixed] = 0


def restricted(embedding: Embedding, a: Array, b: Array) -> Array:
    """Return this rank's share, by vertex, of the hats' combinations of a - b on owned unknowns."""
    sums = np.zeros(embedding.vertex_halo.size)
    LOOPS.restrict_to_vertices(*_arguments(embedding), a, b, sums)
    return sums


def at_vertices(embedding: Embedding, unknowns: Array) -> Array:
    """Return the owned vertices at which one of the owned unknowns of any rank lies. Collective."""
    cells, nodes = np.divmod(embedding.places[unknowns], len(embedding.hats))
    is_vertex = nodes < embedding.cells.shape[1]
    flags = np.zeros(embedding.vertex_halo.size, bool)
    flags[embedding.cells[cells[is_vertex], nodes[is_vertex]]] = True
    return np.flatnonzero(embedding.vertex_halo.collect(flags, np.logical_or))


def _arguments(embedding: Embedding) -> tuple[int, int, int, Array, Array, Array]:
    width, corners = embedding.hats.shape
    hats = np.zeros((width, 4))
    hats[:, :corners] = embedding.hats
    return embedding.places.size, corners, width, embedding.places, embedding.cells, hats


def _chebyshev(lowest: float, steps: int) -> list[tuple[float, float]]:
    """Return for each step the factors of the step before it and of the scaled residual."""
    centre = (1 + lowest) / 2
    radius = (1 - lowest) / 2
    factors = [(0.0, 1 / centre)]
    rho = radius / centre
    for _ in range(steps - 1):
        following = 1 / (2 * centre / radius - rho)
        factors.append((following * rho, 2 * following / radius))
        rho = following
    return factors


_CHEBYSHEV = _chebyshev(_LOWEST, _STEPS)
