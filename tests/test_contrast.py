"""Fluxes keep their digits at high contrast and under a large offset."""

import dolfinx
import numpy as np
import pytest

import dolfinx_fvm as fvm
import helpers

pytestmark = pytest.mark.filterwarnings("error")


def layers(comm, d, n, material=lambda x: np.floor(3 * x[0])):
    """The unit square or cube with named sides, in three layers unless `material` differs."""
    sides = helpers.tagged(helpers.grid(comm, d, n), interface=n % 2 == 0)
    msh = sides.mesh
    tags = 1 + material(helpers.midpoints(msh, d).T).astype(np.int32)
    cell_tags = dolfinx.mesh.meshtags(msh, d, np.arange(tags.size), tags)
    names = {name: pair for name, pair in sides.names.items() if pair[0] < d}
    return fvm.AdaptiveMesh(msh, cell_tags, sides.facet_tags, names)


@pytest.mark.parametrize("method", ["fvm", "fem"])
@pytest.mark.parametrize(("d", "n"), [(2, 12), (3, 6)])
@pytest.mark.parametrize(
    ("outer", "inner", "left", "right"),
    [
        (6e7, 1e-12, 0, 1000),
        (1e-7, 1e-18, 5e6, 5.1e6),
        (1e13, 1, 0, 1),
        (1, 1e11, 0, 1),
        (1, 1e13, 300, 301),
        (1, 1, 1e12, 1e12 + 1),
    ],
)
def test_three_layers_in_series(comm, d, n, method, outer, inner, left, right):
    problem = fvm.Problem({1: outer, 2: inner, 3: outer}, dirichlet={"left": left, "right": right})
    result = fvm.adapt(problem, layers(comm, d, n), method, max_levels=2, verbose=False)
    solution, flux = result.solution, 3 * (right - left) / (2 / outer + 1 / inner)
    found = [
        solution.boundary_flux("left"),
        -solution.boundary_flux("right"),
        solution.interface_flux("middle", lambda x: x[0] > 0.5),
    ]
    assert found == pytest.approx([flux] * 3, rel=1e-8, abs=0)
    assert solution.imbalance() < 1e-8
    assert result.reason == "converged"


@pytest.mark.parametrize(("outer", "inner"), [(6e7, 1e-12), (1, 1e11)])
def test_large_levels_keep_the_digits(comm, outer, inner):
    problem = fvm.Problem({1: outer, 2: inner, 3: outer}, dirichlet={"left": 7, "right": 1000})
    result = fvm.adapt(problem, layers(comm, 2, 12), uniform=True, max_levels=5, verbose=False)
    flux = 3 * 993 / (2 / outer + 1 / inner)
    assert result.solution.boundary_flux("left") == pytest.approx(flux, rel=1e-7, abs=0)


def test_robin_conditions_and_a_source_in_an_insulator(comm):
    """By symmetry, each side takes half of the source."""
    problem = fvm.Problem(
        diffusion={1: 6e7, 2: 1e-12, 3: 6e7},
        source={1: 0, 2: 6e-9, 3: 0},
        dirichlet=None,
        robin={"left": (10, 3000), "right": (10, 3000)},
    )
    solution = fvm.solve(problem, layers(comm, 2, 12))
    assert solution.boundary_flux("left") == pytest.approx(1e-9, rel=1e-4, abs=0)
    assert solution.boundary_flux() == pytest.approx(2e-9, rel=1e-8, abs=0)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("alpha", [1e12, 1e15, 1e20])
def test_a_robin_condition_as_a_penalty(comm, d, alpha):
    problem = fvm.Problem(dirichlet={"left": 301}, robin={"right": (alpha, 300 * alpha)})
    solution = fvm.solve(problem, layers(comm, d, 6))
    assert solution.boundary_flux("left") == pytest.approx(-1, rel=1e-7)
    assert solution.boundary_flux("right") == pytest.approx(1, rel=1e-7)


def test_an_offset_in_the_reaction_gives_a_warning(comm):
    problem = fvm.Problem(source=1e13, reaction=1, dirichlet={"left": 1e13 + 1, "right": 1e13})
    with pytest.warns(RuntimeWarning, match="Subtract any large offset"):
        fvm.solve(problem, layers(comm, 2, 12)).boundary_flux("left")


def test_a_constant_solution_under_a_reaction_is_in_balance(comm):
    problem = fvm.Problem(source=0.7, reaction=3, dirichlet=None)
    assert fvm.solve(problem, helpers.jittered(comm, 2, 8)).imbalance() == 0


def test_a_run_refines_the_insulator_and_not_the_conductors_noise(comm):
    """At a contrast of 1e6, the conductor is as good as perfect, and nothing is delicate yet."""
    mesh = layers(comm, 2, 8, lambda x: (x[0] > 0.5) & (x[1] > 0.5))

    def run(contrast, top):
        problem = fvm.Problem(
            {1: 1e-12, 2: 1e-12 * contrast}, dirichlet={"left": top, "right": top - 1}
        )
        return fvm.adapt(problem, mesh, max_cells=12_000, verbose=False)

    extreme, moderate = run(1e19, 1000), run(1e6, 1)
    assert extreme.reason == "max_cells"
    assert extreme.history.column("eta") == pytest.approx(
        moderate.history.column("eta"), rel=0.02, abs=0
    )
    flux = moderate.solution.boundary_flux("right")
    assert extreme.solution.boundary_flux("right") == pytest.approx(flux, rel=1e-4, abs=0)


def test_a_restart_keeps_the_digits(comm, shared_dir):
    problem = fvm.Problem({1: 6e7, 2: 1e-12, 3: 6e7}, dirichlet={"left": 0, "right": 1000})
    for _ in range(2):
        result = fvm.adapt(problem, layers(comm, 2, 12), max_levels=1, checkpoint=shared_dir)
        assert result.solution.boundary_flux("right") == pytest.approx(-3e-9, rel=1e-8, abs=0)


def test_a_function_without_the_digits_gives_a_warning(comm):
    problem = fvm.Problem({1: 6e7, 2: 1e-12, 3: 6e7}, dirichlet={"left": 0, "right": 1000})
    mesh = layers(comm, 2, 12)
    rounded = fvm.Solution(problem, mesh, fvm.solve(problem, mesh).u)
    with pytest.warns(RuntimeWarning, match="may be off by"):
        rounded.boundary_flux("right")


def test_a_changed_solution_loses_its_correction(comm):
    problem = fvm.Problem(dirichlet={"left": 1e12, "right": 1e12 + 1})
    solution = fvm.solve(problem, layers(comm, 2, 12))
    solution.u.interpolate(lambda x: 1e-6 * x[0])
    assert solution.boundary_flux("left") == pytest.approx(1e-6, rel=1e-10, abs=0)
