"""Functions on their way to coarser meshes, and through a checkpoint."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from test_bridge import cross_polytope, evaluate, random_function
from test_coarsening import coarsest, delaunay, described, scrambled

import dolfinx_fvm as fvm
import helpers
from dolfinx_fvm._discrete.methods import discretise
from dolfinx_fvm._discrete.space import Space
from dolfinx_fvm._io.checkpoint.data import read_data, write_data
from dolfinx_fvm._mesh.adaptive import forest_of, mesh_of


def cousins(comm, d):
    """Two meshes of which each is the finer one somewhere."""
    initial = fvm.AdaptiveMesh(helpers.jittered(comm, d, {1: 6, 2: 2, 3: 1}[d]))
    west = helpers.corners(initial.mesh)[:, :, 0].mean(axis=1) < 0.4
    east = helpers.corners(initial.mesh)[:, :, 0].mean(axis=1) > 0.6
    return [initial.refine(np.flatnonzero(part), bisections=4) for part in (west, east)]


def function(mesh, element, formula):
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.mesh, element))
    f.interpolate(formula)
    return f


def by_cell(f):
    """The values (cells, dofs, components) on all ranks."""
    space = f.function_space
    dofs = space.dofmap.list[: helpers.owned(space.mesh)]
    return helpers.gather(space.mesh.comm, f.x.array.reshape(-1, space.dofmap.bs)[dofs])


def integrals(f):
    """The integral of each component, if the degree is 0 or 1."""
    msh = f.function_space.mesh
    volumes = helpers.volumes(helpers.gather(msh.comm, helpers.corners(msh)))
    return volumes @ by_cell(f).mean(axis=1)


@pytest.mark.parametrize(("d", "degree"), [(1, 2), (2, 4), (3, 3)])
def test_a_continuous_function_is_interpolated_on_any_partition(comm, d, degree):
    old, new = cousins(comm, d)
    f = random_function(old.mesh, ("P", degree, (2,)))
    g = new.transfer(f)
    points = helpers.gather(comm, g.function_space.tabulate_dof_coordinates())
    values = helpers.gather(comm, g.x.array.reshape(-1, 2))
    inside = 0.5 + (points[::7] - 0.5) * (1 - 1e-12)
    inside[:, d:] = 0
    assert values[::7] == pytest.approx(evaluate(f, inside), abs=1e-8)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_discontinuous_function_is_projected_on_any_partition(comm, d):
    old, new = cousins(comm, d)
    for degree in (0, 1):
        f = random_function(old.mesh, ("DG", degree))
        assert integrals(new.transfer(f)) == pytest.approx(integrals(f), rel=1e-13)

    def quadratic(x):
        return (x[0] + 2 * x[1] - x[2]) ** 2

    g = new.transfer(function(old, ("DG", 2), quadratic))
    assert g.x.array == pytest.approx(function(new, ("DG", 2), quadratic).x.array, abs=1e-12)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_conservative_transfer_on_any_partition(comm, d):
    def formula(x):
        return np.array([1 + x[0] - x[1], np.sin(30 * x.sum(axis=0)).clip(min=0)])

    def transferred(comm, element):
        old, new = cousins(comm, d)
        f = function(old, element, formula)
        return f, new.transfer(f, conservative=True)

    for element in [("DG", 0, (2,)), ("P", 1, (2,))]:
        f, g = transferred(comm, element)
        assert integrals(g) == pytest.approx(integrals(f), rel=1e-13)
        assert (by_cell(g).min(axis=(0, 1)) >= by_cell(f).min(axis=(0, 1))).all()
        assert (by_cell(g).max(axis=(0, 1)) <= by_cell(f).max(axis=(0, 1))).all()
        serial = transferred(MPI.COMM_SELF, element)[1]
        assert np.sort(helpers.values(g)) == pytest.approx(np.sort(serial.x.array), abs=1e-13)
    x = g.function_space.tabulate_dof_coordinates()
    assert g.x.array[::2] == pytest.approx(formula(x.T)[0], abs=1e-13)  # P1 keeps what is affine.


@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)])
def test_a_conservative_transfer_between_volumes_that_differ(comm, element):
    square = cross_polytope(comm, 2)
    disk = square.with_projections({"rim": lambda x: x / np.linalg.norm(x, axis=0)})
    disk = disk.refine(bisections=2).refine(bisections=2)
    assert helpers.cell_set(coarsest(disk).mesh) == helpers.cell_set(square.mesh)
    coarse = disk.coarsen().coarsen()

    f = function(disk, element, lambda x: (x[0] > 0.1).astype(float))
    g = coarse.transfer(f, conservative=True)
    assert integrals(g) == pytest.approx(integrals(f), rel=1e-13)
    assert 0 <= by_cell(g).min() <= by_cell(g).max() <= 1

    f.x.array[:] = 1
    with pytest.warns(UserWarning, match="keeps its integral, but leaves its range"):
        g = coarse.transfer(f, conservative=True)
    # The regular polygons with 16 and with 8 sides have areas in this ratio.
    assert g.x.array == pytest.approx(np.full(g.x.array.size, 1 / np.cos(np.pi / 8)))


def test_what_is_refused(comm):
    old, new = cousins(comm, 2)
    with pytest.raises(ValueError, match="needs P1 or DG0"):
        new.transfer(random_function(old.mesh, ("P", 2)), conservative=True)
    f = random_function(old.mesh, ("P", 1))
    with pytest.raises(ValueError, match="'noise' lives on a mesh that is finer"):
        fvm.solve(fvm.Problem(source=f), new)
    with pytest.raises(ValueError, match="'noise' lives on a mesh that is finer"):
        fvm.Solution(fvm.Problem(), new, f)


@pytest.mark.parametrize(("d", "degree"), [(1, 1), (2, 2), (3, 1)])
def test_a_stored_mesh_rejoins_its_family_on_any_partition(comm, shared_dir, d, degree):
    def family(comm):
        root = delaunay(comm, d, 0)
        initial = root.refine(bisections=2).coarsen()
        mesh = scrambled(initial, 0, steps=2)
        for _ in range(10 if d == 1 else 0):  # Paths of two words.
            at_zero = (helpers.corners(mesh.mesh) == 0).any(axis=(1, 2))
            mesh = mesh.refine(np.flatnonzero(at_zero), bisections=7)
        [method] = discretise(fvm.Problem(), forest_of(initial), "fvm", "weighted", None, degree)
        return root, initial, mesh, method.measure

    def arrays(space):
        x = space.dolfinx_space.tabulate_dof_coordinates()[space.dofs]
        return [np.sin(k * x.sum(axis=1)) for k in range(4)]

    path = shared_dir / "data.xdmf"
    contents = None
    is_writer = comm.rank < max(1, comm.size - 1)
    writers = comm.Split(int(is_writer))
    if is_writer:
        *_, mesh, measure = family(writers)
        space = Space(mesh, measure)
        contents = write_data(path, space, arrays(space), [])
    contents = comm.bcast(contents)
    writers.Free()

    root, initial, mesh, measure = family(comm)
    forest, values = read_data(path, contents, forest_of(initial), measure.element, [])
    stored = mesh_of(forest)
    assert described(stored) == described(mesh)
    space = Space(stored, measure)
    assert np.array([each.on(space) for each in values]) == pytest.approx(np.array(arrays(space)))
    g = stored.transfer(function(initial, ("P", 1), lambda x: x[0] - x[1]))
    assert g.x.array == pytest.approx(stored.mesh.geometry.x @ [1, -1, 0])
    everything = np.full(len(forest.tree), -127, np.int8)
    for floor, expected in [(forest_of(initial).tree, initial), (None, root)]:
        assert described(mesh_of(forest.remeshed(everything, floor))) == described(expected)

    stranger = forest_of(fvm.AdaptiveMesh(initial.mesh))
    forest, _ = read_data(path, contents, stranger, measure.element, [])
    assert forest.family is not stranger.family
    assert not forest.tree.depth.any()
