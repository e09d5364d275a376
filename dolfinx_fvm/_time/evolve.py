"""A run in time as users call it."""

import contextlib
from collections.abc import Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import dolfinx

from dolfinx_fvm._backend.checks import check_keywords
from dolfinx_fvm._backend.interrupts import prompt_interrupts
from dolfinx_fvm._discrete.initial import InitialData
from dolfinx_fvm._loop.history import History
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, as_adaptive
from dolfinx_fvm._post.species import publish_all, solutions_of
from dolfinx_fvm._problem.coupled import Coupled
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm._time.march import March, Moment
from dolfinx_fvm._time.observers import observers_for
from dolfinx_fvm._time.progress import Progress
from dolfinx_fvm._time.restart import Restart
from dolfinx_fvm._time.settings import TimeSettings


@dataclass
class Step:
    """One instant of a run in time.

    Attributes:
        t: The time.
        solution: The `Solution`, with its mesh. For a `Coupled`, `solution[name]` is one.
        history: The rows up to this step's, which is `history[-1]`.
        reason: "until" at the end of the run, and None before.
        until: The time at which the run ends.

    Example:
        >>> rod = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4)
        >>> step = fvm.evolve(fvm.Problem(source=1, dirichlet=None), rod, 0, 2, verbose=False)
        >>> step.t, step.reason, round(step.history[-1].source, 6)
        (2.0, 'until', 2.0)
    """

    t: float
    solution: Any
    history: History = field(repr=False)
    reason: str | None
    until: float = field(repr=False)


def steps(
    problem: Problem | Coupled,
    mesh: AdaptiveMesh | dolfinx.mesh.Mesh,
    initial: InitialData,
    until: float,
    *,
    start: float = 0,
    rtol: float = 1e-3,
    atol: float | Mapping[str, float] | None = None,
    dt: float | None = None,
    times: Iterable[float] = (),
    adaptive: bool = True,
    **options: Any,
) -> Generator[Step, None, None]:
    """Solve in time, and yield the start and then each step. Collective, and so is each step.

    Args:
        problem: The problem. Its data may depend on t and on the species. What you write to its
            `Constant`s and `Function`s between two steps counts from then on.
        mesh: The coarsest mesh. It is refined to the initial values, and then follows the solution.
        initial: u at the start: any datum of a `Problem`, or a `Solution`. For a `Coupled`, a dict
            of those by species.
        until: The time at the end.
        start: The time at the start.
        rtol: The error of each step and of each mesh, relative to the size of u. It bounds these
            local errors, and is no guarantee for the error at the end.
        atol: An error in the units of u that is always allowed; for a `Coupled`, it may be a dict.
            By default it follows from the sizes that u takes.
        dt: A fixed length for the steps.
        times: Times at which steps end exactly.
        adaptive: If False, the mesh stays as it is.
        **options: The keywords below.

    Keyword Args:
        method: "fvm", or "fem" with a lumped mass.
        convection: See `solve`. With a velocity, the default is "limited", for both methods.
        cell_limit: No mesh has more cells; 500,000 by default. A warning tells if that is too few.
        degree: It must be 1.
        quadrature_degree: See `solve`.
        petsc_options: See `solve`.
        verbose: Show the progress from rank 0, as is the default: a bar on a terminal, and a line
            now and then in a log.
        out: A folder in which `history.csv` is kept up to date.
        overwrite: Allow `out` to hold the history of another run.
        checkpoint: A folder in which a step is stored now and then, and at `times` and the end. If
            it holds a run, that is continued from its stored step, which comes first. `until`,
            `times`, `cell_limit` and `petsc_options` may differ.

    Raises:
        ConvergenceError: If a step fails, however short it is.

    Example:
        >>> rod = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4)
        >>> heating = fvm.Problem(source=1, dirichlet=None)
        >>> for step in fvm.steps(heating, rod, initial=0, until=1, dt=0.5, verbose=False):
        ...     print(step.t, round(step.solution.mean(), 6))
        0.0 0.0
        0.5 0.5
        1.0 1.0
    """
    named = {"start": start, "rtol": rtol, "atol": atol, "dt": dt, "times": times}
    march = _march(
        problem, mesh, initial, {"until": until, "adaptive": adaptive, **named, **options}
    )
    return (_step(march, moment) for moment in _observed(march))


def evolve(
    problem: Problem | Coupled,
    mesh: AdaptiveMesh | dolfinx.mesh.Mesh,
    initial: InitialData,
    until: float,
    *,
    start: float = 0,
    rtol: float = 1e-3,
    atol: float | Mapping[str, float] | None = None,
    dt: float | None = None,
    times: Iterable[float] = (),
    adaptive: bool = True,
    **options: Any,
) -> Step:
    """Solve in time, and return the last step. Collective.

    The arguments are those of `steps`.

    Example:
        >>> rod = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4)
        >>> sine = lambda x: ufl.sin(np.pi * x[0])
        >>> last = fvm.evolve(fvm.Problem(), rod, sine, until=1 / np.pi**2, verbose=False)
        >>> round(float(last.solution.at(0.5)[0]), 2)  # 1 / e
        0.37
    """
    named = {"start": start, "rtol": rtol, "atol": atol, "dt": dt, "times": times}
    march = _march(
        problem, mesh, initial, {"until": until, "adaptive": adaptive, **named, **options}
    )
    # Unlike a loop's variable, the filter does not keep a step alive while the next is computed.
    (last,) = filter(march.is_at_end, _observed(march))
    return _step(march, last)


def _march(
    problem: Problem | Coupled,
    mesh: AdaptiveMesh | dolfinx.mesh.Mesh,
    initial: InitialData,
    options: dict[str, Any],
) -> March:
    if "goal" in options:
        raise TypeError(
            "A goal is not available in time, as its interval needs a linear, steady problem. "
            "Ask a step's solution for the number, and check it by a run with a smaller rtol."
        )
    check_keywords("A run in time", options, TimeSettings)
    settings = TimeSettings(**options)
    return March(problem, as_adaptive(mesh), initial, settings)


def _observed(march: March) -> Iterator[Moment]:
    """Yield the moments once the observers have seen them. Ctrl-C ends a parallel job at once."""
    settings = march.settings
    is_parallel = march.comm.size > 1
    with prompt_interrupts(is_parallel):
        restart = None if settings.checkpoint is None else Restart(settings.checkpoint, march)
        moments = march.moments(None if restart is None else restart.start())
        observers = observers_for(march, restart)
    progress = Progress(settings.start, settings.until, march.schedule.outputs.tolist())
    with contextlib.closing(progress):
        while True:
            with prompt_interrupts(is_parallel):
                moment = next(moments, None)
                if moment is None:
                    return
                for observe in observers:
                    observe(moment)
                if settings.verbose and march.comm.rank == 0:
                    progress.show(moment.history[-1])
            yield moment
            del moment


def _step(march: March, moment: Moment) -> Step:
    solution = solutions_of(moment.state.approximations())
    publish_all(solution)
    reason = "until" if march.is_at_end(moment) else None
    return Step(moment.state.t, solution, moment.history, reason, float(march.settings.until))
