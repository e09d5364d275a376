"""Adaptive finite elements in stock DOLFINx: UFL estimator, PETSc's solvers, Plaza refinement."""

import argparse
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from peer_common import (
    DIMENSIONS,
    THETA,
    Report,
    command_line,
    data,
    error_degree,
    initial_mesh,
    peak_mb,
)

COMM = MPI.COMM_WORLD
JIT = {"cffi_extra_compile_args": ["-O3", "-fno-math-errno", "-ffinite-math-only"]}
PARTITIONER = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
IMBALANCE = 1.2  # repartition when a rank has this many times the mean number of cells
TOLERANCE = 0.005  # of the algebraic error, relative to the last level's η
NUMPY = SimpleNamespace(sin=np.sin, cos=np.cos, atan2=np.arctan2)
CG = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_error_if_not_converged": True}
SOLVERS = {
    "gamg": CG | {"pc_type": "gamg"},
    "cholesky": CG | {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "p-multigrid": CG
    | {
        "pc_type": "mg",
        "pc_mg_levels": 2,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        "mg_coarse_ksp_type": "preonly",
        "mg_coarse_pc_type": "gamg",
    },
}


def rule(degree: int) -> dict[str, Any]:
    """Return the metadata of a rule with no points on the edges, where the data are singular."""
    scheme = "xiao_gimbutas" if degree in (4, 7) else "default"
    return {"quadrature_degree": degree, "quadrature_rule": scheme}


class Forms:
    """The forms, compiled once for all meshes."""

    def __init__(self, d: int, degree: int) -> None:
        self.degree = degree
        cell = "triangle" if d == 2 else "tetrahedron"
        self.geometry = basix.ufl.element("Lagrange", cell, 1, shape=(d,))
        domain = ufl.Mesh(self.geometry)
        V = ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", cell, degree))
        W = ufl.FunctionSpace(domain, basix.ufl.element("DG", cell, 0))
        v = ufl.TestFunction(V)
        w = ufl.TestFunction(W)
        self.uh = ufl.Coefficient(V)
        x = ufl.SpatialCoordinate(domain)
        rows, u = data([x[i] for i in range(d)], ufl)
        A = ufl.as_matrix(rows)
        f = -ufl.div(A * ufl.grad(u))
        least = max(1, 2 * degree - 2)  # one more lowers the error by under 1%
        dx = ufl.dx(metadata=rule(least))
        dS = ufl.dS(degree=least)

        volume = abs(ufl.JacobianDeterminant(domain)) / (2 if d == 2 else 6)
        h = volume ** (1 / d)
        residual = f + ufl.dot(ufl.div(A), ufl.grad(self.uh))
        if degree > 1:
            residual += ufl.inner(A, ufl.grad(ufl.grad(self.uh)))
        jump = ufl.dot(ufl.jump(ufl.grad(self.uh)), (A * ufl.FacetNormal(domain))("+"))
        e = ufl.grad(u - self.uh)
        forms = {
            "matrix": ufl.dot(A * ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * dx,
            "load": f * v * dx,
            "eta2": h**2 * residual**2 * w * dx + jump**2 * 2 * ufl.avg(h * w) * dS,
            "error2": ufl.dot(A * e, e) * ufl.dx(metadata=rule(error_degree(degree))),
        }
        if degree > 1:
            P1 = ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", cell, 1))
            flux = A * ufl.grad(ufl.TrialFunction(P1))
            forms["coarse"] = ufl.dot(flux, ufl.grad(ufl.TestFunction(P1))) * ufl.dx(degree=1)
        self.compiled = {k: fem.compile_form(COMM, F, jit_options=JIT) for k, F in forms.items()}

    def bind(self, name: str, uh: fem.Function, *spaces: fem.FunctionSpace) -> fem.Form:
        compiled = self.compiled[name]
        values = dict.fromkeys(compiled.ufl_form.coefficients(), uh)
        return fem.create_form(compiled, list(spaces), uh.function_space.mesh, {}, values, {})


def boundary_dofs(V: fem.FunctionSpace) -> np.ndarray:
    topology = V.mesh.topology
    d = topology.dim
    topology.create_connectivity(d - 1, d)
    return fem.locate_dofs_topological(V, d - 1, mesh.exterior_facet_indices(topology))


def dof_points(V: fem.FunctionSpace, dofs: np.ndarray) -> np.ndarray:
    """Return the points of some dofs, sooner than by tabulating all."""
    geometry = V.mesh.geometry
    if V.ufl_element().degree == 1:
        nodes = np.empty(len(geometry.x), dtype=np.int32)
        nodes[V.dofmap.list] = geometry.dofmaps[0]  # P1 has one dof at each node of the geometry
        return geometry.x[nodes[dofs]]
    cells, local = places(V, dofs)
    return np.einsum("iv,ivx->ix", barycentric(V)[local], geometry.x[geometry.dofmaps[0][cells]])


def places(V: fem.FunctionSpace, dofs: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
    """Return a cell of each dof, and the number of the dof in that cell."""
    table = V.dofmap.list
    found = np.empty(table.max(initial=-1) + 1, dtype=np.int32)
    found[table.ravel()] = np.arange(table.size, dtype=np.int32)
    return np.divmod(found[dofs], table.shape[1])


def barycentric(V: fem.FunctionSpace) -> np.ndarray:
    """Return the barycentric coordinates of the dofs of a cell."""
    points = V.element.interpolation_points
    return np.column_stack([1 - points.sum(axis=1), points])


def assemble(forms: Forms, msh: mesh.Mesh) -> tuple[PETSc.Mat, PETSc.Vec, fem.Function]:
    """Return the matrix, the load, and a function that holds the Dirichlet values."""
    d = msh.topology.dim
    V = fem.functionspace(msh, ("Lagrange", forms.degree))
    uh = fem.Function(V)
    dofs = boundary_dofs(V)
    uh.x.array[dofs] = data(list(dof_points(V, dofs)[:, :d].T), NUMPY)[1]
    bcs = [fem.dirichletbc(uh, dofs)]
    a = forms.bind("matrix", uh, V, V)
    matrix = fem.petsc.assemble_matrix(a, bcs=bcs)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    load = fem.petsc.assemble_vector(forms.bind("load", uh, V))
    fem.petsc.apply_lifting(load, [a], [bcs])
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    fem.petsc.set_bc(load, bcs)
    return matrix, load, uh


def guess(uh: fem.Function, last: fem.Function, parents: np.ndarray) -> None:
    """Interpolate the last level's solution into the free dofs of `uh`, on one rank.

    A cell lies in its parent in one of a few ways, and each way has one matrix.
    """
    V = uh.function_space
    d = V.mesh.topology.dim
    parents = parents[V.mesh.topology.original_cell_index]
    fine = V.mesh.geometry
    coarse = last.function_space.mesh.geometry
    outer = coarse.x[coarse.dofmaps[0][parents], :d]
    inner = fine.x[fine.dofmaps[0], :d] - outer[:, :1]
    halves = np.rint(2 * inner @ np.linalg.inv(outer[:, 1:] - outer[:, :1]))
    ways = halves.reshape(len(parents), -1) @ 3.0 ** np.arange(d * (d + 1))
    _, first, way = np.unique(ways, return_index=True, return_inverse=True)
    points = barycentric(V) @ halves[first] / 2
    table = V.element.basix_element.tabulate(0, points.reshape(-1, d))
    matrices = table.reshape(len(first), points.shape[1], -1)
    values = last.x.array[last.function_space.dofmap.list[parents]]
    dofs = boundary_dofs(V)
    dirichlet = uh.x.array[dofs]
    groups = np.split(way.argsort(), np.bincount(way).cumsum()[:-1])
    for matrix, cells in zip(matrices, groups, strict=True):
        uh.x.array[V.dofmap.list[cells]] = values[cells] @ matrix.T
    uh.x.array[dofs] = dirichlet


def embedding(P1: fem.FunctionSpace, fixed: np.ndarray, V: fem.FunctionSpace) -> PETSc.Mat:
    """Return the interpolation from the free dofs of P1 to V.

    `interpolation_matrix` takes longer to make, and stores its zeros.
    """
    rows = V.dofmap.index_map
    columns = P1.dofmap.index_map
    numbers = columns.local_to_global(np.arange(columns.size_local + columns.num_ghosts))
    numbers[fixed] = -1
    cells, local = places(V, slice(rows.size_local))
    weights = barycentric(V)[local]
    vertices = numbers.astype(PETSc.IntType)[P1.dofmap.list][cells]
    kept = (weights > 1e-10) & (vertices >= 0)
    offsets = np.append(0, kept.sum(axis=1).cumsum()).astype(PETSc.IntType)
    sizes = (rows.size_local, rows.size_global), (columns.size_local, columns.size_global)
    return PETSc.Mat().createAIJ(sizes, csr=(offsets, vertices[kept], weights[kept]), comm=COMM)


def add_coarse_level(pc: PETSc.PC, forms: Forms, uh: fem.Function) -> None:
    """Give p-multigrid the matrix of P1, and the interpolation from its free dofs."""
    P1 = fem.functionspace(uh.function_space.mesh, ("Lagrange", 1))
    dofs = boundary_dofs(P1)
    bcs = [fem.dirichletbc(0.0, dofs, P1)]
    matrix = fem.petsc.assemble_matrix(forms.bind("coarse", uh, P1, P1), bcs=bcs)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    interpolation = embedding(P1, dofs, uh.function_space)
    pc.setMGInterpolation(1, interpolation)
    pc.getMGCoarseSolve().setOperators(matrix)
    for item in matrix, interpolation:
        item.destroy()


def solve(forms: Forms, matrix: PETSc.Mat, load: PETSc.Vec, uh: fem.Function, atol: float) -> int:
    """Solve into `uh`, free the system, and return the number of iterations."""
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-10, atol=atol)
    ksp.setInitialGuessNonzero(True)
    ksp.setFromOptions()
    if ksp.getPC().getType() == "mg":
        add_coarse_level(ksp.getPC(), forms, uh)
    ksp.solve(load, uh.x.petsc_vec)
    uh.x.scatter_forward()
    iterations = ksp.getIterationNumber()
    for item in ksp, matrix, load:
        item.destroy()
    return iterations


def estimate(forms: Forms, uh: fem.Function) -> np.ndarray:
    """Return η² on the owned cells."""
    W = fem.functionspace(uh.function_space.mesh, ("DG", 0))
    eta2 = fem.assemble_vector(forms.bind("eta2", uh, W))
    eta2.scatter_reverse(dolfinx.la.InsertMode.add)
    return eta2.array[W.dofmap.list[: W.dofmap.index_map.size_local, 0]]


def mark(eta2: np.ndarray, total: float) -> np.ndarray:
    """Return a Dörfler set, by bisection on the threshold."""
    ascending = np.sort(eta2)
    tails = np.append(ascending[::-1].cumsum()[::-1], 0.0)
    low = 0.0
    high = COMM.allreduce(eta2.max(initial=0.0), MPI.MAX)
    for _ in range(30):
        middle = (low + high) / 2
        enough = COMM.allreduce(tails.item(ascending.searchsorted(middle))) >= THETA * total
        if enough:
            low = middle
        else:
            high = middle
    return np.flatnonzero(eta2 >= low).astype(np.int32)


def refine(
    msh: mesh.Mesh, cells: np.ndarray, which: str, parents: bool
) -> tuple[mesh.Mesh, np.ndarray | None]:
    """Split all edges of the cells, or the longest of each. Return the parents too, if asked."""
    d = msh.topology.dim
    msh.topology.create_entities(1)
    msh.topology.create_connectivity(d, 1)
    ends = np.array(basix.topology(msh.basix_cell())[1])
    edges = msh.topology.connectivity(d, 1).array.reshape(-1, len(ends))[cells]
    if which == "longest":
        x = msh.geometry.x[msh.geometry.dofmaps[0][cells]]
        lengths = np.linalg.norm(x[:, ends[:, 0]] - x[:, ends[:, 1]], axis=2)
        edges = edges[np.arange(len(cells)), lengths.argmax(axis=1)]
    owned = msh.topology.index_map(d)
    options: dict[str, Any] = {}
    if COMM.size == 1:
        options = {"partitioner": None, "option": mesh.RefinementOption.none}
    elif COMM.allreduce(owned.size_local, MPI.MAX) > IMBALANCE * owned.size_global / COMM.size:
        options = {"partitioner": PARTITIONER, "option": mesh.RefinementOption.none}
    if parents:
        options["option"] = mesh.RefinementOption.parent_cell
    return mesh.refine(msh, np.unique(edges), **options)[:2]


def run(args: argparse.Namespace) -> Report:
    d = DIMENSIONS[args.problem]
    nested = args.guess == "last" and COMM.size == 1
    start = "the last level" if nested else "zero"
    report = Report(f"P{args.degree}, {args.solver} from {start}, Plaza with {args.edges} edges")
    for key, value in SOLVERS[args.solver].items():
        PETSc.Options()[key] = value

    COMM.barrier()
    with report.phase("set-up"):
        forms = Forms(d, args.degree)
        points, cells = (a if COMM.rank == 0 else a[:0] for a in initial_mesh(d))
        msh = mesh.create_mesh(COMM, cells, forms.geometry, points, PARTITIONER)
    eta = 0.0
    last = parents = None
    while True:
        with report.phase("assemble"):
            matrix, load, uh = assemble(forms, msh)
        with report.phase("solve"):
            if last is not None:
                guess(uh, last, parents)
                last = None
            iterations = solve(forms, matrix, load, uh, TOLERANCE * eta)
        with report.phase("estimate"):
            eta2 = estimate(forms, uh)
            eta = COMM.allreduce(float(eta2.sum())) ** 0.5
        with report.phase("mark"):
            marked = mark(eta2, eta**2)
        error = COMM.allreduce(fem.assemble_scalar(forms.bind("error2", uh))) ** 0.5
        report.add_level(
            cells=msh.topology.index_map(d).size_global,
            dofs=uh.function_space.dofmap.index_map.size_global,
            eta=eta,
            error=error,
            iterations=iterations,
            peak_mb=COMM.allreduce(peak_mb()),
        )
        if COMM.bcast(report.finished(args)):
            return report
        with report.phase("refine"):
            last = uh if nested else None
            del uh, eta2
            msh, parents = refine(msh, marked, args.edges, nested)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--edges", choices=["all", "longest"], default="all", help="to split")
    parser.add_argument("--solver", choices=SOLVERS, help="default: p-multigrid, or gamg for P1")
    parser.add_argument("--guess", choices=["zero", "last"], help="last acts on one rank only")
    args = parser.parse_args()
    args.solver = args.solver or ("gamg" if args.degree == 1 else "p-multigrid")
    args.guess = args.guess or ("zero" if args.degree == 1 or args.solver == "cholesky" else "last")
    if args.degree == 1 and args.solver == "p-multigrid":
        parser.error("p-multigrid needs a degree above 1")
    report = run(args)
    if COMM.rank == 0:
        print(report.json())


if __name__ == "__main__":
    main()
