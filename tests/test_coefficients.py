"""The ways to give data."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.special
import ufl

import dolfinx_fvm as fvm
import helpers


def kinked(x):
    """The solution for A = 1 in the west and A = 4 in the east."""
    return ufl.conditional(x[0] < 0.5, 4 * x[0], x[0] + 1.5)


@pytest.fixture(params=[2, 3])
def mesh(request, comm):
    return helpers.tagged(helpers.jittered(comm, request.param, 2), interface=True)


def test_materials_and_values_by_tag(mesh):
    d, fine = mesh.mesh.topology.dim, mesh.refine(bisections=3)
    field = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.mesh, ("DG", 0)))
    field.interpolate(lambda x: np.where(x[0] < 0.5, 1, 4))
    for A in [
        {"west": 1, 2: 4.0},
        {1: np.eye(d), "east": 4},
        {"west": lambda x: 1 + 0 * x[0], "east": dolfinx.fem.Constant(mesh.mesh, 4 * np.eye(d))},
        field,
    ]:
        problem = fvm.Problem(A, dirichlet={"left": 0, 2: lambda x: x[0] + 1.5}, exact=kinked)
        solution = fvm.solve(problem, fine)
        assert solution.energy_error() < 1e-12
        assert fvm.estimate(solution).eta < 1e-12


def test_functions_on_the_initial_mesh_equal_their_formulas(mesh):
    A, f = (dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.mesh, ("P", k))) for k in (3, 1))
    A.interpolate(lambda x: 1 + x[0] ** 2 * x[1])
    f.interpolate(lambda x: x[1])
    k, x = dolfinx.fem.Constant(mesh.mesh, 1.0), ufl.SpatialCoordinate(mesh.mesh)
    problem = fvm.Problem(A, k * f + x[0], dirichlet=f)
    k.value = 3.0
    formulas = fvm.Problem(
        lambda x: 1 + x[0] ** 2 * x[1], lambda x: 3 * x[1] + x[0], dirichlet=lambda x: x[1]
    )
    one, other = (fvm.adapt(p, mesh, max_levels=4).history for p in (problem, formulas))
    for column in ("cells", "eta", "osc"):
        assert one.column(column) == pytest.approx(other.column(column), rel=1e-9)


def test_dirichlet_values_on_an_interface(mesh):
    tent = fvm.Problem(
        dirichlet={"left": 0, "right": 0, "middle": 1}, exact=lambda x: 1 - abs(2 * x[0] - 1)
    )
    solution = fvm.solve(tent, mesh.refine(bisections=2))
    assert solution.energy_error() < 1e-12
    assert fvm.estimate(solution).eta < 1e-12


def test_the_later_dirichlet_condition_holds_at_a_corner(comm):
    mesh = helpers.tagged(helpers.grid(comm, 2, 2))
    for values in ({"left": 1, "front": 2}, {"front": 2, "left": 1}):
        u = fvm.solve(fvm.Problem(dirichlet=values), mesh).u
        x, _ = helpers.whole(u.function_space)
        assert helpers.values(u)[np.abs(x).sum(axis=1).argmin()] == list(values.values())[-1]


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ({"diffusion": {"west": 1}}, ValueError, r"no value for .* 2 \('east'\).* 1 \('west'\)"),
        (
            {"diffusion": {"north": 1}},
            ValueError,
            r"'north' is unknown.* 1 \('west'\), 2 \('east'\)",
        ),
        ({"source": {1: 1, "west": 2, 2: 0}}, ValueError, "two values of source on one cell"),
        ({"dirichlet": {9: 0}}, ValueError, r"facet tag 9 is unknown.* 1 \('left'\)"),
        ({"dirichlet": {1.5: 0}}, TypeError, "integer or a name"),
        ({"source": "one"}, TypeError, "source must be a real number"),
        ({"source": 1j}, TypeError, "source"),
        ({"source": None}, TypeError, "source must be a real number"),
        ({"source": [1, 2]}, ValueError, "source must be a scalar"),
    ],
)
def test_bad_data(comm, data, error, message):
    with pytest.raises(error, match=message):
        fvm.solve(fvm.Problem(**data), helpers.tagged(helpers.grid(comm, 2, 2)))


@pytest.fixture
def square(comm):
    return helpers.tagged(helpers.grid(comm, 2, 4))


@pytest.mark.parametrize(
    ("source", "total"),
    [
        (lambda x: ufl.bessel_J(1, x[0] + 1), scipy.special.j0(1) - scipy.special.j0(2)),
        (lambda x: ufl.erf(x[0]), scipy.special.erf(1) + (np.exp(-1) - 1) / np.sqrt(np.pi)),
        (lambda x: 1 / ufl.conditional(x[0] > 0.5, 3, 1), 2 / 3),
        (lambda x: ufl.sign(x[0] - 0.25) / 2, 1 / 4),
        (lambda x: 0 * x[0], 0),
        (lambda x: ufl.div(ufl.grad(x[0])), 0),
    ],
)
def test_unusual_sources(square, source, total):
    result = fvm.adapt(fvm.Problem(source=source), square, max_levels=1)
    assert result.solution.boundary_flux() == pytest.approx(total, abs=1e-9)


def test_data_that_ffcx_cannot_compile(square):
    with pytest.raises(ValueError, match="FFCx cannot compile"):
        fvm.solve(fvm.Problem(source=lambda x: ufl.bessel_I(1, x[0])), square)


def test_a_boundary_condition_may_test_for_its_side(square):
    problem = fvm.Problem(
        dirichlet={"left": 0},
        robin={
            "right": (
                lambda x: ufl.conditional(x[0] >= 1 - 1e-9, 1, 0),
                lambda x: ufl.conditional(x[0] > 1 - 1e-9, 2, 0),
            )
        },
        exact=lambda x: x[0],
    )
    assert fvm.solve(problem, square).energy_error() < 1e-13


@pytest.mark.parametrize("u", [lambda x: 1 + x[0], lambda x: 2.0])
def test_manufactured_data_that_vanish(square, u):
    problem = fvm.Problem.manufactured(u, diffusion=[[2, 1], [1, 3]], neumann=["back"])
    result = fvm.adapt(problem, square, max_levels=3)
    assert (result.reason, result.history[-1].error) == ("converged", pytest.approx(0, abs=1e-13))


@pytest.mark.parametrize(
    "zero", [{"reaction": 0}, {"velocity": (0, 0)}, {"velocity": lambda x: 0 * x}]
)
def test_a_zero_is_no_term(square, zero):
    etas = [fvm.estimate(fvm.solve(fvm.Problem(100, 1, **data), square)).eta for data in (zero, {})]
    assert etas[0] == etas[1]


def test_a_level_set_decides_each_side_of_its_interface(square):
    phi = dolfinx.fem.Function(dolfinx.fem.functionspace(square.mesh, ("P", 1)))
    phi.interpolate(lambda x: x[0] - 0.5)
    problem = fvm.Problem(ufl.conditional(phi > 0, 4, 1), dirichlet={"left": 0, "right": 2.5})
    assert fvm.estimate(fvm.solve(problem, square)).eta < 1e-12


def test_a_part_of_a_mixed_function(square):
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    w = dolfinx.fem.Function(dolfinx.fem.functionspace(square.mesh, basix.ufl.mixed_element(parts)))
    w.sub(1).interpolate(lambda x: 6 * x[0])
    for source in (ufl.split(w)[1], w.sub(1)):
        assert fvm.solve(
            fvm.Problem(source=source), square.refine()
        ).boundary_flux() == pytest.approx(3)


def test_solutions_on_a_mesh_without_ghosts_fit_together(comm):
    msh = helpers.grid(comm, 2, 4, ghost_mode=dolfinx.mesh.GhostMode.none)
    first = fvm.solve(fvm.Problem(source=1), msh)
    second = fvm.solve(fvm.Problem(source=first.u), msh)
    assert second.boundary_flux() == pytest.approx(helpers.integral(first.u * ufl.dx))
    assert second.u.function_space.mesh is first.u.function_space.mesh
    theirs = dolfinx.fem.functionspace(msh, ("P", 1))
    assert np.array_equal(helpers.whole(theirs)[0], helpers.whole(first.u.function_space)[0])
    msh.geometry.x[:] *= 2
    assert fvm.solve(fvm.Problem(source=1), msh).boundary_flux() == pytest.approx(4)


def test_integers_divide_as_reals(mesh):
    identity = ufl.Identity(mesh.mesh.topology.dim)
    slabs = fvm.Problem(
        lambda x: ufl.conditional(x[0] < 0.5, 5 * identity, 10 * identity) / 4,
        dirichlet={"left": 0, "right": 1},
    )
    solution = fvm.solve(slabs, mesh)
    assert solution.boundary_flux("left") == pytest.approx(1 / (0.5 / 1.25 + 0.5 / 2.5))
    assert fvm.estimate(solution).eta < 1e-12


def test_derivatives_divide_as_reals(square):
    problem = fvm.Problem.manufactured(
        lambda x: ufl.conditional(x[0] < 0.5, 3 * x[0], 1 + x[0]) / 2,
        diffusion=lambda x: ufl.conditional(x[0] < 0.5, 1, 3),
        neumann=["right"],
    )
    solution = fvm.solve(problem, square)
    assert solution.energy_error() < 1e-12
    assert solution.boundary_flux("right") == pytest.approx(-1.5)


@pytest.mark.parametrize(
    ("source", "total"),
    [
        (10**20, 1e20),
        (np.array(-(10**20)), -1e20),
        ({"west": 10**20, "east": 3 * 10**20}, 2e20),
        (lambda x: 10**21 * x[0], 5e20),
        (lambda x: ufl.conditional(x[0] < 0.5, 2**31, 2**40) ** 2, 2.0**61 + 2.0**79),
    ],
)
def test_long_integers(square, source, total):
    assert fvm.solve(fvm.Problem(source=source), square).boundary_flux() == pytest.approx(total)


@pytest.mark.parametrize("convert", [list, np.array])
def test_long_integers_in_a_tensor(square, convert):
    problem = fvm.Problem(convert([[10**20, 0], [0, 10**21]]), dirichlet={"left": 0, "right": 1})
    assert fvm.solve(problem, square).boundary_flux("left") == pytest.approx(1e20)


@pytest.mark.parametrize(
    "source", [10**400, {1: 1, 2: 10**400}, lambda x: 10**400 * x[0]], ids=type
)
def test_integers_beyond_double_precision(square, source):
    with pytest.raises(ValueError, match="must be finite"):
        fvm.solve(fvm.Problem(source=source), square)


@pytest.mark.parametrize("bessel", [ufl.bessel_J, ufl.bessel_Y])
def test_a_fractional_bessel_order(square, bessel):
    with pytest.raises(ValueError, match=r"source holds a Bessel function of order 0\.5"):
        fvm.solve(fvm.Problem(source=lambda x: 2 * bessel(0.5, 1 + x[0])), square)


def test_macro_elements(mesh):
    cell = mesh.mesh.basix_cell()
    iso = basix.ufl.element("iso", cell, 1)
    vector = basix.ufl.blocked_element(iso, shape=(2,))
    mixed = basix.ufl.mixed_element([basix.ufl.element("P", cell, 1), iso])
    for element in (iso, vector, mixed):
        f = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.mesh, element), name="k")
        with pytest.raises(ValueError, match="'k' has a macro element"):
            fvm.solve(fvm.Problem(source=ufl.inner(f, f)), mesh)
        with pytest.raises(ValueError, match="'k' has a macro element"):
            mesh.refine().transfer(f)


@pytest.mark.parametrize(
    ("source", "total"),
    [
        (lambda x: 1.0 * (x[0] > 0.25), 3 / 4),
        (lambda x: x[1] * (x[0] > 0.25) * (x[0] <= 0.5), 1 / 8),
        (lambda x: 1.0 * (x[0] > 0.25) + 1.0 * (x[1] > 0.5) - (x[0] < 0.25) / 2, 9 / 8),
        (lambda x: 2 * ((x[0] > 0.25) & ~(x[1] > 0.25) | (x[0] > 0.75)), 3 / 4),
    ],
)
def test_masks(square, source, total):
    assert fvm.solve(fvm.Problem(source=source), square).boundary_flux() == pytest.approx(total)


def test_a_mask_has_a_derivative(square):
    problem = fvm.Problem.manufactured(
        lambda x: x[0] + (x[0] > 0.5) * (x[0] - 0.5), diffusion=lambda x: 2 - (x[0] > 0.5)
    )
    assert fvm.solve(problem, square).energy_error() < 1e-12


@pytest.mark.parametrize(
    "g",
    [
        lambda x: 1.0 * (x[0] == 0),
        lambda x: x[1] * (x[0] != 0),
        lambda x: 1.0 if x[0] == 0 else 0.0,
        lambda x: 1.0 if x[0] in (0, 1) else 0.0,
        lambda x: 1.0 if ufl.eq(x[0], 0) else 0.0,
        lambda x: 1.0 if x[0] > 0 else 0.0,
        lambda x: 1.0 * (x[0] == x[1]),
        lambda x: 1.0 * (np.float64(1) == x[0] ** 2 + x[1] ** 2),
        lambda x: 1.0 * np.all(x == (0, 0)),
        lambda x: 1.0 * np.isclose(x[0], 0),
        lambda x: np.where(x[0] == 0, 1.0, 0.0),
        lambda x: np.where(x[0] > 0, 1.0, 0.0),
        False,
    ],
)
def test_masks_that_cannot_work_say_what_to_write(square, g):
    with pytest.raises((ValueError, TypeError), match=r"dirichlet.*ufl\.conditional"):
        fvm.solve(fvm.Problem(dirichlet=g), square)


def test_equality_with_a_function_or_constant(square):
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(square.mesh, ("DG", 0)))
    k = dolfinx.fem.Constant(square.mesh, 0.0)
    for source in (lambda x: 1.0 * (f == 0), lambda x: 1.0 * (k != 0)):
        with pytest.raises(ValueError, match="do not compare the values"):
            fvm.solve(fvm.Problem(source=source), square)
    look_up = fvm.Problem(source=lambda x: {x[0]: 2}[x[0]] * (f in [None, k, f]))
    assert fvm.solve(look_up, square).boundary_flux() == pytest.approx(2)


def test_ufl_is_left_as_it_was(square):
    def methods():
        return [dict(vars(cls)) for cls in ufl.classes.all_ufl_classes]

    before = methods()
    fvm.solve(fvm.Problem(source=lambda x: 1), square)
    with pytest.raises(ValueError, match="do not compare the values"):
        fvm.solve(fvm.Problem(source=lambda x: x[0] == 0), square)
    assert methods() == before


def test_the_public_forms_compute_in_reals(comm):
    msh = helpers.grid(comm, 2, 4)
    x = ufl.SpatialCoordinate(msh)
    ones = dolfinx.fem.Function(dolfinx.fem.functionspace(msh, ("P", 1)))
    ones.x.array[:] = 1
    west = x[0] < 0.5
    identity = ufl.Identity(2)
    parts = [
        (ufl.conditional(west, 1, 3) / 2, 1),
        (ufl.conditional(west, identity, 3 * identity)[0, 0] / 2, 1),
        (ufl.conditional(west, x[0], 3 * x[0]).dx(0) / 2, 1),
        (ufl.max_value(x[0], 3 * x[0] - 1).dx(0) / 2, 1),
        (10**21 * x[0] / 1e21, 1 / 2),
        (1.0 * west + 1.0 * (x[1] < 0.5), 1),
    ]
    f = sum(part for part, _ in parts)
    total = sum(integral for _, integral in parts)
    assert helpers.integral(fvm.volume_form(f, ones)) == pytest.approx(total)
    assert helpers.integral(fvm.boundary_form(parts[2][0], ones)) == pytest.approx(4)
    with pytest.raises(ValueError, match="F holds a Bessel function"):
        fvm.flux_form(ufl.bessel_J(0.5, x[0]) * x, ones)
