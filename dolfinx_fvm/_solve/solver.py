"""From a problem and a mesh to a solution."""

from petsc4py import PETSc

import dolfinx

from dolfinx_fvm._base.stopwatch import Stopwatch
from dolfinx_fvm._base.warn import warn
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, as_adaptive
from dolfinx_fvm._problem.binding import Binding
from dolfinx_fvm._problem.model import Model
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm._solve import anchoring
from dolfinx_fvm._solve.balances import Parts
from dolfinx_fvm._solve.correction import corrected, shifted
from dolfinx_fvm._solve.linear import free_dropped
from dolfinx_fvm._solve.options import Options
from dolfinx_fvm._solve.review import review_conditions
from dolfinx_fvm._solve.scheme import Scheme
from dolfinx_fvm._solve.solution import Solution
from dolfinx_fvm._solve.strategy import Strategy
from dolfinx_fvm._solve.system import assemble
from dolfinx_fvm._solve.unseen import unseen_sources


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
    binding = Binding(scheme.model, mesh)
    _review(scheme, binding)
    return Solver(scheme, petsc_options, Stopwatch()).solve(binding)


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
    binding = Binding(scheme.model, mesh)
    _review(scheme, binding)
    system = assemble(scheme, binding)
    system.eliminate()
    matrix = system.matrix.copy()  # Unlike ours, it owns its arrays.
    numbers = mesh._layout.vertex_halo.global_indices().astype(PETSc.IntType)
    matrix.setLGMap(*[PETSc.LGMap().create(numbers, comm=matrix.comm)] * 2)
    load = matrix.createVecLeft()
    load.array[:] = system.load
    return matrix, load


def _review(scheme: Scheme, binding: Binding) -> None:
    review_conditions(binding)
    for sentence in unseen_sources(scheme, binding):
        warn(sentence)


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
        self._is_delicate = False
        self._has_options = bool(options)

    def forget(self) -> None:
        """Solve the next mesh on its own: it is no refinement of the last."""
        self._linear.forget()

    def solve(self, binding: Binding, enough: float | None = None) -> Solution:
        """Assemble the next level, and solve it until the algebraic energy error is `enough`.

        With None it is the last level: it is solved in full, and all matrices are freed.
        """
        with self._watch("assemble"):
            system = assemble(self.scheme, binding)
            # Refinement keeps whatever anchors u, so one look is enough if it finds that.
            self._may_float = self._may_float and anchoring.is_floating(binding, system)
            if self._may_float:
                anchoring.pin(binding, system)
        with self._watch("solve"):
            self._linear.solve(system, binding.mesh._steps, 0 if self._is_delicate else enough or 0)
            parts = self._parts(binding)
            del system
            if enough is None:
                self.forget()
            free_dropped(self.scheme.model.comm)
        with self._watch("refine"):  # This makes the DOLFINx mesh.
            return self._store(Solution._of(self.scheme, binding), parts)

    def complete(self, solution: Solution) -> None:
        """Bring the last solution to the full accuracy."""
        with self._watch("solve"):
            self._linear.improve()
            free_dropped(self.scheme.model.comm)
            self._store(solution, self._parts(solution._binding))

    def _parts(self, binding: Binding) -> Parts:
        linear = self._linear
        self.is_complete = linear.is_complete
        if linear.is_complete:
            parts, self._is_delicate = corrected(
                self.scheme, binding, linear.system, linear.u, linear.again, self._has_options
            )
        else:
            parts = [binding.layout.vertex_halo.extend(linear.u)]
        return shifted(parts, -anchoring.mean(binding, parts[0])) if self._may_float else parts

    def _store(self, solution: Solution, parts: Parts) -> Solution:
        solution.u.x.array[:] = parts[0]
        solution._iterations = self._linear.iterations
        solution._corrected = parts if len(parts) > 1 else None
        solution._is_delicate = self._is_delicate
        return solution
