"""Runs in time: their balance, their bounds, their steps and their meshes."""

import math

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers
from dolfinx_fvm._algebra import blocks, newton
from dolfinx_fvm._backend import compiler
from helpers import grid, tagged

QUIET = {"verbose": False}


@pytest.fixture(scope="module")
def rod(comm):
    return tagged(grid(comm, 1, 4))


@pytest.fixture(scope="module")
def square(comm):
    return tagged(grid(comm, 2, 4))


def bump(x):
    return ufl.max_value(0, 1 - 20 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2))


def ranges(all_steps):
    """The least and the greatest u of a run, and its last step."""
    extrema = []
    for step in all_steps:
        extrema += step.solution.extrema()
    return min(extrema), max(extrema), step


def assert_balances(history):
    """Without the history's own column of defects."""
    amount, source, outflow = map(history.column, ("amount", "source", "outflow"))
    size = np.abs([amount, source, outflow]).max()
    assert np.abs(amount - amount[0] - source + outflow).max() < 1e-12 * size
    assert history.column("defect").max() < 1e-12


@pytest.mark.parametrize("method", ["fvm", "fem"])
def test_a_body_of_two_materials_holds_what_its_sources_bring(square, method):
    problem = fvm.Problem(
        capacity={"west": 1, "east": 50},
        dirichlet=None,
        neumann={"right": 0.25},
        point_sources={(0.3, 0.5): lambda x, t: 2 * t},
        axisymmetric=True,
    )
    last = fvm.evolve(problem, square, 300, 0.5, rtol=0.05, method=method, **QUIET)
    history = last.history
    assert history[0].amount == pytest.approx(300 * math.pi * (0.25 + 50 * 0.75), rel=1e-13)
    assert history[-1].source == pytest.approx(0.5**2, rel=1e-12)
    assert history[-1].outflow == pytest.approx(-0.25 * 2 * math.pi * 0.5, rel=1e-12)
    assert last.solution.amount() == pytest.approx(history[-1].amount, rel=1e-14)
    assert last.solution.extrema()[0] >= 300
    assert history[-1].cells > history[0].cells
    assert_balances(history)


@pytest.mark.parametrize(("level", "unit"), [(0, 1e20), (293, 1)])
def test_a_start_from_a_constant_needs_no_care(rod, level, unit):
    """A deep wall, whose face is heated by air: Carslaw and Jaeger's formula."""
    alpha = 10
    t = 0.01
    problem = fvm.Problem(robin={"left": (alpha, alpha * (level + unit))}, dirichlet=None)
    last = fvm.evolve(problem, rod, level, t, **QUIET)
    lack = math.exp(alpha**2 * t) * math.erfc(alpha * math.sqrt(t))
    assert (last.solution.at(0.0)[0] - level) / unit == pytest.approx(1 - lack, rel=2e-3)
    assert last.solution.boundary_flux("left") / unit == pytest.approx(-alpha * lack, rel=3e-3)
    assert last.solution.imbalance() < 1e-6
    assert len(last.history) < 100
    assert_balances(last.history)


def test_steps_end_at_the_times_and_keep_a_fixed_length(rod):
    heating = fvm.Problem(source=1, dirichlet=None)
    run = list(fvm.steps(heating, rod, 0, 1.45, start=1, dt=0.1, times=[1.25, 1.3], **QUIET))
    assert [step.t for step in run] == pytest.approx([1, 1.1, 1.2, 1.25, 1.3, 1.4, 1.45], abs=1e-14)
    assert [step.reason for step in run] == [None] * 6 + ["until"]
    assert {1.25, 1.3, 1.45} <= set(run[-1].history.column("t"))
    assert [step.solution.mean() for step in run] == pytest.approx([step.t - 1 for step in run])


def test_no_step_passes_over_a_pulse(rod):
    def source(x, t):
        return 1000 * ((t > 5) & (t <= 5.001)) + ufl.exp(-(((t - 7.3) / 0.001) ** 2)) / 0.001

    last = fvm.evolve(fvm.Problem(source=source, dirichlet=None), rod, 0, 10, **QUIET)
    assert last.solution.mean() == pytest.approx(1 + math.sqrt(math.pi), rel=2e-3)
    assert last.history[-1].rescaled == 0


@pytest.mark.parametrize(
    "pulse",
    [
        lambda x, t: (ufl.tanh(100 * (t - 42)) - ufl.tanh(100 * (t - 43))) / 2,
        lambda x, t: 1e3 * ufl.exp(-1e3 * t),
    ],
    ids=["flat top", "at the start"],
)
def test_a_pulse_without_a_peak_is_found_too(rod, pulse):
    last = fvm.evolve(fvm.Problem(source=pulse, dirichlet=None), rod, 0, 1e3, rtol=1e-2, **QUIET)
    assert last.solution.amount() == pytest.approx(1, rel=2e-2)
    assert_balances(last.history)


