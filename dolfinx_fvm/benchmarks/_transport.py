"""Problems with convection, anisotropy, or other boundary conditions."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from ufl.classes import Expr

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import check_number
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm.benchmarks._diffusion import Benchmark
from dolfinx_fvm.benchmarks._meshes import blocks, distributed, tag_cells, tag_sides


def layer(comm: MPI.Intracomm, epsilon: float = 0.1) -> Benchmark:
    """Problem 6 of Mitchell's NIST collection: boundary layers of width ε at the outflow."""
    check_number("epsilon", epsilon)
    breaks = np.linspace(-1, 1, 5)
    msh = blocks(comm, breaks, breaks)
    width = dolfinx.fem.Constant(msh, float(epsilon))

    def u(x: Expr) -> Expr:
        layers = (1 - ufl.exp((x[0] - 1) / width)) * (1 - ufl.exp((x[1] - 1) / width))
        return layers * ufl.cos(ufl.pi * (x[0] + x[1]))

    return Problem.manufactured(u, diffusion=epsilon, velocity=(2, 1)), AdaptiveMesh(msh)


def rotating(comm: MPI.Intracomm) -> Benchmark:
    """Test 5 of Herbin and Hubert's FVCA5: diffusion along circles, hardly across them."""

    def A(x: Expr) -> Expr:
        return ufl.Identity(2) + (1e-3 - 1) * ufl.outer(x, x) / ufl.dot(x, x)

    def u(x: Expr) -> Expr:
        return ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])

    breaks = np.linspace(0, 1, 5)
    msh = blocks(comm, breaks, breaks)
    return Problem.manufactured(u, diffusion=A), AdaptiveMesh(msh)


def battery(comm: MPI.Intracomm) -> Benchmark:
    """Problem 5 of the NIST collection: five anisotropic materials, with Robin conditions."""
    xs = (0, 6.1, 6.5, 8, 8.4)
    ys = (0, 0.8, 1.6, 3.6, 18.8, 21.2, 23.2, 24)
    rows = "1111", "5451", "2451", "3451", "2451", "5551", "1111"
    material = np.array([list(row) for row in rows], dtype=int)
    msh = blocks(comm, xs, ys)
    cell_tags = tag_cells(
        msh, lambda x: material[np.digitize(x[1], ys) - 1, np.digitize(x[0], xs) - 1]
    )
    sides = {"left": (0, xs[0]), "top": (1, ys[-1]), "right": (0, xs[-1]), "bottom": (1, ys[0])}
    conductivity = {1: (25, 25), 2: (7, 0.8), 3: (5, 1e-4), 4: (0.2, 0.2), 5: (0.05, 0.05)}
    problem = Problem(
        diffusion={tag: np.diag(pq) for tag, pq in conductivity.items()},
        source={1: 0, 2: 1, 3: 1, 4: 0, 5: 0},
        robin={"left": (0, 0), "top": (1, 3), "right": (2, 2), "bottom": (3, 1)},
    )
    return problem, AdaptiveMesh(msh, cell_tags, *tag_sides(msh, sides))


def smith_hutton(comm: MPI.Intracomm) -> Benchmark:
    """Smith and Hutton's profile, which a flow carries round a bend to the outlet."""

    def velocity(x: Expr) -> list[Expr]:
        return [2 * x[1] * (1 - x[0] ** 2), -2 * x[0] * (1 - x[1] ** 2)]

    msh = blocks(comm, np.linspace(-1, 1, 9), np.linspace(0, 1, 5))
    mesh = AdaptiveMesh(msh).tagged(
        boundaries={
            "inlet": lambda x: (x[1] == 0) & (x[0] <= 0),
            "outlet": lambda x: (x[1] == 0) & (x[0] >= 0),
            "left": lambda x: x[0] == -1,
            "right": lambda x: x[0] == 1,
            "top": lambda x: x[1] == 1,
        }
    )
    values = {
        "inlet": lambda x: 1 + ufl.tanh(10 * (2 * x[0] + 1)),
        ("left", "right", "top"): 1 - np.tanh(10),
    }
    return Problem(diffusion=1e-6, velocity=velocity, dirichlet=values), mesh


def hemker(comm: MPI.Intracomm, epsilon: float = 1e-4) -> Benchmark:
    """Hemker's hot cylinder in a uniform flow, whose two thin layers trail far behind it."""
    check_number("epsilon", epsilon)

    def to_circle(x: Array) -> Array:
        return x / np.hypot(x[0], x[1])

    # The blocks around the hole (-1, 1)² are drawn onto the circle, less and less further out.
    square = blocks(
        MPI.COMM_SELF, range(-3, 10), range(-3, 4), without=lambda x: abs(x).max(axis=0) < 1
    )
    x = square.geometry.x[:, :2].T
    ring = np.abs(x).max(axis=0)
    x = x + (3 - ring).clip(min=0) / 2 * (ring * to_circle(x) - x)
    mesh = AdaptiveMesh(distributed(comm, x.T.copy(), square.geometry.dofmaps[0].astype(np.int64)))
    mesh = mesh.tagged(
        boundaries={"inlet": lambda x: x[0] == -3, "cylinder": lambda x: np.hypot(x[0], x[1]) < 1.1}
    )
    problem = Problem(diffusion=epsilon, velocity=(1, 0), dirichlet={"inlet": 0, "cylinder": 1})
    return problem, mesh.with_projections({"cylinder": to_circle})
