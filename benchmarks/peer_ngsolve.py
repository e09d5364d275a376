"""Adaptive finite elements in NGSolve: compiled coefficients, its multigrid and bisection.

Runs in an environment of its own, made from requirements-ngsolve.txt, and needs a C++ compiler.
"""

import argparse
import itertools
import os
import sys
from contextlib import nullcontext
from typing import Any

import netgen.meshing
import ngsolve as ngs
import numpy as np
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

TOLERANCE = 0.005  # of the algebraic error, relative to the last level's η


def create_mesh(d: int) -> ngs.Mesh:
    points, cells = initial_mesh(d)
    flipped = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) * (-1) ** d < 0
    cells[flipped, :2] = cells[flipped, 1::-1]
    facets = np.sort(cells)[:, list(itertools.combinations(range(d + 1), d))].reshape(-1, d)
    facets, count = np.unique(facets, axis=0, return_counts=True)
    msh = netgen.meshing.Mesh(dim=d)
    msh.AddPoints(np.pad(points, ((0, 0), (0, 3 - d))))
    for dim, name, elements in (d, "domain", cells), (d - 1, "boundary", facets[count == 1]):
        msh.AddElements(dim, msh.AddRegion(name, dim), elements.astype(np.int32))
    return ngs.Mesh(msh)


def rules(degree: int) -> dict[Any, ngs.IntegrationRule]:
    """Return a rule for each simplex. That of degree 0 is the midpoint."""
    shapes = ngs.SEGM, ngs.TRIG, ngs.TET
    if degree > 0:
        return {s: ngs.IntegrationRule(s, degree) for s in shapes}
    return {
        s: ngs.IntegrationRule([(1 / (k + 1),) * k], [1 / (1, 2, 6)[k - 1]])
        for k, s in enumerate(shapes, 1)
    }


def compiled(expression: Any) -> Any:
    return expression.Compile(realcompile=True, maxderiv=0, wait=True)


def derivatives(d: int) -> tuple[Any, Any]:
    """Return the gradient and the Hessian of the solution, Im (x + iy)^(2/3), times cos z in 3D.

    They are written out, because `Diff` repeats the powers and sines, which is slow to evaluate.
    """
    x = ngs.x
    y = ngs.y
    r2 = x * x + y * y
    radial = r2 ** (1 / 3)
    angle = ngs.pi / 2 + 2 / 3 * ngs.atan2(-x - y, y - x)
    conjugate = radial * ngs.cos(angle)
    u = radial * ngs.sin(angle)
    ux = 2 / 3 * (x * u - y * conjugate) / r2
    uy = 2 / 3 * (x * conjugate + y * u) / r2
    uxx = (y * uy - x * ux) / (3 * r2)
    uxy = -(x * uy + y * ux) / (3 * r2)
    if d == 2:
        return ngs.CF((ux, uy)), ngs.CF((uxx, uxy, uxy, -uxx), dims=(2, 2))
    c = ngs.cos(ngs.z)
    s = -ngs.sin(ngs.z)
    hessian = uxx * c, uxy * c, ux * s, uxy * c, -uxx * c, uy * s, ux * s, uy * s, -u * c
    return ngs.CF((ux * c, uy * c, u * s)), ngs.CF(hessian, dims=(3, 3))


