"""Sources at points and on interior facets, and the total flux through the boundary."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers

pytestmark = pytest.mark.filterwarnings("error")
both_methods = pytest.mark.parametrize("method", ["fvm", "fem"])


@pytest.fixture
def square(comm):
    return helpers.tagged(helpers.jittered(comm, 2, 4), interface=True)


def green(x, point, m=ufl):
    """The free-space solution for a unit source."""
    d = len(x)
    r = m.sqrt(sum((x[i] - point[i]) ** 2 for i in range(d)))
    if d == 3:
        return 1 / (4 * np.pi * r)
    return -(ufl.ln if m is ufl else np.log)(r) / (2 * np.pi)


def error_away_from(point, solution):
    """The L² error beyond a distance of 1/4, by the values at the cells' centroids."""
    msh = solution.mesh.mesh
    corners = helpers.corners(msh)
    u = solution.u.x.array[solution.u.function_space.dofmap.list[: len(corners)]]
    far = np.linalg.norm(corners.mean(axis=1) - point, axis=1) > 0.25
    errors = u[far].mean(axis=1) - green(corners[far].mean(axis=1).T, point, np)
    return np.sqrt(msh.comm.allreduce((helpers.volumes(corners[far]) * errors**2).sum()))


@both_methods
@pytest.mark.parametrize(
    "point", [(0.5, 0.5), (0.43, 0.5711), (0.5, 0.5, 0.5), (0.43, 0.5711, 0.47)], ids=str
)
def test_greens_functions(comm, point, method):
    d = len(point)
    msh = helpers.grid(comm, d, 4)
    centre = dolfinx.fem.Constant(msh, point)
    problem = fvm.Problem(dirichlet=lambda x: green(x, centre), point_sources={point: 1.0})
    cells, errors = [], []
    for level in fvm.levels(problem, msh, method, max_cells=15_000 * d, verbose=False):
        cells.append(level.history[-1].cells)
        errors.append(error_away_from(point, level.solution))
    assert level.solution.boundary_flux() == pytest.approx(1, rel=1e-12)
    late = np.array(cells) > cells[-1] / 30
    rate = np.polyfit(np.log(cells)[late], np.log(errors)[late], 1)[0]
    assert rate == pytest.approx(-2 / d, abs=0.15)
    assert level.history.rate("eta") < -1 / d + 0.03  # It is steeper while the point is resolved.


