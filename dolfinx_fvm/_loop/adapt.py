"""The adaptive loop as users call it."""

from collections.abc import Generator
from typing import Any

import dolfinx

from dolfinx_fvm._backend.interrupts import prompt_interrupts
from dolfinx_fvm._loop.cycle import Start, cycle
from dolfinx_fvm._loop.level import Level
from dolfinx_fvm._loop.observers import observers_for
from dolfinx_fvm._loop.restart import Restart
from dolfinx_fvm._loop.settings import Settings
from dolfinx_fvm._loop.stages import Stages
from dolfinx_fvm._loop.stopping import at_once, stopping_rule
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, as_adaptive
from dolfinx_fvm._problem.coupled import Coupled
from dolfinx_fvm._problem.problem import Problem


def levels(
    problem: Problem | Coupled,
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
        cell_limit: No level has more cells. A refinement that would pass the limit takes only the
            marked cells with the largest indicators. The run stops at the first level with 80% of
            the limit, or earlier if not even one cell can be refined.
        goal: A `Flux`, a `Mean` or a `Value`. The mesh is refined for it, and each level has it
            as `goal`, with an interval.
        rtol: Stop when the half-width of that interval is at most this times the goal. Without a
            goal, stop when the upper bound of the error is at most this times |||u|||.
        estimator: "residual" is the paper's, and the default. "flux" is that of `error_bound`,
            which `goal` and `rtol` select. A function of your own takes a `Solution` on all
            ranks, and returns η(T)² for each owned cell, or an `Estimate`. It may return a pair
            of that and `{name: number}`, which become columns of the history.
        uniform: Mark all cells.
        bisections: How often a marked cell is bisected. By default its indicators decide: d - 1
            to d + 1 times at degree 1, and 1 to 3 times at higher degrees. A uniform run takes d.
        degree: See `solve`.
        convection: See `solve`.
        quadrature_degree: See `solve`.
        dirichlet_oscillation: See `estimate`.
        algebraic_fraction: Multigrid stops when the algebraic error is about this fraction of η;
            0.01 by default. The last level is solved in full, and so are all if this is 0.
        petsc_options: See `solve`. They are laid over the defaults. All levels are then solved to
            their tolerance, and no other solver takes over.
        initial: See `solve`. Each later level starts from the one before.
        verbose: Print a line for each level from rank 0, as is the default.
        out: A folder in which `history.csv` is replaced after each level.
        overwrite: Allow `out` to hold the history of another run.
        checkpoint: A folder in which each level is stored. If it holds a run, that is continued
            from its last level, which comes first. Stopping rules and `petsc_options` may differ.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> options = dict(uniform=True, max_levels=3, verbose=False)
        >>> for level in fvm.levels(fvm.Problem(source=1), square, **options):
        ...     print(level.history[-1].cells, level.reason)
        8 None
        32 None
        128 max_levels
    """
    settings = _settings(method, theta, theta_osc, tol, max_cells, max_levels, mesh_size, options)
    return _interruptible(problem, as_adaptive(mesh), settings, shows_all=True)


def adapt(
    problem: Problem | Coupled,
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

    The arguments are those of `levels`, with a stopping rule such as `rtol` or `max_cells`.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> last = fvm.adapt(fvm.Problem(source=1), square, tol=0.1, verbose=False)
        >>> last.estimate.eta <= 0.1
        True
    """
    settings = _settings(method, theta, theta_osc, tol, max_cells, max_levels, mesh_size, options)
    settings.require_stopping_rule()
    all_levels = _interruptible(problem, as_adaptive(mesh), settings, shows_all=False)
    # Unlike a loop's variable, the filter does not keep a level alive while the next is computed.
    (last,) = filter(lambda level: level.reason, all_levels)
    return last


def run(stages: Stages, mesh: AdaptiveMesh) -> Generator[Level, None, None]:
    """Drive the cycle with the observers and the checkpoint that the settings ask for."""
    settings = stages.settings
    stop = stopping_rule(stages)
    if settings.checkpoint is None:
        observers = observers_for(stages)
        impasse = yield from cycle(stages, stop, observers, Start(mesh))
    else:
        restart = Restart(settings.checkpoint, stages, mesh)
        # The checkpoint comes first, so that a level is on disk by the time that its line appears.
        observers = [restart.save, *observers_for(stages, restart.history)]
        impasse = yield from cycle(stages, stop, observers, restart.start())
    stages.free()
    if impasse:  # The latest level turns out to be the last, and so comes again, solved in full.
        yield from cycle(stages, at_once(impasse.reason), observers, impasse.start)


def distinct_levels(stages: Stages, mesh: AdaptiveMesh) -> Generator[Level, None, None]:
    """Like `run` without a checkpoint, but no level comes twice. This is for studies."""
    observers = observers_for(stages)
    yield from cycle(stages, stopping_rule(stages), observers, Start(mesh))
    stages.free()


def _settings(
    method: str,
    theta: float,
    theta_osc: float | None,
    tol: float | None,
    max_cells: float | None,
    max_levels: int | None,
    mesh_size: str,
    options: dict[str, Any],
) -> Settings:
    """Join the positional arguments of `levels` and `adapt` with their keywords."""
    return Settings.of(
        method=method,
        theta=theta,
        theta_osc=theta_osc,
        tol=tol,
        max_cells=max_cells,
        max_levels=max_levels,
        mesh_size=mesh_size,
        **options,
    )


def _interruptible(
    problem: Problem | Coupled, mesh: AdaptiveMesh, settings: Settings, shows_all: bool
) -> Generator[Level, None, None]:
    """Like `run`. In a parallel job, Ctrl-C ends it at once while a level is being computed."""
    stages = Stages(problem, mesh, settings, shows_all)
    remaining = run(stages, mesh)
    while True:
        with prompt_interrupts(stages.comm.size > 1):
            level = next(remaining, None)
        if level is None:
            return
        yield level
        del level
