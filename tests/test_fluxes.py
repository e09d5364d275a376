import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers

TENSOR = np.array([[3.0, 0.5, 0.2], [0.5, 2.0, -0.3], [0.2, -0.3, 1.5]])
SLOPE = np.array([2.0, -3.0, 0.7])
both_methods = pytest.mark.parametrize("method", ["fvm", "fem"])


@pytest.fixture(params=[2, 3])
def mesh(request, comm):
    coarse = helpers.tagged(helpers.jittered(comm, request.param, 2), interface=True)
    return coarse.refine(helpers.scattered(coarse.mesh, 0.5, 0), bisections=3)


@both_methods
def test_each_flux_of_an_affine_solution_is_exact(mesh, method):
    d = mesh.mesh.topology.dim
    problem = fvm.Problem(TENSOR[:d, :d], dirichlet=lambda x: ufl.dot(ufl.as_vector(SLOPE[:d]), x))
    solution, flux = fvm.solve(problem, mesh, method), -TENSOR[:d, :d] @ SLOPE[:d]
    found = [solution.boundary_flux(tag) for tag in range(1, 2 * d + 1)]
    assert found == pytest.approx(np.outer(flux, [-1, 1]).ravel(), rel=1e-12)
    assert solution.interface_flux("middle") == pytest.approx(flux[0], rel=1e-12)
    assert solution.interface_flux("middle", "east") == pytest.approx(-flux[0], rel=1e-12)
    assert solution.interface_flux(7, lambda x: x[0] > 0.5) == pytest.approx(-flux[0], rel=1e-12)


@both_methods
def test_battery_balances_on_every_level(comm, method):
    problem, mesh = fvm.benchmarks.load("battery", comm)
    for level in fvm.levels(problem, mesh, method, max_cells=10_000, petsc_options=helpers.LU):
        fluxes = [level.solution.boundary_flux(side) for side in ("left", "top", "right", "bottom")]
        assert fluxes[0] == 0
        assert sum(fluxes) == pytest.approx(6.1 * (21.2 - 1.6), rel=1e-10)


@both_methods
def test_two_materials_balance_on_every_level(mesh, method):
    problem = fvm.Problem(
        diffusion={"west": 50, "east": 0.04},
        source={"west": lambda x: 24 * x[0] ** 2, "east": 3},
        dirichlet={"left": 1},
        neumann={"front": 0.25},
        robin={"right": (2, 1)},
    )
    for level in fvm.levels(problem, mesh, method, max_levels=3, petsc_options=helpers.LU):
        flux, crossing = level.solution.boundary_flux, level.solution.interface_flux("middle")
        assert flux() == pytest.approx(1 + 1.5, rel=1e-10)
        assert (flux("front"), flux("back")) == pytest.approx((-0.25, 0))
        assert flux("left") - 0.125 + crossing == pytest.approx(1, rel=1e-10)
        assert flux("right") - 0.125 - crossing == pytest.approx(1.5, rel=1e-10)


def test_an_electrode_inside_feeds_both_sides(mesh):
    solution = fvm.solve(fvm.Problem(dirichlet={"left": 0, "right": 0.5, "middle": 1}), mesh)
    fluxes = [solution.boundary_flux(tag) for tag in ("left", "right", "middle", None)]
    assert fluxes == pytest.approx([2, 1, -3, 0], abs=1e-12)
    assert solution.interface_flux("middle", "east") == pytest.approx(-1)


def test_boxes_close_their_balances(comm, mesh):
    d = mesh.mesh.topology.dim
    problem = fvm.Problem(
        0.01,
        2,
        [1, 0.5, 0][:d],
        3,
        dirichlet={"left": 1},
        neumann={"front": 0},
        robin={"back": (1, 0)},
    )
    solution = fvm.solve(problem, mesh)
    boxes, numbers = solution.boxes(), solution.u.function_space.dofmap.index_map
    volumes, source, outflow = (
        helpers.gather(comm, a[: numbers.size_local])
        for a in (boxes.volumes, boxes.source, boxes.outflow)
    )
    i, j = helpers.gather(comm, numbers.local_to_global(boxes.pairs.ravel())).reshape(-1, 2).T
    fluxes, n = helpers.gather(comm, boxes.fluxes), numbers.size_global
    assert np.bincount(i, fluxes, n) - np.bincount(j, fluxes, n) + outflow == pytest.approx(
        source, abs=1e-13
    )
    x, cells = helpers.whole(solution.u.function_space)
    shares = np.repeat(helpers.volumes(x[cells]) / (d + 1), d + 1)
    assert volumes == pytest.approx(np.bincount(cells.ravel(), shares))
    assert source.sum() == pytest.approx(2 - 3 * helpers.integral(solution.u * ufl.dx))
    assert solution.boundary_flux() == pytest.approx(source.sum())
    assert solution.imbalance() < 1e-12


def test_dual_fluxes_of_one_triangle(comm):
    """For u = x, the flux through a face is minus its extent in y, seen from the first box."""
    msh = helpers.create(comm, [[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    solution = fvm.solve(fvm.Problem(dirichlet=lambda x: x[0]), msh)
    boxes = solution.boxes()
    vertex = solution.u.function_space.tabulate_dof_coordinates()[:, :2] @ [1, 2]
    flux = np.zeros((3, 3))
    flux[tuple(vertex.round().astype(int)[boxes.pairs].T)] = boxes.fluxes
    flux = comm.allreduce(flux - flux.T)
    assert [flux[0, 1], flux[0, 2], flux[1, 2]] == pytest.approx([-1 / 3, -1 / 6, 1 / 6])


def test_imbalance_shows_what_fem_loses(comm):
    problem, mesh = fvm.benchmarks.load("rotating", comm)
    assert fvm.solve(problem, mesh).imbalance() < 1e-12
    assert fvm.solve(problem, mesh, "fem").imbalance() > 1e-3
    assert fvm.solve(fvm.Problem(dirichlet=300), mesh).imbalance() == 0


def test_fluxes_through_the_wrong_kind_of_tag(comm):
    solution = fvm.solve(fvm.Problem(), helpers.tagged(helpers.grid(comm, 2, 2), interface=True))
    with pytest.raises(ValueError, match="Use interface_flux"):
        solution.boundary_flux("middle")
    with pytest.raises(ValueError, match="Use boundary_flux"):
        solution.interface_flux("left")
    with pytest.raises(ValueError, match="exactly one"):
        solution.interface_flux("middle", lambda x: x[1] > 0.5)
    with pytest.raises(ValueError, match="is unknown"):
        solution.boundary_flux("west")
