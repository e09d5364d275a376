import math

import dolfinx
import pytest

import dolfinx_fvm as fvm
import helpers


@pytest.mark.parametrize(("gamma", "energy"), [(0.1, 0.319238044579), (0.5, 1.504598827160)])
def test_kellogg_has_its_known_energy(comm, gamma, energy):
    """The error of the function 0 is the norm of u, most of which a plain rule would miss."""
    problem, mesh = fvm.benchmarks.load("kellogg", comm, gamma=gamma)
    mesh = mesh.refine(bisections=6)
    zero = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.mesh, ("P", 1)))
    assert fvm.Solution(problem, mesh, zero).energy_error() ** 2 == pytest.approx(energy, rel=2e-3)


def test_a_singular_point_must_be_a_vertex(comm):
    problem = fvm.Problem(exact=lambda x: x[0], singular_point=(0.3, 0.3))
    with pytest.raises(ValueError, match="no vertex"):
        fvm.solve(problem, helpers.grid(comm, 2, 2)).energy_error()


@pytest.mark.parametrize("name", fvm.benchmarks.NAMES)
def test_domains(comm, name):
    sizes = dict.fromkeys(["smooth", "kellogg", "layer"], (4, 8))
    sizes |= {"peak": (1, 4), "rotating": (1, 4), "battery": (8.4 * 24, 2 * (8.4 + 24))}
    sizes |= {"lshape": (3, 8), "lprism": (3, 14), "fichera": (7, 24)}
    octagon = (2 * math.sqrt(2), 16 * math.sin(math.pi / 8))
    sizes |= {"smith_hutton": (2, 6), "hemker": (72 - octagon[0], 36 + octagon[1])}
    _, mesh = fvm.benchmarks.load(name, comm)
    assert [helpers.measure(mesh, m) for m in ("dx", "ds")] == pytest.approx(sizes[name])


def test_an_unknown_name_lists_the_known_ones(comm):
    with pytest.raises(ValueError, match="'smooth', 'lshape'"):
        fvm.benchmarks.load("L", comm)
