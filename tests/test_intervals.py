"""One dimension, through the same code as two and three."""

import math

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
from dolfinx_fvm._algebra import options
from helpers import cell_count, corners, create, gather, grid, integral, owned, tagged, values

METHODS = ["fvm", "fem"]


def nodal(f):
    """The places and the values of a P1 function, from left to right."""
    space = f.function_space
    count = space.dofmap.index_map.size_local
    x = gather(space.mesh.comm, space.tabulate_dof_coordinates()[:count, 0])
    order = np.argsort(x)
    return x[order], values(f)[order]


def rod(comm, n):
    return tagged(grid(comm, 1, n), interface=True)


def wall():
    """Two layers between u = 0 and a film towards u = 3."""
    return fvm.Problem(
        diffusion={"west": 1.0, "east": 4.0},
        dirichlet={"left": 0.0},
        robin={"right": (2.0, 6.0)},
    )


def manufactured():
    return fvm.Problem.manufactured(
        lambda x: ufl.sin(3 * x[0]) + 1,
        diffusion=lambda x: 1 + x[0] ** 2,
        velocity=(3.0,),
        reaction=2.0,
        neumann=["right"],
    )


def test_bisection_keeps_tags_and_functions(comm):
    mesh = rod(comm, 2)  # On three ranks, one has no cell.
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.mesh, ("Lagrange", 2)))
    f.interpolate(lambda x: x[0] ** 2)
    for _ in range(4):
        mesh = mesh.refine(np.flatnonzero(corners(mesh.mesh).min(axis=(1, 2)) == 0))
    mesh = mesh.refine(bisections=2)
    assert cell_count(mesh.mesh) == 4 * 6
    g = mesh.transfer(f)
    assert g.x.array == pytest.approx(g.function_space.tabulate_dof_coordinates()[:, 0] ** 2)
    for name, place in [("left", 0), ("middle", 0.5), ("right", 1)]:
        facets = mesh.facet_tags.find(mesh.names[name][1])
        found = dolfinx.mesh.compute_midpoints(mesh.mesh, 0, facets)[:, 0]
        assert set(gather(comm, found)) == {place}
    west = mesh.cell_tags.find(1)
    lengths = np.ptp(corners(mesh.mesh)[west[west < owned(mesh.mesh)]], axis=1)
    assert gather(comm, lengths).sum() == 0.5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bisections", [0, 3])
def test_layers_in_series(comm, method, bisections):
    mesh = rod(comm, 2)
    mesh = mesh.refine(bisections=bisections) if bisections else mesh
    solution = fvm.solve(wall(), mesh, method=method)
    flow = 3 / (0.5 / 1 + 0.5 / 4 + 1 / 2)
    x, u = nodal(solution.u)
    assert u == pytest.approx(flow * np.minimum(x, 0.5 + (x - 0.5) / 4))
    assert solution.boundary_flux("left") == pytest.approx(flow)
    assert solution.boundary_flux("right") == pytest.approx(-flow)
    assert solution.interface_flux("middle", out_of="east") == pytest.approx(flow)
    assert fvm.estimate(solution).eta < 1e-12


def test_the_estimator_by_hand(comm):
    """-u'' = 1 on two cells: each has h² ‖1‖² = 1/8, and h J² = 1/8 from the slopes ±1/4."""
    solution = fvm.solve(fvm.Problem(source=1.0), grid(comm, 1, 2))
    assert nodal(solution.u)[1] == pytest.approx([0, 1 / 8, 0])
    assert fvm.estimate(solution).eta ** 2 == pytest.approx(1 / 2)


@pytest.mark.parametrize(("method", "place"), [("fvm", 0.25), ("fem", 0.25), ("fem", 0.3)], ids=str)
def test_a_point_source_gives_a_hat(comm, method, place):
    problem = fvm.Problem(point_sources={(place,): 2.0})
    solution = fvm.solve(problem, rod(comm, 4), method=method)
    x, u = nodal(solution.u)
    assert u == pytest.approx(2 * np.minimum(x * (1 - place), place * (1 - x)))
    assert solution.boundary_flux("left") == pytest.approx(2 * (1 - place))


@pytest.mark.parametrize("method", METHODS)
def test_a_facet_source_gives_a_hat(comm, method):
    solution = fvm.solve(fvm.Problem(facet_sources={"middle": 2.0}), rod(comm, 4), method=method)
    x, u = nodal(solution.u)
    assert u == pytest.approx(np.minimum(x, 1 - x))
    assert fvm.estimate(solution).eta < 1e-12