def test_a_point_source_enters_the_box_that_holds_it(comm):
    msh = helpers.create(comm, [[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    sources = {(0.6, 0.1): 1.0, (0, 0.5): 10.0, (0, 1): 100.0}
    solution = fvm.solve(fvm.Problem(point_sources=sources), msh)
    vertex = solution.u.function_space.tabulate_dof_coordinates()[:, :2] @ [1, 2]
    found = np.zeros(3)
    found[vertex.round().astype(int)] = solution.boxes().source
    assert comm.allreduce(found) == pytest.approx([5, 1, 105])


def test_a_run_with_wells_does_not_depend_on_the_ranks(comm):
    problem = fvm.Problem(dirichlet=None, point_sources={(0, 0): 1, (0.5, 0.25): 1, (1, 1): -2})
    one, other = (
        fvm.adapt(problem, helpers.grid(c, 2, 4), max_cells=3000) for c in (comm, MPI.COMM_SELF)
    )
    assert helpers.cell_set(one.solution.mesh.mesh) == helpers.cell_set(other.solution.mesh.mesh)
    assert one.solution.imbalance() < 1e-10


@both_methods
def test_in_1d_sources_at_vertices_leave_no_residual(comm, method):
    """The left end takes both rates, so u rises by 5 · 0.25 and then by 2 · 0.75."""
    mesh = fvm.AdaptiveMesh(dolfinx.mesh.create_unit_interval(comm, 4))
    mesh = mesh.tagged(boundaries={"left": lambda x: x[0] == 0})
    problem = fvm.Problem(dirichlet={"left": 0}, point_sources={0.25: 3, 1.0: 2})
    result = fvm.adapt(problem, mesh, method, max_cells=100)
    assert (result.reason, len(result.history)) == ("converged", 1)
    assert result.solution.at([0.25, 1]) == pytest.approx([1.25, 2.75])


def test_a_rate_may_be_a_constant(square):
    rate = dolfinx.fem.Constant(square.mesh, 1.0)
    problem = fvm.Problem(point_sources={(0.3, 0.3, 0.0): rate})
    rate.value = -4.0
    assert fvm.solve(problem, square).boundary_flux() == pytest.approx(-4)


@both_methods
@pytest.mark.parametrize("d", [2, 3])
def test_a_heated_interface_has_an_exact_kink(comm, d, method):
    """With A = 1 and 3 and the density 8, u rises to 1, and the sides take 2 and 6."""
    mesh = helpers.tagged(helpers.jittered(comm, d, 2), interface=True)
    problem = fvm.Problem(
        diffusion={"west": 1, "east": 3},
        dirichlet={"left": 0, "right": 0},
        facet_sources={"middle": 8},
        exact=lambda x: 1 - abs(2 * x[0] - 1),
    )
    result = fvm.adapt(problem, mesh, method, max_levels=3)
    solution = result.solution
    assert (result.reason, solution.l2_error()) == ("converged", pytest.approx(0, abs=1e-13))
    assert [solution.boundary_flux(s) for s in ("left", "right")] == pytest.approx([2, 6])
    leaving = [solution.interface_flux("middle", side) for side in ("west", "east")]
    assert leaving == pytest.approx([-2, -6])
    assert solution.imbalance() < 1e-12


@both_methods
def test_a_varying_source_on_facets_converges(square, method):
    problem = fvm.Problem(
        dirichlet=lambda x: ufl.exp(-3 * abs(x[0] - 0.5)) * ufl.sin(3 * x[1]),
        exact=lambda x: ufl.exp(-3 * abs(x[0] - 0.5)) * ufl.sin(3 * x[1]),
        facet_sources={"middle": lambda x: 6 * ufl.sin(3 * x[1])},
    )
    result = fvm.adapt(problem, square, method, max_cells=5000)
    assert result.history.rate("error") == pytest.approx(-0.5, abs=0.04)
    assert result.history.rate("eta") == pytest.approx(-0.5, abs=0.04)
    assert result.solution.boundary_flux() == pytest.approx(2 * (1 - np.cos(3)), rel=1e-7)


@both_methods
def test_total_fluxes_converge(square, method):
    problem = fvm.Problem.manufactured(
        lambda x: ufl.exp(x[0]) * ufl.cos(2 * x[1]), velocity=[2, 1], inflow=["left", "back"]
    )
    rows = fvm.compare(problem, square, method=method, uniform=True, max_levels=5, verbose=False)
    history = getattr(rows, method)
    assert history.rate("l2_error") == pytest.approx(-1, abs=0.05)
    assert history.rate("eta") == pytest.approx(-0.5, abs=0.03)


@both_methods
def test_a_wall_is_closed_under_convection(square, method):
    """Settling against a wall balances diffusion, so u = exp(2x), and nothing flows."""
    problem = fvm.Problem(
        velocity=[2, 0],
        dirichlet={"left": 1},
        inflow={"right": 0},
        exact=lambda x: ufl.exp(2 * x[0]),
    )
    solution = fvm.adapt(problem, square, method, max_cells=3000).solution
    assert solution.l2_error() < 5e-3  # u reaches 7.4.
    assert solution.boundary_flux("right") == 0
    assert solution.boundary_flux("left") == pytest.approx(0, abs=1e-10)


def test_a_wall_against_a_strong_flow(comm):
    mesh = fvm.AdaptiveMesh(dolfinx.mesh.create_unit_interval(comm, 20_000))
    mesh = mesh.tagged(boundaries={"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1})
    problem = fvm.Problem(velocity=[10], dirichlet={"left": 1}, inflow={"right": 0})
    assert fvm.solve(problem, mesh).at(1.0) == pytest.approx(np.exp(10), rel=1e-5)
    with pytest.warns(UserWarning, match="Péclet number of about 10"):
        fvm.adapt(problem, mesh, max_levels=1)


def test_a_wall_may_be_written_as_a_robin_condition(comm):
    mesh = helpers.tagged(helpers.grid(comm, 2, 4))
    problem = fvm.Problem(velocity=[2, 0], dirichlet={"left": 1}, robin={"right": (-2, 0)})
    solution = fvm.solve(problem, mesh)
    assert solution.boundary_flux("left") == pytest.approx(0, abs=1e-12)
    assert solution.mean(facets="right") == pytest.approx(np.exp(2), rel=0.1)


def test_an_inflow_and_an_outlet_fix_the_level(square):
    solution = fvm.solve(
        fvm.Problem(0.1, velocity=[2, 0], dirichlet=None, inflow={"left": 6}), square
    )
    assert helpers.values(solution.u) == pytest.approx(3)
    assert solution.boundary_flux("right") == pytest.approx(6)


def test_a_rate_may_be_a_function_of_the_place(square):
    problem = fvm.Problem(point_sources={(0.3, 0.6): lambda x: x[0] + 10 * x[1]})
    assert fvm.solve(problem, square).boundary_flux() == pytest.approx(6.3)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ({"point_sources": {(1.01, 0.5): 1}}, ValueError, r"outside the mesh, at \(1.01, 0.5\)"),
        ({"point_sources": {(0.5, 0.5, 0.5): 1}}, ValueError, "point with 2 finite coordinates"),
        ({"point_sources": {"well": 1}}, ValueError, "no point group of the mesh, which has none"),
        ({"point_sources": {(0.5, 0.5): [1, 2]}}, TypeError, "number or a scalar Constant"),
        ({"point_sources": [(0.5, 0.5)]}, TypeError, "must be a dict"),
        ({"point_sources": {(0.5, 0.5): 1}, "dirichlet": None}, ValueError, "do not balance"),
        ({"facet_sources": {"middle": 1}, "dirichlet": None}, ValueError, "integrates to 1 "),
        ({"facet_sources": {"left": 1}}, ValueError, r"boundary facet at \(0, "),
        ({"inflow": {"middle": 1}}, ValueError, "interior facet"),
        ({"velocity": [1, 0], "dirichlet": None, "inflow": {1: 0, 2: 0}}, ValueError, "singular"),
    ],
)
def test_bad_sources(square, data, error, message):
    with pytest.raises(error, match=message):
        fvm.solve(fvm.Problem(**data), square)


@pytest.mark.parametrize(
    "change",
    [
        {"point_sources": {(0.3, 0.4): 1.001}},
        {"point_sources": {(0.4, 0.3): 1}},
        {"point_sources": None},
        {"facet_sources": {"middle": 3}},
        {"inflow": None, "neumann": {"right": 1}},
        {"axisymmetric": True},
    ],
)
def test_a_checkpoint_goes_on_and_knows_its_sources(square, shared_dir, change):
    data = {
        "dirichlet": {"back": 0},
        "point_sources": {(0.3, 0.4): 1},
        "facet_sources": {"middle": 2},
        "inflow": {"right": 1},
    }
    fvm.adapt(fvm.Problem(**data), square, max_levels=2, checkpoint=shared_dir)
    with pytest.raises(ValueError, match="another problem"):
        fvm.adapt(fvm.Problem(**data | change), square, max_levels=4, checkpoint=shared_dir)
    resumed = fvm.adapt(fvm.Problem(**data), square, max_levels=4, checkpoint=shared_dir)
    whole = fvm.adapt(fvm.Problem(**data), square, max_levels=4)
    assert resumed.history.column("eta") == pytest.approx(whole.history.column("eta"))
    assert resumed.solution.boundary_flux("back") == pytest.approx(4)
