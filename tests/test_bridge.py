"""What `AdaptiveMesh` carries through refinement and rebalancing."""

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers

GHOSTS = [dolfinx.mesh.GhostMode.shared_facet, dolfinx.mesh.GhostMode.none]


def lopsided(mesh, steps=3, **options):
    """Refinements near one corner, which make cells move between ranks."""
    for step in range(steps):
        near = np.linalg.norm(helpers.corners(mesh.mesh), axis=2).min(axis=1) < 0.75
        mesh = mesh.refine(np.flatnonzero(near), bisections=1 + step % 2, **options)
    return mesh


@pytest.mark.parametrize("ghosts", GHOSTS)
@pytest.mark.parametrize("d", [2, 3])
def test_tags_and_names_survive(comm, d, ghosts):
    coarse = helpers.tagged(helpers.grid(comm, d, 2, ghost_mode=ghosts), interface=True)
    for mesh in (coarse, lopsided(coarse)):
        assert mesh.names["east"] == (d, 2)
        assert mesh.names["middle"] == (d - 1, 7)
        cells, facets = (helpers.midpoints(mesh.mesh, dim) for dim in (d, d - 1))
        assert np.array_equal(mesh.cell_tags.find(2), np.flatnonzero(cells[:, 0] > 0.5))
        for tag, axis, place in [(1, 0, 0), (4, 1, 1), (7, 0, 0.5)]:
            expected = np.flatnonzero(np.isclose(facets[:, axis], place))
            assert np.array_equal(mesh.facet_tags.find(tag), expected)
        assert helpers.measure(mesh, "dS", 7) == pytest.approx(1)


def test_tags_on_owned_entities_are_enough_and_may_be_zero_or_negative(comm):
    msh = helpers.grid(comm, 2, 4)
    facets = helpers.midpoints(msh, 1)[: msh.topology.index_map(1).size_local]
    line = np.flatnonzero(np.isclose(facets[:, 0], facets[:, 1]))
    cell_tags = dolfinx.mesh.meshtags(msh, 2, np.arange(helpers.owned(msh)), -3)
    mesh = lopsided(fvm.AdaptiveMesh(msh, cell_tags, dolfinx.mesh.meshtags(msh, 1, line, 0)))
    assert helpers.measure(mesh, "dx", -3) == pytest.approx(1)
    assert helpers.measure(mesh, "dS", 0) == pytest.approx(np.sqrt(2))


@pytest.mark.parametrize("rebalance", [True, False])
@pytest.mark.parametrize("d", [2, 3])
def test_children_lie_in_their_parents(comm, d, rebalance):
    coarse = fvm.AdaptiveMesh(helpers.jittered(comm, d, 2))
    fine = lopsided(coarse, 1, rebalance=rebalance)
    parents = helpers.gather(comm, helpers.corners(coarse.mesh))[fine.parent_cells]
    edges, offsets = parents[:, 1:] - parents[:, :1], helpers.corners(fine.mesh) - parents[:, :1]
    inside = offsets @ np.linalg.inv(edges)
    assert (inside > -1e-12).all()
    assert (inside.sum(axis=2) < 1 + 1e-12).all()
    assert coarse.parent_cells is None
    if not rebalance:
        assert set(fine.parent_cells) == set(range(*coarse.mesh.topology.index_map(d).local_range))


def evaluate(f, points):
    """Values at points inside cells, by DOLFINx's own search."""
    msh = f.function_space.mesh
    tree = dolfinx.geometry.bb_tree(msh, msh.topology.dim, padding=0.0)
    near = dolfinx.geometry.compute_collisions_points(tree, points)
    cells = dolfinx.geometry.compute_colliding_cells(msh, near, points)
    here = np.flatnonzero(np.diff(cells.offsets))
    values = np.full((len(points), f.function_space.value_size), np.nan)
    if here.size:
        values[here] = f.eval(points[here], cells.array[cells.offsets[here]])
    return np.nanmean(msh.comm.allgather(values), axis=0)


def element(name, cell, d):
    make = basix.ufl.element
    return {
        "P1": lambda: make("P", cell, 1),
        "P2 vector": lambda: make("P", cell, 2, shape=(d,)),
        "P4": lambda: make("P", cell, 4),
        "DG0 tensor": lambda: make("DG", cell, 0, shape=(d, d)),
        "DG1 symmetric": lambda: make("DG", cell, 1, shape=(d, d), symmetry=True),
        "DG3 Legendre": lambda: make("DG", cell, 3, basix.LagrangeVariant.legendre),
    }[name]()


def random_function(msh, element):
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(msh, element), name="noise")
    f.x.array[:] = np.random.default_rng(msh.comm.rank).random(f.x.array.size)
    f.x.scatter_forward()
    return f


def random_points(d):
    return np.pad(np.random.default_rng(1).random((200, d)), ((0, 0), (0, 3 - d)))


