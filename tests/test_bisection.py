import itertools
from collections import Counter

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers
import reference


def equilateral():
    """A hexagon of six triangles in which all edges tie."""
    angles = np.arange(6) * np.pi / 3
    x = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    return x, [[0, 1 + k, 1 + (k + 1) % 6] for k in range(6)]


def tetrahelix():
    """A chain of regular tetrahedra."""
    k = np.arange(10)
    angle, radius = k * np.arccos(-2 / 3), 3 * np.sqrt(3) / 10
    x = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), k / np.sqrt(10)])
    return x, [k[i : i + 4] for i in range(7)]


MESHES = {
    "delaunay 2D": lambda: helpers.delaunay(2, 25, 1),
    "equilateral": equilateral,
    "one triangle": lambda: ([[0, 0], [1, 0.1], [0.3, 0.8]], [[0, 1, 2]]),
    "delaunay 3D": lambda: helpers.delaunay(3, 8, 2),
    "tetrahelix": tetrahelix,
    "one tetrahedron": lambda: (np.random.default_rng(0).random((4, 3)), [[0, 1, 2, 3]]),
}


def random_refinements(comm, name, steps=6):
    mesh = fvm.AdaptiveMesh(helpers.create(comm, *MESHES[name]()))
    yield mesh
    mesh = mesh.refine()
    for seed in range(steps):
        yield mesh
        mesh = mesh.refine(helpers.scattered(mesh.mesh, 0.15, seed), bisections=1 + seed % 2)
    yield mesh


def boundary_size(cells):
    """The size of the facets with one cell, which a hanging vertex would increase."""
    d = len(next(iter(cells))) - 1
    facets = Counter(f for cell in cells for f in itertools.combinations(sorted(cell), d))
    assert max(facets.values()) <= 2
    return helpers.volumes(np.array([f for f, count in facets.items() if count == 1])).sum()


def shape(cell):
    """Each vertex's distances to the others, up to order and scale."""
    lengths = np.linalg.norm(cell[:, None] - cell, axis=2)
    return tuple(sorted(map(tuple, np.sort(lengths / lengths.max()).round(6).tolist())))


@pytest.mark.parametrize("name", MESHES)
def test_refinements_conform_with_few_shapes(comm, name):
    meshes = random_refinements(comm, name)
    first = next(meshes)
    volume = helpers.volumes(helpers.gather(comm, helpers.corners(first.mesh))).sum()
    boundary, d = boundary_size(helpers.cell_set(first.mesh)), first.mesh.topology.dim
    roots = np.arange(helpers.cell_count(first.mesh))
    shapes = {
        (k, shape(c)) for k, c in enumerate(helpers.gather(comm, helpers.corners(first.mesh)))
    }
    for mesh in meshes:
        cells = helpers.gather(comm, helpers.corners(mesh.mesh))
        roots = roots[helpers.gather(comm, mesh.parent_cells)]
        shapes |= {(root, shape(cell)) for root, cell in zip(roots, cells, strict=True)}
        assert helpers.volumes(cells).sum() == pytest.approx(volume)
        assert boundary_size(helpers.cell_set(mesh.mesh)) == pytest.approx(boundary)
    assert max(Counter(root for root, _ in shapes).values()) <= {2: 4, 3: 36}[d]


@pytest.mark.parametrize("name", ["one triangle", "one tetrahedron"])
def test_no_new_shapes_come_after_many_bisections(comm, name):
    mesh, shapes = fvm.AdaptiveMesh(helpers.create(comm, *MESHES[name]())), set()
    for _ in range(11):
        shapes |= set(map(shape, helpers.gather(comm, helpers.corners(mesh.mesh))))
        mesh = mesh.refine()
    assert len(shapes) <= {2: 4, 3: 36}[mesh.mesh.topology.dim]


@pytest.mark.parametrize("seed", range(3))
def test_triangles_are_the_coarsest_conforming_refinement(comm, seed):
    x, cells = helpers.delaunay(2, 20, seed)
    mesh, oracle = fvm.AdaptiveMesh(helpers.create(comm, x, cells)), reference.Triangles(x[cells])
    for step in range(8):
        marked = helpers.scattered(mesh.mesh, 0.1, step)
        chosen = helpers.gather(comm, helpers.corners(mesh.mesh)[marked]).tolist()
        mesh = mesh.refine(marked)
        assert helpers.cell_set(mesh.mesh) == oracle.refine(
            {frozenset(map(tuple, c)) for c in chosen}
        )


@pytest.mark.parametrize("name", MESHES)
def test_meshes_do_not_depend_on_the_partition(comm, name):
    runs = zip(random_refinements(comm, name), random_refinements(MPI.COMM_SELF, name), strict=True)
    for distributed, serial in runs:
        assert helpers.cell_set(distributed.mesh) == helpers.cell_set(serial.mesh)


