"""Seeded random problems, whose bounds and intervals must hold. RANDOM_PROBLEMS=200 runs more."""

import os

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers

COUNT = int(os.environ.get("RANDOM_PROBLEMS", 3))
#: The dimension, the degree, and what fixes u. Each kind compiles kernels of its own.
KINDS = [(2, 1, "values")] * 6 + [(2, 1, "reaction"), (2, 1, "mean"), (2, 2, "values")]
KINDS += [(3, 1, "values"), (3, 1, "values"), (1, 1, "values"), (2, 3, "values"), (3, 2, "values")]


def random_mesh(comm, rng, d):
    mesh = helpers.tagged(helpers.jittered(comm, d, 2 * rng.integers(1, 6 - d), rng.integers(99)))
    for _ in range(rng.integers(3)):
        mesh = mesh.refine(helpers.scattered(mesh.mesh, 0.3, rng.integers(99)))
    return mesh


def gauss(d):
    """Points (d, n) and weights on the unit cube."""
    points, weights = np.polynomial.legendre.leggauss(12)
    grids = np.meshgrid(*[(points + 1) / 2] * d, indexing="ij")
    products = np.prod(np.meshgrid(*[weights / 2] * d, indexing="ij"), axis=0)
    return np.reshape(grids, (d, -1)), products.ravel()


@pytest.mark.parametrize("seed", range(COUNT))
@pytest.mark.filterwarnings("ignore:This mesh is too coarse")
def test_a_random_problem(comm, seed):
    """With A = a T, where a jumps at x = 1/2, u = (x - 1/2) sin(k·x + p) / a has a smooth flux."""
    d, degree, anchor = KINDS[seed % len(KINDS)]
    rng = np.random.default_rng(seed)
    mesh = random_mesh(comm, rng, d)
    rotation = np.linalg.qr(rng.normal(size=(d, d)))[0]
    T = rotation * 10 ** rng.uniform(-1, 1, d) @ rotation.T
    west, east = rng.permutation([1, 10 ** rng.uniform(0, 6)])
    k = rng.uniform(-4, 4, d)
    phase = rng.uniform(0, 6)

    def constant(value):
        return dolfinx.fem.Constant(mesh.mesh, np.array(value, float))

    sides = constant([west, east])
    tensor = constant((T + T.T) / 2)
    wave = constant([*k, phase])

    def a(x):
        return ufl.conditional(x[0] < 0.5, sides[0], sides[1])

    def u(x):
        return (x[0] - 0.5) * ufl.sin(sum(wave[i] * x[i] for i in range(d)) + wave[d]) / a(x)

    tags = rng.permutation(np.arange(1, 2 * d + 1)).tolist()
    data = {"neumann": tags}
    if anchor == "values":
        data = {"robin": {tags[0]: 10 ** rng.uniform(-3, 4)}, "neumann": tags[2:3] or None}
    if anchor == "reaction":
        data["reaction"] = 10 ** rng.uniform(-2, 6)
    problem = fvm.Problem.manufactured(u, diffusion=lambda x: a(x) * tensor, **data)

    def half_mean(start, size):
        x, weights = gauss(d)
        x[0] = start + x[0] / 2
        return ((x[0] - 0.5) * np.sin(k @ x + phase)) @ weights / size

    goal = fvm.Mean(cells="west")
    truth = half_mean(0, west)
    if anchor == "mean":
        truth -= (truth + half_mean(0.5, east)) / 2
    elif rng.integers(2):
        goal = fvm.Flux(tags[0])
        axis, side = divmod(tags[0] - 1, 2)
        x, weights = gauss(d)
        x[axis] = side
        gradient = np.outer(k, (x[0] - 0.5) * np.cos(k @ x + phase))
        gradient[0] += np.sin(k @ x + phase)
        truth = -(2 * side - 1) * T[axis] @ gradient @ weights

    method = rng.choice(["fvm", "fem"])
    loose = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 10 ** rng.uniform(-5, -1)}
    options = {"goal": goal, "max_levels": 3, "degree": degree, "verbose": False}
    if rng.integers(3) == 0 and max(west, east) < 1e3 and anchor == "values":
        options["petsc_options"] = loose
    for level in fvm.levels(problem, mesh, str(method), **options):
        row = level.history[-1]
        assert row.lower_bound <= row.error <= row.upper_bound
        assert level.goal.is_guaranteed, level.goal
        assert level.goal.lower <= truth <= level.goal.upper

    # The bounds hold for any function, even one that misses the Dirichlet values.
    spoilt = level.solution.u
    x = spoilt.function_space.tabulate_dof_coordinates()
    spoilt.x.array[:] += (
        10 ** rng.uniform(-4, 0) * np.sin(x @ rng.uniform(0, 30, 3)) / max(west, east)
    )
    bound = fvm.error_bound(level.solution)
    assert bound.is_guaranteed, bound.reason
    assert bound.lower <= level.solution.energy_error() <= bound.upper
