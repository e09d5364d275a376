"""The paper's theory, observed along adaptive runs."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import dolfinx

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.interrupts import prompt_interrupts
from dolfinx_fvm._backend.parallel import reduce
from dolfinx_fvm._discrete.system import Approximation
from dolfinx_fvm._io.tables import table
from dolfinx_fvm._loop.adapt import distinct_levels
from dolfinx_fvm._loop.history import History, ratio, with_columns
from dolfinx_fvm._loop.level import Level
from dolfinx_fvm._loop.settings import Settings
from dolfinx_fvm._loop.stages import Stages
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, as_adaptive
from dolfinx_fvm._post.norms import norms
from dolfinx_fvm._post.solution import approximation_of, solution_of
from dolfinx_fvm._problem.coupled import require_one_species
from dolfinx_fvm._problem.problem import Problem

__all__ = ["Sweep", "sweep", "theory"]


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
        **options: Those of `adapt`, but no `goal`. Here all levels are solved in full by default.
            `out` gets the usual columns; `write_csv` on the result gives all.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> problem = fvm.Problem.manufactured(lambda x: x[0] ** 2)
        >>> rows = fvm.studies.theory(problem, square, uniform=True, max_levels=3, verbose=False)
        >>> [row.marked_ratio for row in rows]  # The last level has no row.
        [1.0, 1.0]
    """
    settings = Settings.of_study("theory", **options)
    require_one_species("theory", problem)
    if settings.goal is not None:
        raise TypeError(
            "theory takes no goal: its constants relate the indicators to the energy error, but "
            "those of a goal measure the goal's error."
        )
    mesh = as_adaptive(mesh)
    stages = Stages(problem, mesh, settings)
    rows = []
    constants = []
    with prompt_interrupts(stages.comm.size > 1):
        for coarse, fine in itertools.pairwise(distinct_levels(stages, mesh)):
            rows.append(coarse.history[-1])
            constants.append(_constants(coarse, fine, stages))
    remaining = 0.0
    for row, columns in zip(rows[::-1], constants[::-1], strict=True):
        remaining += columns["step"] ** 2
        columns["a3"] = ratio(remaining, row.eta**2)
    return History(map(with_columns, rows, constants))


def _constants(coarse: Level, fine: Level, stages: Stages) -> dict[str, float]:
    """Return the columns of `theory`. That of `a3` needs the later levels, and is left as NaN."""
    row = coarse.history[-1]
    system = approximation_of(fine.solution).system
    space = system.space
    old_u = space.mesh.transfer(coarse.solution.u).x.array[space.dofs]
    step = norms(system, approximation_of(fine.solution).parts[0] - old_u).energy
    old_solution = solution_of(Approximation(system, [old_u]))
    old_eta2 = stages.estimator(old_solution).estimate.eta2

    # A bisection halves the volume, and a projection hardly changes it.
    parent_volumes = space.forest.inherit(approximation_of(coarse.solution).system.space.volumes)
    is_kept = space.volumes[: space.layout.owned] > 0.9 * parent_volumes

    def total(squares: Array) -> float:
        return float(reduce(space.comm, squares.sum()))

    kept_before = total(space.forest.inherit(coarse.estimate.eta2)[is_kept])
    kept_after = total(fine.estimate.eta2[is_kept])
    refined = max(row.eta**2 - kept_before, 0.0)
    children = total(fine.estimate.eta2[~is_kept])
    children_with_old_u = total(old_eta2[~is_kept])
    return {
        "marked_ratio": ratio(row.marked, row.marked_eta),
        "step": step,
        "contraction": ratio(fine.estimate.eta**2, row.eta**2),
        "a1": ratio(abs(math.sqrt(kept_after) - math.sqrt(kept_before)), step),
        "a2_q": ratio(children_with_old_u, refined),
        "a2": ratio(max(children - children_with_old_u, 0.0), step**2),
        "a3": math.nan,
        "a4": ratio(step, math.sqrt(refined)),
    }


class Sweep(dict[tuple[float, float], History]):
    """The history for each pair (θ, θ′). Nothing here is collective.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> runs = fvm.studies.sweep(fvm.Problem(source=1), square, [0.5], max_levels=2)
        >>> len(runs[0.5, 0])  # The levels of the run with θ = 0.5 and θ′ = 0.
        2
    """

    def table(self, style: str = "markdown") -> str:
        """Return the fitted rates and the cost of each run, in "markdown" or "latex".

        Example:
            >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
            >>> runs = fvm.studies.sweep(fvm.Problem(source=1), square, [0.5], max_levels=2)
            >>> len(runs.table().splitlines())  # The header, its rule, and two runs.
            4
        """
        fitted = ["eta", "error", "osc"]
        if self and all("goal_error" in history.columns for history in self.values()):
            fitted = ["eta", "error", "goal_error"]
        header = ["theta", "theta_osc", "levels", "cells"]
        header += [*(f"{name} rate" for name in fitted), "seconds"]
        rows = []
        for (theta, theta_osc), history in self.items():
            rates = [history.rate(name) for name in fitted]
            size = [len(history), history[-1].cells]
            rows.append([float(theta), float(theta_osc), *size, *rates, history[-1].seconds])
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
        thetas_osc: The values of θ′. By default they are 0 and θ, or only 0 with the estimator
            "flux", which has no osc.
        **options: Those of `adapt`. Here nothing is printed by default.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> runs = fvm.studies.sweep(fvm.Problem(source=1), square, [0.5], max_levels=2)
        >>> list(runs)
        [(0.5, 0), (0.5, 0.5)]
    """
    if wrong := options.keys() & {"theta", "theta_osc", "out", "checkpoint"}:
        raise TypeError(f"sweep makes many runs, and so takes no {min(wrong)}.")
    if thetas_osc is None and Settings.of(**options).estimator == "flux":
        thetas_osc = [0]
    pairs = _pairs(list(thetas), None if thetas_osc is None else list(thetas_osc))
    options = {"verbose": False, **options}
    runs = [Settings.of(theta=theta, theta_osc=theta_osc, **options) for theta, theta_osc in pairs]
    runs[0].require_stopping_rule()
    mesh = as_adaptive(mesh)
    result = Sweep()
    for pair, settings in zip(pairs, runs, strict=True):
        stages = Stages(problem, mesh, settings)
        with prompt_interrupts(stages.comm.size > 1):
            for level in distinct_levels(stages, mesh):
                result[pair] = level.history
    return result


def _pairs(thetas: list[float], thetas_osc: list[float] | None) -> list[tuple[float, float]]:
    """Return the pairs (θ, θ′) of a sweep."""
    pairs = []
    for theta in thetas:
        candidates = [0, theta] if thetas_osc is None else thetas_osc
        pairs += [(theta, theta_osc) for theta_osc in candidates if not theta_osc > theta]
    if not pairs or {theta for theta, _ in pairs} != set(thetas):
        raise ValueError("The sweep needs thetas, and for each a value of thetas_osc at most that.")
    return pairs
