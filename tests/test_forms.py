"""The public UFL forms, in DOLFINx's own assemblers and solvers."""

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers
import reference


def matrix(form):
    assembled = dolfinx.fem.petsc.assemble_matrix(dolfinx.fem.form(form))
    assembled.assemble()
    return helpers.dense(form.ufl_domain().ufl_cargo().comm, assembled)


def arguments(msh, element=("P", 1)):
    V = dolfinx.fem.functionspace(msh, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


@pytest.mark.parametrize(("d", "cell", "facet"), [(2, 11 / 18, 3 / 4), (3, 25 / 48, 11 / 18)])
def test_mass_matrices(comm, d, cell, facet):
    _, u, v = arguments(helpers.jittered(comm, d, 2))
    for form, size, diagonal in [(fvm.volume_form, 1, cell), (fvm.boundary_form, 2 * d, facet)]:
        full, lumped = matrix(form(u, v, degree=1)), matrix(form(u, v, lumped=True))
        assert (full.sum(), full.trace()) == pytest.approx((size, size * diagonal))
        assert lumped == pytest.approx(np.diag(full.sum(axis=1)), abs=1e-15)


@pytest.mark.parametrize("d", [2, 3])
def test_flux_form_with_the_lowest_rule_equals_the_definition(comm, d):
    V, u, v = arguments(helpers.jittered(comm, d, 2))
    x = ufl.SpatialCoordinate(V.mesh)
    expected, _ = reference.boxes(
        *helpers.whole(V), lambda p: (1 + p[:, :1, None]) * np.eye(d), lambda p: p[:, 0]
    )
    found = matrix(fvm.flux_form(-(1 + x[0]) * ufl.grad(u), v, degree=1))
    assert found == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("d", [2, 3])
def test_the_divergence_theorem_holds_on_each_box(comm, d):
    V, _, v = arguments(helpers.jittered(comm, d, 2), ("P", 1, (2,)))
    x, n = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    F = ufl.as_tensor([x[0] ** 2 * x, (1 + x[1]) * x])
    form = fvm.flux_form(F, v) + fvm.boundary_form(F * n, v) - fvm.volume_form(ufl.div(F), v)
    defects = dolfinx.fem.assemble_vector(dolfinx.fem.form(form))
    defects.scatter_reverse(dolfinx.la.InsertMode.add)
    assert defects.array[: 2 * V.dofmap.index_map.size_local] == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("flux", [lambda f: ufl.sin(f) + f**2, lambda f: f**3 / (1 + f)])
def test_the_single_face_point_of_an_interval_does_not_disturb_a_volume_form(comm, flux):
    V, _, v = arguments(helpers.grid(comm, 1, 4))
    f = ufl.exp(5 * ufl.SpatialCoordinate(V.mesh)[0])
    form = fvm.flux_form(ufl.as_vector([flux(f)]), v) + fvm.volume_form(f, v, degree=12)
    balances = dolfinx.fem.assemble_vector(dolfinx.fem.form(form))
    # The fluxes between the boxes cancel in the sum.
    assert comm.allreduce(balances.array.sum()) == pytest.approx((np.exp(5) - 1) / 5)


def test_linear_problem_with_tags_equals_solve_and_can_be_estimated(comm):
    mesh = helpers.tagged(helpers.jittered(comm, 2, 4))
    _, u, v = arguments(mesh.mesh)
    x = ufl.SpatialCoordinate(mesh.mesh)
    dx, ds = ufl.dx(subdomain_data=mesh.cell_tags), ufl.ds(subdomain_data=mesh.facet_tags)
    a = fvm.flux_form(-(1 + x[1] ** 2) * ufl.grad(u), v) + fvm.boundary_form(2 * u, v, ds(2))
    L = fvm.volume_form(ufl.exp(x[0]), v, dx(1)) + fvm.boundary_form(3, v, ds(2))
    own = dolfinx.fem.petsc.LinearProblem(
        a, L, petsc_options=helpers.LU, petsc_options_prefix="a_"
    ).solve()
    problem = fvm.Problem(
        lambda x: 1 + x[1] ** 2,
        {1: lambda x: ufl.exp(x[0]), 2: 0},
        dirichlet=None,
        robin={2: (2, 3)},
    )
    solution = fvm.solve(problem, mesh)
    assert helpers.values(own) == pytest.approx(helpers.values(solution.u), rel=1e-12)
    assert fvm.estimate(fvm.Solution(problem, mesh, own)).eta2 == pytest.approx(
        fvm.estimate(solution).eta2
    )


def test_box_and_galerkin_terms_add_up_in_one_form(comm):
    _, u, v = arguments(helpers.jittered(comm, 2, 2))
    parts = fvm.boundary_form(u, v), u * v * ufl.ds, fvm.boundary_form(u, v, lumped=True)
    parts += fvm.volume_form(u, v), u * v * ufl.dx, fvm.volume_form(u, v, lumped=True)
    assert matrix(sum(parts)) == pytest.approx(sum(map(matrix, parts)), abs=1e-14)


def test_derivative_is_the_jacobian(comm):
    V, _, v = arguments(helpers.jittered(comm, 3, 2))
    w, direction = dolfinx.fem.Function(V), dolfinx.fem.Function(V)
    w.interpolate(lambda x: x[0] * x[1])
    direction.interpolate(lambda x: np.sin(3 * x[2]))
    jacobian = matrix(ufl.derivative(fvm.flux_form(-w * ufl.grad(w), v, degree=2), w))
    trial = ufl.TrialFunction(V)
    by_hand = matrix(fvm.flux_form(-trial * ufl.grad(w) - w * ufl.grad(trial), v, degree=2))
    assert jacobian == pytest.approx(by_hand, abs=1e-15)
    assert np.abs(jacobian).max() > 0.1


def test_the_p1_part_of_a_mixed_space_is_accepted(comm):
    msh = helpers.grid(comm, 2, 2)
    W = dolfinx.fem.functionspace(
        msh, basix.ufl.mixed_element([basix.ufl.element("P", "triangle", k) for k in (2, 1)])
    )
    (_, p), (w, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    assert matrix(fvm.volume_form(p, q)).trace() == pytest.approx(11 / 18)
    with pytest.raises(ValueError, match="continuous P1"):
        fvm.volume_form(p, w)


@pytest.mark.parametrize("element", [("P", 2), ("DG", 1), ("DG", 0), ("CR", 1), ("RT", 1)])
@pytest.mark.parametrize("form", [fvm.flux_form, fvm.volume_form, fvm.boundary_form])
def test_other_test_spaces_are_refused(comm, element, form):
    _, u, v = arguments(helpers.grid(comm, 2, 1), element)
    with pytest.raises(ValueError, match="continuous P1"):
        form(u, v)


def test_bad_arguments(comm):
    _, u, v = arguments(helpers.grid(comm, 2, 1))
    with pytest.raises(ValueError, match=r"F must have the shape \(2,\)"):
        fvm.flux_form(u, v)
    with pytest.raises(TypeError, match="measure such as ds"):
        fvm.boundary_form(u, v, ufl.dS)
    _, u, v = arguments(helpers.grid(comm, 2, 1, cell_type=dolfinx.mesh.CellType.quadrilateral))
    with pytest.raises(ValueError, match="quadrilateral"):
        fvm.volume_form(u, v)


@pytest.mark.parametrize("density", [np.array([1.0, 2.0]), (0, 0)])
def test_plain_numbers_as_densities(comm, density):
    _, _, v = arguments(helpers.grid(comm, 2, 2), ("P", 1, (2,)))
    load = dolfinx.fem.assemble_vector(dolfinx.fem.form(fvm.volume_form(density, v)))
    assert comm.allreduce(load.array.reshape(-1, 2).sum(axis=0)) == pytest.approx(density)
