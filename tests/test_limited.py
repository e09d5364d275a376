"""The limited flux: bounds, balance, order, and transport by a computed flow."""

import os
import warnings

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers

COUNT = int(os.environ.get("RANDOM_PROBLEMS", 8))


def limited(problem, mesh, **options):
    return fvm.solve(problem, mesh, convection="limited", **options)


def adapt(problem, mesh, **options):
    return fvm.adapt(problem, mesh, convection="limited", verbose=False, **options)


def random_problem(comm, seed):
    """Rough values in [0, 1] around a Delaunay mesh, and a linear flow without divergence."""
    rng = np.random.default_rng(seed)
    d = 3 if seed % 4 == 3 else 2
    mesh = fvm.AdaptiveMesh(helpers.create(comm, *helpers.delaunay(d, rng.integers(10, 80), seed)))
    mesh = mesh.refine(bisections=int(rng.integers(1, 4)))
    strain = rng.normal(size=(d, d))
    strain -= np.trace(strain) / d * np.eye(d)
    speed = rng.choice([0, 1, 1, 1])
    gradient, drift, wave = (
        dolfinx.fem.Constant(mesh.mesh, value)
        for value in (speed * strain, speed * rng.normal(size=d), rng.uniform(-20, 20, d))
    )
    problem = fvm.Problem(
        diffusion=10 ** rng.uniform(-7, 0),
        velocity=lambda x: gradient * x + drift,
        reaction=10 ** rng.uniform(-9, 3),
        dirichlet=lambda x: ufl.conditional(ufl.sin(ufl.dot(wave, x)) > 0.1, 1, 0),
    )
    return problem, mesh


@pytest.mark.parametrize("seed", sorted({*range(COUNT), 93}))  # In 93, one box has half the defect.
@pytest.mark.filterwarnings("error:The limited flux")
def test_random_problems_keep_their_bounds_and_balance(comm, seed):
    solution = limited(*random_problem(comm, seed))
    least, greatest = solution.extrema()
    assert least > -1e-7
    assert greatest < 1 + 1e-7
    assert solution.imbalance() < 1e-7


@pytest.mark.parametrize("seed", range(0, COUNT, 4))
@pytest.mark.filterwarnings("ignore:η keeps growing")
def test_random_meshes_do_not_depend_on_the_ranks(comm, seed):
    meshes = [
        helpers.cell_set(adapt(*random_problem(each, seed), max_levels=4).solution.mesh.mesh)
        for each in (comm, helpers.MPI.COMM_SELF)
    ]
    assert meshes[0] == meshes[1]


@pytest.mark.parametrize(("d", "n"), [(1, 64), (2, 32)])
def test_the_order_is_two_without_diffusion(comm, d, n):
    def u(x):
        return ufl.sin(1 + 2 * x[0]) * ufl.cos(x[d - 1] - 0.3)

    problem = fvm.Problem.manufactured(u, diffusion=1e-8, velocity=[1, 0.6, 0.3][:d])
    coarse, fine = (limited(problem, helpers.grid(comm, d, m)).l2_error() for m in (n, 2 * n))
    assert np.log2(coarse / fine) > 1.85


def test_a_strong_reaction_leaves_u_positive(comm):
    problem = fvm.Problem(diffusion=1e-11, reaction=1e-6, dirichlet={"left": 1})
    mesh = helpers.tagged(helpers.grid(comm, 2, 16))
    assert fvm.solve(problem, mesh).extrema()[0] < -0.1
    solution = limited(problem, mesh)
    assert solution.extrema() == pytest.approx((0, 1), abs=1e-8)
    assert -solution.boundary_flux() == pytest.approx(1e-6 * solution.amount())


def test_obtuse_cells_without_a_velocity(comm):
    x, cells = helpers.delaunay(2, 60, 1)
    msh = fvm.AdaptiveMesh(helpers.create(comm, x * [1, 0.05], cells)).refine(bisections=2)
    problem = fvm.Problem(point_sources={(0.5, 0.025): 1})
    assert fvm.solve(problem, msh).extrema()[0] < -1e-4
    solution = limited(problem, msh)
    assert solution.extrema()[0] > -1e-8
    assert solution.boundary_flux() == pytest.approx(1)