def test_a_hot_spot_is_found_on_a_high_level(rod):
    def spot(x):
        return 300 + ufl.exp(-(((x[0] - 0.37) / 1e-4) ** 2))

    start = next(fvm.steps(fvm.Problem(dirichlet=None), rod, spot, 1, rtol=1e-2, **QUIET))
    assert start.solution.amount() - 300 == pytest.approx(1e-4 * math.sqrt(math.pi), rel=1e-2)


def test_initial_values_by_material_are_stored_with_its_capacity(rod):
    problem = fvm.Problem(capacity={"west": 1, "east": 1000}, dirichlet=None)
    start = next(fvm.steps(problem, rod, {"west": 1, "east": 0}, 1, rtol=1e-2, **QUIET))
    assert start.solution.amount() == pytest.approx(0.5, rel=1e-2)


def test_a_flux_passes_where_nothing_is_stored(rod):
    problem = fvm.Problem(capacity=0, dirichlet={"left": 0, "right": lambda x, t: 3 + t})
    last = fvm.evolve(problem, rod, 0, 1, rtol=1e-2, **QUIET)
    assert last.solution.boundary_flux("left") == pytest.approx(4)
    assert last.history.column("defect").max() < 1e-12


@pytest.mark.parametrize(("first", "last"), [(-2, 1), (1, -1)], ids=["fills", "drains"])
def test_soil_passes_through_saturation(rod, first, last):
    def wetness(x, u):
        return ufl.exp(2 * ufl.min_value(u, 0))

    soil = fvm.Problem(
        storage=lambda x, u: 0.1 + 0.3 * wetness(x, u), diffusion=wetness, dirichlet={"left": last}
    )
    end = fvm.evolve(soil, rod, first, 3, rtol=1e-2, **QUIET)
    assert end.solution.extrema() == pytest.approx((last, last), abs=0.01)
    assert_balances(end.history)


@pytest.mark.slow
def test_a_reaction_of_half_order_ends_at_zero(rod):
    """u' = -√u has u = (1 - t/2)² until t = 2."""
    problem = fvm.Problem(source=lambda x, u: -(u**0.5), dirichlet=None)
    means = {s.t: s.solution.mean() for s in fvm.steps(problem, rod, 1, 3, times=[1], **QUIET)}
    assert (means[1], means[3]) == pytest.approx((0.25, 0), abs=1e-3)


def test_the_mesh_finds_initial_values_and_sources_between_its_points(rod):
    def spike(x):
        return ufl.exp(-(((x[0] - 0.3123) / 1e-5) ** 2)) / 1e-5 / math.sqrt(math.pi)

    problem = fvm.Problem(source=lambda x: spike(x + ufl.as_vector([-0.5])), dirichlet=None)
    history = fvm.evolve(problem, rod, spike, 1e-9, rtol=1e-2, **QUIET).history
    assert history[0].amount == pytest.approx(1, rel=1e-2)
    assert history[-1].source == pytest.approx(1e-9, rel=2e-2)


def test_the_mesh_follows_and_comes_back(square):
    history = fvm.evolve(fvm.Problem(dirichlet=None), square, bump, 2, rtol=0.02, **QUIET).history
    assert history[0].amount == pytest.approx(math.pi / 40, rel=0.02)
    assert history[0].cells > 10 * 32
    assert history[-1].cells == 32
    assert_balances(history)


def test_the_ranks_make_no_difference(comm, square):
    problem = fvm.Problem(dirichlet=None)
    alone = tagged(grid(MPI.COMM_SELF, 2, 4))
    ours, theirs = (fvm.evolve(problem, m, bump, 0.01, rtol=0.02, **QUIET) for m in (square, alone))
    assert helpers.cell_set(ours.solution.mesh.mesh) == helpers.cell_set(theirs.solution.mesh.mesh)
    assert ours.history.column("t") == pytest.approx(theirs.history.column("t"), rel=1e-7)
    assert ours.solution.at([0.4, 0.5]) == pytest.approx(theirs.solution.at([0.4, 0.5]), rel=1e-7)


def test_obtuse_cells_trade_what_they_would_lose_below_zero(comm):
    x, cells = helpers.whole(fvm.solve(fvm.Problem(), grid(MPI.COMM_SELF, 2, 16)).u.function_space)
    sheared = helpers.create(comm, x + np.outer(x[:, 1] - 0.5, [0.9, 0]), cells)
    run = fvm.steps(fvm.Problem(dirichlet=None), sheared, bump, 2e-3, adaptive=False, **QUIET)
    least, greatest, last = ranges(run)
    assert least == 0
    assert greatest <= 1
    assert last.history[-1].rescaled == 0
    assert_balances(last.history)


