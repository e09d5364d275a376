"""The system and the estimator against the paper's definitions."""

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers
import reference

TENSOR = np.array([[3.0, 0.5, 0.2], [0.5, 2.0, -0.3], [0.2, -0.3, 1.5]])


# Quadratic data, for which the rules of both sides are exact. A = TENSOR + x xᵀ.
def data_in_ufl(d):
    return {
        "diffusion": lambda x: ufl.as_matrix(TENSOR[:d, :d]) + ufl.outer(x, x),
        "source": lambda x: 1 + 5 * x[0] * x[1],
        "dirichlet": lambda x: x[0] ** 2 - x[1],
    }


def A(p):
    return TENSOR[: p.shape[1], : p.shape[1]] + p[:, :, None] * p[:, None]


def div_A(p):
    return (p.shape[1] + 1) * p


def f(p):
    return 1 + 5 * p[:, 0] * p[:, 1]


def on_boundary(x):
    return (np.abs(x - 0.5) > 0.5 - 1e-9).any(axis=1)


@pytest.fixture(params=[2, 3])
def mesh(request, comm):
    coarse = fvm.AdaptiveMesh(helpers.jittered(comm, request.param, {2: 4, 3: 2}[request.param]))
    return coarse.refine(helpers.scattered(coarse.mesh, 0.2, 0))


def test_system_equals_the_definition_and_boxes_balance(comm, mesh):
    problem = fvm.Problem(**data_in_ufl(mesh.mesh.topology.dim))
    solution = fvm.solve(problem, mesh)
    x, cells = helpers.whole(solution.u.function_space)
    matrix, load = reference.boxes(x, cells, A, f)
    u, fixed = helpers.values(solution.u), on_boundary(x)
    assert np.abs(matrix @ u - load)[~fixed].max() < 1e-13
    assert u[fixed] == pytest.approx((x[:, 0] ** 2 - x[:, 1])[fixed], abs=1e-15)

    ours, rhs = fvm.assemble_system(problem, mesh)
    ours = helpers.dense(comm, ours)
    assert ours @ u == pytest.approx(helpers.gather(comm, rhs.array), abs=1e-13)
    rhs.destroy()
    matrix[fixed], matrix[:, fixed] = 0, 0
    assert ours == pytest.approx(matrix + np.diag(fixed), abs=1e-13)


@pytest.mark.parametrize("mesh_size", ["volume", "diameter"])
def test_indicators_equal_the_definition(comm, mesh, mesh_size):
    solution = fvm.solve(fvm.Problem(**data_in_ufl(mesh.mesh.topology.dim)), mesh)
    found = fvm.estimate(solution, mesh_size, dirichlet_oscillation=False)
    x, cells = helpers.whole(solution.u.function_space)
    eta2, osc2 = reference.indicators(x, cells, helpers.values(solution.u), A, div_A, f, mesh_size)
    assert helpers.gather(comm, found.eta2) == pytest.approx(eta2, rel=1e-10)
    assert helpers.gather(comm, found.osc2) == pytest.approx(osc2, rel=1e-7)
    assert (found.eta, found.osc) == pytest.approx(np.sqrt([eta2.sum(), osc2.sum()]))
    assert (found.osc2 <= found.eta2).all()


@pytest.mark.parametrize("method", ["fvm", "fem"])
def test_affine_solutions_are_exact(mesh, method):
    A = data_in_ufl(mesh.mesh.topology.dim)["diffusion"]
    problem = fvm.Problem.manufactured(lambda x: 1 + 2 * x[0] - 3 * x[1], diffusion=A)
    solution = fvm.solve(problem, mesh, method)
    assert solution.energy_error() < 1e-12
    assert fvm.estimate(solution).eta < 1e-12


@pytest.mark.parametrize("d", [2, 3])
def test_fvm_equals_fem_for_cellwise_constant_data(comm, d):
    msh = helpers.jittered(comm, d, 4)
    A, f = (dolfinx.fem.Function(dolfinx.fem.functionspace(msh, ("DG", 0))) for _ in range(2))
    A.interpolate(lambda x: 2 + np.sin(40 * x[0]))
    f.interpolate(lambda x: np.cos(30 * x[1]))
    V = dolfinx.fem.functionspace(msh, ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = dolfinx.fem.dirichletbc(
        0.0, dolfinx.fem.locate_dofs_geometrical(V, lambda x: on_boundary(x[:d].T)), V
    )
    galerkin = dolfinx.fem.petsc.LinearProblem(
        A * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        f * v * ufl.dx,
        bcs=[bc],
        petsc_options=helpers.LU,
        petsc_options_prefix="galerkin_",
    ).solve()
    for method in ("fvm", "fem"):
        solution = fvm.solve(fvm.Problem(A, f), msh, method)
        assert helpers.values(solution.u) == pytest.approx(helpers.values(galerkin), abs=1e-15)
        assert fvm.estimate(solution).osc == 0


@pytest.mark.parametrize("d", [2, 3])
def test_rules_on_small_cells_are_exact_for_linear_data(comm, d):
    msh = helpers.jittered(comm, d, {2: 48, 3: 9}[d])  # It has cells of both sizes.
    problem = fvm.Problem(lambda x: (1 + x[0]) * ufl.as_matrix(TENSOR[:d, :d]), lambda x: 9 * x[1])
    graded, full = (fvm.solve(problem, msh, quadrature_degree=k) for k in (None, 5))
    assert helpers.values(graded.u) == pytest.approx(helpers.values(full.u), abs=1e-11)
    graded, full = fvm.estimate(graded), fvm.estimate(full)
    assert (graded.eta, graded.osc) == pytest.approx((full.eta, full.osc), rel=1e-7)


def test_energy_error_of_a_known_function(comm):
    """The only vertices are on the boundary, so u_h = 0 and the error is the norm of u."""
    problem = fvm.Problem(diffusion=3, exact=lambda x: x[0] * x[1])
    solution = fvm.solve(problem, helpers.grid(comm, 2, 1))
    assert solution.energy_error() == pytest.approx(np.sqrt(3 * 2 / 3))
    assert solution.l2_error() == pytest.approx(1 / 3)


def test_a_jump_in_a_conditional_is_seen_from_both_sides(comm):
    """u has a kink where A jumps, and a continuous flux, so there is no residual."""
    problem = fvm.Problem(
        diffusion=lambda x: ufl.conditional(x[0] < 0.5, 1.0, 4.0),
        dirichlet=lambda x: ufl.conditional(x[0] < 0.5, 4 * x[0], x[0] + 1.5),
    )
    assert fvm.estimate(fvm.solve(problem, helpers.jittered(comm, 2, 4))).eta < 1e-12
