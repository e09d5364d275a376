"""FEM beside FVM."""

import importlib.util
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dolfinx

from dolfinx_fvm._algebra.linear_solver import IN_FULL
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.files import PathLike, claim, replacing, write_text
from dolfinx_fvm._backend.interrupts import prompt_interrupts
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._backend.warn import warn
from dolfinx_fvm._discrete.methods import METHODS
from dolfinx_fvm._estimate.estimator import Assessment
from dolfinx_fvm._estimate.goals import Answer
from dolfinx_fvm._loop.adapt import distinct_levels
from dolfinx_fvm._loop.cycle import Start, cycle
from dolfinx_fvm._loop.history import History, Row, appended, ratio, with_columns
from dolfinx_fvm._loop.level import Level
from dolfinx_fvm._loop.settings import Settings
from dolfinx_fvm._loop.stages import Stages
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, as_adaptive, forest_of
from dolfinx_fvm._pictures.convergence import comparison_figure
from dolfinx_fvm._post.norms import norms
from dolfinx_fvm._post.solution import Solution, approximation_of
from dolfinx_fvm._problem.coupled import require_one_species
from dolfinx_fvm._problem.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FILES = ("history_fvm.csv", "history_fem.csv", "table.md", "table.tex", "comparison.png")
_SHOWN = (
    *("cells", "error", "l2_error", "eta", "osc"),
    *("lower_bound", "upper_bound", "goal", "goal_error"),
    *("effectivity", "total_ratio", "distance", "imbalance", "seconds"),
)


@dataclass(frozen=True)
class Comparison:
    """The histories of both methods. Nothing here is collective.

    Their rows have five more columns. The first three are None without an exact solution.

    - `l2_error`: ‖u - u_h‖.
    - `effectivity`: η over the energy error.
    - `total_ratio`: FVM's total error |||u - u_h||| + osc over FEM's, which the paper bounds.
    - `distance`: |||u_FVM - u_FEM|||; 0 if it is round-off, as for cellwise constant data.
    - `imbalance`: See `Solution.imbalance`.

    Attributes:
        fvm: The history of the finite volume method.
        fem: That of the finite element method.
        fvm_goal: If the runs have a goal, the `Level.goal` of FVM's last level.
        fem_goal: That of FEM's.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> problem = fvm.Problem.manufactured(lambda x: x[0] ** 2)
        >>> both = fvm.compare(problem, square, uniform=True, max_levels=2, verbose=False)
        >>> both.fvm[-1].cells, both.fem[-1].cells
        (32, 32)
    """

    fvm: History
    fem: History
    fvm_goal: Answer | None = None
    fem_goal: Answer | None = None

    def table(self, style: str = "markdown") -> str:
        """Return a table for each method with fitted rates, in "markdown" or "latex".

        Example:
            >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
            >>> problem = fvm.Problem.manufactured(lambda x: x[0] ** 2)
            >>> both = fvm.compare(problem, square, uniform=True, max_levels=2, verbose=False)
            >>> both.table("latex").count("begin{tabular}")  # One for each method.
            2
        """
        fvm = _table(self.fvm, self.fvm_goal, style)
        fem = _table(self.fem, self.fem_goal, style)
        return f"FVM\n\n{fvm}\nFEM\n\n{fem}"

    def figure(self) -> "Figure":
        """Return a matplotlib `Figure` of both methods' convergence, goal and imbalance.

        Example:
            >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
            >>> problem = fvm.Problem.manufactured(lambda x: x[0] ** 2)
            >>> both = fvm.compare(problem, square, uniform=True, max_levels=2, verbose=False)
            >>> if MPI.COMM_WORLD.rank == 0:
            ...     both.figure().savefig("comparison.pdf")
        """
        return comparison_figure(self.fvm, self.fem)


def _table(history: History, goal: Answer | None, style: str) -> str:
    """Return one method's table, and below it the last interval of its goal."""
    shown = [name for name in _SHOWN if name in history.columns]
    if "upper_bound" in shown:
        if not history.column("osc").any():
            shown.remove("osc")
        if (history.column("eta") == history.column("upper_bound")).all():
            shown.remove("eta")
    table = history.table(shown, style)
    if goal is None:
        return table
    answer = str(goal).replace("±", r"$\pm$") if style == "latex" else goal
    return f"{table}\ngoal: {answer}\n"