def test_a_sink_may_make_u_negative(rod):
    last = fvm.evolve(fvm.Problem(source=-1, dirichlet=None), rod, 0.5, 2, **QUIET)
    assert last.solution.extrema() == pytest.approx((-1.5, -1.5))


def test_a_stiff_reaction_keeps_both_species_positive_and_their_sum(rod):
    both = fvm.Coupled(
        a=fvm.Problem(reaction=1e4, dirichlet=None),
        b=fvm.Problem(diffusion=0, source=lambda x, a: 1e4 * a),
    )
    for step in fvm.steps(both, rod, {"a": 2, "b": 0}, 1, dt=0.25, **QUIET):
        a, b = step.solution.values()
        assert a.extrema()[0] >= 0
        assert a.amount() + b.amount() == pytest.approx(2, abs=1e-13)
    row = step.history[-1]
    assert (row.amount_b, row.source_a, row.rescaled) == pytest.approx((2, -2, 0), abs=1e-11)


@pytest.mark.parametrize("method", ["fvm", "fem"])
def test_a_shock_keeps_its_bounds_and_its_speed(rod, method):
    burgers = fvm.Problem(diffusion=0, velocity=lambda x, u: [u / 2], dirichlet={"left": 1})
    run = fvm.steps(burgers, rod, lambda x: x[0] < 0.3, 0.4, rtol=0.02, method=method, **QUIET)
    least, greatest, last = ranges(run)
    assert (least, greatest) == (0, 1)
    assert last.history[-1].outflow == pytest.approx(-0.4 / 2, rel=1e-6)
    assert last.solution.at([0.42, 0.58]) == pytest.approx([1, 0], abs=0.01)
    assert_balances(last.history)


@pytest.mark.slow
def test_water_floods_oil_with_the_shock_of_buckley_and_leverett(rod):
    """The flux u² / (u² + (1 - u)²) has a shock from 1/√2, with the speed (1 + √2) / 2."""
    flood = fvm.Problem(
        diffusion=0, velocity=lambda x, u: [u / (u**2 + (1 - u) ** 2)], dirichlet={"left": 1}
    )
    last = fvm.evolve(flood, rod, 0, 0.5, rtol=0.01, **QUIET)
    assert last.solution.at([0.55, 0.65]) == pytest.approx([0.73, 0], abs=0.04)
    with pytest.warns(RuntimeWarning, match="shock crosses several cells"):
        fvm.evolve(flood, rod.refine(bisections=4), 0, 0.2, dt=0.05, adaptive=False, **QUIET)


def test_a_jump_that_should_spread_does_not_stand_still(rod):
    burgers = fvm.Problem(diffusion=0, velocity=lambda x, u: [u / 2], dirichlet=None)
    last = fvm.evolve(burgers, rod, lambda x: 2 * (x[0] > 0.4) - 1, 0.2, rtol=0.01, **QUIET)
    assert last.solution.at([0.3, 0.5]) == pytest.approx([-0.5, 0.5], abs=0.03)  # (x - 0.4) / t


def test_a_computed_flow_carries_a_tracer_on_its_own_mesh_or_finer(square):
    fine = square.refine(bisections=2)
    flow = fvm.solve(fvm.Problem(dirichlet={"left": 1, "right": 0}), fine)
    tracer = fvm.Problem(diffusion=1e-3, velocity=flow.flux(), inflow={"left": 1}, dirichlet=None)
    least, greatest, last = ranges(fvm.steps(tracer, fine, 0, 0.3, rtol=0.05, **QUIET))
    assert least == 0
    assert greatest < 1 + 1e-4
    assert last.solution.amount() == pytest.approx(0.3, rel=1e-6)
    assert last.history.column("cells").min() >= 128


def test_an_isotherm_with_an_infinite_slope_gives_its_travelling_wave(rod):
    """For m = u^0.5, w = √u solves w_t = (w²)_xx, which has w = max(t - x, 0) / 2."""

    def exact(x, t):
        return (ufl.max_value(t - x[0], 0) / 2) ** 2

    problem = fvm.Problem(storage=lambda x, u: u**0.5, dirichlet=exact)
    least, _, last = ranges(fvm.steps(problem, rod, exact, 0.8, start=0.2, rtol=3e-3, **QUIET))
    assert least == 0
    assert last.solution.at(0.4)[0] == pytest.approx(0.04, rel=0.01)
    assert last.solution.amount() == pytest.approx(0.8**2 / 4, rel=0.01)
    assert_balances(last.history)


