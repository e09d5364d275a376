"""Groups by predicates, and tuples of tags."""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import dolfinx_fvm as fvm
from dolfinx_fvm._mesh.adaptive import forest_of, mesh_of

COMM = MPI.COMM_WORLD


def plane(axis, value):
    return lambda x: np.isclose(x[axis], value)


def square(n=4):
    return fvm.AdaptiveMesh(dolfinx.mesh.create_unit_square(COMM, n, n))


def layered(mesh):
    """Name three layers along x, and the sides. Some groups overlap."""
    layers = {
        "a": lambda x: x[0] < 0.25,
        "b": lambda x: (x[0] > 0.25) & (x[0] < 0.5),
        "c": lambda x: x[0] > 0.5,
    }
    sides = {
        "left": plane(0, 0),
        "low right": lambda x: (x[0] > 0.99) & (x[1] < 0.76),
        "high right": lambda x: (x[0] > 0.99) & (x[1] > 0.24),
        "top": plane(1, 1),
    }
    joints = {
        "low joint": lambda x: np.isclose(x[0], 0.5) & (x[1] < 0.76),
        "high joint": lambda x: np.isclose(x[0], 0.5) & (x[1] > 0.24),
    }
    return mesh.tagged(layers, sides, joints)


RIGHT = ("low right", "high right")
JOINT = ("low joint", "high joint")
# The resistances 1/2 and 1/8 in a row carry the flux 8.
WALL = fvm.Problem(diffusion={("a", "b"): 1.0, "c": 4.0}, dirichlet={"left": 5.0, RIGHT: 0.0})


def count(mesh, name):
    dim, tag = mesh.names[name]
    tags = mesh.cell_tags if dim == mesh.mesh.topology.dim else mesh.facet_tags
    owned = mesh.mesh.topology.index_map(dim).size_local
    return COMM.allreduce(int((tags.find(tag) < owned).sum()))


def test_groups_are_numbered_in_order_after_the_existing_ones():
    msh = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2)
    top = dolfinx.mesh.locate_entities_boundary(msh, 2, plane(2, 1))
    names = {"top": (2, 7), "unused": (2, 8)}
    old = fvm.AdaptiveMesh(msh, facet_tags=dolfinx.mesh.meshtags(msh, 2, top, 7), names=names)
    new = old.tagged(
        cells={"half": lambda x: x[0] < 0.5},
        boundaries={"upper": lambda x: x[2] > 0.49},
        interfaces={"floor": plane(2, 0.5)},
    )
    assert new.names == {"half": (3, 1), "top": (2, 7), "upper": (2, 9), "floor": (2, 10)}
    assert [count(new, name) for name in new.names] == [24, 8, 24, 8]
    assert new.mesh is old.mesh
    assert old.names == {"top": (2, 7)}
    assert count(old.refine(bisections=3), "top") == 32
    assert count(new.refine(bisections=3), "floor") == 32


def test_ranks_without_cells():
    mesh = square(1).tagged({"all": lambda x: x[0] < 2}, interfaces={"cut": lambda x: x[0] < 2})
    assert [count(mesh, name) for name in ("all", "cut")] == [2, 1]


def test_a_refined_mesh_keeps_its_family():
    coarse = square(2).tagged(boundaries={"bottom": plane(1, 0)})
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(coarse.mesh, ("Lagrange", 2)))
    f.interpolate(lambda x: x[0] ** 2)
    fine = coarse.refine(bisections=2)
    fine = fine.with_projections({"bottom": lambda x: np.array([x[0], 0 * x[0] - 0.01])})
    fine = mesh_of(replace(forest_of(fine), point_groups={"well": np.array([[0.5, 0.5]])}))
    mesh = layered(fine)
    assert np.array_equal(mesh.parent_cells, fine.parent_cells)
    g = mesh.transfer(f)
    assert g.x.array == pytest.approx(g.function_space.tabulate_dof_coordinates()[:, 0] ** 2)

    finer = mesh.refine(bisections=2)
    finer.transfer(g)
    assert count(finer, "left") == 8
    assert COMM.allreduce(finer.mesh.geometry.x[:, 1].min(initial=0), MPI.MIN) == -0.01
    solution = fvm.solve(replace(WALL, point_sources={"well": 3.0}), finer)
    assert solution.boundary_flux() == pytest.approx(3)
    with pytest.raises(ValueError, match="exists already"):
        mesh.tagged(cells={"well": lambda x: x[0] < 2})


