"""Steady problems whose data depend on u, and several species."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
import ufl

import dolfinx_fvm as fvm
from helpers import grid, tagged
from nonlinear_cases import all_data, corner

COMM = MPI.COMM_WORLD


@pytest.fixture(scope="module")
def rod():
    return tagged(grid(COMM, 1, 200))


def bratu(factor):
    """-u'' = λ exp(u), with u = 0 at the ends, has two solutions below λ = 3.51 and none above."""
    return fvm.Problem(source=lambda x, u: factor * ufl.exp(u))


def bratu_peak(factor, bracket):
    """u(1/2) = 2 ln cosh(θ/4), for the root of θ = √(2λ) cosh(θ/4) in a bracket."""
    theta = scipy.optimize.brentq(lambda s: s - np.sqrt(2 * factor) * np.cosh(s / 4), *bracket)
    return 2 * np.log(np.cosh(theta / 4))


def test_a_corner_singularity_adapts_at_the_optimal_rate():
    history = fvm.adapt(*corner(), max_cells=8000, verbose=False).history
    assert history.rate("error") == pytest.approx(-1 / 2, abs=0.05)  # Uniform meshes give -1/3.
    assert history.rate("eta") == pytest.approx(-1 / 2, abs=0.05)


def test_all_data_may_depend_on_u_in_both_methods():
    both = fvm.compare(*all_data(), max_cells=4000, verbose=False)
    for history in (both.fvm, both.fem):
        assert history.rate("error") == pytest.approx(-1 / 2, abs=0.05)
        assert history.rate("eta") == pytest.approx(-1 / 2, abs=0.05)
        assert history.rate("l2_error") == pytest.approx(-1, abs=0.15)
        # From the level before, only an exact Jacobian gains all digits in so few steps.
        assert history.column("iterations")[-3:].max() <= 3
    assert both.fvm.column("imbalance").max() < 1e-8


def test_a_radiating_wall_obeys_kirchhoffs_transform(rod):
    # With k = k₀T, the potential k₀T²/2 is linear in x, and its slope is the heat flow.
    k0 = 0.01
    sigma = 5.67e-8
    hot = 1500
    cold = 300
    surface = scipy.optimize.brentq(
        lambda T: k0 * (hot**2 - T**2) / 2 - sigma * (T**4 - cold**4), cold, hot
    )
    wall = fvm.Problem(
        diffusion=lambda x, u: k0 * u,
        dirichlet={"left": hot},
        neumann={"right": lambda x, u: sigma * (cold**4 - u**4)},
    )
    solution = fvm.solve(wall, rod)

    x = np.linspace(0, 1, 5)
    assert solution.at(x) == pytest.approx(np.sqrt((1 - x) * hot**2 + x * surface**2), rel=1e-7)
    assert solution.boundary_flux("right") == pytest.approx(k0 * (hot**2 - surface**2) / 2)


def test_newton_converges_quadratically(rod):
    # So near the fold, an iteration without the derivative of f would need dozens of steps.
    last = fvm.adapt(bratu(3.3), rod, max_levels=1, verbose=False)
    assert last.history[0].iterations <= 6
    assert last.solution.imbalance() < 1e-9
    assert last.solution.at(0.5) == pytest.approx([bratu_peak(3.3, (0, 4.8))], rel=1e-3)


def test_initial_selects_the_branch(rod):
    lower = fvm.solve(bratu(2.0), rod)
    upper = fvm.solve(bratu(2.0), rod, initial=lambda x: 12 * x[0] * (1 - x[0]))
    continued = fvm.solve(bratu(2.5), rod, initial=upper)
    assert lower.at(0.5) == pytest.approx([bratu_peak(2, (0, 4.8))], rel=1e-4)
    assert upper.at(0.5) == pytest.approx([bratu_peak(2, (4.8, 20))], rel=1e-4)
    assert continued.at(0.5) == pytest.approx([bratu_peak(2.5, (4.8, 20))], rel=1e-4)


def test_a_steep_law_needs_no_first_guess(rod):
    steep = fvm.Problem(diffusion=lambda x, u: ufl.exp(5 * u), dirichlet={"left": 0, "right": 1})
    assert fvm.solve(steep, rod).boundary_flux("left") == pytest.approx(np.expm1(5) / 5, rel=5e-3)


def test_an_uptake_does_not_pass_its_pole(rod):
    """For u'' = g(u) and a depleted far end, u'(0)² is twice the integral of g from 0 to u(0)."""
    uptake = fvm.Problem(source=lambda x, u: -20 * u / (0.01 + u), dirichlet={"left": 1})
    solution = fvm.solve(uptake, rod)
    assert solution.extrema() == pytest.approx((0, 1), abs=1e-6)
    slope = np.sqrt(40 * (1 - 0.01 * np.log(101)))
    assert solution.boundary_flux("left") == pytest.approx(-slope, rel=1e-3)


def test_a_failure_says_what_to_try(rod):
    with pytest.raises(fvm.ConvergenceError, match=r"Newton's method did not converge.*initial="):
        fvm.solve(bratu(4.0), rod)


def test_species_of_very_different_sizes_each_converge():
    atoms = 1e20
    strain = 1e-9

    def wave(x):
        return 2 + ufl.sin(3 * x[0])

    species = fvm.Coupled(
        gas=fvm.Problem.manufactured(
            lambda x: atoms * wave(x),
            diffusion=lambda x, swelling: 1e-12 * (1 + swelling / strain),
        ),
        swelling=fvm.Problem(
            diffusion=0,
            reaction=1,
            source=lambda x, gas: strain * (gas / atoms) ** 2,
            exact=lambda x: strain * wave(x) ** 2,
        ),
    )
    coarse, fine = (fvm.solve(species, grid(COMM, 1, n)) for n in (64, 128))
    for name, unit in (("gas", atoms), ("swelling", strain)):
        assert fine[name].l2_error() < 1e-3 * unit
        assert coarse[name].l2_error() / fine[name].l2_error() == pytest.approx(4, rel=0.1)


def test_a_parameter_with_a_default_keeps_it(rod):
    problem = fvm.Problem(source=lambda x, t=3, u=2: t * u)
    assert fvm.solve(problem, rod).boundary_flux() == pytest.approx(6)


def test_a_higher_degree_is_refused(rod):
    with pytest.raises(ValueError, match="need degree=1, not 2"):
        fvm.solve(bratu(2.0), rod, degree=2)


def test_a_goal_is_refused(rod):
    with pytest.raises(ValueError, match="linear"):
        fvm.adapt(bratu(2.0), rod, goal=fvm.Mean(), rtol=1e-2, verbose=False)


def test_time_is_refused_in_a_steady_problem(rod):
    with pytest.raises(ValueError, match=r"source depends on t.*evolve"):
        fvm.solve(fvm.Problem(source=lambda x, t: t), rod)


def test_an_unknown_parameter_is_refused(rod):
    with pytest.raises(TypeError, match="diffusion has the parameter 'T'"):
        fvm.solve(fvm.Problem(diffusion=lambda x, T: 1 + T), rod)


def test_dirichlet_values_that_depend_on_u_are_refused(rod):
    with pytest.raises(ValueError, match=r"(?i)dirichlet.*depend"):
        fvm.solve(fvm.Problem(dirichlet=lambda x, u: 1 + u / 2), rod)


def test_compare_refuses_species(rod):
    with pytest.raises(TypeError, match="compare takes one Problem and no Coupled"):
        fvm.compare(fvm.Coupled(a=fvm.Problem(source=1)), rod, max_levels=1)