@pytest.mark.parametrize(
    "name", ["P1", "P2 vector", "P4", "DG0 tensor", "DG1 symmetric", "DG3 Legendre"]
)
@pytest.mark.parametrize("ghosts", GHOSTS)
@pytest.mark.parametrize("d", [2, 3])
def test_transfer_is_exact_over_several_generations(comm, d, ghosts, name):
    msh = helpers.grid(comm, d, 2, ghost_mode=ghosts)
    f = random_function(msh, element(name, msh.basix_cell(), d))
    middle = lopsided(fvm.AdaptiveMesh(msh), 1)
    fine, points = lopsided(middle, 2), random_points(d)
    for g in (fine.transfer(f), fine.transfer(middle.transfer(f))):
        assert (g.name, g.function_space.mesh) == ("noise", fine.mesh)
        assert evaluate(g, points) == pytest.approx(evaluate(f, points), abs=1e-10)


def test_transfer_of_a_mixed_function(comm):
    msh = helpers.grid(comm, 2, 3)
    parts = [element(name, msh.basix_cell(), 2) for name in ("P2 vector", "P1")]
    f, fine = random_function(msh, basix.ufl.mixed_element(parts)), lopsided(fvm.AdaptiveMesh(msh))
    g, points = fine.transfer(f), random_points(2)
    for i in range(2):
        expected = evaluate(f.sub(i).collapse(), points)
        assert evaluate(g.sub(i).collapse(), points) == pytest.approx(expected)
        assert evaluate(fine.transfer(f.sub(i)), points) == pytest.approx(expected)


def test_what_cannot_be_transferred(comm):
    coarse = fvm.AdaptiveMesh(helpers.grid(comm, 2, 2))
    one, other = coarse.refine(), fvm.AdaptiveMesh(helpers.grid(comm, 2, 2)).refine()
    with pytest.raises(ValueError, match="neither on this mesh nor"):
        one.transfer(random_function(other.mesh, ("P", 1)))
    with pytest.raises(ValueError, match="Only Lagrange"):
        one.transfer(random_function(coarse.mesh, ("RT", 1)))


def test_single_precision_and_curved_cells_are_copied(comm):
    single = fvm.AdaptiveMesh(helpers.grid(comm, 2, 2, dtype=np.float32))
    assert helpers.measure(single.refine(), "dx") == pytest.approx(1)
    x = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]])
    keep = slice(None) if comm.rank == 0 else slice(0)
    quadratic = basix.ufl.element("P", "triangle", 2, shape=(2,))
    msh = dolfinx.mesh.create_mesh(comm, np.arange(6)[None][keep], quadratic, x[keep])
    with pytest.warns(UserWarning, match="straightened"):
        assert helpers.measure(fvm.AdaptiveMesh(msh).refine(), "dx") == pytest.approx(0.5)


def test_meshes_and_tags_that_are_refused(comm):
    with pytest.raises(ValueError, match=r"\(2, 0\).* is degenerate"):
        fvm.AdaptiveMesh(
            helpers.create(comm, [[0, 0], [1, 0], [2, 0], [0, 1]], [[0, 1, 2], [0, 1, 3]])
        )
    with pytest.raises(ValueError, match="surface in space"):
        fvm.AdaptiveMesh(helpers.create(comm, np.eye(3), [[0, 1, 2]]))
    tagged = helpers.tagged(helpers.grid(comm, 2, 2))
    with pytest.raises(ValueError, match="belongs to another mesh"):
        fvm.AdaptiveMesh(helpers.grid(comm, 2, 2), tagged.cell_tags)
    with pytest.raises(ValueError, match="of dimension 2, not 1"):
        fvm.AdaptiveMesh(tagged.mesh, tagged.facet_tags)


def cross_polytope(comm, d):
    """The square or octahedron in the unit ball, with its boundary tagged "rim"."""
    x = np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])
    signs = np.indices([2] * d).reshape(d, -1).T
    msh = helpers.create(comm, x, np.pad(1 + np.arange(d) + d * signs, ((0, 0), (1, 0))))
    msh.topology.create_connectivity(d - 1, d)
    rim = dolfinx.mesh.meshtags(msh, d - 1, dolfinx.mesh.exterior_facet_indices(msh.topology), 5)
    return fvm.AdaptiveMesh(msh, facet_tags=rim, names={"rim": 5})


@pytest.mark.parametrize(("d", "volume", "rounds"), [(2, np.pi, 5), (3, 4 * np.pi / 3, 3)])
def test_a_projection_gives_the_ball_at_second_order(comm, d, volume, rounds):
    mesh = cross_polytope(comm, d).with_projections(
        {"rim": lambda x: x / np.linalg.norm(x, axis=0)}
    )
    coarse = mesh.refine(bisections=d * rounds)
    errors = [volume - helpers.measure(m, "dx") for m in (coarse, coarse.refine(bisections=d))]
    assert errors[0] / errors[1] == pytest.approx(4, abs=0.15)
    children = np.bincount(helpers.gather(comm, coarse.parent_cells))
    assert (children == 2 ** (d * rounds)).all()
    x = ufl.SpatialCoordinate(coarse.mesh)
    assert helpers.integral(ufl.jump(x) ** 2 * ufl.dS) < 1e-25


@pytest.mark.parametrize(
    ("projection", "message"),
    [(lambda x: -x, "would invert the cell at"), (lambda x: x[0], "finite points of the shape")],
)
def test_a_bad_projection_raises(comm, projection, message):
    with pytest.raises(ValueError, match=message):
        cross_polytope(comm, 2).with_projections({5: projection}).refine()
