"""Stock DOLFINx and PETSc on a uniform mesh. Nothing relies on its structure, or on one rank."""

import functools

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from peer_time_common import Result, command_line, main
from peer_time_schemes import REDUCTION, bdf2, crank_nicolson
from time_p1 import halved_squares, relative_error
from time_problems import CASES, GAUSSIAN_DIFFUSION, gaussian

JIT = {"cffi_extra_compile_args": ["-O3", "-fno-math-errno", "-ffinite-math-only"]}


def assemble(integrand: ufl.core.expr.Expr) -> PETSc.Mat:
    form = fem.form(integrand * ufl.dx, jit_options=JIT)
    matrix = dolfinx.fem.petsc.assemble_matrix(form)
    matrix.assemble()
    return matrix


def conjugate_gradients(matrix: PETSc.Mat, preconditioner: str) -> PETSc.KSP:
    """Return CG, with a preconditioner that acts on each rank's own block of the matrix."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=REDUCTION)
    ksp.setErrorIfNotConverged(True)
    ksp.getPC().setType("bjacobi")
    PETSc.Options()["sub_pc_type"] = preconditioner
    ksp.setFromOptions()
    ksp.setUp()
    return ksp


def solve_gaussian(V: fem.FunctionSpace, x: np.ndarray, times: np.ndarray) -> np.ndarray:
    dt = times[1] - times[0]
    trial = ufl.TrialFunction(V)
    test = ufl.TestFunction(V)
    mass = assemble(trial * test)
    stiffness = assemble(ufl.dot(ufl.grad(trial), ufl.grad(test)))
    stiffness.scale(dt * GAUSSIAN_DIFFUSION)
    matrix = mass.copy()
    matrix.axpy(0.5, stiffness, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    load = mass.copy()
    is_p1 = V.ufl_element().degree == 1
    if is_p1:
        # The h² errors of the consistent and the lumped mass have opposite signs.
        load.setDiagonal(mass.getRowSum(), PETSc.InsertMode.ADD_VALUES)
        load.scale(0.5)
    ksp = conjugate_gradients(matrix, "icc" if is_p1 else "jacobi")
    values, residual = matrix.createVecs()
    correction = values.duplicate()

    def step(u: np.ndarray, f: np.ndarray, guess: np.ndarray, reduction: float) -> np.ndarray:
        np.multiply(f, dt, out=values.array_w)
        load.mult(values, residual)
        np.negative(u, out=values.array_w)
        stiffness.multAdd(values, residual, residual)
        np.negative(guess, out=values.array_w)
        matrix.multAdd(values, residual, residual)
        ksp.setTolerances(rtol=reduction)
        ksp.solve(residual, correction)
        return guess + correction.array_r

    values.array = gaussian(x, times[0], np)
    defect = load @ values - mass @ values
    conjugate_gradients(mass, "jacobi").solve(defect, correction)  # The L² projection.
    return crank_nicolson(x, values.array_r + correction.array_r, times, step)


def solve_barenblatt(V: fem.FunctionSpace, x: np.ndarray, times: np.ndarray) -> np.ndarray:
    trial = ufl.TrialFunction(V)
    test = ufl.TestFunction(V)
    volumes = assemble(trial * test).getRowSum().array
    stiffness = assemble(ufl.dot(ufl.grad(trial), ufl.grad(test)))
    stiffness_diagonal = stiffness.getDiagonal().array
    matrix = stiffness.copy()
    ksp = conjugate_gradients(matrix, "icc")
    values, residual = matrix.createVecs()
    change = values.duplicate()
    diagonal = values.duplicate()

    def step(w: np.ndarray, c: np.ndarray, g: np.ndarray) -> np.ndarray:
        diagonal.array = stiffness_diagonal + volumes * c
        matrix.setDiagonal(diagonal)
        np.negative(w, out=values.array_w)
        np.multiply(volumes, g, out=residual.array_w)
        stiffness.multAdd(values, residual, residual)
        ksp.solve(residual, change)
        matrix.mult(change, values)
        residual.axpy(-1.0, values)
        return change.array_r + residual.array_r / diagonal.array_r

    return bdf2(x, times, step)


def solve(problem: str, squares: int, times: np.ndarray, degree: int) -> Result:
    case = CASES[problem]
    V = fem.functionspace(halved_squares(case, squares), ("Lagrange", degree))
    owned = V.dofmap.index_map.size_local
    x = np.ascontiguousarray(V.tabulate_dof_coordinates()[:owned, :2].T)
    solver = solve_gaussian if problem == "gaussian" else solve_barenblatt
    u = fem.Function(V)
    u.x.array[:owned] = solver(V, x, times)
    u.x.scatter_forward()
    return Result(2 * squares**2, lambda: relative_error(case, u))


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--degree", type=int, default=1, choices=range(1, 7), help="default: 1")
    args = parser.parse_args()
    if args.degree > 1 and args.problem == "barenblatt":
        parser.error("barenblatt lumps the mass, which needs degree 1")
    if args.degree > 1 and args.search:
        parser.error("--search is for degree 1")
    main(functools.partial(solve, degree=args.degree), args, PETSc.COMM_WORLD.rank)
