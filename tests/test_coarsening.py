"""Coarsening, and what travels between any two meshes of a family."""

import gc
import itertools
import os
import weakref
from collections import Counter

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import dolfinx_fvm as fvm
import helpers
from dolfinx_fvm._mesh.adaptive import forest_of, mesh_of
from dolfinx_fvm._mesh.overlay import Corners, Overlay

SEEDS = range(int(os.environ.get("FVM_TEST_SEEDS", "1")))


def delaunay(comm, d, seed):
    """A random mesh of the unit cube, with groups of cells, boundary facets and interior facets."""
    if d == 1:
        x = np.r_[0, np.sort(np.random.default_rng(seed).random(4)), 1][:, None]
        cells = np.column_stack([np.arange(5), np.arange(1, 6)])
    else:
        x, cells = helpers.delaunay(d, {2: 12, 3: 4}[d], seed)
    return fvm.AdaptiveMesh(helpers.create(comm, x, cells)).tagged(
        cells={"west": lambda x: x[0] < 0.6},
        boundaries={"left": lambda x: x[0] == 0},
        interfaces={"inner": lambda x: (x[0] > 0) & (x[0] < 1)},
    )


def scrambled(mesh, seed, steps=3):
    for step in range(steps):
        mesh = mesh.refine(helpers.scattered(mesh.mesh, 0.3, seed + step), bisections=1 + step % 2)
    return mesh


def entities(mesh, dim, tags):
    """The tagged entities on all ranks, each as its tag and its vertices' coordinates."""
    msh = mesh.mesh
    msh.topology.create_connectivity(dim, msh.topology.dim)
    corners = msh.geometry.x[dolfinx.mesh.entities_to_geometry(msh, dim, tags.indices)].tolist()
    pairs = zip(tags.values.tolist(), corners, strict=True)
    found = {(tag, frozenset(map(tuple, each))) for tag, each in pairs}
    return set().union(*msh.comm.allgather(found))


def described(mesh):
    d = mesh.mesh.topology.dim
    tags = entities(mesh, d, mesh.cell_tags), entities(mesh, d - 1, mesh.facet_tags)
    return helpers.cell_set(mesh.mesh), *tags


def assert_conforms(cells):
    """A hanging vertex would leave a facet with one cell inside the unit cube."""
    d = len(next(iter(cells))) - 1
    facets = Counter(f for cell in cells for f in itertools.combinations(sorted(cell), d))
    assert max(facets.values()) <= 2
    single = np.array([f for f, count in facets.items() if count == 1])
    assert ((single == 0).all(axis=1) | (single == 1).all(axis=1)).any(axis=1).all()
    assert helpers.volumes(np.array([list(cell) for cell in cells])).sum() == pytest.approx(1)


def coarsest(mesh):
    while True:
        coarser = mesh.coarsen()
        if helpers.cell_count(coarser.mesh) == helpers.cell_count(mesh.mesh):
            return mesh
        mesh = coarser


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("d", [1, 2, 3])
def test_random_refinements_coarsen_back_on_any_partition(comm, d, seed):
    initial = delaunay(comm, d, seed)
    meshes = [scrambled(each, seed) for each in (initial, delaunay(MPI.COMM_SELF, d, seed))]
    assert helpers.cell_count(meshes[0].mesh) > helpers.cell_count(initial.mesh)
    for sweep in itertools.count():
        before = helpers.cell_count(meshes[0].mesh)
        share = 0.9 if sweep < 2 else 1.1
        meshes = [
            mesh.coarsen(helpers.scattered(mesh.mesh, share, sweep), rebalance=sweep % 3 > 0)
            for mesh in meshes
        ]
        found = described(meshes[0])
        assert found == described(meshes[1])
        assert_conforms(found[0])
        assert meshes[0].parent_cells is None
        if share > 1 and len(found[0]) == before:
            break
    assert found == described(initial)


def random_change(forest, seed):
    msh = mesh_of(forest).mesh
    change = np.full(helpers.owned(msh), -3, np.int8)
    for k, share in [(-1, 0.1), (0, 0.02), (1, 0.02), (2, 0.01)]:
        change[helpers.scattered(msh, share, 10 * seed + k + 1)] = k
    return change


