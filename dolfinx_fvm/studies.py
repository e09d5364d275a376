"""The paper's theory, observed along adaptive runs."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np

from dolfinx_fvm._adapt import run
from dolfinx_fvm._base.parallel import reduce
from dolfinx_fvm._estimate import estimate
from dolfinx_fvm._history import History, Row, ratio
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, as_adaptive
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm._settings import Settings
from dolfinx_fvm._solve.norms import energy_norm
from dolfinx_fvm._solve.solution import Solution
from dolfinx_fvm._steps import Level
from dolfinx_fvm._tables import table

__all__ = ["Sweep", "sweep", "theory"]


@dataclass(frozen=True)
class _TheoryRow(Row):
    marked_ratio: float
    step: float
    contraction: float
    a1: float
    a2_q: float
    a2: float
    a3: float
    a4: float


def theory(problem: Problem, mesh: AdaptiveMesh | dolfinx.mesh.Mesh, **options: Any) -> History:
    """Return the constants with which each step of a run meets the paper's claims. Collective.

    The row of level ℓ relates it to level ℓ + 1, so the last level has none. R are the cells of
    level ℓ that get refined, R′ their children, and K the others. Beside the usual columns:

    - `marked_ratio`: #M / #M^η, which optimal rates need to be bounded.
    - `step`: δ = |||u_(ℓ+1) - u_ℓ|||.
    - `contraction`: η²_(ℓ+1) / η²_ℓ, the factor of linear convergence.
    - `a1`, stability: |η_(ℓ+1)(K) - η_ℓ(K)| / δ.
    - `a2_q`, reduction: q = η_(ℓ+1)(R′, u_ℓ)² / η_ℓ(R)², with the old solution on the new mesh.
    - `a2`: the least C with η_(ℓ+1)(R′)² ≤ q η_ℓ(R)² + C δ². It is 0 if q alone will do.
    - `a3`, quasi-orthogonality: the sum of δ² from here to the end, over η²_ℓ.
    - `a4`, discrete reliability: δ / η_ℓ(R).

    Args:
        problem: The problem.
        mesh: The initial mesh.
        **options: Those of `adapt`. Here all levels are solved in full by default. `out` gets
            the usual columns; `write_csv` on the result gives all.
    """
    if "checkpoint" in options:
        raise TypeError("theory needs every level of the run, and so takes no checkpoint.")
    settings = Settings.of(**{"algebraic_fraction": 0} | options)
    settings.require_stopping_rule()
    pairs = itertools.pairwise(run(problem, as_adaptive(mesh), settings))
    rows = [
        _observe(coarse, fine, settings)
        for coarse, fine in pairs
        if len(fine.history) > len(coarse.history)
    ]
    rest = np.cumsum([row.step**2 for row in rows[::-1]])[::-1].tolist()
    return History(
        dataclasses.replace(row, a3=ratio(s, row.eta**2)) for row, s in zip(rows, rest, strict=True)
    )


def _observe(coarse: Level, fine: Level, settings: Settings) -> _TheoryRow:
    mesh, binding, row = fine.solution.mesh, fine.solution._binding, coarse.history[-1]
    comm, old = mesh._layout.comm, Solution._of(fine.solution._scheme, binding)
    old.u = mesh.transfer(coarse.solution.u)
    step = energy_norm(binding, fine.solution.u.x.array - old.u.x.array)
    frozen = estimate(old, settings.mesh_size, dirichlet_oscillation=settings.dirichlet_oscillation)

    # A bisection halves the volume, and a projection hardly changes it.
    parent_volumes = mesh._inherit(coarse.solution._binding.volumes)
    kept = binding.volumes[: binding.owned.size] > 0.9 * parent_volumes
    kept_before = mesh._inherit(coarse.estimate.eta2)[kept]
    parts = [kept_before, fine.estimate.eta2[kept], fine.estimate.eta2[~kept], frozen.eta2[~kept]]
    K, K_after, children, children_frozen = reduce(comm, [part.sum() for part in parts]).tolist()
    R = max(row.eta**2 - K, 0.0)
    return _TheoryRow(
        **vars(row),
        marked_ratio=ratio(row.marked, row.marked_eta),
        step=step,
        contraction=ratio(fine.estimate.eta**2, row.eta**2),
        a1=ratio(abs(math.sqrt(K_after) - math.sqrt(K)), step),
        a2_q=ratio(children_frozen, R),
        a2=ratio(max(children - children_frozen, 0.0), step**2),
        a3=math.nan,
        a4=ratio(step, math.sqrt(R)),
    )


class Sweep(dict[tuple[float, float], History]):
    """The history for each pair (θ, θ′). Nothing here is collective."""

    def table(self, style: str = "markdown") -> str:
        """Return the fitted rates and the cost of each run, in "markdown" or "latex"."""
        fitted = "eta", "error", "osc"
        header = [
            "theta",
            "theta_osc",
            "levels",
            "cells",
            *(f"{c} rate" for c in fitted),
            "seconds",
        ]
        rows = [
            [*map(float, thetas), len(h), h[-1].cells, *map(h.rate, fitted), h[-1].seconds]
            for thetas, h in self.items()
        ]
        return table(header, rows, style)


def sweep(
    problem: Problem,
    mesh: AdaptiveMesh | dolfinx.mesh.Mesh,
    thetas: Iterable[float] = (0.1, 0.3, 0.5, 0.7, 0.9),
    thetas_osc: Iterable[float] | None = None,
    **options: Any,
) -> Sweep:
    """Run the adaptive loop for each θ, and each θ′ that does not exceed it. Collective.

    Args:
        problem: The problem.
        mesh: The initial mesh.
        thetas: The values of θ. As the number of bisections is graded, θ = 1 is not uniform.
        thetas_osc: The values of θ′. By default they are 0 and θ.
        **options: Those of `adapt`. Here nothing is printed by default.
    """
    if wrong := options.keys() & {"theta", "theta_osc", "out", "checkpoint"}:
        raise TypeError(f"sweep makes many runs, and so takes no {min(wrong)}.")
    thetas, given = list(thetas), None if thetas_osc is None else list(thetas_osc)
    pairs = [(t, s) for t in thetas for s in ((0, t) if given is None else given) if not s > t]
    if not pairs or {t for t, _ in pairs} != set(thetas):
        raise ValueError("The sweep needs thetas, and for each a value of thetas_osc at most that.")
    runs = [Settings.of(theta=t, theta_osc=s, **{"verbose": False} | options) for t, s in pairs]
    runs[0].require_stopping_rule()
    mesh, result = as_adaptive(mesh), Sweep()
    for settings in runs:
        for level in run(problem, mesh, settings):
            result[settings.thetas] = level.history
    return result
