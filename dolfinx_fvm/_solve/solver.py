"""From a problem and a mesh to a solution."""

from petsc4py import PETSc

import dolfinx

from dolfinx_fvm._base.stopwatch import Stopwatch
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, as_adaptive
from dolfinx_fvm._problem.binding import Binding
from dolfinx_fvm._problem.model import Model
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm._solve import anchoring
from dolfinx_fvm._solve.linear import free_dropped
from dolfinx_fvm._solve.options import Options
from dolfinx_fvm._solve.scheme import Scheme
from dolfinx_fvm._solve.solution import Solution
from dolfinx_fvm._solve.strategy import Strategy
from dolfinx_fvm._solve.system import assemble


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
    """
    mesh = as_adaptive(mesh)
    scheme = Scheme(Model(problem, mesh, quadrature_degree), method, convection)
    return Solver(scheme, petsc_options, Stopwatch()).solve(mesh)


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
    """
    mesh = as_adaptive(mesh)
    scheme = Scheme(Model(problem, mesh, quadrature_degree), method, convection)
    system = assemble(scheme, Binding(scheme.model, mesh))
    system.eliminate()
    matrix = system.matrix.copy()  # Unlike ours, it owns its arrays.
    numbers = mesh._layout.vertex_halo.global_indices().astype(PETSc.IntType)
    matrix.setLGMap(*[PETSc.LGMap().create(numbers, comm=matrix.comm)] * 2)
    load = matrix.createVecLeft()
    load.array[:] = system.load
    return matrix, load


class Solver:
    """Solves one problem on a mesh and on its refinements. All calls are collective.

    Attributes:
        is_complete: Whether the last level was solved to the full accuracy.
    """

    def __init__(self, scheme: Scheme, options: Options | None, watch: Stopwatch) -> None:
        """Take the kernels, the user's `petsc_options`, and where to record the time."""
        model = scheme.model
        self.scheme, self._watch, self._may_float = scheme, watch, True
        self._linear = Strategy(model.comm, model.d, model.b is not None, options)
        self.is_complete = True

    def forget(self) -> None:
        """Solve the next mesh on its own: it is no refinement of the last."""
        self._linear.forget()

    def solve(self, mesh: AdaptiveMesh, enough: float | None = None) -> Solution:
        """Assemble the next level, and solve it until the algebraic energy error is `enough`.

        With None it is the last level: it is solved in full, and all matrices are freed.
        """
        with self._watch("assemble"):
            binding = Binding(self.scheme.model, mesh)
            system = assemble(self.scheme, binding)
            # Refinement keeps whatever anchors u, so one look is enough if it finds that.
            self._may_float = self._may_float and anchoring.is_floating(binding, system)
            if self._may_float:
                anchoring.pin(binding, system)
        with self._watch("solve"):
            self._linear.solve(system, mesh._steps, enough or 0.0)
            del system
            if enough is None:
                self.forget()
            free_dropped(self.scheme.model.comm)
        with self._watch("refine"):  # This makes the DOLFINx mesh.
            return self._store(Solution._of(self.scheme, binding))

    def complete(self, solution: Solution) -> None:
        """Bring the last solution to the full accuracy."""
        with self._watch("solve"):
            self._linear.improve()
            free_dropped(self.scheme.model.comm)
            self._store(solution)

    def _store(self, solution: Solution) -> Solution:
        u, self.is_complete = self._linear.u, self._linear.is_complete
        u = anchoring.without_mean(solution._binding, u) if self._may_float else u
        solution.u.x.array[: u.size], solution._iterations = u, self._linear.iterations
        solution.u.x.scatter_forward()
        return solution