def test_a_curved_body_keeps_its_amount(comm):
    diamond = helpers.create(
        comm, [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)], [(0, k, k % 4 + 1) for k in range(1, 5)]
    )
    rim = fvm.AdaptiveMesh(diamond).tagged(boundaries={"rim": lambda x: np.hypot(*x[:2]) > 0.5})
    disc = rim.with_projections({"rim": lambda x: x / np.linalg.norm(x, axis=0)})
    last = fvm.evolve(fvm.Problem(dirichlet=None), disc, bump, 5, rtol=0.02, **QUIET)
    assert last.solution.extrema() == pytest.approx((1 / 40, 1 / 40), rel=0.03)
    assert_balances(last.history)


def test_a_constant_may_change_between_steps_and_a_run_may_go_on_from_another(rod):
    power = dolfinx.fem.Constant(rod.mesh, 1.0)
    problem = fvm.Problem(source=power, dirichlet=None)
    for step in fvm.steps(problem, rod, lambda x: x[0] ** 2, 1, times=[0.25], **QUIET):
        power.value = 1 if step.t < 0.25 else 3
        if step.t == 0.25:
            halfway = step.solution
    assert step.history[-1].source == pytest.approx(0.25 + 3 * 0.75)
    for mesh in (rod, halfway.mesh):
        again = fvm.evolve(problem, mesh, halfway, 1, start=0.25, **QUIET)
        assert again.history[0].amount == pytest.approx(halfway.amount(), rel=1e-14)
        assert again.solution.mean() == pytest.approx(step.solution.mean(), rel=1e-12)
        assert again.history[-1].cells == 4


def test_the_cell_limit_holds_and_is_reported(square):
    with pytest.warns(RuntimeWarning, match="Give a larger cell_limit"):
        last = fvm.evolve(fvm.Problem(dirichlet=None), square, bump, 1e-3, cell_limit=300, **QUIET)
    assert 100 < last.history.column("cells").max() <= 300


def test_later_steps_compile_nothing_and_keep_their_solver(square, monkeypatch):
    calls = []
    for owner, name in [(blocks.Blocks, "__init__"), (newton.Newton, "_start")]:
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, f=function: calls.append(f) or f(*a))
    problem = fvm.Problem(dirichlet=None)
    fvm.evolve(problem, square, bump, 0.1, adaptive=False, **QUIET)
    assert len(calls) == 2

    monkeypatch.setattr(compiler, "_loaded", {})
    run = fvm.steps(problem, square, bump, 0.1, rtol=0.03, **QUIET)
    loaded = [set(compiler._loaded) for _ in run]
    assert loaded[1] == loaded[-1]


def test_a_blow_up_is_named_with_its_time(rod):
    problem = fvm.Problem(source=lambda x, u: u**2, dirichlet=None)
    with pytest.raises(fvm.ConvergenceError, match=r"cannot pass t = (0\.9|1\.0).*blow up"):
        fvm.evolve(problem, rod, 1, 2, rtol=0.05, **QUIET)
    with pytest.raises(fvm.ConvergenceError, match="Take a smaller dt"):
        fvm.evolve(problem, rod, 1, 2, dt=2, **QUIET)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({}, {"until": -1}, "until must be later than start"),
        ({}, {"times": [2]}, "times holds 2"),
        ({}, {"rtol": 0}, "rtol must be positive"),
        ({}, {"degree": 2}, "need degree=1"),
        ({}, {"adaptiv": False}, "Did you mean adaptive"),
        ({}, {"atol": {"v": 1}}, "atol names 'v'"),
        ({}, {"cell_limit": 2}, "cell_limit is 2"),
        ({}, {"initial": lambda x, u: u}, "cannot depend on u"),
        ({}, {"initial": lambda x: 1 / x[0]}, r"initial is not finite at \(0\)"),
        ({"capacity": -1}, {}, "capacity is negative"),
        ({"capacity": 2, "storage": lambda x, u: u}, {}, "not both"),
        ({"storage": 2}, {}, "storage must depend on u"),
        ({"diffusion": -1}, {}, "diffusion is negative"),
        ({"diffusion": lambda x, u: -u}, {}, "diffusion is negative"),
        ({"source": lambda x, t: ufl.sqrt(0.5 - t)}, {}, r"t = 0\.(5|49).*source is not finite"),
        ({"point_sources": {0.5: lambda x, u: u}}, {}, "cannot depend on u"),
    ],
)
def test_bad_input_is_named(rod, data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fvm.evolve(fvm.Problem(**data), rod, **{"initial": 1, "until": 1, **QUIET, **options})