def corners_of(forest, values):
    layout = forest.layout
    cells = layout.cells[: layout.owned]
    capacity = np.array([0.0, 3.0])[layout.state.region]  # Only the group "west" has any.
    weights = np.outer(capacity * helpers.volumes(layout.x[cells]), np.ones(layout.dim + 1))
    return Corners(weights * values[cells], weights)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("d", [1, 2, 3])
def test_remeshing_and_its_overlay_on_any_partition(comm, d, seed):
    def functions(forest):
        x = forest.layout.x
        return np.column_stack([1 + x @ [1, 2, 3], np.sin(40 * x.sum(axis=1)).clip(min=0)])

    def remeshed(comm):
        initial = delaunay(comm, d, seed).refine(bisections=5 if d == 1 else 1)
        old = forest_of(scrambled(initial, seed, steps=2))
        floor = forest_of(initial).tree
        return initial, old, old.remeshed(random_change(old, seed), floor)

    initial, old, new = remeshed(comm)
    assert described(mesh_of(new)) == described(mesh_of(remeshed(MPI.COMM_SELF)[2]))
    assert_conforms(helpers.cell_set(mesh_of(new).mesh))
    lowest = new.remeshed(np.full(len(new.tree), -128, np.int8), forest_of(initial).tree)
    assert described(mesh_of(lowest)) == described(initial)
    assert lowest.remeshed(np.full(len(lowest.tree), -1, np.int8), lowest.tree) is lowest

    overlay = Overlay(old, new)
    before = functions(old)
    after = overlay.interpolated(before)
    assert after[:, 0] == pytest.approx(functions(new)[:, 0], abs=1e-13)
    old_points = set(map(tuple, helpers.gather(comm, old.layout.x).tolist()))
    is_kept = np.array([tuple(x) in old_points for x in new.layout.x.tolist()], bool)
    assert np.array_equal(after[is_kept, 1], functions(new)[is_kept, 1])
    for k in range(2):
        held, predicted = corners_of(old, before[:, k]), corners_of(new, after[:, k])
        amounts, overflow = overlay.conserved(held, predicted)
        total = comm.allreduce(held.amounts.sum())
        assert comm.allreduce(amounts.sum()) == pytest.approx(total, rel=1e-13)
        assert overflow == pytest.approx(0 * overflow, abs=1e-13)
        if k == 0:
            assert amounts == pytest.approx(predicted.amounts, abs=1e-13)
        else:
            assert ((amounts >= 0) & (amounts <= predicted.weights * (1 + 1e-12))).all()


@pytest.mark.serial
@pytest.mark.parametrize("ranks", [2, 4])
def test_other_numbers_of_ranks(launch, ranks):
    chosen = "coarsen_back"
    run = launch(ranks, "-m", "mpi4py", "-m", "pytest", __file__, "-k", chosen, "--timeout=120")
    assert run.returncode == 0, run.stdout + run.stderr


def test_an_allowance_counts_merges(comm):
    fine = forest_of(fvm.AdaptiveMesh(helpers.grid(comm, 1, 1)).refine(bisections=4))
    is_east = helpers.corners(mesh_of(fine).mesh).min(axis=(1, 2), initial=1) >= 0.75
    coarser = fine.remeshed(np.where(is_east, -1, -4).astype(np.int8))
    points = set(helpers.gather(comm, coarser.layout.x[:, 0]))
    assert points == {0, 0.5, 0.75, 0.875, 1}
    assert sorted(helpers.gather(comm, coarser.tree.depth)) == [1, 2, 3, 3]


