"""The balanced flux, and the bounds of the energy error."""

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers


def assert_encloses(solution, sharpness=np.inf):
    bound = fvm.error_bound(solution)
    error = solution.energy_error()
    assert bound.is_guaranteed, bound.reason
    assert bound.lower <= error <= bound.upper <= sharpness * error
    return bound.lower / error, bound.upper / error


def sines(x):
    return ufl.sin(2 * x[0] + 0.3) * ufl.cos(3 * x[len(x) - 1])


def cell_defects(solution, source, weight=lambda x: 1):
    """The outflow of `flux()` less the source for each cell, by DOLFINx."""
    flux = solution.flux()
    msh = flux.function_space.mesh
    x = ufl.SpatialCoordinate(msh)
    cells = dolfinx.fem.functionspace(msh, ("DG", 0))
    form = (ufl.div(weight(x) * flux) - weight(x) * source(x)) * ufl.TestFunction(cells) * ufl.dx
    defects = dolfinx.fem.assemble_vector(dolfinx.fem.form(form)).array[: helpers.owned(msh)]
    return flux, helpers.gather(msh.comm, defects)


def cubic(x):
    return 1 + x[0] ** 3


@pytest.mark.parametrize(
    ("d", "degree", "method"), [(1, 1, "fvm"), (2, 1, "fvm"), (2, 2, "fem"), (3, 1, "fem")]
)
def test_the_flux_balances_each_cell(comm, d, degree, method):
    problem = fvm.Problem(
        diffusion={"west": 1e4, "east": 1},
        source=cubic,
        dirichlet={"left": 0},
        neumann={"right": 2},
    )
    mesh = helpers.tagged(helpers.jittered(comm, d, 2)).refine(bisections=2)
    flux, defects = cell_defects(fvm.solve(problem, mesh, method, degree=degree), cubic)
    assert np.abs(defects).max() < 1e-12
    outflow = ufl.dot(flux, ufl.FacetNormal(mesh.mesh))
    ds = ufl.ds(domain=mesh.mesh, subdomain_data=mesh.facet_tags)
    assert helpers.integral(outflow * ds(helpers.SIDES["left"])) == pytest.approx(2 + 1.25)
    assert helpers.integral((outflow + 2) ** 2 * ds(helpers.SIDES["right"])) < 1e-24


def test_a_rank_without_inner_vertices(comm):
    # u is 1/16 of the inner hat function, and the squared error is ∫ u - 1/64, by orthogonality.
    bound = fvm.error_bound(fvm.solve(fvm.Problem(source=1), helpers.grid(comm, 2, 2)))
    assert bound.lower <= np.sqrt(0.0351443 - 1 / 64) <= bound.upper < 0.2


def test_the_flux_of_a_body_of_revolution(comm):
    problem = fvm.Problem(source=4, dirichlet={"right": 0}, axisymmetric=True)
    solution = fvm.solve(problem, helpers.tagged(helpers.jittered(comm, 2, 8)))
    flux, defects = cell_defects(solution, lambda x: 4, weight=lambda x: x[0])
    assert np.abs(defects).max() < 1e-13
    x = ufl.SpatialCoordinate(solution.mesh.mesh)
    misfit = flux - ufl.as_vector([2 * x[0], 0])
    assert helpers.integral(x[0] * ufl.dot(misfit, misfit) * ufl.dx) < 0.02**2


def test_the_flux_takes_wells_and_walls(comm):
    problem = fvm.Problem(point_sources={(0.2, 0.31): 1, (0.8, 0.63): -1}, dirichlet=None)
    solution = fvm.solve(problem, helpers.jittered(comm, 2, 6))
    _, defects = cell_defects(solution, lambda x: 0)
    assert np.sort(defects)[[0, 1, -2, -1]] == pytest.approx([-1, 0, 0, 1], abs=1e-12)
    bound = fvm.error_bound(solution)
    assert (bound.is_guaranteed, bound.upper) == (False, np.inf)
    assert "point source" in str(bound)


def test_in_one_dimension_the_bound_is_the_error(comm):
    # u = x², whose flux is linear, and whose interpolant misses it by h / √3.
    solution = fvm.solve(fvm.Problem.manufactured(lambda x: x[0] ** 2), helpers.grid(comm, 1, 5))
    bound = fvm.error_bound(solution)
    assert (bound.lower, bound.upper) == pytest.approx([0.2 / np.sqrt(3)] * 2)
    assert bound.squared == pytest.approx(0.2**3 / 3)


@pytest.mark.parametrize(("d", "degree", "n"), [(2, 1, 24), (2, 2, 12), (2, 3, 8), (3, 1, 6)])
def test_the_bounds_are_sharp(comm, d, degree, n):
    problem = fvm.Problem.manufactured(sines, neumann=["left"], robin={"front": 2})
    solution = fvm.solve(problem, helpers.tagged(helpers.jittered(comm, d, n)), degree=degree)
    lower, _ = assert_encloses(solution, 1.2 if d == 2 else 1.4)
    assert lower > 0.75


