"""PETSc's Krylov solvers on NumPy arrays, with an error where they fail."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._solve.options import Options

_PREFIX = "dolfinx_fvm_"
_TRY_LU = (
    'Try petsc_options={"ksp_type": "preonly", "pc_type": "lu"}, or a larger "ksp_max_it". '
    "If LU fails too,"
)
NEARLY_SINGULAR = (
    "the system is singular, or nearly. Look for a part that is held only by a diffusion, reaction "
    "or Robin coefficient under 1e-14 of its own diffusion, for a negative one of these, or for an "
    "inflow without Dirichlet values."
)


class ConvergenceError(RuntimeError):
    """The linear solver did not find the solution."""


def multiply(matrix: PETSc.Mat, values: Array, transpose: bool = False) -> Array:
    """Multiply by the owned entries of a vector. Collective."""
    x, y = matrix.createVecs()[:: -1 if transpose else 1]
    x.array[:] = values
    (matrix.multTranspose if transpose else matrix.mult)(x, y)
    return y.array.copy()


def free_dropped(comm: MPI.Intracomm) -> None:
    """Free the PETSc objects that all ranks have dropped. Collective.

    In parallel, petsc4py only queues what Python drops. We never destroy an object by hand: while
    an exception unwinds on one rank, that would wait for the others for ever.
    """
    PETSc.garbage_cleanup(comm)


def solve_linear(
    matrix: PETSc.Mat,
    rhs: Array,
    options: Options,
    user: Sequence[str],
    prepared: Callable[[PETSc.KSP], contextlib.AbstractContextManager[object]],
    enough: float = 0.0,
) -> tuple[Array, int, PETSc.PC]:
    """Solve a system from the guess 0. Collective.

    Args:
        matrix: The matrix.
        rhs: The owned entries of the right-hand side.
        options: All options.
        user: The keys of which the user is warned if PETSc ignores them.
        prepared: Gives the solver its first preconditioner, to which the options are applied.
        enough: A residual, in the solver's norm, at which to stop early.

    Returns:
        The solution, the number of iterations, and the preconditioner.
    """
    ksp, (x, b) = PETSc.KSP().create(matrix.comm), matrix.createVecs()
    ksp.setOptionsPrefix(_PREFIX)
    ksp.setOperators(matrix)
    # A unit right-hand side keeps PETSc's absolute tolerances out of the way.
    b.array[:] = rhs
    scale = b.norm(PETSc.NormType.INFINITY) or 1.0
    b.scale(1 / scale)
    if enough:
        ksp.setTolerances(atol=enough / scale)
    with prepared(ksp), _database(options) as database:
        ksp.setFromOptions()
        ksp.setUp()
        ksp.solve(b, x)
        ignored = [key for key in user if not database.used(_PREFIX + key)]
    if ignored and ksp.getIterationNumber() and matrix.comm.rank == 0:
        warnings.warn(f"PETSc did not use the options {ignored}.", stacklevel=2)
    if fault := _fault(ksp, matrix, x, b, is_complete=not enough):
        pc = ksp.getPC().getType()
        advice = "So" if pc in ("lu", "redundant") else _TRY_LU
        raise ConvergenceError(
            f"The linear solver ({ksp.getType()} with {pc}) did not converge: it ended with "
            f"{fault} after {ksp.getIterationNumber()} iterations. {advice} {NEARLY_SINGULAR}"
        )
    return scale * x.array, int(ksp.getIterationNumber()), ksp.getPC()


@contextlib.contextmanager
def _database(options: Options) -> Iterator[PETSc.Options]:
    database = PETSc.Options(_PREFIX)
    for key, value in options.items():
        database[key] = value
    try:
        yield database
    except PETSc.Error as error:
        raise ValueError(f"PETSc refused the options {dict(options)}:\n{error}") from error
    finally:
        for key in options:
            del database[key]


def _fault(
    ksp: PETSc.KSP, matrix: PETSc.Mat, x: PETSc.Vec, b: PETSc.Vec, is_complete: bool
) -> str | None:
    """Trust no reported success: "preonly" always reports it, and recurrences drift."""
    residual = b.duplicate()
    matrix.mult(x, residual)
    residual.axpy(-1, b)
    size = residual.norm()
    terms = matrix.getDiagonal()
    terms.pointwiseMult(terms, x)
    if size <= 10 * np.finfo(float).eps * terms.norm() < np.inf:
        return None  # No solver can do better with this matrix.
    if (code := ksp.getConvergedReason()) <= 0:
        reasons = vars(PETSc.KSP.ConvergedReason).items()
        return next(name for name, c in reasons if name[0].isupper() and c == code)
    ratio = size / (b.norm() or 1.0)
    if not np.isfinite(ratio) or (is_complete and ratio > max(1e-4, 1e3 * ksp.getTolerances()[0])):
        return f"a residual of {ratio:.1e} times the right-hand side"
    return None