def test_paths_of_hundreds_of_bisections(comm):
    initial = fvm.AdaptiveMesh(helpers.create(comm, [[-1, 0], [0, 0], [0, 1]], [[0, 1, 2]]))
    forest = root = forest_of(initial)
    for _ in range(20):
        layout = forest.layout
        at_origin = (layout.x[layout.cells[: layout.owned]] == 0).all(axis=2).any(axis=1)
        forest = forest.remeshed(np.int8(7) * at_origin)
    assert comm.allreduce(int(forest.tree.depth.max(initial=0)), MPI.MAX) == 140
    x = Overlay(root, forest).interpolated(root.layout.x)
    assert np.array_equal(x, forest.layout.x)
    assert np.array_equal(Overlay(forest, root).interpolated(x), root.layout.x)
    for _ in range(2):
        forest = forest.remeshed(np.full(len(forest.tree), -127, np.int8))
    assert helpers.cell_set(mesh_of(forest).mesh) == helpers.cell_set(initial.mesh)


def test_a_family_keeps_only_the_meshes_in_use(comm):
    mesh = fvm.AdaptiveMesh(helpers.grid(comm, 2, 2)).refine()
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.mesh, ("P", 1)))
    f.interpolate(lambda x: x[0])
    trees = []
    for _ in range(3):
        trees.append(weakref.ref(forest_of(mesh).tree))
        mesh = mesh.refine()
    gc.collect()
    assert [tree() is not None for tree in trees] == [True, False, False]
    assert mesh.transfer(f).x.array == pytest.approx(mesh.mesh.geometry.x[:, 0])


@pytest.mark.parametrize(
    "groups",
    [
        {"cells": {"a": lambda x: x[0] < 0.25}},
        {"boundaries": {"a": lambda x: (x[1] == 0) & (x[0] <= 0.25)}},
        {"interfaces": {"a": lambda x: x[0] == 0.25}},
    ],
)
def test_a_group_of_a_refined_mesh_stays_as_it_is(comm, groups):
    def size(mesh):
        dim, tags = (2, mesh.cell_tags) if "cells" in groups else (1, mesh.facet_tags)
        return helpers.volumes(np.array([list(x) for _, x in entities(mesh, dim, tags)])).sum()

    fine = fvm.AdaptiveMesh(helpers.grid(comm, 2, 1)).refine(bisections=5).tagged(**groups)
    coarse = coarsest(fine)
    assert size(coarse) == pytest.approx(size(fine))
    assert 2 < helpers.cell_count(coarse.mesh) < 32
    assert_conforms(helpers.cell_set(coarse.mesh))


def test_a_merge_does_not_invert_a_cell(comm):
    """Without the vertex (0, 1), the vertex (0.4, 0.6) would lie outside the triangle."""
    images = {(1, 0): (0.4, 0.6), (0.5, 0.5): (0, 1)}
    triangle = fvm.AdaptiveMesh(helpers.create(comm, [[0, 0], [2, 0], [1, 1]], [[0, 1, 2]]))
    dented = triangle.tagged(boundaries={"rim": lambda x: x[0] > -1}).with_projections(
        {"rim": lambda x: np.transpose([images.get(tuple(point), point) for point in x.T])}
    )
    vertices = set().union(*helpers.cell_set(coarsest(dented.refine(bisections=2)).mesh))
    assert vertices == {(0, 0), (2, 0), (1, 1), *images.values()}


@pytest.mark.parametrize("bisections", [2, 3])
def test_remeshing_follows_a_projection(comm, bisections):
    def change(forest):
        x = helpers.corners(mesh_of(forest).mesh)[:, :, 0].mean(axis=1)
        return np.where(x > 0.7, bisections, -1 * (x < 0)).astype(np.int8)

    square = helpers.tagged(helpers.grid(comm, 2, 1))
    square.mesh.geometry.x[:, 0] = 2 * square.mesh.geometry.x[:, 0] - 1
    arched = square.with_projections({"back": lambda x: [x[0], 1.2 - 0.2 * x[0] ** 2]})
    old = forest_of(arched.refine(bisections=4))
    refined = mesh_of(old.refined(change(old).clip(min=0)))
    expected = refined.coarsen(np.flatnonzero(change(forest_of(refined)) < 0))
    assert helpers.cell_count(expected.mesh) < helpers.cell_count(refined.mesh)
    assert described(mesh_of(old.remeshed(change(old)))) == described(expected)
