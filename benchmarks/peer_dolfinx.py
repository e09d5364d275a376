"""Adaptive P1 finite elements in stock DOLFINx: UFL estimator, CG with GAMG, Plaza refinement."""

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
from peer_common import DIMENSIONS, THETA, Report, command_line, data, initial_mesh, peak_mb

COMM = MPI.COMM_WORLD
JIT = {"cffi_extra_compile_args": ["-O3", "-fno-math-errno", "-ffinite-math-only"]}
PARTITIONER = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
IMBALANCE = 1.2  # repartition when a rank has this many times the mean number of cells
TOLERANCE = 0.005  # of the algebraic error, relative to the last level's η
NUMPY = SimpleNamespace(sin=np.sin, cos=np.cos, atan2=np.arctan2)
SOLVER = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "ksp_error_if_not_converged": True,
    "pc_type": "gamg",
}


class Forms:
    """The forms, compiled once for all meshes."""

    def __init__(self, d: int) -> None:
        cell = "triangle" if d == 2 else "tetrahedron"
        self.geometry = basix.ufl.element("Lagrange", cell, 1, shape=(d,))
        domain = ufl.Mesh(self.geometry)
        V = ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", cell, 1))
        W = ufl.FunctionSpace(domain, basix.ufl.element("DG", cell, 0))
        v = ufl.TestFunction(V)
        w = ufl.TestFunction(W)
        self.uh = ufl.Coefficient(V)
        x = ufl.SpatialCoordinate(domain)
        rows, u = data([x[i] for i in range(d)], ufl)
        A = ufl.as_matrix(rows)
        f = -ufl.div(A * ufl.grad(u))
        dx = ufl.dx(degree=1)  # degree 2 lowers the error by under 1%
        dS = ufl.dS(degree=1)

        volume = abs(ufl.JacobianDeterminant(domain)) / (2 if d == 2 else 6)
        h = volume ** (1 / d)
        residual = f + ufl.dot(ufl.div(A), ufl.grad(self.uh))
        jump = ufl.dot(ufl.jump(ufl.grad(self.uh)), (A * ufl.FacetNormal(domain))("+"))
        e = ufl.grad(u - self.uh)
        forms = {
            "matrix": ufl.dot(A * ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * dx,
            "load": f * v * dx,
            "eta2": h**2 * residual**2 * w * dx + jump**2 * 2 * ufl.avg(h * w) * dS,
            "error2": ufl.dot(A * e, e) * ufl.dx(degree=5),
        }
        self.compiled = {k: fem.compile_form(COMM, F, jit_options=JIT) for k, F in forms.items()}

    def bind(self, name: str, uh: fem.Function, *spaces: fem.FunctionSpace) -> fem.Form:
        compiled = self.compiled[name]
        values = dict.fromkeys(compiled.ufl_form.coefficients(), uh)
        return fem.create_form(compiled, list(spaces), uh.function_space.mesh, {}, values, {})


def assemble(forms: Forms, msh: mesh.Mesh) -> tuple[PETSc.Mat, PETSc.Vec, fem.Function]:
    """Return the matrix, the load, and a function that holds the Dirichlet values."""
    d = msh.topology.dim
    V = fem.functionspace(msh, ("Lagrange", 1))
    uh = fem.Function(V)
    msh.topology.create_connectivity(d - 1, d)
    dofs = fem.locate_dofs_topological(V, d - 1, mesh.exterior_facet_indices(msh.topology))
    nodes = np.empty(len(uh.x.array), dtype=np.int32)
    nodes[V.dofmap.list] = msh.geometry.dofmaps[0]  # P1 has one dof at each node of the geometry
    uh.x.array[dofs] = data(list(msh.geometry.x[nodes[dofs], :d].T), NUMPY)[1]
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


def solve(matrix: PETSc.Mat, load: PETSc.Vec, uh: fem.Function, atol: float) -> int:
    """Solve into `uh`, free the system, and return the number of iterations."""
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-10, atol=atol)
    ksp.setInitialGuessNonzero(True)
    ksp.setFromOptions()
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
        enough = COMM.allreduce(tails[ascending.searchsorted(middle)]) >= THETA * total
        if enough:
            low = middle
        else:
            high = middle
    return np.flatnonzero(eta2 >= low).astype(np.int32)


def refine(msh: mesh.Mesh, cells: np.ndarray, which: str) -> mesh.Mesh:
    """Split all edges of the cells, or the longest of each."""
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
    return mesh.refine(msh, np.unique(edges), **options)[0]


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--edges", choices=["all", "longest"], default="all", help="to split")
    args = parser.parse_args()
    d = DIMENSIONS[args.problem]
    report = Report(f"CG with GAMG, Plaza with {args.edges} edges")
    for key, value in SOLVER.items():
        PETSc.Options()[key] = value

    COMM.barrier()
    with report.phase("set-up"):
        forms = Forms(d)
        points, cells = (a if COMM.rank == 0 else a[:0] for a in initial_mesh(d))
        msh = mesh.create_mesh(COMM, cells, forms.geometry, points, PARTITIONER)
    eta = 0.0
    while True:
        with report.phase("assemble"):
            matrix, load, uh = assemble(forms, msh)
        with report.phase("solve"):
            iterations = solve(matrix, load, uh, TOLERANCE * eta)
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
        if error <= args.error:
            break
        with report.phase("refine"):
            del uh, eta2
            msh = refine(msh, marked, args.edges)
    if COMM.rank == 0:
        print(report.json())


if __name__ == "__main__":
    main()