@pytest.mark.serial
@pytest.mark.parametrize("ranks", [2, 4])
def test_other_numbers_of_ranks(launch, ranks):
    chosen = "depend_on_the_partition or dolfinx_can_use"
    run = launch(ranks, "-m", "mpi4py", "-m", "pytest", __file__, "-k", chosen, "--timeout=120")
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.parametrize("name", ["equilateral", "tetrahelix"])
def test_meshes_do_not_depend_on_the_numbering(comm, name):
    x, cells = map(np.array, MESHES[name]())
    rng = np.random.default_rng(0)
    order = rng.permutation(len(x))
    shuffled = x[order], rng.permutation(rng.permuted(np.argsort(order)[cells], axis=1))
    one, other = (fvm.AdaptiveMesh(helpers.create(comm, *m)) for m in [(x, cells), shuffled])
    assert helpers.cell_set(one.refine().refine().mesh) == helpers.cell_set(
        other.refine().refine().mesh
    )


@pytest.mark.parametrize("name", ["delaunay 2D", "delaunay 3D"])
def test_dolfinx_can_use_the_meshes(comm, name):
    """Its own entities, ghosts and spaces must be right on what we hand it."""
    *_, mesh = random_refinements(comm, name, steps=3)
    msh, d = mesh.mesh, mesh.mesh.topology.dim
    cells = helpers.cell_set(msh)
    for dim in range(d + 1):
        msh.topology.create_entities(dim)
        entities = {e for cell in cells for e in itertools.combinations(sorted(cell), dim + 1)}
        assert msh.topology.index_map(dim).size_global == len(entities)
    assert helpers.measure(mesh, "ds") == pytest.approx(2 * d)
    sides = np.array([f for cell in cells for f in itertools.combinations(cell, d)])
    assert helpers.measure(mesh, "dS") == pytest.approx(helpers.volumes(sides).sum() / 2 - d)

    f = dolfinx.fem.Function(dolfinx.fem.functionspace(msh, ("P", 3)))
    f.interpolate(lambda x: x[0] ** 2 * x[1])
    assert helpers.integral(ufl.jump(ufl.grad(f)) ** 2 * ufl.dS) < 1e-18

    ours, theirs = (
        fvm.solve(fvm.Problem(), mesh).u.function_space,
        dolfinx.fem.functionspace(msh, ("P", 1)),
    )
    assert np.array_equal(ours.dofmap.list, theirs.dofmap.list)
    assert np.array_equal(ours.dofmap.index_map.ghosts, theirs.dofmap.index_map.ghosts)


@pytest.mark.parametrize("d", [2, 3])
def test_loads_stay_even_under_refinement_of_one_corner(comm, d):
    mesh = fvm.AdaptiveMesh(helpers.grid(comm, d, 2))
    for step in range(7):
        near = np.linalg.norm(helpers.corners(mesh.mesh), axis=2).min(axis=1) < 0.7**step
        mesh = mesh.refine(np.flatnonzero(near), bisections=2)
        loads = comm.allgather(helpers.owned(mesh.mesh))
        assert max(loads) <= 1.2 * np.mean(loads)


@pytest.mark.parametrize("d", [2, 3])
def test_a_mesh_is_a_value(comm, d):
    mesh = fvm.AdaptiveMesh(helpers.jittered(comm, d, 2)).refine()
    before, marked = helpers.cell_set(mesh.mesh), helpers.scattered(mesh.mesh, 0.3, 0)
    once, twice = mesh.refine(marked), mesh.refine(marked)
    assert helpers.cell_set(once.mesh) == helpers.cell_set(twice.mesh) != before
    assert helpers.cell_set(mesh.mesh) == helpers.cell_set(mesh.refine([]).mesh) == before


@pytest.mark.parametrize("d", [2, 3])
def test_d_bisections_of_all_cells_need_no_closure(comm, d):
    mesh = fvm.AdaptiveMesh(helpers.grid(comm, d, 2))
    assert helpers.cell_count(mesh.refine(bisections=d).mesh) == 2**d * helpers.cell_count(
        mesh.mesh
    )


@pytest.mark.parametrize(
    ("cells", "error"),
    [([10**6], ValueError), ([-1], ValueError), ([0.5], TypeError), ([True], TypeError)],
)
def test_bad_cells_on_one_rank_raise_on_all(comm, cells, error):
    mesh = fvm.AdaptiveMesh(helpers.grid(comm, 2, 2))
    with pytest.raises(error, match="cell"):
        mesh.refine(cells if comm.rank == comm.size - 1 else [])
