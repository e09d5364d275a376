"""Narrow sources that come up or move in a run: their heat arrives, or the run warns."""

import math

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
from helpers import grid, tagged

OPTIONS = {"rtol": 0.03, "verbose": False}


@pytest.fixture(scope="module")
def rod(comm):
    return tagged(grid(comm, 1, 2))


def spot(x, centre, width):
    """Its integral over x is 1."""
    return ufl.exp(-(((x - centre) / width) ** 2)) / width / math.sqrt(math.pi)


def rise(t, duration):
    """From 0 to 1, around t = 1/2. Its integral from 0 to 1 is 1/2."""
    return (1 + ufl.tanh((t - 0.5) / duration)) / 2


def two_heaters(rod, handed_over=0.0, width=1e-4, speed=0.0, duration=0.03):
    """A wide heater, and a narrow one that comes up. Their heat is 3/2 - handed_over / 2."""
    handed_over, width, speed, duration = (
        dolfinx.fem.Constant(rod.mesh, value) for value in (handed_over, width, speed, duration)
    )

    def source(x, t):
        share = rise(t, duration)
        wide = (1 - handed_over * share) * spot(x[0], 0.2, 0.05)
        return wide + share * spot(x[0], 0.83 - speed * t, width)

    return fvm.Problem(source=source, dirichlet=None)


@pytest.mark.parametrize("dt", [0.05, None])
@pytest.mark.parametrize(
    ("changes", "heat"),
    [({}, 1.5), ({"speed": 0.3}, 1.5), ({"handed_over": 1.0, "width": 1e-3, "duration": 1e-3}, 1)],
    ids=["beside another", "moving", "instead of another"],
)
def test_a_heater_that_comes_up_brings_its_heat(rod, changes, heat, dt):
    last = fvm.evolve(two_heaters(rod, **changes), rod, 0, 1, dt=dt, **OPTIONS)
    assert last.solution.amount() == pytest.approx(heat, rel=0.03)


def test_a_heater_comes_up_on_the_boundary_and_in_one_material(comm):
    def heater(x, t):
        return rise(t, 0.03) * spot(x[0], 0.83, 1e-3) * spot(x[1], 0.37, 1e-3)

    problem = fvm.Problem(
        source={"west": 2, "east": heater},
        neumann={"left": lambda x, t: 1 + rise(t, 0.03) * spot(x[1], 0.61, 1e-4)},
        dirichlet=None,
    )
    last = fvm.evolve(problem, tagged(grid(comm, 2, 4)), 0, 1, dt=0.1, rtol=0.1, verbose=False)
    assert last.solution.amount() == pytest.approx(1 + 0.5 + 1.5, rel=0.03)


@pytest.mark.parametrize("shape", ["bell", "disc"])
@pytest.mark.parametrize("d", [1, 2])
def test_a_spot_that_few_points_see_has_its_power(comm, d, shape):
    mesh = tagged(grid(comm, d, 4))
    centre = dolfinx.fem.Constant(mesh.mesh, np.zeros(d))
    width = dolfinx.fem.Constant(mesh.mesh, 1.0)

    def source(x):
        if shape == "bell":
            return 1 + math.prod(spot(x[i], centre[i], width) for i in range(d))
        size = 2 * width if d == 1 else math.pi * width**2
        return 1 + ufl.conditional(ufl.dot(x - centre, x - centre) < width**2, 1 / size, 0)

    problem = fvm.Problem(source=source, dirichlet=None)
    rng = np.random.default_rng(0)
    for _ in range(8):
        centre.value[:] = rng.uniform(0.3, 0.7, d)
        width.value = 10 ** rng.uniform(-3, -1.3)
        last = fvm.evolve(problem, mesh, 0, 1, dt=0.5, rtol=0.1, verbose=False)
        assert last.solution.amount() == pytest.approx(2, rel=0.05)


def test_a_restart_sees_what_the_whole_run_sees(rod, shared_dir):
    problem = two_heaters(rod, handed_over=1.0, width=1e-3, duration=1e-3)
    options = {"dt": 0.05, "times": [0.35], **OPTIONS}
    for step in fvm.steps(problem, rod, 0, 1, checkpoint=shared_dir, **options):
        if step.t == 0.35:
            break
    resumed = fvm.evolve(problem, rod, 0, 1, checkpoint=shared_dir, **options).history
    whole = fvm.evolve(problem, rod, 0, 1, **options).history
    assert resumed.column("cells").tolist() == whole.column("cells").tolist()
    assert resumed[-1].amount == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize(
    ("options", "advice"),
    [({"adaptive": False}, "adaptive=False"), ({"cell_limit": 16}, "larger cell_limit")],
)
def test_a_mesh_that_has_to_miss_a_heater_says_so_once(comm, options, advice):
    rod = tagged(grid(comm, 1, 16))
    with pytest.warns(RuntimeWarning) as caught:
        fvm.evolve(two_heaters(rod), rod, 0, 1, dt=0.05, **options, **OPTIONS)
    (message,) = (str(each.message) for each in caught if "misses a part" in str(each.message))
    assert "of a source" in message
    assert "(0.83" in message or "(0.8299" in message
    assert advice in message


@pytest.mark.parametrize("centre", [0.25, 0.26, 0.3137])
@pytest.mark.parametrize("options", [{"adaptive": False}, {"cell_limit": 4}])
def test_a_mesh_that_sees_a_heater_but_is_too_coarse_says_so(comm, options, centre):
    rod = tagged(grid(comm, 1, 4))
    centre = dolfinx.fem.Constant(rod.mesh, centre)
    problem = fvm.Problem(source=lambda x, t: rise(t, 0.03) * spot(x[0], centre, 0.01))
    with pytest.warns(RuntimeWarning) as caught:
        fvm.evolve(problem, rod, 0, 1, dt=0.1, **options, **OPTIONS)
    assert any("too narrow for the cells" in str(each.message) for each in caught)


@pytest.mark.filterwarnings("error")
def test_the_tail_of_a_heater_that_is_yet_to_enter_is_no_cause_to_warn(comm):
    problem = fvm.Problem(source=lambda x, t: spot(x[0], t - 0.5, 0.05), dirichlet=None)
    last = fvm.evolve(problem, tagged(grid(comm, 1, 32)), 0, 1, dt=0.02, adaptive=False, **OPTIONS)
    assert last.solution.amount() == pytest.approx(0.5, rel=1e-3)


def test_a_fixed_mesh_that_misses_initial_values_says_so(rod):
    with pytest.warns(RuntimeWarning, match="At t = 0, the mesh misses a part of the initial"):
        next(fvm.steps(fvm.Problem(), rod, lambda x: spot(x[0], 0.83, 1e-4), 1, adaptive=False))


def test_a_dirichlet_peak_that_comes_up_later_is_reported(comm):
    def value(x, t):
        return ufl.conditional(t > 0.5, spot(x[1], 0.61, 1e-4), 0)

    problem = fvm.Problem(dirichlet={"left": value})
    with pytest.warns(UserWarning, match="misses a part of dirichlet"):
        fvm.evolve(problem, tagged(grid(comm, 2, 4)), 0, 1, dt=0.25, **OPTIONS)