class Discretisation:
    """The spaces and forms, which follow the mesh as it is refined in place."""

    def __init__(self, msh: ngs.Mesh, degree: int, solver: str) -> None:
        d = msh.dim
        x = [ngs.x, ngs.y, ngs.z][:d]
        rows, exact = data(x, ngs)
        A = ngs.CF(tuple(itertools.chain(*rows)), dims=(d, d))
        gradient, hessian = derivatives(d)
        div_A = ngs.CF(tuple(sum(row[j].Diff(x[j]) for j in range(d)) for row in rows))
        f = -div_A * gradient - ngs.InnerProduct(A, hessian)
        dx = ngs.dx(intrules=rules(2 * degree - 2))
        high = degree > 1

        self.mesh = msh
        self.estimator_degree = max(0, 2 * degree - 4)  # more does not give better meshes
        self.exact = exact.Compile()
        prolong = high and solver == "multigrid"  # all dofs, not only those of the vertices
        self.V = ngs.H1(msh, order=degree, dirichlet="boundary", hoprolongation=prolong)
        self.uh = ngs.GridFunction(self.V, nested=True)
        self.g = ngs.GridFunction(self.V)
        u, v = self.V.TnT()
        self.a = ngs.BilinearForm(self.V, symmetric=True, symmetric_storage=high)
        self.a += compiled(A * ngs.grad(u) * ngs.grad(v)) * dx
        self.load = ngs.LinearForm(self.V)
        self.load += compiled(f * v) * dx
        self.multigrid = None
        if solver == "multigrid":
            self.multigrid = ngs.Preconditioner(self.a, "multigrid", inverse="sparsecholesky")

        grad_uh = ngs.grad(self.uh)
        n = ngs.specialcf.normal(d)
        residual = f + div_A * grad_uh
        if high:
            residual += ngs.InnerProduct(A, self.uh.Operator("hesse"))
        self.residual2 = compiled(residual * residual)
        self.W = ngs.L2(msh, order=0)
        w = self.W.TestFunction()
        jump = (grad_uh - grad_uh.Other()) * (A * n)
        self.jump2 = ngs.LinearForm(self.W)
        self.jump2 += compiled(jump * jump * (w + w.Other())) * ngs.dx(
            skeleton=True, intrules=rules(self.estimator_degree)
        )
        e = gradient - grad_uh
        self.error2 = (A * e * e).Compile()

    def assemble(self) -> None:
        self.V.Update()
        self.uh.Update()
        self.g.Update()
        self.g.Set(self.exact, ngs.BND, dual=True)
        self.uh.vec.data += ngs.Projector(self.V.FreeDofs(), False) * (self.g.vec - self.uh.vec)
        self.a.Assemble()
        self.load.Assemble()

    def solve(self, atol: float) -> int:
        """Improve the last level's solution, and return the number of iterations."""
        if self.multigrid is None:
            inverse = self.a.mat.Inverse(self.V.FreeDofs(), inverse="sparsecholesky")
            self.uh.vec.data += inverse * (self.load.vec - self.a.mat * self.uh.vec).Evaluate()
            return 1
        cg = ngs.solvers.CGSolver(self.a.mat, self.multigrid.mat, tol=1e-10, atol=atol)
        cg.Solve(self.load.vec, self.uh.vec, initialize=False)
        if cg.iterations >= cg.maxiter:
            raise RuntimeError("CG did not converge.")
        return cg.iterations - 1  # it counts the initial residual

    def estimate(self) -> np.ndarray:
        """Return η² on the cells."""
        volume, residual2 = (
            ngs.Integrate(integrand, self.mesh, order=order, element_wise=True).NumPy()
            for integrand, order in ((ngs.CF(1), 0), (self.residual2, self.estimator_degree))
        )
        self.W.Update()
        self.jump2.Assemble()
        h = volume ** (1 / self.mesh.dim)
        return h**2 * residual2 + h * self.jump2.vec.FV().NumPy()


def mark(eta2: np.ndarray) -> np.ndarray:
    """Return a Dörfler set as a mask."""
    descending = np.sort(eta2)[::-1]
    sums = descending.cumsum()
    return eta2 >= descending[sums.searchsorted(THETA * sums[-1])]


def run(args: argparse.Namespace) -> Report:
    d = DIMENSIONS[args.problem]
    once = args.bisections == "one"
    refinement = "one bisection" if once else "full refinement"
    report = Report(f"P{args.degree}, {args.solver}, {refinement} of marked cells")
    with report.phase("set-up"):
        msh = create_mesh(d)
    # Not timed: NGSolve has no compile cache to warm.
    problem = Discretisation(msh, args.degree, args.solver)
    eta = 0.0
    while True:
        with report.phase("assemble"):
            problem.assemble()
        with report.phase("solve"):
            iterations = problem.solve(TOLERANCE * eta)
        with report.phase("estimate"):
            eta2 = problem.estimate()
            eta = float(eta2.sum()) ** 0.5
        with report.phase("mark"):
            marked = mark(eta2)
        error = ngs.Integrate(problem.error2, msh, order=error_degree(args.degree)) ** 0.5
        report.add_level(
            cells=msh.ne,
            dofs=problem.V.ndof,
            eta=eta,
            error=error,
            iterations=iterations,
            peak_mb=peak_mb(),
        )
        if report.finished(args):
            return report
        with report.phase("refine"):
            cells = msh.ngmesh.Elements2D() if d == 2 else msh.ngmesh.Elements3D()
            cells.NumPy()["refine"] = marked
            msh.Refine(onlyonce=once)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--solver", choices=["multigrid", "cholesky"], default="multigrid")
    parser.add_argument("--bisections", choices=["one", "full"], default="full")
    args = parser.parse_args()
    # NGSolve looks for its compiler script on the PATH, and that script for this Python.
    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    ngs.SetNumThreads(args.threads)
    with ngs.TaskManager() if args.threads > 1 else nullcontext():
        report = run(args)
    print(report.json())


if __name__ == "__main__":
    main()
