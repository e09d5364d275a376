"""Each pair of features works or is refused, as the table in docs/limits.md says."""

import itertools
import re
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import scipy.integrate

import dolfinx_fvm as fvm

LIMITS = Path(__file__).parents[1] / "docs/limits.md"

# Together these hold all pairs that work.
COMBINATIONS = [
    ("degree", "axisymmetry", "1D", "goals", "compare"),
    ("degree", "axisymmetry", "goals", "projections", "checkpoints"),
    ("limiter", "axisymmetry", "goals", "projections", "compare"),
    ("limiter", "axisymmetry", "1D", "time", "species", "checkpoints"),
    ("time", "species", "projections"),
]
REFUSALS = {
    ("degree", "limiter"): "degree",
    ("degree", "time"): "degree",
    ("degree", "species"): "degree",
    ("1D", "projections"): "intervals has no shape",
    ("goals", "time"): "goal.* in time",
    ("goals", "species"): "linear",
    ("time", "compare"): "depends on t",
    ("species", "compare"): "no Coupled",
    ("checkpoints", "compare"): "checkpoint",
}


def top(x):
    """The height of the domain over 1 < x < 2, with projections."""
    return 1 + (x - 1) * (2 - x) / 2


def domain(comm, features):
    if "1D" in features:
        line = dolfinx.mesh.create_interval(comm, 4, (1, 2))
        mesh = fvm.AdaptiveMesh(line).tagged(boundaries={"top": lambda x: x[0] > 1.9})
    else:
        square = dolfinx.mesh.create_rectangle(comm, [(1, 0), (2, 1)], (1, 1))
        mesh = fvm.AdaptiveMesh(square).tagged(boundaries={"top": lambda x: x[1] > 0.9})
    if "projections" in features:
        mesh = mesh.with_projections({"top": lambda x: np.array([x[0], top(x[0])])})
    return mesh if "1D" in features else mesh.refine(bisections=6)


def problem_for(features):
    """Its solution is x², and grows by 1 in each unit of time. A second species is twice that."""
    in_time = "time" in features
    data = {"axisymmetric": "axisymmetry" in features}
    flow = {"velocity": [1] if "1D" in features else [1, 0]} if "limiter" in features else {}
    exact = (lambda x, t: x[0] ** 2 + t) if in_time else (lambda x: x[0] ** 2)
    first = fvm.Problem.manufactured(exact, **data, **flow)
    if "species" not in features:
        return first
    second = fvm.Problem(diffusion=0, capacity=0, reaction=1, source=lambda x, a: 2 * a, **data)
    return fvm.Coupled(a=first, b=second)


def exact_mean(features, t):
    """Return the mean of the solution, and the size of the body."""

    def weight(x):
        return (x if "axisymmetry" in features else 1) * (
            top(x) if "projections" in features else 1
        )

    total, _ = scipy.integrate.quad(lambda x: (x**2 + t) * weight(x), 1, 2)
    size, _ = scipy.integrate.quad(weight, 1, 2)
    return total / size, size * (2 * np.pi if "axisymmetry" in features else 1)


def run(comm, features, folder, length):
    """Return the last level, the last step or the comparison."""
    options = {"verbose": False}
    for feature, keyword, value in [
        ("degree", "degree", 2),
        ("goals", "goal", fvm.Mean()),
        ("limiter", "convection", "limited"),
        ("checkpoints", "checkpoint", folder),
    ]:
        if feature in features:
            options[keyword] = value
    arguments = (problem_for(features), domain(comm, features))
    if "compare" in features:
        return fvm.compare(*arguments, max_levels=length, **options)
    if "time" not in features:
        return fvm.adapt(*arguments, max_levels=length, **options)
    initial = {"a": lambda x: x[0] ** 2, "b": lambda x: 2 * x[0] ** 2}
    initial = initial if "species" in features else initial["a"]
    return fvm.evolve(*arguments, initial, until=length, dt=1, rtol=3e-3, **options)


@pytest.mark.parametrize("features", COMBINATIONS, ids=" ".join)
def test_features_work_together(comm, shared_dir, features):
    begun = run(comm, features, shared_dir, 2).history if "checkpoints" in features else ()
    result = run(comm, features, shared_dir, 4)
    mean, size = exact_mean(features, t=4 if "time" in features else 0)

    if "compare" in features:
        assert [result.fvm_goal.value, result.fem_goal.value] == pytest.approx([mean] * 2, rel=2e-3)
        return
    if "goals" in features:
        assert result.goal.value == pytest.approx(mean, rel=2e-3)
    solution = result.solution
    if "species" in features:
        assert solution["b"].mean() == pytest.approx(2 * mean, rel=5e-3)
        solution = solution["a"]
    assert solution.amount() == pytest.approx(mean * size, rel=5e-3)
    if begun:  # A run that had started anew would have another running time.
        assert result.history[0].seconds == begun[0].seconds


@pytest.mark.parametrize("pair", REFUSALS, ids=" ".join)
def test_a_pair_is_refused_with_its_reason(comm, shared_dir, pair):
    with pytest.raises((ValueError, TypeError), match=REFUSALS[pair]):
        run(comm, pair, shared_dir, 2)


def test_the_table_says_so():
    section = LIMITS.read_text(encoding="utf-8").split("## Which features combine")[1]
    section = section.split("\n## ")[0]
    rows = [re.findall(r"[^|`\s]+", line) for line in section.splitlines() if line.startswith("|")]
    columns, _, *rows = rows
    table = {
        frozenset((name, column)): entry
        for name, *entries in rows
        for column, entry in zip(columns, entries, strict=False)
    }
    working = {frozenset(pair) for each in COMBINATIONS for pair in itertools.combinations(each, 2)}
    assert len(table) == 10 * 9 // 2
    assert {pair for pair, entry in table.items() if entry == "yes"} == working
    assert {pair for pair, entry in table.items() if entry != "yes"} == set(
        map(frozenset, REFUSALS)
    )