def test_a_source_on_facets(comm):
    def u(x):
        return abs(x[0] - 0.5) * ufl.sin(ufl.pi * x[1])

    problem = fvm.Problem(
        source=lambda x: ufl.pi**2 * u(x),
        facet_sources={"middle": lambda x: -2 * ufl.sin(ufl.pi * x[1])},
        dirichlet=u,
        exact=u,
    )
    mesh = helpers.tagged(helpers.jittered(comm, 2, 16), interface=True)
    assert_encloses(fvm.solve(problem, mesh), 1.1)


@pytest.mark.parametrize("d", [1, 2])
def test_a_body_of_revolution(comm, d):
    def u(x):
        return ufl.cos(2 * x[0]) * (1 if d == 1 else ufl.exp(x[1]))

    robin = {"back": 3} if d == 2 else None
    problem = fvm.Problem.manufactured(u, robin=robin, axisymmetric=True)
    assert_encloses(fvm.solve(problem, helpers.tagged(helpers.jittered(comm, d, 16))), 1.25)


def test_a_strong_reaction_does_not_spoil_the_bound(comm):
    for reaction in (1, 1e6):
        problem = fvm.Problem.manufactured(sines, reaction=reaction, neumann=list(range(1, 5)))
        assert_encloses(fvm.solve(problem, helpers.tagged(helpers.jittered(comm, 2, 12))), 1.5)


def test_convection(comm):
    problem, mesh = fvm.benchmarks.load("layer", comm)
    history = fvm.adapt(problem, mesh, estimator="flux", max_cells=4000, verbose=False).history
    for row in history:
        assert row.lower_bound <= row.error <= row.upper_bound
    assert history[-1].upper_bound < 1.5 * history[-1].error


def test_rtol_stops_at_the_first_level_that_meets_it(comm):
    problem = fvm.Problem.manufactured(lambda x: x[0] ** 2)
    last = fvm.adapt(problem, helpers.grid(comm, 2, 2), rtol=0.03, verbose=False)
    norm = np.sqrt(4 / 3)
    assert last.reason == "rtol"
    assert last.history[-1].error <= last.history[-1].upper_bound <= 0.03 * norm
    assert last.history[-2].upper_bound > 0.029 * norm


def test_an_exact_solution_ends_the_run(comm):
    problem = fvm.Problem(dirichlet=lambda x: 1 + x[0])
    last = fvm.adapt(problem, helpers.jittered(comm, 2, 3), estimator="flux", max_levels=3)
    assert (last.reason, len(last.history)) == ("converged", 1)


def test_the_meshes_do_not_depend_on_the_ranks(comm):
    def run(communicator):
        problem, mesh = fvm.benchmarks.load("lshape", communicator)
        return fvm.adapt(problem, mesh, estimator="flux", max_cells=16_000, verbose=False)

    last = run(comm)
    alone = run(helpers.MPI.COMM_SELF)
    assert helpers.cell_set(last.solution.mesh.mesh) == helpers.cell_set(alone.solution.mesh.mesh)
    assert last.estimate.eta == pytest.approx(alone.estimate.eta, rel=1e-7)
    for row in last.history:
        assert row.lower_bound <= row.error <= row.upper_bound
    assert last.history[-1].upper_bound <= 1.03 * last.history[-1].error


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        ({"dirichlet": {"left": 0, "front": 1}}, r"jump at \(0, 0\)"),
        ({"dirichlet": lambda x: ufl.conditional(x[0] > 0.3, 1, 0)}, r"jump at \(0.3, 0\)"),
        ({"reaction": -1}, "reaction is negative"),
        ({"velocity": (1, 0), "dirichlet": {"right": 0}}, "crosses the boundary"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*flow enters")
def test_no_guarantee_is_claimed_where_none_holds(comm, data, reason):
    problem = fvm.Problem(source=1, **data)
    mesh = helpers.tagged(helpers.grid(comm, 2, 2))
    assert not fvm.error_bound(fvm.solve(problem, mesh)).is_guaranteed
    with pytest.warns(UserWarning, match=reason):
        last = fvm.adapt(problem, mesh, estimator="flux", max_levels=1, verbose=False)
    assert np.isnan(last.history[-1].upper_bound)


def test_rtol_is_refused_where_the_error_is_infinite(comm):
    problem = fvm.Problem(source=1, dirichlet={"left": 0, "front": 1})
    mesh = helpers.tagged(helpers.grid(comm, 2, 2))
    with pytest.warns(UserWarning, match="jump"), pytest.raises(ValueError, match="Give a goal"):
        fvm.adapt(problem, mesh, rtol=0.1)
    with pytest.raises(ValueError, match='need estimator="flux"'):
        fvm.adapt(problem, mesh, rtol=0.1, estimator="residual")
