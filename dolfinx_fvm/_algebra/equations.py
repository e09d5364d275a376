"""A linear system in which some unknowns are given."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_fvm._backend.arrays import Array


@dataclass(frozen=True)
class Equations:
    """One equation for each unknown. The arrays cover the owned unknowns.

    Attributes:
        matrix: The matrix.
        load: The right-hand side.
        source: The part of the load that arises inside the domain, and not on its boundary.
        fixed: Whether the unknown is given.
        values: The given values, and 0 elsewhere.
        lost: From u on the owned and ghost unknowns to this rank's share of the fixed rows'
            product, from the cells alone. It outlasts `eliminated`, and tells what they take up.
    """

    matrix: PETSc.Mat
    load: Array
    source: Array
    fixed: Array
    values: Array
    lost: Callable[[Array], Array]

    @property
    def size(self) -> int:
        """The number of unknowns on all ranks."""
        return int(self.matrix.size[0])

    def defect(self, u: Array) -> Array:
        """Return what u lacks to meet the free equations, and 0 for the fixed ones. Collective."""
        return np.where(self.fixed, 0.0, self.load - multiply(self.matrix, u))

    def eliminated(self) -> "Equations":
        """Lift the load, and give the fixed rows and columns those of the identity. Collective.

        The result takes over the matrix, as a copy would set the peak of memory.
        """
        load = self.defect(self.values) + self.values
        rows = self.matrix.getOwnershipRange()[0] + np.flatnonzero(self.fixed)
        self.matrix.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0)
        return replace(self, load=load)


def multiply(matrix: PETSc.Mat, values: Array) -> Array:
    """Multiply a matrix by the owned entries of a vector. Collective."""
    x, y = matrix.createVecs()
    x.array[:] = values
    matrix.mult(x, y)
    return y.array.copy()


def column_sums(matrix: PETSc.Mat) -> Array:
    """Return the sums of the owned columns. Collective."""
    sums, ones = matrix.createVecs()
    ones.set(1.0)
    matrix.multTranspose(ones, sums)
    return sums.array.copy()


def free_dropped(comm: MPI.Intracomm) -> None:
    """Free the PETSc objects that all ranks have dropped. Collective.

    In parallel, petsc4py only queues what Python drops. We never destroy an object by hand: while
    an exception unwinds on one rank, that would wait for the others for ever.
    """
    PETSc.garbage_cleanup(comm)
