import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers


@pytest.fixture
def square(comm):
    return helpers.tagged(helpers.grid(comm, 2, 4), interface=True)


def zero(mesh):
    return dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.mesh, ("P", 1)))


@pytest.mark.parametrize("method", ["fvm", "fem"])
def test_signs_of_neumann_and_robin_data(square, method):
    """u = 1 + 2x and A = 3 have A∇u·n = -6 on the left, and A∇u·n + 5u = 21 on the right."""
    problem = fvm.Problem(
        3,
        dirichlet=None,
        neumann={"left": -6},
        robin={"right": (5, 21)},
        exact=lambda x: 1 + 2 * x[0],
    )
    solution = fvm.solve(problem, square, method)
    assert solution.l2_error() < 1e-13
    assert fvm.estimate(solution).eta < 1e-12
    assert (solution.boundary_flux("left"), solution.boundary_flux("right")) == pytest.approx(
        (6, -6)
    )


@pytest.mark.parametrize("kind", ["neumann", "robin"])
def test_boundary_terms_of_the_estimator(square, kind):
    """For u = 0 and g = y on four edges of length 1/4, ‖g‖² = 1/3 and ‖(1 - Π)g‖² = 1/192."""
    g = {"neumann": lambda x: x[1], "robin": (7, lambda x: x[1])}[kind]
    found = fvm.estimate(fvm.Solution(fvm.Problem(**{kind: {"left": g}}), square, zero(square)))
    h = np.sqrt(1 / 32)
    assert (found.eta**2, found.osc**2) == pytest.approx((h / 3, h / 192))


def test_rough_dirichlet_values_get_refined(square):
    """g vanishes at all vertices, so that without its oscillation u = 0 would pass for exact."""
    problem = fvm.Problem(
        dirichlet=lambda x: x[0] * (4 * x[0] - 1) * (2 * x[0] - 1) * (4 * x[0] - 3) * (x[0] - 1)
    )
    blind = fvm.adapt(problem, square, max_levels=4, dirichlet_oscillation=False)
    assert (blind.reason, len(blind.history)) == ("converged", 1)
    result = fvm.adapt(problem, square, max_levels=4)
    assert result.reason == "max_levels"
    assert np.abs(helpers.values(result.solution.u)).max() > 0.05


@pytest.mark.parametrize("method", ["fvm", "fem"])
def test_pure_neumann_solutions_have_mean_zero(square, method):
    problem = fvm.Problem(
        source=1, dirichlet=None, neumann={"right": -1}, exact=lambda x: 1 / 6 - x[0] ** 2 / 2
    )
    solution = fvm.adapt(problem, square, method, max_cells=20_000).solution
    assert abs(helpers.integral(solution.u * ufl.dx)) < 1e-13
    assert solution.l2_error() < 1e-4
    assert solution.imbalance() < 1e-8


def test_a_closed_flow_has_a_solution_of_mean_zero(square):
    def swirl(x):
        return [x[0] * (1 - x[0]) * (1 - 2 * x[1]), -x[1] * (1 - x[1]) * (1 - 2 * x[0])]

    solution = fvm.solve(fvm.Problem(1, lambda x: x[0] - 0.5, swirl, dirichlet=None), square)
    assert abs(helpers.integral(solution.u * ufl.dx)) < 1e-15
    assert solution.imbalance() < 1e-12


def test_a_reaction_alone_fixes_the_level(square):
    solution = fvm.solve(fvm.Problem(source=6, reaction=2, dirichlet=None), square)
    assert helpers.values(solution.u) == pytest.approx(3)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ({"source": 1, "dirichlet": None}, ValueError, "do not balance.* 1 and .* 0"),
        ({"source": 1, "dirichlet": {}, "neumann": {1: -0.9999}}, ValueError, "do not balance"),
        ({"source": 1, "dirichlet": {}, "robin": {1: (0, 0)}}, ValueError, "do not balance"),
        ({"velocity": (1, 0), "dirichlet": None, "neumann": {1: 0}}, ValueError, "singular"),
        ({"neumann": {"middle": 1}}, ValueError, r"interior facet at \(0.5, "),
        ({"robin": {"middle": (1, 1)}}, ValueError, "interior facet"),
        ({"neumann": {"left": 1}, "dirichlet": {1: 0}}, ValueError, "two boundary conditions"),
        (
            {"neumann": {"left": 1}, "robin": {"left": (1, 1)}},
            ValueError,
            "two boundary conditions",
        ),
        ({"robin": {"left": 1}}, TypeError, "must be a pair"),
        ({"neumann": 1}, TypeError, "dict by facet tag"),
        ({"velocity": 1}, ValueError, r"velocity must be of shape \(2,\)"),
    ],
)
def test_bad_conditions(square, data, error, message):
    with pytest.raises(error, match=message):
        fvm.solve(fvm.Problem(**data), square)


@pytest.mark.parametrize("a", [0.255, 0.31, 0.49])
def test_balanced_data_may_jump_inside_cells(square, a):
    problem = fvm.Problem(
        source=lambda x: ufl.conditional(x[0] < a, 1 / a, -1 / (1 - a)), dirichlet=None
    )
    with pytest.warns(RuntimeWarning, match="too coarse to tell"):
        assert fvm.adapt(problem, square, max_levels=6).reason == "max_levels"
