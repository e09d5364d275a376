"""Meshes that are not what the user meant: unjoined bodies, hanging nodes and slivers."""

import re
import warnings

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest

import dolfinx_fvm as fvm
import helpers
from dolfinx_fvm._mesh import proximity, shapes
from dolfinx_fvm._mesh.adaptive import forest_of

pytestmark = pytest.mark.filterwarnings("error:The mesh")


def block(d, n, shift=0.0):
    """Points and cells of the unit square or cube, moved by `shift`: a vector, or along x."""
    msh = helpers.grid(MPI.COMM_SELF, d, n)
    offset = shift * np.eye(d)[0] if np.isscalar(shift) else shift
    return msh.geometry.x[:, :d] + offset, msh.geometry.dofmaps[0].copy()


def side_by_side(*bodies):
    starts = np.cumsum([0] + [len(x) for x, _ in bodies])
    cells = [cells + start for (_, cells), start in zip(bodies, starts, strict=False)]
    return np.vstack([x for x, _ in bodies]), np.vstack(cells)


def turned(x):
    rotation, _ = np.linalg.qr(np.random.default_rng(3).normal(size=(x.shape[1],) * 2))
    return x @ rotation


def disc_in_ring(inner, outer, turn=0.0):
    """A unit disc with `inner` boundary nodes, in a ring whose hole has `outer`."""

    def circle(n, start):
        angles = start + 2 * np.pi * np.arange(n) / n
        return np.column_stack([np.cos(angles), np.sin(angles)])

    i = np.arange(inner)
    fan = np.column_stack([i, (i + 1) % inner, np.full(inner, inner)])
    k = np.arange(outer)
    after = (k + 1) % outer
    band = np.hstack([[k, after, k + outer], [after, after + outer, k + outer]]).T
    disc = np.vstack([circle(inner, turn), [0, 0]]), fan
    ring = np.vstack([circle(outer, 0), 2 * circle(outer, 0)]), band
    return side_by_side(disc, ring)


def warned_place(msh, match="not joined", **options):
    with pytest.warns(UserWarning, match=match) as caught:
        fvm.AdaptiveMesh(msh, **options)
    (warning,) = caught
    assert warning.filename == __file__
    assert len(set(msh.comm.allgather(str(warning.message)))) == 1
    return np.array(re.search(r"at \((.*?)\)", str(warning.message))[1].split(","), float)


@pytest.mark.parametrize("ghosted", [True, False])
@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("d", [2, 3])
def test_bodies_that_touch_are_named_with_the_place(comm, d, n, ghosted):
    bodies = side_by_side(block(d, 2), block(d, n, 1.0))
    msh = helpers.create(comm, *bodies, ghosted)
    place = warned_place(msh)
    assert place[0] == 1
    assert np.array_equal(place, warned_place(helpers.create(MPI.COMM_SELF, *bodies)))
    fvm.AdaptiveMesh(msh, unjoined="keep")


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("d", [2, 3])
def test_contact_and_gaps_in_any_unit_and_direction(comm, d, unit):
    x, cells = side_by_side(block(d, 1), block(d, 2, [1, 0.98, 0.3][:d]))
    warned_place(helpers.create(comm, unit * turned(x), cells))
    warned_place(helpers.create(comm, (unit * turned(x + 30)).astype(np.float32), cells))
    x, cells = side_by_side(block(d, 2), block(d, 2, 1 + 2e-6))
    fvm.AdaptiveMesh(helpers.create(comm, unit * turned(x), cells))
    x, cells = side_by_side(block(d, 2), block(d, 2, 1 + 1e-4))
    fvm.AdaptiveMesh(helpers.create(comm, unit * turned(x + 1e6), cells), unjoined="merge")


HANGING = {
    "edge": (
        [[0, 0], [1, 0], [1, 1], [2, 0], [1, 0.3]],
        [[0, 1, 2], [1, 3, 4], [4, 3, 2]],
    ),
    "face": (
        [[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 0, 1], [2, 0, 0], [1, 0.3, 0.3]],
        [[0, 1, 2, 3], [4, 5, 1, 2], [4, 5, 2, 3], [4, 5, 3, 1]],
    ),
    "crossed diagonals": (
        [[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 1, 1], [1, 0, 1], [2, 0, 0]],
        [[0, 1, 2, 3], [0, 1, 3, 4], [5, 1, 2, 4], [5, 2, 3, 4]],
    ),
}