def test_a_run_on_a_tagged_level_restarts(shared_dir):
    options = {"verbose": False}
    level = fvm.adapt(fvm.Problem(source=1), square(), max_levels=2, **options).solution.mesh
    problem = replace(WALL, source=1)
    whole = fvm.adapt(problem, layered(level), max_levels=4, **options)
    fvm.adapt(problem, layered(level), max_levels=2, checkpoint=shared_dir / "run", **options)
    rest = fvm.adapt(
        problem, layered(level), max_levels=4, checkpoint=shared_dir / "run", **options
    )
    assert rest.history[-1].cells == whole.history[-1].cells
    assert rest.solution.mean(facets=JOINT) == pytest.approx(whole.solution.mean(facets=JOINT))
    assert count(rest.solution.mesh.tagged({"new": lambda x: x[0] > 0.5}), "new") == count(
        rest.solution.mesh, "c"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cells": {"new": lambda x: x[0] > 1}}, r"cells\['new'\] selects nothing"),
        ({"boundaries": {"new": plane(0, 0.5)}}, r"boundaries\['new'\] selects nothing"),
        ({"interfaces": {"new": plane(0, 1)}}, r"interfaces\['new'\] selects nothing"),
        ({"cells": {"new": lambda x: x[0] - 1}}, r"cells\['new'\] must map .* to n bools"),
        ({"cells": {"new": lambda x: x < 1}}, "to n bools"),
        ({"cells": {"new": lambda x: None}}, "to n bools"),
        ({"boundaries": {"new": lambda x: 0 < x[0] < 1}}, r"boundaries\['new'\] failed"),
        ({"boundaries": {"a": plane(0, 0)}}, "exists already"),
        ({"boundaries": {"new": plane(0, 0)}, "interfaces": {"new": plane(0, 0.5)}}, "exists"),
        ({"cells": {1: plane(0, 0)}}, "maps a string to a function"),
        ({"cells": plane(0, 0)}, "must be a dict"),
    ],
)
def test_bad_predicates(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        layered(square()).tagged(**arguments)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_ranks_must_agree():
    with pytest.raises(ValueError, match="same names"):
        square().tagged(cells={f"part {COMM.rank}": lambda x: x[0] < 2})
    with pytest.raises(ValueError, match="judge each point alone"):
        square(12).tagged(boundaries={"end": lambda x: x.sum(axis=0) > x.sum(axis=0).mean()})


@pytest.mark.parametrize(
    "conditions",
    [
        {},
        {"dirichlet": {"left": 5.0}, "neumann": {RIGHT: -8.0}},
        {"dirichlet": {"left": 5.0}, "inflow": {RIGHT: -8.0}},
        {"dirichlet": {"left": 5.0}, "robin": {RIGHT: (2.0, -8.0)}},
    ],
)
def test_a_tuple_is_a_union(conditions):
    solution = fvm.solve(replace(WALL, **conditions), layered(square()))
    assert solution.at((0.5, 0.3)) == pytest.approx([1])
    assert solution.boundary_flux(RIGHT) == pytest.approx(8)
    assert solution.boundary_flux(("left", RIGHT)) == pytest.approx(0, abs=1e-12)
    assert solution.interface_flux(JOINT, out_of=("a", "b")) == pytest.approx(8)


def test_tuples_in_sources_projections_and_manufactured_solutions():
    mesh = layered(square())
    heated = fvm.solve(replace(WALL, facet_sources={JOINT: 3.0}), mesh)
    assert heated.boundary_flux() == pytest.approx(3)

    curved = mesh.with_projections({RIGHT: lambda x: np.array([x[0] + 0.01, x[1]])})
    x = curved.refine(bisections=2).mesh.geometry.x
    assert set().union(*COMM.allgather(x[x[:, 0] > 1.005, 1].tolist())) == {
        1 / 8,
        3 / 8,
        5 / 8,
        7 / 8,
    }

    for tags in (RIGHT, [RIGHT, "top"]):
        problem = fvm.Problem.manufactured(lambda x: x[0] + 2 * x[1], neumann=tags)
        assert fvm.solve(problem, mesh).at((1, 0.5)) == pytest.approx([2])


def test_two_values_on_one_facet_are_refused():
    problem = fvm.Problem(dirichlet={("left", "low right"): 0.0, "high right": 1.0})
    with pytest.raises(ValueError, match="two boundary conditions"):
        fvm.solve(problem, layered(square()))
