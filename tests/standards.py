"""Problems from practice, for the tests and the benchmarks."""

from mpi4py import MPI

import dolfinx
import numpy as np

import dolfinx_fvm as fvm

COMM = MPI.COMM_WORLD


def grid(*lines):
    """Return the mesh whose grid lines have these coordinates along each axis."""
    counts = [len(each) - 1 for each in lines]
    create = dolfinx.mesh.create_rectangle if len(lines) == 2 else dolfinx.mesh.create_box
    msh = create(COMM, [np.zeros(len(lines)), counts], counts)
    for axis, each in enumerate(lines):
        msh.geometry.x[:, axis] = np.take(each, msh.geometry.x[:, axis].round().astype(int))
    return msh


def plane(axis, value):
    return lambda x: np.isclose(x[axis], value)


def air(resistance, temperature):
    return 1 / resistance, temperature / resistance


def roof():
    """The problem and the mesh of ISO 10211, case 2."""

    def concrete(x):
        return x[1] > 0.0415

    def wood(x):
        return (x[0] < 0.015) & (x[1] > 0.0365) & ~concrete(x)

    def aluminium(x):
        web = (x[0] < 0.0015) | (x[0] < 0.015) & (x[1] > 0.035)
        return (x[1] < 0.0015) | web & (x[1] < 0.0365)

    def insulation(x):
        return ~(concrete(x) | wood(x) | aluminium(x))

    xs = np.r_[0, 1.5, 7, 15, 25:501:25] / 1000
    ys = np.r_[0, 1.5, 12, 24, 35, 36.5, 41.5, 47.5] / 1000
    mesh = fvm.AdaptiveMesh(grid(xs, ys)).tagged(
        cells={each.__name__: each for each in (concrete, wood, aluminium, insulation)},
        boundaries={"cold": plane(1, 0.0475), "warm": plane(1, 0)},
    )
    problem = fvm.Problem(
        diffusion={"concrete": 1.15, "wood": 0.12, "aluminium": 230, "insulation": 0.029},
        dirichlet=None,
        robin={"cold": air(0.06, 0), "warm": air(0.11, 20)},
    )
    return problem, mesh


def iron_bar():
    """The problem and the mesh of ISO 10211, case 4."""

    def iron(x):
        return (np.abs(x[0] - 0.5) < 0.0501) & (np.abs(x[2] - 0.5) < 0.0251)

    xs = [0, 0.25, 0.4, 0.45, 0.55, 0.6, 0.75, 1]
    zs = [0, 0.25, 0.4, 0.475, 0.525, 0.6, 0.75, 1]
    block = grid(xs, np.linspace(0, 0.6, 7), zs)
    slab = dolfinx.mesh.locate_entities(block, 3, lambda x: x[1] < 0.201)
    kept = np.union1d(slab, dolfinx.mesh.locate_entities(block, 3, iron))
    mesh = fvm.AdaptiveMesh(dolfinx.mesh.create_submesh(block, 3, kept)[0]).tagged(
        cells={"iron": iron, "insulation": lambda x: ~iron(x)},
        boundaries={"cold": plane(1, 0), "warm": lambda x: x[1] > 0.199},
    )
    problem = fvm.Problem(
        diffusion={"iron": 50, "insulation": 0.1},
        dirichlet=None,
        robin={"cold": air(0.1, 0), "warm": air(0.1, 1)},
    )
    return problem, mesh


def plate():
    """The problem and the mesh of NAFEMS T4."""
    sides = {"hot": plane(1, 0), "right": plane(0, 0.6), "top": plane(1, 1)}
    mesh = fvm.AdaptiveMesh(grid(np.linspace(0, 0.6, 4), np.linspace(0, 1, 6)))
    problem = fvm.Problem(diffusion=52, dirichlet={"hot": 100}, robin={("right", "top"): (750, 0)})
    return problem, mesh.tagged(boundaries=sides)


def log_normal(n=32, seed=0):
    """Flow from left to right through n² squares, whose conductivities span six decades.

    Their logarithm is white noise that is smoothed over about one square.
    """
    noise = np.fft.fft2(np.random.default_rng(seed).normal(size=(n, n)))
    waves = 2 * np.pi * np.fft.fftfreq(n)
    field = np.fft.ifft2(noise * np.exp(-np.add.outer(waves**2, waves**2) / 4)).real
    decades = 6 * (field - field.min()) / np.ptp(field) - 3

    msh = dolfinx.mesh.create_unit_square(COMM, n, n)
    A = dolfinx.fem.Function(dolfinx.fem.functionspace(msh, ("DG", 0)))
    A.interpolate(lambda x: 10 ** decades[(n * x[0]).astype(int), (n * x[1]).astype(int)])
    mesh = fvm.AdaptiveMesh(msh).tagged(boundaries={"in": plane(0, 0), "out": plane(0, 1)})
    return fvm.Problem(diffusion=A, dirichlet={"in": 1, "out": 0}), mesh
