import numpy as np
import pytest

import dolfinx_fvm as fvm
import helpers
import reference
from dolfinx_fvm._backend.parallel import private
from dolfinx_fvm._loop.marking import mark

SAMPLES = {
    "uniform": lambda rng: rng.random(500),
    "ties": lambda rng: rng.integers(0, 4, 300).astype(float),
    "all equal": lambda rng: np.full(64, 0.25),
    "zeros": lambda rng: np.zeros(10),
    "one": lambda rng: np.array([3.0]),
    "none": lambda rng: np.empty(0),
    "decades": lambda rng: 10.0 ** rng.uniform(-300, 300, 200),
    "huge": lambda rng: 1e308 * rng.random(50),
    "last bits": lambda rng: 1 + rng.integers(0, 9, 101) * 2.0**-52,
}


def split(comm, rng, n):
    """A random slice for each rank, which is often empty."""
    ends = [0, *np.sort(rng.choice([0, n, *rng.integers(0, n + 1, 2)], comm.size - 1)), n]
    return slice(ends[comm.rank], ends[comm.rank + 1])


@pytest.mark.parametrize("kind", SAMPLES)
def test_marking_equals_sorting(comm, kind):
    for seed, theta in enumerate([0.5, 0.25, 0.9, 1e-30, 1.0, 0.5, 0.37]):
        rng = np.random.default_rng(seed)
        values = SAMPLES[kind](rng)
        mine = split(comm, rng, values.size)
        marked = mine.start + fvm.mark_doerfler(values[mine], theta, comm)
        assert helpers.gather(comm, marked).tolist() == reference.doerfler(values, theta)


@pytest.mark.parametrize("seed", range(5))
def test_second_step_adds_the_fewest_cells(comm, seed):
    rng = np.random.default_rng(seed)
    eta2, osc2 = rng.random((2, 200)) ** 3
    first = reference.doerfler(eta2, 0.5)
    both = set(first)
    for cell in np.argsort(-osc2):
        if osc2[list(both)].sum() < 0.4 * osc2.sum():
            both.add(cell)
    mine = split(comm, rng, 200)
    found = mark(private(comm), eta2[mine], osc2[mine], 0.5, 0.4, lambda at: mine.start + at)
    assert set(helpers.gather(comm, mine.start + found.cells)) == both
    assert (found.marked, found.marked_eta) == (len(both), len(first))
    assert found.osc_fraction == pytest.approx(osc2[first].sum() / osc2.sum())


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1.0])
def test_a_bad_indicator_on_one_rank_raises_on_all(comm, bad):
    with pytest.raises(ValueError, match="finite and not negative"):
        fvm.mark_doerfler([1.0, bad if comm.rank == comm.size - 1 else 1.0], 0.5, comm)


@pytest.mark.parametrize("theta", [0, -0.1, 1.5, np.nan])
def test_theta_outside_its_range(comm, theta):
    with pytest.raises(ValueError, match=r"theta must lie in \(0, 1\]"):
        fvm.mark_doerfler([1.0], theta, comm)


@pytest.mark.parametrize("wrapped", [True, False])
@pytest.mark.parametrize(("d", "n"), [(2, 1), (2, 6), (3, 2)])
def test_a_mesh_breaks_ties_by_place(comm, d, n, wrapped):
    msh = helpers.grid(comm, d, n)
    up = [1, 2 ** (1 / 7), 3 ** (1 / 7)][:d]
    heights = helpers.corners(msh).mean(axis=1) @ up
    round_off = 1e-13 * np.random.default_rng(comm.rank).random(heights.size)
    marked = fvm.mark_doerfler(1 + round_off, 0.5, fvm.AdaptiveMesh(msh) if wrapped else msh)
    middle = np.median(helpers.gather(comm, heights))
    assert marked.tolist() == np.flatnonzero(heights < middle).tolist()


def test_a_mesh_gives_the_cells_that_the_loop_marks(comm):
    problem = fvm.Problem(source=1)
    msh = helpers.grid(comm, 2, 4)
    for level in fvm.levels(problem, msh, theta=0.5, theta_osc=0, max_levels=3, verbose=False):
        marked = fvm.mark_doerfler(level.estimate.eta2, 0.5, mesh=level.solution.mesh)
        assert marked.tolist() == level.marked_cells.tolist()


def test_indicators_must_fit_the_mesh(comm):
    msh = helpers.grid(comm, 2, 3)
    squared = np.ones(helpers.owned(msh) + (comm.rank == comm.size - 1))
    with pytest.raises(ValueError, match="one number per owned cell"):
        fvm.mark_doerfler(squared, 0.5, msh)


def test_the_communicator_may_be_a_keyword(comm):
    assert fvm.mark_doerfler([0.0, 1.0], 1, comm=comm).tolist() == [1]
    with pytest.raises(TypeError, match="either the mesh or its communicator"):
        fvm.mark_doerfler([1.0], 0.5)
    with pytest.raises(TypeError, match="not 'mesh'"):
        fvm.mark_doerfler([1.0], 0.5, "mesh")
