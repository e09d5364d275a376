"""A model that is not what the user meant is named, and a sound one is left in peace."""

import dataclasses
import re

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers

pytestmark = pytest.mark.filterwarnings("error")


def place_in(caught):
    (warning,) = caught
    assert warning.filename == __file__
    return np.array(re.search(r"at \((.*?)\)", str(warning.message))[1].split(","), float)


def distance2(x, centre):
    return sum((x[i] - c) ** 2 for i, c in enumerate(centre))


def disc(x, centre, radius):
    return ufl.conditional(distance2(x, centre) < radius**2, 1.0, 0.0)


def box(x, centre, radius):
    inside = ufl.And(abs(x[0] - centre[0]) < radius, abs(x[1] - centre[1]) < radius)
    return ufl.conditional(inside, -1.0, 0.0)


def bell(x, centre, radius):
    return ufl.exp(-distance2(x, centre) / radius**2)


def power(x, centre, radius):
    return np.e ** (-distance2(x, centre) / radius**2)


def well_beside_another(x, centre, radius):
    return 1 + disc(x, (0.9, 0.9), 0.1) + disc(x, centre, radius) / radius**2


@pytest.mark.parametrize(
    ("shape", "centre", "method"),
    [
        (disc, (0.5, 0.5), "fvm"),
        (box, (0.3137, 0.62), "fem"),
        (bell, (0.3137, 0.62), "fvm"),
        (power, (0.3137, 0.62), "fvm"),
        (well_beside_another, (0.2137, 0.12), "fvm"),
        (disc, (0.3137, 0.62, 0.11), "fem"),
    ],
)
def test_a_source_between_the_quadrature_points(comm, shape, centre, method):
    problem = fvm.Problem(source=lambda x: shape(x, centre, 1e-4))
    with pytest.warns(UserWarning, match="misses a part of source") as caught:
        fvm.adapt(problem, helpers.grid(comm, len(centre), 4), method, max_levels=2)
    assert place_in(caught) == pytest.approx(centre, abs=2e-4)


def test_a_membrane_between_the_quadrature_points(comm):
    problem = fvm.Problem(lambda x: ufl.conditional(abs(x[0] - 0.5) < 1e-3, 1e-6, 1.0))
    with pytest.warns(UserWarning, match="misses a part of 1 / diffusion") as caught:
        fvm.solve(problem, helpers.grid(comm, 2, 4), "fem")
    assert place_in(caught)[0] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("kind", ["neumann", "dirichlet"])
def test_a_spot_on_the_boundary_between_the_quadrature_points(comm, kind):
    problem = fvm.Problem(**{"dirichlet": 0, kind: {"right": lambda x: disc(x, (1, 0.3), 1e-4)}})
    with pytest.warns(UserWarning, match=rf"misses a part of {kind}\['right'\]") as caught:
        fvm.solve(problem, helpers.tagged(helpers.grid(comm, 2, 4)))
    assert place_in(caught) == pytest.approx((1, 0.3), abs=2e-4)


@pytest.mark.parametrize(
    ("shape", "radius", "integral"), [(disc, 0.1, np.pi / 100), (bell, 0.004, np.pi * 16e-6)]
)
def test_a_source_that_the_run_finds_gives_no_warning(comm, shape, radius, integral):
    problem = fvm.Problem(source=lambda x: shape(x, (0.3137, 0.62), radius))
    result = fvm.adapt(problem, helpers.grid(comm, 2, 4), max_cells=5000)
    assert result.solution.boundary_flux() == pytest.approx(integral, rel=0.02)


@pytest.mark.parametrize(("d", "velocity"), [(2, [1, 0]), (2, [0.05, -1]), (3, [1, 0, 0])])
def test_an_inlet_without_a_condition(comm, d, velocity):
    problem = fvm.Problem(0.5, velocity=velocity, dirichlet={"right": 1, "back": 1})
    with pytest.warns(UserWarning, match="flow enters") as caught:
        fvm.solve(problem, helpers.tagged(helpers.grid(comm, d, 4)))
    assert place_in(caught)[0] == 0


def test_an_inlet_of_a_long_channel_with_a_computed_flow(comm):
    mesh = helpers.tagged(helpers.grid(comm, 2, 4))
    mesh.mesh.geometry.x[:, 0] *= 200
    b = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.mesh, ("DG", 0, (2,))))
    b.x.array[::2] = 1e-3
    with pytest.warns(UserWarning, match=r"flow enters at \(0, "):
        fvm.solve(fvm.Problem(velocity=b, dirichlet={"right": 1}), mesh)


@pytest.mark.parametrize(
    "data",
    [
        {"velocity": [1, 0], "dirichlet": {"left": 1}},
        {"velocity": [1, 0], "dirichlet": {"right": 1}, "neumann": {"left": 0}},
        {"velocity": lambda x: [ufl.sin(ufl.pi * x[0]), 0], "dirichlet": {"left": 1}},
    ],
)
def test_walls_outlets_and_stated_inlets_give_no_warning(comm, data):
    solution = fvm.solve(fvm.Problem(**data), helpers.tagged(helpers.jittered(comm, 2, 4)))
    assert solution.imbalance() < 1e-10


@pytest.mark.parametrize("run", [fvm.solve, fvm.assemble_system, fvm.adapt])
@pytest.mark.parametrize("data", [{"neumann": {"left": 1}}, {"robin": {"left": (1, 1)}}])
def test_the_default_dirichlet_value_beside_flux_conditions(comm, run, data):
    mesh, problem = helpers.tagged(helpers.grid(comm, 2, 2)), fvm.Problem(**data)
    options = {"max_levels": 2} if run is fvm.adapt else {}
    assert problem.dirichlet == 0
    with pytest.warns(UserWarning, match="held at u = 0") as caught:
        run(dataclasses.replace(problem, source=1), mesh, **options)
    assert place_in(caught) == pytest.approx((0.25, 0))
    run(fvm.Problem(dirichlet=0, **data), mesh, **options)


@pytest.mark.parametrize("name", fvm.benchmarks.NAMES)
def test_no_benchmark_gives_a_warning(comm, name):
    assert fvm.adapt(*fvm.benchmarks.load(name, comm), max_levels=2).reason == "max_levels"