def compare(
    problem: Problem,
    mesh: AdaptiveMesh | dolfinx.mesh.Mesh,
    *,
    same_meshes: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Comparison:
    """Run the adaptive loop with FVM and with FEM. Collective.

    Both methods are solved on every mesh, so that each row can relate them. A row's `seconds`
    count its own method alone, without compiling.

    Args:
        problem: The problem.
        mesh: The initial mesh.
        same_meshes: Give both the meshes of one `method`, by default FVM, instead of their own.
            That method alone decides when `tol` or `rtol` is met.
        out: A folder for both histories as CSV, the table in both styles, and the figure.
        overwrite: Replace earlier results there.
        **options: Those of `adapt`, such as `max_cells`, `estimator`, `goal` or `rtol`. Here all
            levels are solved in full by default.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> problem = fvm.Problem.manufactured(lambda x: x[0] ** 2)
        >>> both = fvm.compare(problem, square, uniform=True, max_levels=2, verbose=False)
        >>> both.fvm[-1].distance  # With a constant source, the methods coincide.
        0.0
    """
    settings = Settings.of_study("compare", **options)
    require_one_species("compare", problem)
    mesh = as_adaptive(mesh)
    comm = forest_of(mesh).comm
    folder = Path(out) if out is not None and comm.rank == 0 else None
    with together(comm):
        if folder:
            claim([folder / name for name in _FILES], overwrite)

    histories = dict.fromkeys(METHODS, History())
    goals: dict[str, Answer | None] = {}
    with prompt_interrupts(comm.size > 1):
        for method, row, goal in _rows(problem, mesh, settings, same_meshes or settings.uniform):
            goals[method] = goal
            histories[method] = appended(histories[method], row)
            with together(comm):
                if folder:
                    histories[method].write_csv(folder / f"history_{method}.csv", overwrite=True)
    comparison = Comparison(histories["fvm"], histories["fem"], goals["fvm"], goals["fem"])
    with together(comm):
        if folder:
            _write_summary(comparison, folder)
    return comparison


class _Follower(Stages):
    """Stages that take their meshes, and their end, from the latest level of another run."""

    _leader: Level

    def follow(self, level: Level, seconds_refining: float) -> None:
        """Take the leader's next level. The time that its meshes have cost counts here too."""
        self._leader = level
        self.watch.record("refine", seconds_refining)

    def refine(self, mesh: AdaptiveMesh, bisections: Array) -> AdaptiveMesh:
        """Return the leader's mesh."""
        return self._leader.solution.mesh

    def reason(self, number: int, mesh: AdaptiveMesh, assessment: Assessment | None) -> str | None:
        """Stop when the leader does."""
        return self._leader.reason


def _rows(
    problem: Problem, mesh: AdaptiveMesh, settings: Settings, is_shared: bool
) -> Iterator[tuple[str, Row, Answer | None]]:
    """Yield each level's method, row and goal: on the meshes of each, or of one if shared."""
    by_method = {method: replace(settings, method=method) for method in METHODS}
    for each in by_method.values():
        _compile(problem, mesh, each)
    for leading in [settings.method] if is_shared else list(METHODS):
        (following,) = set(METHODS) - {leading}
        leader = Stages(problem, mesh, by_method[leading])
        follower = _Follower(problem, mesh, by_method[following])
        if settings.verbose and leader.comm.rank == 0:
            print(f"on the meshes of {leading.upper()}", flush=True)
        followed = cycle(follower, follower.reason, [], Start(mesh))
        for level in distinct_levels(leader, mesh):
            follower.follow(level, leader.watch.phases["refine"])
            pair = {leading: level, following: next(followed)}
            shared = _shared_columns(pair["fvm"], pair["fem"])
            for method in pair if is_shared else [leading]:
                yield method, _compared_row(pair[method], shared), pair[method].goal
        follower.free()


def _compile(problem: Problem, mesh: AdaptiveMesh, settings: Settings) -> None:
    """Compile a run's kernels, so that neither method's time holds those that they share."""
    stages = Stages(problem, mesh, settings)
    if settings.estimator == "flux":  # It compiles when it is first called.
        stages.estimate(stages.solve(mesh, IN_FULL, is_last=True), History())
        stages.free()


def _shared_columns(fvm: Level, fem: Level) -> dict[str, float | None]:
    rows = [fvm.history[-1], fem.history[-1]]
    totals = [row.error + row.osc for row in rows if row.error is not None]
    return {
        "total_ratio": ratio(*totals) if totals else None,
        "distance": _distance(fvm.solution, fem.solution),
    }


def _compared_row(level: Level, shared: dict[str, float | None]) -> Row:
    row = level.history[-1]
    columns = {
        "l2_error": None if row.error is None else level.solution.l2_error(),
        "effectivity": None if row.error is None else ratio(row.eta, row.error),
        **shared,
        "imbalance": level.solution.imbalance(),
    }
    return with_columns(row, columns)


def _distance(one: Solution, other: Solution) -> float:
    first = approximation_of(one)
    u = first.parts[0]
    distance = norms(first.system, u - approximation_of(other).parts[0]).energy
    is_round_off = distance <= 1e-11 * norms(first.system, u).energy
    return 0.0 if is_round_off else distance


def _write_summary(comparison: Comparison, folder: Path) -> None:
    write_text(folder / "table.md", comparison.table("markdown"), overwrite=True)
    write_text(folder / "table.tex", comparison.table("latex"), overwrite=True)
    if importlib.util.find_spec("matplotlib") is None:
        warn("There is no figure without matplotlib: install the extra [plot].")
        return
    with replacing(folder / "comparison.png", overwrite=True) as scratch:
        comparison.figure().savefig(scratch, dpi=300)
