"""One problem on one mesh."""

from petsc4py import PETSc

import dolfinx

from dolfinx_fvm._algebra.options import Options
from dolfinx_fvm._backend.stopwatch import Stopwatch
from dolfinx_fvm._backend.warn import warn
from dolfinx_fvm._discrete.assembly import assemble
from dolfinx_fvm._discrete.methods import discretise
from dolfinx_fvm._discrete.solver import Solver
from dolfinx_fvm._discrete.system import System, system_on
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, as_adaptive, forest_of
from dolfinx_fvm._post.solution import Solution, solution_of
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm._review.boundary import doubtful_conditions
from dolfinx_fvm._review.sources import unseen_sources


def solve(
    problem: Problem,
    mesh: AdaptiveMesh | dolfinx.mesh.Mesh,
    method: str = "fvm",
    petsc_options: Options | None = None,
    *,
    convection: str = "weighted",
    quadrature_degree: int | None = None,
) -> Solution:
    """Solve on one mesh. Collective.

    Args:
        problem: The problem.
        mesh: The mesh.
        method: "fvm" tests with the dual boxes, "fem" is Galerkin's method.
        petsc_options: Options for PETSc's `KSP`, laid over the defaults: a direct solver for small
            systems, and a preconditioned Krylov method for large ones.
        convection: The flux: "central", "upwind", or "weighted" between them by the Péclet number.
            For "fem" they mean no SUPG, full SUPG, and SUPG with that weight.
        quadrature_degree: The degree of all rules. By default it is 5, but cells with less than
            1/4096 of the domain get rules that are just exact for linear data.

    Raises:
        ConvergenceError: If the linear solver fails.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> solution = fvm.solve(fvm.Problem(source=1), square)
        >>> peak = float(solution.u.x.array.max(initial=0))
        >>> round(square.comm.allreduce(peak, MPI.MAX), 6)  # The inner box has 4u = h².
        0.0625
    """
    system = _reviewed_system(problem, as_adaptive(mesh), method, convection, quadrature_degree)
    solver = Solver(system.method, petsc_options, Stopwatch())
    approximation = solver.solve(system)
    solver.forget()
    return solution_of(approximation)


def assemble_system(
    problem: Problem,
    mesh: AdaptiveMesh | dolfinx.mesh.Mesh,
    method: str = "fvm",
    *,
    convection: str = "weighted",
    quadrature_degree: int | None = None,
) -> tuple[PETSc.Mat, PETSc.Vec]:
    """Return the matrix and the load, numbered as the mesh's P1 space. Collective.

    Row i is the balance of the box V_i. As in DOLFINx, the rows and columns of Dirichlet vertices
    are those of the identity, and the load, which has no ghosts, is lifted. The arguments are
    those of `solve`.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> matrix, load = fvm.assemble_system(fvm.Problem(source=1), square)
        >>> round(matrix.getDiagonal().max()[1], 6), round(load.sum(), 6)  # 4u = h²
        (4.0, 0.25)
    """
    system = _reviewed_system(problem, as_adaptive(mesh), method, convection, quadrature_degree)
    equations = assemble(system).eliminated()
    matrix = equations.matrix.copy()  # Unlike ours, it owns its arrays.
    numbers = system.space.halo.global_indices().astype(PETSc.IntType)
    local_to_global = PETSc.LGMap().create(numbers, comm=matrix.comm)
    matrix.setLGMap(local_to_global, local_to_global)
    load = matrix.createVecLeft()
    load.array[:] = equations.load
    return matrix, load


def _reviewed_system(
    problem: Problem, mesh: AdaptiveMesh, method: str, convection: str, degree: int | None
) -> System:
    system = system_on(mesh, discretise(problem, forest_of(mesh), method, convection, degree))
    for message in [*doubtful_conditions(system), *unseen_sources(system)]:
        warn(message)
    return system