def test_the_fluxes_hold_the_limited_part(comm):
    problem = fvm.Problem(
        diffusion=1e-5,
        velocity=(1, 0),
        source={"west": 1, "east": 0},
        inflow={"left": lambda x: ufl.conditional(x[1] < 0.5, 2, 0)},
        dirichlet={"right": 0},
    )
    solution = limited(problem, helpers.tagged(helpers.jittered(comm, 2, 8), interface=True))
    assert solution.boundary_flux("right") == pytest.approx(1.5)
    assert solution.interface_flux("middle", out_of="west") == pytest.approx(1.5)
    assert solution.imbalance() < 1e-7


@pytest.mark.filterwarnings("error")
def test_a_good_conductor_keeps_its_flux(comm):
    values = {"left": 301, "right": 300}
    problem = fvm.Problem(diffusion={"west": 1e10, "east": 1}, dirichlet=values)
    solution = limited(problem, helpers.tagged(helpers.grid(comm, 2, 8)))
    assert solution.boundary_flux("left") == pytest.approx(-2, rel=1e-6)
    assert solution.imbalance() < 1e-7


@pytest.mark.filterwarnings("error")
def test_a_vortex_on_a_large_first_mesh(comm):
    def vortex(x):
        return [x[0] * (1 - x[0]) * (1 - 2 * x[1]), (2 * x[0] - 1) * x[1] * (1 - x[1])]

    problem = fvm.Problem(diffusion=1e-6, velocity=vortex, dirichlet={"left": 0, "right": 1})
    solution = limited(problem, helpers.tagged(helpers.grid(comm, 2, 66)))
    assert solution.mean() == pytest.approx(0.5, abs=1e-5)  # By symmetry.


def test_smith_and_hutton(comm):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        last = adapt(*fvm.benchmarks.load("smith_hutton", comm), max_cells=18_000)
    outlet = last.solution.at([(x / 10, 0) for x in range(1, 10)])
    assert outlet == pytest.approx([2, 2, 1.999, 1.964, 1, 0.036, 0.001, 0, 0], abs=0.002)
    assert last.solution.imbalance() < 1e-7


def test_the_central_flux_survives_its_pivots(comm):
    problem, mesh = fvm.benchmarks.load("smith_hutton", comm)
    solution = fvm.solve(problem, mesh.refine(bisections=6), convection="central")
    assert solution.imbalance() < 1e-9


def test_hemker_is_followed_downstream_without_a_false_warning(comm):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        last = adapt(*fvm.benchmarks.load("hemker", comm), max_cells=3000)
    centres = helpers.gather(comm, helpers.corners(last.solution.mesh.mesh).mean(axis=1))
    assert (centres[:, 0] > 1).mean() > 0.3
    assert last.solution.extrema() == pytest.approx((0, 1), abs=1e-7)


def test_a_goal_is_estimated(comm):
    # What leaves is what enters, the integral of 2|x| (1 + tanh(10 (2x + 1))): 1/2 + π²/2400.
    problem, mesh = fvm.benchmarks.load("smith_hutton", comm)
    goal = adapt(problem, mesh, goal=fvm.Flux("outlet"), max_cells=2000).goal
    assert not goal.is_guaranteed
    assert goal.value == pytest.approx(0.5 + np.pi**2 / 2400, rel=2e-3)
    assert goal.lower <= 0.5 + np.pi**2 / 2400 <= goal.upper


def test_a_stall_says_how_far_it_came(comm):
    with pytest.warns(RuntimeWarning, match=r"still changes u by \d.*snes_max_it"):
        limited(*fvm.benchmarks.load("smith_hutton", comm), petsc_options={"snes_max_it": 1})


def test_what_the_limiter_cannot_do_is_refused(comm):
    problem, mesh = random_problem(comm, 0)
    with pytest.raises(ValueError, match="needs degree=1"):
        limited(problem, mesh, degree=2)
    with pytest.raises(ValueError, match="no matrix"):
        fvm.assemble_system(problem, mesh, convection="limited")


