"""The levels of an adaptive run as the grids of PETSc's multigrid.

The coarse operators are the matrices that those levels were solved with. Prolongation works in
global numbers, so rebalancing between the levels changes nothing.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_fvm._algebra.krylov import is_direct, solver
from dolfinx_fvm._algebra.options import Options
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import reduce

# A level is skipped if its two neighbours differ by at most this factor in their unknowns,
_GROWTH = 4
# and nowhere by more than this factor in their edges, which point smoothers could not bridge.
_DEPTH = 8


class _Grid(NamedTuple):
    matrix: PETSc.Mat
    prolongation: PETSc.Mat  # From the grid below.


class Hierarchy:
    """The matrices of some levels, the latest included. All calls are collective.

    Attributes:
        has_direct_base: Whether the coarsest grid is solved by LU, rather than by a cycle of AMG.
    """

    def __init__(self, comm: MPI.Intracomm, matrix: PETSc.Mat, fixed: Array, pc: PETSc.PC) -> None:
        """Start from a level's matrix, the flags of its fixed unknowns, and its preconditioner."""
        self._comm = comm
        self._coarsest_matrix = matrix
        self._coarsest_pc = pc
        self._finer_grids: list[_Grid] = []
        self._fixed = fixed
        self.has_direct_base = is_direct(pc)

    def add(self, matrix: PETSc.Mat, fixed: Array, prolongation: PETSc.Mat) -> None:
        """Add the next level, and take over the prolongation to it."""
        # Corrections vanish where u is given.
        is_free_below, is_free = prolongation.createVecs()
        is_free_below.array[:] = ~self._fixed
        is_free.array[:] = ~fixed
        prolongation.diagonalScale(is_free, is_free_below)
        self._fixed = fixed

        shortcut = self._past_latest(matrix.size[0], prolongation)
        if shortcut is not None:
            self._finer_grids.pop()
            prolongation = shortcut
        self._finer_grids.append(_Grid(matrix, prolongation))

    @contextlib.contextmanager
    def v_cycle(self, ksp: PETSc.KSP) -> Iterator[None]:
        """Precondition a solver by the V-cycle on these grids, for the length of a block."""
        pc = ksp.getPC()
        pc.setType("mg")
        pc.setMGLevels(1 + len(self._finer_grids))
        pc.getMGSmoother(0).setPC(self._coarsest_pc)
        pc.getMGSmoother(0).setOperators(self._coarsest_matrix)
        for i, grid in enumerate(self._finer_grids, start=1):
            pc.setMGInterpolation(i, grid.prolongation)
            pc.getMGSmoother(i).setOperators(grid.matrix)
        yield
        if pc.getType() == "mg":  # Freeing it would reset the coarse solver, factors and all.
            pc.getMGCoarseSolve().setPC(PETSc.PC().create(pc.comm))

    @contextlib.contextmanager
    def preconditioner(self, options: Options) -> Iterator[PETSc.PC]:
        """Give the V-cycle on its own, for the length of a block."""
        if not self._finer_grids:
            yield self._coarsest_pc
            return
        with solver(self._finer_grids[-1].matrix, options, self.v_cycle) as ksp:
            yield ksp.getPC()

    def _past_latest(self, size: int, prolongation: PETSc.Mat) -> PETSc.Mat | None:
        """Return the prolongation from the grid below the latest, if the latest can be skipped."""
        if not self._finer_grids:
            return None
        latest = self._finer_grids[-1]
        if size > _GROWTH * latest.prolongation.size[1]:
            return None
        product = prolongation.matMult(latest.prolongation)
        weights = product.getValuesCSR()[2]
        least_weight = reduce(self._comm, weights.min(where=weights > 0, initial=1), MPI.MIN)
        if least_weight * _DEPTH < 1:
            return None
        return product.copy()  # The product would keep its factors alive.