@pytest.mark.parametrize("unjoined", ["warn", "merge"])
@pytest.mark.parametrize("kind", HANGING)
def test_hanging_nodes(comm, kind, unjoined):
    assert warned_place(helpers.create(comm, *HANGING[kind]), unjoined=unjoined)[0] == 1


@pytest.mark.parametrize("unjoined", ["warn", "merge"])
@pytest.mark.parametrize(("inner", "outer", "turn"), [(11, 17, 0.1), (12, 24, 0), (24, 12, 0)])
def test_a_curved_interface_that_does_not_match(comm, inner, outer, turn, unjoined):
    msh = helpers.create(comm, *disc_in_ring(inner, outer, turn))
    assert np.linalg.norm(warned_place(msh, unjoined=unjoined)) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("noise", [0, 3e-8])
@pytest.mark.parametrize("ghosted", [True, False])
@pytest.mark.parametrize("d", [2, 3])
def test_merging_joins_the_bodies_and_keeps_their_tags(comm, d, ghosted, noise):
    x, cells = side_by_side(block(d, 2), block(d, 2, 1.0))
    x += noise * np.random.default_rng(0).uniform(-1, 1, x.shape)
    msh = helpers.create(comm, x, cells, ghosted)
    body = 1 + (helpers.midpoints(msh, d)[:, 0] > 1).astype(np.int32)
    along = helpers.midpoints(msh, d - 1)[:, 0]
    links = msh.topology.connectivity(d - 1, d)
    side = 10 + body[links.array[links.offsets[:-1]]]
    values = np.select([abs(along - at) < 1e-6 for at in (0, 2, 1)], [1, 2, side]).astype(np.int32)
    cell_tags = dolfinx.mesh.meshtags(msh, d, np.arange(body.size), body)
    facet_tags = dolfinx.mesh.meshtags(msh, d - 1, np.flatnonzero(values), values[values > 0])

    mesh = fvm.AdaptiveMesh(msh, cell_tags, facet_tags, unjoined="merge")
    assert mesh.mesh.topology.index_map(0).size_global == 5 * 3 ** (d - 1)
    numbers = mesh.mesh.geometry.input_global_indices
    assert np.array_equal(mesh.mesh.geometry.x[:, :d], x[numbers])
    finer = mesh.refine()
    for tag in (11, 12):
        assert helpers.measure(finer, "dS", tag) == pytest.approx(1)
    # Conductivities 1 and 3 in series pass 1 / (1 + 1/3).
    solution = fvm.solve(fvm.Problem({1: 1.0, 2: 3.0}, dirichlet={1: 1, 2: 0}), finer)
    assert solution.boundary_flux(2) == pytest.approx(0.75)

    f = dolfinx.fem.Function(dolfinx.fem.functionspace(msh, ("P", 1)))
    f.interpolate(lambda x: x[0] + 2 * x[1])
    g = finer.transfer(f)
    points = g.function_space.tabulate_dof_coordinates()
    assert g.x.array == pytest.approx(points @ [1, 2, 0], abs=1e-6)


@pytest.mark.parametrize("d", [2, 3])
def test_merging_cells_that_share_no_node(comm, d):
    x, cells = block(d, 2)
    loose = x[cells].reshape(-1, d), np.arange(cells.size).reshape(cells.shape)
    mesh = fvm.AdaptiveMesh(helpers.create(comm, *loose), unjoined="merge")
    assert mesh.mesh.topology.index_map(0).size_global == 3**d
    assert helpers.measure(mesh, "ds") == pytest.approx(2 * d)


def test_merging_with_fewer_cells_than_ranks(comm):
    x = [[0, 0], [1, 0], [0, 1], [1, 0], [0, 1], [1, 1]]
    mesh = fvm.AdaptiveMesh(helpers.create(comm, x, [[0, 1, 2], [3, 4, 5]]), unjoined="merge")
    assert helpers.measure(mesh, "ds") == pytest.approx(4)


def test_merging_leaves_a_sound_mesh_as_it_is(comm):
    msh = helpers.grid(comm, 2, 3)
    assert fvm.AdaptiveMesh(msh, unjoined="merge").mesh is msh
    fvm.AdaptiveMesh(helpers.create(comm, *disc_in_ring(12, 12)), unjoined="merge")


def test_a_body_that_is_there_twice_is_not_merged(comm):
    msh = helpers.create(comm, *side_by_side(block(2, 2), block(2, 2)))
    with pytest.raises(ValueError, match=r"at \(0, 0.25\).* overlap"):
        fvm.AdaptiveMesh(msh, unjoined="merge")
    with pytest.raises(ValueError, match="unjoined must be one of"):
        fvm.AdaptiveMesh(msh, unjoined="join")