def test_a_run_continues_from_its_checkpoint(comm, shared_dir):
    problem, mesh = fvm.benchmarks.load("smith_hutton", comm)
    adapt(problem, mesh, max_levels=3, checkpoint=shared_dir)
    continued = adapt(problem, mesh, max_levels=5, checkpoint=shared_dir).history
    whole = adapt(problem, mesh, max_levels=5).history
    assert list(continued.column("cells")) == list(whole.column("cells"))


@pytest.fixture(scope="module")
def flow(comm):
    """Flow from the left to the right around a tight block, with a well on the way."""
    mesh = helpers.tagged(helpers.grid(comm, 2, 4))
    K = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.mesh, ("DG", 0)))
    K.interpolate(lambda x: np.where(np.abs(x[:2] - 0.5).max(axis=0) < 0.25, 1e-3, 1))
    wells = {(0.13, 0.9): 0.1}
    problem = fvm.Problem(diffusion=K, dirichlet={"left": 1, "right": 0}, point_sources=wells)
    return K, fvm.adapt(problem, mesh, max_cells=300, verbose=False).solution


@pytest.mark.parametrize("convection", ["limited", "weighted", "upwind", "central"])
@pytest.mark.filterwarnings("error")
def test_a_computed_flow_keeps_a_constant(flow, convection):
    _, pressure = flow
    b = pressure.flux()
    tracer = fvm.Problem(1e-4, source=ufl.div(b), velocity=b, dirichlet={"left": 1})
    for mesh in (pressure.mesh, pressure.mesh.refine()):
        solution = fvm.solve(tracer, mesh, convection=convection)
        assert solution.extrema() == pytest.approx((1, 1), abs=1e-8)
        assert solution.boundary_flux("front") == pytest.approx(0, abs=1e-12)


def test_a_computed_flow_in_a_body_of_revolution(comm):
    mesh = helpers.tagged(helpers.grid(comm, 2, 4))
    values = {"front": 1, "back": 0}
    darcy = fvm.Problem(lambda x: 1 + 9 * x[0] * x[1], dirichlet=values, axisymmetric=True)
    b = fvm.solve(darcy, mesh).flux()
    data = {"diffusion": 1e-5, "velocity": b, "dirichlet": {"front": 1}, "axisymmetric": True}
    with pytest.warns(UserWarning, match="not stay constant"):
        limited(fvm.Problem(**data), mesh)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tracer = fvm.Problem(reaction=lambda x: -(ufl.div(b) + b[0] / x[0]), **data)
        assert limited(tracer, mesh.refine()).extrema() == pytest.approx((1, 1), abs=1e-8)


@pytest.mark.filterwarnings("ignore:The flow enters")
def test_a_velocity_that_does_not_conserve_is_named(flow):
    K, pressure = flow
    tracer = fvm.Problem(1e-4, velocity=-K * ufl.grad(pressure.u), dirichlet={"left": 1})
    with pytest.warns(UserWarning, match=r"velocity=flow.flux\(\)"):
        fvm.solve(tracer, pressure.mesh)


@pytest.mark.parametrize(
    ("convection", "share"), [("upwind", 1), ("weighted", 0.6), ("central", 0)]
)
def test_own_forms_lean_upwind(comm, convection, share):
    # With h = 1/4, b = 2 and A = 0.1, Pe is 5. The flux from box i is b (u_i + (1 - share) Δ / 2).
    V = dolfinx.fem.functionspace(helpers.grid(comm, 1, 4), ("Lagrange", 1))
    u = dolfinx.fem.Function(V)
    u.interpolate(lambda x: x[0])
    transport = {"velocity": [2.0], "carried": u, "convection": convection, "diffusion": 0.1}
    form = fvm.flux_form(0, ufl.TestFunction(V), **transport)
    sent = dolfinx.fem.assemble_vector(dolfinx.fem.form(form))
    sent.scatter_reverse(dolfinx.la.InsertMode.add)
    owned = V.dofmap.index_map.size_local
    first = sent.array[:owned][u.x.array[:owned] == 0]
    assert helpers.gather(comm, first) == pytest.approx([(1 - share) / 4])
    with pytest.raises(ValueError, match="both velocity and carried"):
        fvm.flux_form([0], ufl.TestFunction(V), velocity=[2.0])
