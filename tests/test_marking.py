import numpy as np
import pytest

import dolfinx_fvm as fvm
import helpers
import reference
from dolfinx_fvm._base.parallel import private
from dolfinx_fvm._marking import mark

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
    assert set(np.flatnonzero(helpers.gather(comm, found.cells))) == both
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
