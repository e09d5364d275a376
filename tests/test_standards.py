"""Heat conduction problems with published answers."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_fvm as fvm
from standards import iron_bar, plate, roof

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


def adapted(case, cells):
    return fvm.adapt(*case(), max_cells=cells, verbose=False).solution


def report(solution, figures):
    """Print the size of the mesh and some figures, which `pytest -s` shows."""
    topology = solution.mesh.mesh.topology
    if COMM.rank == 0:
        print(f"\n{topology.index_map(topology.dim).size_global} cells:", np.round(figures, 4))


def test_iso_10211_case_2():
    solution = adapted(roof, cells=3000)
    flow = solution.boundary_flux("cold")
    temperatures = solution.at(np.array(list(ROOF)) / 1000)
    report(solution, [flow, *temperatures])
    assert flow == pytest.approx(9.5, abs=0.1)
    assert temperatures == pytest.approx(list(ROOF.values()), abs=0.1)


def test_iso_10211_case_4():
    solution = adapted(iron_bar, cells=80_000)
    flow = solution.boundary_flux("cold")
    _, highest = solution.extrema(facets="cold")
    report(solution, [flow, highest])
    assert flow == pytest.approx(0.540, abs=0.005)
    assert highest == pytest.approx(0.805, abs=0.005)


def test_nafems_t4():
    solution = adapted(plate, cells=20_000)
    temperature = solution.at((0.6, 0.2))
    report(solution, temperature)
    assert temperature == pytest.approx([18.25], abs=0.01)


def test_iso_10211_case_2_with_a_guarantee():
    last = fvm.adapt(*roof(), goal=fvm.Flux("cold"), rtol=1e-4, max_cells=1e5, verbose=False)
    assert last.reason == "rtol"
    assert last.goal.is_guaranteed
    assert last.goal.lower <= 9.49145 <= last.goal.upper  # From P2 elements on an adapted mesh.
