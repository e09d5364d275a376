"""The levels of an adaptive run as the grids of PETSc's multigrid.

The coarse operators are the matrices that those levels were solved with. Prolongation is P1
interpolation in global numbers, so rebalancing between the levels changes nothing.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._base.parallel import reduce
from dolfinx_fvm._kernels.sparse import Rows, create_matrix
from dolfinx_fvm._mesh.lineage import Interpolation

# A level is skipped if its two neighbours differ by at most this factor in their unknowns,
_GROWTH = 4
# and nowhere by more than this factor in their edges, which point smoothers could not bridge.
_DEPTH = 8


@dataclass
class _Grid:
    matrix: PETSc.Mat
    prolongation: PETSc.Mat | None  # From the grid below.


class Hierarchy:
    """The matrices of some levels, the last included. All calls are collective.

    Attributes:
        is_exact: Whether the coarsest grid is solved by LU, rather than by a cycle of AMG.
    """

    def __init__(self, comm: MPI.Intracomm, matrix: PETSc.Mat, fixed: Array, pc: PETSc.PC) -> None:
        """Start from a solved level: its matrix, its Dirichlet flags and its preconditioner."""
        self._comm, self._fixed, self._coarse_pc = comm, fixed, pc
        self._grids = [_Grid(matrix, None)]
        self.is_exact = pc.getType() in ("lu", "redundant")

    def add(self, matrix: PETSc.Mat, fixed: Array, prolongation: PETSc.Mat) -> None:
        """Add the next level, and the interpolation to it."""
        # Corrections vanish where u is given.
        coarse, fine = prolongation.createVecs()
        coarse.array[:], fine.array[:] = ~self._fixed, ~fixed
        prolongation.diagonalScale(fine, coarse)
        self._fixed, grids = fixed, self._grids
        if len(grids) > 1 and matrix.size[0] <= _GROWTH * grids[-2].matrix.size[0]:
            both = prolongation.matMult(grids[-1].prolongation)
            weights = both.getValuesCSR()[2]
            if reduce(self._comm, weights.min(where=weights > 0, initial=1), MPI.MIN) * _DEPTH >= 1:
                grids.pop()
                prolongation = both.copy()  # The product would keep its factors alive.
        grids.append(_Grid(matrix, prolongation))

    @contextlib.contextmanager
    def cycle(self, ksp: PETSc.KSP) -> Iterator[None]:
        """Precondition a solver by the V-cycle on these grids, for the length of a block."""
        pc = ksp.getPC()
        pc.setType("mg")
        pc.setMGLevels(len(self._grids))
        for i, grid in enumerate(self._grids):
            smoother = pc.getMGSmoother(i)
            if i == 0:
                smoother.setPC(self._coarse_pc)
            else:
                pc.setMGInterpolation(i, grid.prolongation)
            smoother.setOperators(grid.matrix)
        yield
        if pc.getType() == "mg":  # Freeing it would reset the coarse solver, factors and all.
            pc.getMGCoarseSolve().setPC(PETSc.PC().create(pc.comm))


def interpolation(comm: MPI.Intracomm, steps: Sequence[Interpolation]) -> PETSc.Mat:
    """Return the matrix of these interpolations, one after the other. Collective."""
    *earlier, step = steps
    (n, width), owned = step.weights.shape, step.columns
    ancestors, weights = step.ancestors.ravel(), step.weights.ravel().astype(float)
    used, is_owned = weights > 0, (ancestors >= owned.start) & (ancestors < owned.stop)
    local = np.where(used & is_owned, ancestors.astype(np.int64) - owned.start, -1).astype(np.int32)
    block = Rows(np.arange(0, n * width + 1, width, dtype=np.int32), local, weights)
    at = np.flatnonzero(used & ~is_owned)
    matrix = create_matrix(
        comm, block, owned, (at // width, ancestors[at].astype(np.int64), weights[at])
    )
    return matrix.matMult(interpolation(comm, earlier)) if earlier else matrix
