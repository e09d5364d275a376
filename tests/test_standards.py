"""Heat conduction problems with published answers."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import dolfinx_fvm as fvm

COMM = MPI.COMM_WORLD

#: The temperatures of case 2, by their points in mm.
ROOF = {
    (0, 47.5): 7.1,
    (500, 47.5): 0.8,
    (0, 41.5): 7.9,
    (15, 41.5): 6.3,
    (500, 41.5): 0.8,
    (0, 36.5): 16.4,
    (15, 36.5): 16.3,
    (0, 0): 16.8,
    (500, 0): 18.3,
}


def grid(*lines):
    """Return the mesh whose grid lines have these coordinates along each axis."""
    counts = [len(each) - 1 for each in lines]
    create = dolfinx.mesh.create_rectangle if len(lines) == 2 else dolfinx.mesh.create_box
    msh = create(COMM, [np.zeros(len(lines)), counts], counts)
    for axis, each in enumerate(lines):
        msh.geometry.x[:, axis] = np.take(each, msh.geometry.x[:, axis].round().astype(int))
    return msh


def plane(axis, value):
    return lambda x: np.isclose(x[axis], value)


def air(resistance, temperature):
    return 1 / resistance, temperature / resistance


def adapted(problem, mesh, cells):
    return fvm.adapt(problem, mesh, max_cells=cells, verbose=False).solution


def roof(cells):
    """Solve ISO 10211, case 2."""

    def concrete(x):
        return x[1] > 0.0415

    def wood(x):
        return (x[0] < 0.015) & (x[1] > 0.0365) & ~concrete(x)

    def aluminium(x):
        web = (x[0] < 0.0015) | (x[0] < 0.015) & (x[1] > 0.035)
        return (x[1] < 0.0015) | web & (x[1] < 0.0365)

    def insulation(x):
        return ~(concrete(x) | wood(x) | aluminium(x))

    xs = np.r_[0, 1.5, 7, 15, 25:501:25] / 1000
    ys = np.r_[0, 1.5, 12, 24, 35, 36.5, 41.5, 47.5] / 1000
    mesh = fvm.AdaptiveMesh(grid(xs, ys)).tagged(
        cells={each.__name__: each for each in (concrete, wood, aluminium, insulation)},
        boundaries={"cold": plane(1, 0.0475), "warm": plane(1, 0)},
    )
    problem = fvm.Problem(
        diffusion={"concrete": 1.15, "wood": 0.12, "aluminium": 230, "insulation": 0.029},
        dirichlet=None,
        robin={"cold": air(0.06, 0), "warm": air(0.11, 20)},
    )
    return adapted(problem, mesh, cells)


def iron_bar(cells):
    """Solve ISO 10211, case 4."""

    def iron(x):
        return (np.abs(x[0] - 0.5) < 0.0501) & (np.abs(x[2] - 0.5) < 0.0251)

    xs = [0, 0.25, 0.4, 0.45, 0.55, 0.6, 0.75, 1]
    zs = [0, 0.25, 0.4, 0.475, 0.525, 0.6, 0.75, 1]
    block = grid(xs, np.linspace(0, 0.6, 7), zs)
    slab = dolfinx.mesh.locate_entities(block, 3, lambda x: x[1] < 0.201)
    kept = np.union1d(slab, dolfinx.mesh.locate_entities(block, 3, iron))
    mesh = fvm.AdaptiveMesh(dolfinx.mesh.create_submesh(block, 3, kept)[0]).tagged(
        cells={"iron": iron, "insulation": lambda x: ~iron(x)},
        boundaries={"cold": plane(1, 0), "warm": lambda x: x[1] > 0.199},
    )
    problem = fvm.Problem(
        diffusion={"iron": 50, "insulation": 0.1},
        dirichlet=None,
        robin={"cold": air(0.1, 0), "warm": air(0.1, 1)},
    )
    return adapted(problem, mesh, cells)


def plate(cells):
    """Solve NAFEMS T4."""
    sides = {"hot": plane(1, 0), "right": plane(0, 0.6), "top": plane(1, 1)}
    mesh = fvm.AdaptiveMesh(grid(np.linspace(0, 0.6, 4), np.linspace(0, 1, 6)))
    problem = fvm.Problem(diffusion=52, dirichlet={"hot": 100}, robin={("right", "top"): (750, 0)})
    return adapted(problem, mesh.tagged(boundaries=sides), cells)


def report(solution, figures):
    """Print the size of the mesh and some figures, which `pytest -s` shows."""
    topology = solution.mesh.mesh.topology
    if COMM.rank == 0:
        print(f"\n{topology.index_map(topology.dim).size_global} cells:", np.round(figures, 4))


def test_iso_10211_case_2():
    solution = roof(cells=3000)
    flow = solution.boundary_flux("cold")
    temperatures = solution.at(np.array(list(ROOF)) / 1000)
    report(solution, [flow, *temperatures])
    assert flow == pytest.approx(9.5, abs=0.1)
    assert temperatures == pytest.approx(list(ROOF.values()), abs=0.1)


def test_iso_10211_case_4():
    solution = iron_bar(cells=80_000)
    flow = solution.boundary_flux("cold")
    _, highest = solution.extrema(facets="cold")
    report(solution, [flow, highest])
    assert flow == pytest.approx(0.540, abs=0.005)
    assert highest == pytest.approx(0.805, abs=0.005)


def test_nafems_t4():
    solution = plate(cells=20_000)
    temperature = solution.at((0.6, 0.2))
    report(solution, temperature)
    assert temperature == pytest.approx([18.25], abs=0.01)
