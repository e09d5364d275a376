"""Bodies of revolution."""

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers

pytestmark = pytest.mark.filterwarnings("error")
both_methods = pytest.mark.parametrize("method", ["fvm", "fem"])


def section(comm, inner=0.0, n=4):
    """The section of a cylinder of height 1, from the radius `inner` to `inner` + 1."""
    mesh = helpers.tagged(helpers.jittered(comm, 2, n), interface=True)
    mesh.mesh.geometry.x[:, 0] += inner
    return fvm.AdaptiveMesh(mesh.mesh, mesh.cell_tags, mesh.facet_tags, mesh.names)


def half_shell(comm):
    """The section of the shell between the radii 1 and 2, with its spheres as projections."""
    mesh = helpers.tagged(helpers.grid(comm, 2, 6))
    x = mesh.mesh.geometry.x
    radius, angle = 1 + x[:, 0], np.pi * x[:, 1]
    x[:, 0], x[:, 1] = radius * np.sin(angle), radius * np.cos(angle)
    shell = fvm.AdaptiveMesh(mesh.mesh, None, mesh.facet_tags, {"inner": 1, "outer": 2})
    return shell.with_projections(
        {
            "inner": lambda x: x / np.linalg.norm(x, axis=0),
            "outer": lambda x: 2 * x / np.linalg.norm(x, axis=0),
        }
    )


@both_methods
def test_the_heat_flow_through_a_hollow_cylinder(comm, method):
    problem = fvm.Problem(3, dirichlet={"left": 1, "right": 0}, axisymmetric=True)
    solution = fvm.adapt(problem, section(comm, inner=0.5), method, max_cells=10_000).solution
    flows = [-solution.boundary_flux("left"), solution.interface_flux("middle")]
    flows.append(solution.boundary_flux("right"))
    assert flows == pytest.approx([2 * np.pi * 3 / np.log(3)] * 3, rel=3e-5)


@both_methods
def test_the_heat_flow_through_a_hollow_sphere(comm, method):
    problem = fvm.Problem(dirichlet={"inner": 1, "outer": 0}, axisymmetric=True)
    run = fvm.levels(problem, half_shell(comm), method, uniform=True, max_levels=5)
    errors = [level.solution.boundary_flux("outer") / (8 * np.pi) - 1 for level in run]
    assert abs(errors[-1]) < 2e-4
    assert errors[-2] / errors[-1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("noise", [0, 1e-8, -1e-8])
def test_the_axis_takes_no_dirichlet_value(comm, noise):
    """The source is 1 in a cylinder of volume π, and all of it leaves through the surface."""
    mesh = section(comm, noise)
    solution = fvm.solve(fvm.Problem(source=1, axisymmetric=True), mesh)
    assert solution.boundary_flux() == pytest.approx(np.pi)
    assert solution.boundary_flux("left") == 0
    assert solution.imbalance() < 1e-12
    boxes = solution.boxes()
    assert boxes.volumes == pytest.approx(boxes.source)
    x, _ = helpers.whole(solution.u.function_space)
    assert x[helpers.values(solution.u).argmax(), 0] == noise


@both_methods
@pytest.mark.parametrize(
    "data", [{}, {"velocity": lambda x: [x[0], 1], "reaction": 2, "robin": {"right": 3}}]
)
def test_manufactured_solutions_converge_up_to_the_axis(comm, method, data):
    problem = fvm.Problem.manufactured(
        lambda x: ufl.cos(2 * x[0]) * ufl.exp(x[1]),
        diffusion=lambda x: 1 + x[1],
        neumann=["front"],
        axisymmetric=True,
        **data,
    )
    levels = list(fvm.levels(problem, section(comm), method, uniform=True, max_levels=5))
    history = levels[-1].history
    assert history.rate("error") == pytest.approx(-0.5, abs=0.02)
    assert history.rate("eta") == pytest.approx(-0.5, abs=0.03)
    assert history.rate("osc") < -0.7
    assert 3 < history[-1].eta / history[-1].error < 12
    assert levels[-2].solution.l2_error() / levels[-1].solution.l2_error() > 3.7


def test_norms_and_the_mean_are_over_the_body(comm):
    """For u = z in the unit cylinder, |||u|||² = π and ‖u‖² = π / 3."""
    mesh = section(comm)
    zero = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.mesh, ("P", 1)))
    solution = fvm.Solution(fvm.Problem(exact=lambda x: x[1], axisymmetric=True), mesh, zero)
    assert solution.energy_error() ** 2 == pytest.approx(np.pi)
    assert solution.l2_error() ** 2 == pytest.approx(np.pi / 3)

    problem = fvm.Problem(source=2, dirichlet=None, neumann={"right": -1}, axisymmetric=True)
    u = fvm.solve(problem, mesh).u
    assert abs(helpers.integral(u * ufl.SpatialCoordinate(mesh.mesh)[0] * ufl.dx)) < 1e-14


def test_a_point_source_on_the_axis_is_one_in_space(comm):
    def green(x):
        return 1 / (4 * np.pi * ufl.sqrt(x[0] ** 2 + (x[1] - 0.4) ** 2))

    problem = fvm.Problem(dirichlet=green, point_sources={(0, 0.4): 1}, axisymmetric=True)
    solution = fvm.adapt(problem, section(comm), max_cells=10_000).solution
    assert solution.boundary_flux() == pytest.approx(1, rel=1e-12)
    # The lid is seen under this share of the full solid angle.
    assert solution.boundary_flux("back") == pytest.approx(
        (1 - 0.6 / np.hypot(1, 0.6)) / 2, rel=1e-3
    )


@pytest.mark.parametrize(
    ("inner", "data", "message"),
    [
        (-0.25, {}, r"radius, but it is negative at \(-0.25, "),
        (0, {"dirichlet": {"left": 1, "right": 0}}, r"dirichlet\['left'\] lies on the axis"),
        (0, {"neumann": {"left": 1}}, "lies on the axis"),
    ],
)
def test_what_is_no_body_of_revolution(comm, inner, data, message):
    with pytest.raises(ValueError, match=message):
        fvm.solve(fvm.Problem(**data, axisymmetric=True), section(comm, inner))


def test_a_body_in_space_is_not_revolved(comm):
    with pytest.raises(ValueError, match="three-dimensional"):
        fvm.solve(fvm.Problem(axisymmetric=True), helpers.grid(comm, 3, 1))