@pytest.mark.parametrize("d", [2, 3])
def test_sound_meshes_give_no_warning(comm, d):
    x, cells = block(d, 4)
    thin = x * [1, 1e-3, 1][:d]
    wedge = x.copy()
    wedge[:, 1] *= 0.01 + 0.1 * x[:, 0]
    graded = x**4
    for points in (thin, turned(thin), turned(thin).astype(np.float32), wedge, graded):
        fvm.AdaptiveMesh(helpers.create(comm, points, cells))
    fvm.AdaptiveMesh(helpers.create(comm, *helpers.delaunay(d, 30, seed=1)))


def test_a_sharp_notch_is_no_contact(comm):
    opening = np.radians(0.01)
    x = [[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, -opening]]
    fvm.AdaptiveMesh(helpers.create(comm, x, [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]]))


def test_overlapping_boxes_equal_a_full_search():
    rng = np.random.default_rng(0)
    low = rng.random((2, 700, 3)) ** 4
    high = low + rng.random(low.shape) ** 4
    left = proximity.BoundsTree(proximity.Bounds(low[0], high[0], 2))
    right = proximity.BoundsTree(proximity.Bounds(low[1, :300], high[1, :300], 2))
    found = np.zeros((700, 300), int)
    for i, j in proximity.overlaps(left, right):
        np.add.at(found, (i, j), 1)
    meet = (low[0, :, None] <= high[1, :300]) & (low[1, :300] <= high[0, :, None])
    assert np.array_equal(found, meet.all(axis=2))


T = np.tan(np.radians(0.01))
SLIVERS = {
    "needle": [[0, 0], [1, 0], [1, T]],
    "cap": [[0, 0], [2, 0], [1, T]],
    "flat tetrahedron": [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, T]],
    "spire": [[0, 0, 0], [1, 0, 0], [1, T, 0], [1, 0, T]],
}


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("kind", SLIVERS)
def test_a_sliver_is_named_with_the_place(comm, kind, unit):
    corners = np.array(SLIVERS[kind])
    d = corners.shape[1]
    x, cells = side_by_side(block(d, 2, 5.0), (corners, np.arange(d + 1)[None]))
    place = warned_place(helpers.create(comm, unit * x, cells), match="sliver.* 0.01°")
    assert place == pytest.approx(unit * corners.mean(axis=0), rel=1e-8, abs=0)


@pytest.mark.parametrize(("d", "degrees"), [(2, 45), (3, np.degrees(np.arctan(0.5**0.5)))])
def test_the_worst_angle_of_a_grid(comm, d, degrees):
    layout = forest_of(fvm.AdaptiveMesh(helpers.grid(comm, d, 2))).layout
    assert shapes.worst_angle(layout).degrees == pytest.approx(degrees)


@pytest.mark.parametrize("kind", ["unghosted", "single", "curved"])
@pytest.mark.parametrize(("d", "n"), [(2, 1), (2, 4), (3, 2)])
def test_a_copy_keeps_the_input_numbers(comm, d, n, kind):
    x, cells = block(d, n)
    name = "triangle" if d == 2 else "tetrahedron"
    dtype = np.float32 if kind == "single" else np.float64
    if kind == "curved":
        edges = cells[:, basix.topology(basix.CellType[name])[1]]
        ends, middle = np.unique(np.sort(edges).reshape(-1, 2), axis=0, return_inverse=True)
        cells = np.hstack([cells, len(x) + middle.reshape(len(cells), -1)])
        x = np.vstack([x, x[ends].mean(axis=1)])
    shuffled = np.random.default_rng(0).permutation(len(x))
    x = x[shuffled]
    cells = shuffled.argsort()[cells]
    element = basix.ufl.element("P", name, 1 + (kind == "curved"), shape=(d,), dtype=dtype)
    keep = slice(None) if comm.rank == 0 else slice(0)
    msh = dolfinx.mesh.create_mesh(comm, cells[keep], element, x[keep].astype(dtype))

    with warnings.catch_warnings(action="ignore"):
        copy = fvm.AdaptiveMesh(msh).mesh
    numbers = np.asarray(copy.geometry.input_global_indices)
    assert np.array_equal(copy.geometry.x[:, :d], x[numbers])
    expected = cells[copy.topology.original_cell_index, : d + 1]
    assert np.array_equal(np.sort(numbers[copy.geometry.dofmaps[0]]), np.sort(expected))
