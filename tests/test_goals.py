"""Intervals around a flux, a mean or a value."""

import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers
from dolfinx_fvm._estimate.goals import Answer

ODD = np.arange(1, 400, 2)
#: For -Δu = 1 on the unit square, by Fourier's series: the mean of u, and u at the centre.
MEAN = 1 / 12 - (16 / np.pi**5 * np.tanh(ODD * np.pi / 2) / ODD**5).sum()
CENTRE = 1 / 8 - (4 / np.pi**3 * (-1.0) ** (ODD // 2) / ODD**3 / np.cosh(ODD * np.pi / 2)).sum()


def square(comm, n=2, d=2):
    return helpers.tagged(helpers.jittered(comm, d, n), interface=True)


def run(problem, mesh, goal, truth, rtol, guaranteed=True, **options):
    """Check each level's interval, and return the last level."""
    for level in fvm.levels(problem, mesh, goal=goal, rtol=rtol, max_cells=1e5, **options):
        if level.goal.is_guaranteed:
            assert level.goal.lower <= truth <= level.goal.upper
    assert level.reason == "rtol"
    assert level.goal.is_guaranteed == guaranteed, level.goal
    assert level.goal.lower <= truth <= level.goal.upper
    assert level.goal.upper - level.goal.value <= rtol * abs(level.goal.value)
    return level


@pytest.mark.parametrize(("method", "degree", "rtol"), [("fvm", 1, 1e-5), ("fem", 2, 1e-7)])
def test_a_mean(comm, method, degree, rtol):
    problem = fvm.Problem(source=1)
    last = run(problem, square(comm), fvm.Mean(), MEAN, rtol, method=method, degree=degree)
    assert last.history[-1].cells < 10_000


def test_a_value_is_estimated(comm):
    last = run(fvm.Problem(source=1), square(comm), fvm.Value((0.5, 0.5)), CENTRE, 2e-3, False)
    assert "point" in str(last.goal)


def wave(x):
    return ufl.exp(x[0]) * ufl.cos(x[1] + 0.5) + x[0] ** 2


ACROSS = np.sin(1.5) - np.sin(0.5)  # The integral of cos(y + 1/2).


@pytest.mark.parametrize(
    ("goal", "truth"),
    [
        (fvm.Flux("left"), ACROSS),
        (fvm.Flux("right"), -np.e * ACROSS - 2),
        (fvm.Flux(("left", "right", "back")), (1 - np.e) * (ACROSS - np.sin(1.5)) - 2),
        (fvm.Mean(cells="west"), 2 * (np.sqrt(np.e) - 1) * ACROSS + 1 / 12),
        (fvm.Mean(facets="right"), np.e * ACROSS + 1),
        (fvm.Mean(facets=("middle", "left")), (np.sqrt(np.e) + 1) * ACROSS / 2 + 1 / 8),
    ],
    ids=str,
)
def test_each_kind_of_goal(comm, goal, truth):
    problem = fvm.Problem.manufactured(wave, neumann=["front", "back"], robin={"right": 2})
    run(problem, square(comm), goal, truth, 1e-5)


def test_a_mean_where_only_the_mean_fixes_u(comm):
    # u = cos πx, whose mean on the left half is 2 / π.
    problem = fvm.Problem(source=lambda x: ufl.pi**2 * ufl.cos(ufl.pi * x[0]), dirichlet=None)
    run(problem, square(comm, 4), fvm.Mean(cells="west"), 2 / np.pi, 1e-4)


def test_the_heat_that_a_rod_gives_off(comm):
    # -Δu + 4u = 0 with u = I₀(2r) / I₀(2), which takes up 4π I₁(2) / I₀(2).
    special = pytest.importorskip("scipy.special")
    problem = fvm.Problem(reaction=4, dirichlet={"right": 1}, axisymmetric=True)
    truth = -4 * np.pi * special.i1(2) / special.i0(2)
    run(problem, square(comm), fvm.Flux("right"), truth, 1e-4)


def test_quadrature_widens_the_interval(comm):
    # The dual solution is 1, so the only error is that of ∫ f.
    def source(x):
        return ufl.exp(-200 * ((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2))

    problem = fvm.Problem(source=source, dirichlet={"left": 0})
    run(problem, square(comm), fvm.Flux("left"), np.pi / 200, 1e-6)


@pytest.mark.parametrize(
    ("data", "goal", "truth"),
    [
        ({"dirichlet": {"front": lambda x: abs(x[0] - 0.37)}}, fvm.Mean(), 0.2669),
        ({"source": lambda x: x[0] < 0.37, "dirichlet": {"left": 0}}, fvm.Flux("left"), 0.37),
        (
            {"diffusion": lambda x: 1 + 99 * (x[0] < 0.37), "dirichlet": {"left": 1, "right": 0}},
            fvm.Flux("right"),
            1 / (0.0037 + 0.63),
        ),
    ],
    ids=["kink", "source", "diffusion"],
)
def test_data_that_are_rough_within_cells(comm, data, goal, truth):
    run(fvm.Problem(**data), square(comm, 4), goal, truth, 0.15)


def test_a_thin_wire(comm):
    x = np.linspace(1e-6, 1, 5)[:, None]
    mesh = fvm.AdaptiveMesh(helpers.create(comm, x, np.arange(4)[:, None] + [0, 1]))
    mesh = mesh.tagged(boundaries={"wire": lambda x: x[0] < 0.5, "wall": lambda x: x[0] > 0.5})
    problem = fvm.Problem(dirichlet={"wire": 1, "wall": 0}, axisymmetric=True)
    run(problem, mesh, fvm.Flux("wall"), 2 * np.pi / np.log(1e6), 1e-2, degree=2)


def test_the_share_of_a_well(comm):
    problem = fvm.Problem(point_sources={(0.3, 0.4): 1}, dirichlet={("left", "right"): 0})
    run(problem, square(comm, 4), fvm.Flux("left"), 0.7, 1e-4, False)


@pytest.mark.parametrize(
    ("goal", "truth"), [(fvm.Flux("rim"), np.pi), (fvm.Mean(), 1 / 8)], ids=str
)
def test_a_curved_boundary_is_refined(comm, goal, truth):
    angles = np.arange(8) * np.pi / 4
    x = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    disc = fvm.AdaptiveMesh(helpers.create(comm, x, [(8, i, (i + 1) % 8) for i in range(8)]))
    disc = disc.tagged(boundaries={"rim": lambda x: np.hypot(x[0], x[1]) > 0.5})
    disc = disc.with_projections({"rim": lambda x: x / np.linalg.norm(x, axis=0)})
    run(fvm.Problem(source=1), disc, goal, truth, 5e-3, False)


def test_the_hot_lid(comm):
    problem = fvm.Problem(dirichlet={("left", "right", "front"): 0, "back": 1})
    truth = (8 / (np.pi * ODD[:20] * np.sinh(np.pi * ODD[:20]))).sum()
    last = run(problem, square(comm, 8), fvm.Flux("front"), truth, 1e-3, False)
    assert "jump" in last.goal.reason


def test_dirichlet_tags_that_touch(comm):
    last = run(fvm.Problem(source=1), square(comm), fvm.Flux("left"), 0.25, 2e-3, False)
    assert "touch" in last.goal.reason


@pytest.mark.parametrize(("A", "rtol", "guaranteed"), [(0.5, 1e-3, True), (1e-4, 2e-2, False)])
def test_convection(comm, A, rtol, guaranteed):
    # u = x - (exp((x - 1) / A) - exp(-1 / A)) / (1 - exp(-1 / A)), with a layer on the right.
    problem = fvm.Problem(A, source=1, velocity=(1, 0), dirichlet={("left", "right"): 0})
    layer = A * (np.exp(-0.5 / A) - np.exp(-1 / A)) - np.exp(-1 / A) / 2
    truth = 0.25 + 2 * layer / np.expm1(-1 / A)
    run(problem, square(comm), fvm.Mean(cells="west"), truth, rtol, guaranteed)


def test_a_smeared_plume_does_not_end_the_run(comm):
    # The true value is 1 / √(4π A 0.6) = 115, and these meshes give a fraction of it.
    well = {(0.3, 0.52): 1}
    problem = fvm.Problem(1e-5, velocity=(1, 0), dirichlet={"left": 0}, point_sources=well)
    options = {"goal": fvm.Value((0.9, 0.52)), "rtol": 0.2, "max_cells": 2000, "verbose": False}
    assert fvm.adapt(problem, square(comm, 8), **options).reason == "max_cells"


def test_a_run_continues_with_its_goal(comm, shared_dir):
    def adapt(communicator, **options):
        options = {"goal": fvm.Mean(), "algebraic_fraction": 0, "verbose": False} | options
        return fvm.adapt(fvm.Problem(source=1), square(communicator), **options)

    adapt(comm, rtol=1e-3, checkpoint=shared_dir)
    continued = adapt(comm, rtol=2e-5, checkpoint=shared_dir)
    alone = adapt(helpers.MPI.COMM_SELF, rtol=2e-5)
    assert list(continued.history.column("cells")) == list(alone.history.column("cells"))
    assert continued.goal.upper == pytest.approx(alone.goal.upper, rel=1e-10)
    assert adapt(comm, rtol=2e-5, checkpoint=shared_dir).goal.is_guaranteed
    with pytest.raises(ValueError, match="goal was"):
        adapt(comm, rtol=2e-5, checkpoint=shared_dir, goal=fvm.Mean(cells="west"))


def test_bad_goals_are_refused(comm):
    def adapt(goal):
        fvm.adapt(fvm.Problem(source=1), square(comm), goal=goal, max_levels=1, verbose=False)

    with pytest.raises(TypeError, match="goal must be"):
        adapt("left")
    with pytest.raises(ValueError, match="'lift' is unknown"):
        adapt(fvm.Flux("lift"))
    with pytest.raises(ValueError, match="interior facet"):
        adapt(fvm.Flux("middle"))
    with pytest.raises(ValueError, match="outside the mesh"):
        adapt(fvm.Value((2, 0)))
    with pytest.raises(ValueError, match="not both"):
        fvm.Mean(cells="west", facets="left")


@pytest.mark.parametrize(
    ("value", "width", "text"),
    [
        (9.4912, 0.0083, "9.491 ± 0.009"),
        (9.49149, 0.0089, "9.491 ± 0.010"),
        (-0.25, 1.51e-4, "-0.25000 ± 0.00016"),
        (123456.0, 410.0, "1.235e+05 ± 5e+02"),
    ],
)
def test_the_printed_interval_holds_the_exact_one(value, width, text):
    assert str(Answer(value, value - width, value + width, True)) == f"{text} (guaranteed)"
