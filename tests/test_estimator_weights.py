"""The estimator's weights and boundary terms, and the rules on small cells."""

import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers
import reference


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize(
    ("a", "speed", "c", "alpha"),
    [(5, 1, 1, 2), (1e-3, 4, 1, 1e3), (1e-2, 1e-3, 300, 1e8), (1, 1, 1e4, 0.1)],
)
def test_indicators_equal_a_separate_computation(comm, d, a, speed, c, alpha):
    b = speed * np.array([0.6, -0.3, 0.7])[:d]
    problem = fvm.Problem(
        diffusion=a,
        source=lambda x: 1 + x[0] * x[1],
        velocity=b,
        reaction=c,
        dirichlet=lambda x: x[0] ** 2 - x[1] ** 2,
        neumann={"back": lambda x: x[0] ** 2},
        robin={"right": (alpha, lambda x: x[1] ** 2)},
    )

    def conditions(centre):
        if np.isclose(centre[0], 1):
            return alpha, lambda p: p[:, 1] ** 2
        if np.isclose(centre[1], 1):
            return 0, lambda p: p[:, 0] ** 2
        return None, lambda p: p[:, 0] ** 2 - p[:, 1] ** 2

    solution = fvm.solve(problem, helpers.tagged(helpers.jittered(comm, d, 6 - d)))
    x, cells = helpers.whole(solution.u.function_space)
    expected = reference.weighted_indicators(
        x,
        cells,
        helpers.values(solution.u),
        a,
        b,
        c=lambda p: np.full(len(p), c),
        f=lambda p: 1 + p[:, 0] * p[:, 1],
        conditions=conditions,
    )
    assert helpers.gather(comm, fvm.estimate(solution).eta2) == pytest.approx(expected, rel=1e-9)


def test_a_reaction_layer_at_dirichlet_values_is_not_overlooked(comm):
    """u = sin(ky) exp(λ(x - 1)) vanishes at all vertices, and has the energy ελ/2."""
    eps, k = 1e-8, 8 * np.pi
    rate = float(np.sqrt(k**2 + 1 / eps))
    problem = fvm.Problem(
        eps, reaction=1, dirichlet=lambda x: ufl.sin(k * x[1]) * ufl.exp(rate * (x[0] - 1))
    )
    eta = fvm.estimate(fvm.solve(problem, helpers.grid(comm, 2, 8))).eta
    assert 1 < eta / np.sqrt(eps * rate / 2) < 5


def test_the_effectivity_does_not_grow_with_alpha(comm):
    mesh = helpers.tagged(helpers.grid(comm, 2, 8))
    for alpha in (1.0, 1e3, 1e8):
        problem = fvm.Problem.manufactured(
            lambda x: ufl.sin(3 * x[0]) * ufl.cos(4 * x[1]), robin={"right": alpha}
        )
        solution = fvm.solve(problem, mesh)
        assert 3 < fvm.estimate(solution).eta / solution.energy_error() < 7


@pytest.mark.parametrize("method", ["fvm", "fem"])
@pytest.mark.parametrize(("d", "n"), [(2, 48), (3, 9)])
def test_rules_on_small_cells_are_exact_for_a_linear_reaction(comm, d, n, method):
    msh = helpers.grid(comm, d, n)
    problem = fvm.Problem(1.0, 1.0, reaction=lambda x: 10 + 200 * x[0])
    graded, full = (fvm.solve(problem, msh, method, quadrature_degree=k) for k in (None, 5))
    assert helpers.values(graded.u) == pytest.approx(helpers.values(full.u), rel=1e-10)
    assert fvm.estimate(graded).eta2 == pytest.approx(fvm.estimate(full).eta2, rel=1e-8)
