"""The matrix of a higher degree, as a sum of terms that act without being assembled."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_fvm._algebra.sparse import LocalMatrix
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.halo import Halo
from dolfinx_fvm._backend.lanes import Term
from dolfinx_fvm._backend.parallel import reduce

_CHUNK = 1024  # Cells whose element matrices are held at a time.
_MOST_ENTRIES = 2**31 - 1  # The offsets of a `LocalMatrix` have 32 bits.


@dataclass(frozen=True, eq=False)
class Operator:
    """A sum of terms. Its vectors cover the owned and ghost unknowns.

    Attributes:
        terms: Those of the owned cells.
        unknowns: (n, width), those of each cell.
        halo: Their ownership.
    """

    terms: Sequence[Term]
    unknowns: Array
    halo: Halo

    def add_share(self, x: Array, y: Array) -> None:
        """Add this rank's share of the product with x to y."""
        for term in self.terms:
            term.add_action(x, self.unknowns, y, self.unknowns)

    def share(self, x: Array) -> Array:
        """Return this rank's share of the product with x."""
        y = np.zeros(self.halo.size)
        self.add_share(x, y)
        return y

    def multiply(self, x: Array, y: Array) -> None:
        """Write the product into the owned entries of y. It sets the ghosts of x. Collective."""
        self.halo.update_ghosts(x)
        y.fill(0)
        self.add_share(x, y)
        self.halo.update_owned(y)

    def row_norms(self) -> Array:
        """Return a bound of the 1-norm of each owned row, from those of the cells. Collective."""
        sums = np.zeros(self.halo.size)
        for term in self.terms:
            term.add_row_norms(self.unknowns, sums)
        return self.halo.collect(sums)

    def diagonal(self) -> Array:
        """Return the diagonal on the owned unknowns. Collective."""
        sums = np.zeros(self.halo.size)
        for term in self.terms:
            term.add_diagonals(self.unknowns, sums)
        return self.halo.collect(sums)

    def assembled(self, owned_cells: int) -> PETSc.Mat:
        """Return the matrix with its entries. Collective."""
        size = self.unknowns.shape[1] ** 2
        entries = int(reduce(self.halo.comm, int(owned_cells) * size, MPI.MAX))
        if entries > _MOST_ENTRIES:
            raise ValueError(
                f"At this degree, the element matrices of one rank have {entries:,} entries, which "
                "is too many to assemble with 32-bit indices. Use more ranks."
            )
        matrix = LocalMatrix(self.unknowns[:owned_cells], self.halo)
        length = _CHUNK * max(1, 400 // size)
        for term in self.terms:
            for start in range(0, len(term.cells), length):
                part = term.part(start, length)
                values = np.zeros((len(part.cells), size))
                part.add_matrices(values)
                matrix.add(part.cells, values)
        return matrix.to_petsc()


@dataclass(frozen=True, eq=False)
class Embedding:
    """The linear functions among those of a higher degree.

    Attributes:
        cells: (n, d + 1), the vertices of the owned cells.
        vertex_halo: Their ownership.
        hats: (width, d + 1), their functions at a cell's nodes.
        places: For each owned unknown, a cell that holds it times `width`, plus its place there.
            They ascend.
    """

    cells: Array
    vertex_halo: Halo
    hats: Array
    places: Array


class Unassembled:
    """What stands behind PETSc's shell of a matrix. PETSc calls the methods with its names.

    Attributes:
        exact: The operator.
        simplified: Galerkin's operator with each cell's mean of the data, which is much cheaper.
        linear: The same on the linear functions.
        embedding: How those lie among ours.
        fixed: The owned unknowns whose rows and columns are those of the identity.
        scratch: Two vectors that keep nothing between PETSc's calls.
    """

    def __init__(
        self, exact: Operator, simplified: Operator, linear: Operator, embedding: Embedding
    ) -> None:
        """Take the operators. No unknown is fixed yet."""
        self.exact = exact
        self.simplified = simplified
        self.linear = linear
        self.embedding = embedding
        self.fixed = np.empty(0, int)
        self._row_norms: Array | None = None
        self.scratch = np.empty((2, exact.halo.size))

    def to_petsc(self) -> PETSc.Mat:
        """Return the PETSc matrix. Collective."""
        halo = self.exact.halo
        size = (halo.owned, halo.total)
        matrix = PETSc.Mat().createPython((size, size), self, halo.comm)
        matrix.setUp()
        return matrix

    def assembled(self) -> PETSc.Mat:
        """Return the same matrix with its entries. Collective."""
        matrix = self.exact.assembled(len(self.embedding.cells))
        matrix.zeroRowsColumns((self.exact.halo.start + self.fixed).astype(PETSc.IntType), 1.0)
        return matrix

    def row_norms(self) -> Array:
        """Return `row_norms` of the simplified operator. The first call is collective."""
        if self._row_norms is None:
            self._row_norms = self.simplified.row_norms()
        return self._row_norms

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x."""
        owned = self.exact.halo.owned
        free, product = self.scratch
        free[:owned] = x.array_r
        free[self.fixed] = 0
        self.exact.multiply(free, product)
        product[self.fixed] = x.array_r[self.fixed]
        y.array_w[:] = product[:owned]

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Give about the diagonal's size, which serves to judge round-off."""
        diagonal.array_w[:] = self.row_norms() / 2
        diagonal.array_w[self.fixed] = 1

    def zeroRowsColumns(self, _: PETSc.Mat, rows: Array, *ignored: object) -> None:
        """Give these owned rows, in global numbers, and their columns those of the identity."""
        self.fixed = np.asarray(rows, int) - self.exact.halo.start


def with_entries(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the matrix itself, or else the assembled form of its shell. Collective."""
    return matrix.getPythonContext().assembled() if matrix.getType() == "python" else matrix