@pytest.mark.parametrize("method", METHODS)
def test_a_hollow_cylinder(comm, method):
    msh = dolfinx.mesh.create_interval(comm, 8, [1.0, 2.0])
    msh.topology.create_connectivity(0, 1)
    ends = dolfinx.mesh.locate_entities(msh, 0, lambda x: (x[0] == 1) | (x[0] == 2))
    radii = dolfinx.mesh.compute_midpoints(msh, 0, ends)[:, 0].astype(np.int32)
    mesh = fvm.AdaptiveMesh(msh, facet_tags=dolfinx.mesh.meshtags(msh, 0, ends, radii))
    problem = fvm.Problem(dirichlet={1: 1.0, 2: 0.0}, axisymmetric=True)
    flows = [fvm.solve(problem, m, method=method).boundary_flux(2) for m in (mesh, mesh.refine())]
    coarse, fine = np.array(flows) - 2 * math.pi / math.log(2)
    assert abs(coarse) < 0.01
    assert coarse / fine == pytest.approx(4, rel=0.01)


def test_a_heated_wire(comm):
    """The boxes are exact for u = (1 - r²) / 4, and the axis needs no condition."""
    problem = fvm.Problem(source=1.0, dirichlet={"right": 0.0}, axisymmetric=True)
    solution = fvm.solve(problem, rod(comm, 4))
    r, u = nodal(solution.u)
    assert u == pytest.approx((1 - r**2) / 4)
    assert solution.boundary_flux("right") == pytest.approx(math.pi)


@pytest.mark.parametrize("convection", ["weighted", "upwind"])
def test_a_wall_is_closed_under_convection(comm, convection):
    """Without a total flux, u = exp(x - 1)."""
    problem = fvm.Problem(velocity=(1.0,), inflow={"left": 0.0}, dirichlet={"right": 1.0})
    errors = []
    for n in (16, 32):
        solution = fvm.solve(problem, rod(comm, n), convection=convection)
        x, u = nodal(solution.u)
        errors.append(np.abs(u - np.exp(x - 1)).max())
        assert abs(solution.boundary_flux("right")) < 1e-12
    order = 1 if convection == "upwind" else 2
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_orders(comm, method):
    coarse, fine = (fvm.solve(manufactured(), rod(comm, n), method=method) for n in (32, 64))
    assert coarse.energy_error() / fine.energy_error() == pytest.approx(2, rel=0.01)
    assert coarse.l2_error() / fine.l2_error() == pytest.approx(4, rel=0.02)
    assert fvm.estimate(coarse).eta / fvm.estimate(fine).eta == pytest.approx(2, rel=0.03)


def test_an_adaptive_run_restarts_and_has_the_best_rate(comm, shared_dir):
    def run(cells, **more):
        return fvm.adapt(manufactured(), rod(comm, 2), max_cells=cells, **more).history

    whole = run(1000)
    run(50, checkpoint=shared_dir)
    resumed = run(1000, checkpoint=shared_dir)
    assert [row.cells for row in resumed] == [row.cells for row in whole]
    cells, errors = np.log([(row.cells, row.error) for row in whole if row.cells > 30]).T
    assert np.polyfit(cells, errors, 1)[0] == pytest.approx(-1, abs=0.1)


def test_the_box_forms(comm):
    msh = grid(comm, 1, 4)
    v = dolfinx.fem.Function(dolfinx.fem.functionspace(msh, ("Lagrange", 1)))
    v.interpolate(lambda x: 1 + x[0])
    x = ufl.SpatialCoordinate(msh)
    assert integral(fvm.flux_form(x, v)) == pytest.approx(-1 / 2)
    assert integral(fvm.volume_form(1.0, v)) == pytest.approx(3 / 2)
    assert integral(fvm.boundary_form(1 + x[0], v)) == pytest.approx(1 + 4)
    assert integral(fvm.boundary_form(1 + x[0], v, lumped=True)) == pytest.approx(1 + 4)


def test_unjoined_nodes(comm):
    msh = create(comm, [[0], [0.5], [0.5], [1]], [[0, 1], [2, 3]])
    with pytest.warns(UserWarning, match=r"not joined at \(0.5\)"):
        fvm.AdaptiveMesh(msh)
    solution = fvm.solve(fvm.Problem(source=1.0), fvm.AdaptiveMesh(msh, unjoined="merge"))
    assert nodal(solution.u)[1] == pytest.approx([0, 1 / 8, 0])


def test_refusals(comm):
    with pytest.raises(ValueError, match="is a curve"):
        fvm.AdaptiveMesh(create(comm, [[0, 0], [1, 1]], [[0, 1]]))
    with pytest.raises(ValueError, match="has no length"):
        fvm.AdaptiveMesh(create(comm, [[0], [1], [1]], [[0, 1], [1, 2]]))


def test_multigrid(comm, monkeypatch):
    monkeypatch.setitem(options.LU_BEATS_MULTIGRID, 1, 20)
    result = fvm.adapt(fvm.Problem(source=1.0), grid(comm, 1, 3), max_cells=500)
    x, u = nodal(result.solution.u)
    assert u == pytest.approx(x * (1 - x) / 2, abs=1e-9)
    assert result.history[-1].iterations > 1
