"""The adaptive loop."""

import dataclasses
from collections.abc import Generator
from typing import Any

import dolfinx

from dolfinx_fvm._base.stopping import prompt_interrupts
from dolfinx_fvm._journal import Journal
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, as_adaptive
from dolfinx_fvm._mesh.limits import RefinementLimitError
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm._settings import Settings
from dolfinx_fvm._solve.linear import free_dropped
from dolfinx_fvm._steps import Level, Steps


def run(problem: Problem, mesh: AdaptiveMesh, settings: Settings) -> Generator[Level, None, None]:
    """Run the paper's algorithm: `Steps.level` solves, estimates and marks."""
    is_parallel = mesh._layout.comm.size > 1
    steps = Steps(problem, mesh, settings)
    journal = Journal(steps, mesh)
    with prompt_interrupts(is_parallel):
        level = journal.open() or steps.level(mesh)
        journal.add(level)
    while True:
        yield level
        if level.reason:
            break
        with prompt_interrupts(is_parallel):
            mesh, bisections = level.solution.mesh, steps.bisections(level)
            del level  # It would add half to the peak memory.
            try:
                mesh = steps.refine(mesh, bisections)
            except RefinementLimitError as limit:
                journal.warn(f"The run stops at level {len(steps.history) - 1}. {limit}")
                level = dataclasses.replace(steps.repeat(mesh), reason=limit.reason)
            else:
                level = steps.level(mesh)
            journal.add(level)
    del steps, journal
    free_dropped(mesh._layout.comm)


def adapt(
    problem: Problem,
    mesh: AdaptiveMesh | dolfinx.mesh.Mesh,
    method: str = "fvm",
    theta: float = 0.5,
    theta_osc: float | None = None,
    tol: float | None = None,
    max_cells: float | None = None,
    max_levels: int | None = None,
    mesh_size: str = "volume",
    **options: Any,
) -> Level:
    """Run the adaptive loop to its end, and return the last level. Collective.

    The arguments are those of `levels`, and need one of `tol`, `max_cells` and `max_levels`.
    """
    rules = tol, max_cells, max_levels
    settings = Settings.of(method, theta, theta_osc, *rules, mesh_size, **options)
    settings.require_stopping_rule()
    # Unlike a loop's variable, the filter does not keep a level alive while the next is computed.
    *_, last = filter(lambda level: level.reason, run(problem, as_adaptive(mesh), settings))
    return last


def levels(
    problem: Problem,
    mesh: AdaptiveMesh | dolfinx.mesh.Mesh,
    method: str = "fvm",
    theta: float = 0.5,
    theta_osc: float | None = None,
    tol: float | None = None,
    max_cells: float | None = None,
    max_levels: int | None = None,
    mesh_size: str = "volume",
    **options: Any,
) -> Generator[Level, None, None]:
    """Run the adaptive loop, and yield each level. Collective, and so is each step.

    Args:
        problem: The problem.
        mesh: The initial mesh.
        method: "fvm" or "fem".
        theta: θ in (0, 1]: the marked cells hold this share of η².
        theta_osc: θ′ in [0, θ], likewise for osc². It is θ by default; 0 only monitors osc.
        tol: Stop when η is at most this.
        max_cells: Stop after the first level with at least so many cells.
        max_levels: Stop after so many levels.
        mesh_size: See `estimate`.
        **options: The keywords below. `**PAPER` gives those of the paper.

    Keyword Args:
        uniform: Mark all cells.
        bisections: How often a marked cell is bisected. By default this is d - 1 to d + 1 times,
            by the size of its indicators, and d times in a uniform run.
        convection: See `solve`.
        quadrature_degree: See `solve`.
        dirichlet_oscillation: See `estimate`.
        algebraic_fraction: Multigrid stops when the algebraic error is about this fraction of η;
            0.01 by default. The last level is solved in full, and so are all if this is 0.
        petsc_options: See `solve`. With these, all levels are solved to their tolerance.
        verbose: Print a line for each level from rank 0, as is the default.
        out: A folder in which `history.csv` is replaced after each level.
        overwrite: Allow `out` to hold the history of another run.
        checkpoint: A folder in which each level is stored. If it holds a run, that is continued
            from its last level, which comes first. Stopping rules and `petsc_options` may differ.
    """
    rules = tol, max_cells, max_levels
    settings = Settings.of(method, theta, theta_osc, *rules, mesh_size, **options)
    return run(problem, as_adaptive(mesh), settings)
