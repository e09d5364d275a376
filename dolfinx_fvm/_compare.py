"""FEM beside FVM."""

import dataclasses
import importlib.util
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dolfinx

from dolfinx_fvm._adapt import run
from dolfinx_fvm._base.files import PathLike, claim, replacing, write_text
from dolfinx_fvm._base.parallel import together
from dolfinx_fvm._history import History, Row, ratio
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, as_adaptive
from dolfinx_fvm._pictures.convergence import comparison_figure
from dolfinx_fvm._problem.binding import Binding
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm._settings import Settings
from dolfinx_fvm._solve.norms import energy_norm
from dolfinx_fvm._solve.solution import Solution
from dolfinx_fvm._steps import Level, Steps

_METHODS = ("fvm", "fem")
_FILES = "history_fvm.csv", "history_fem.csv", "table.md", "table.tex", "comparison.png"
_SHOWN = "cells error l2_error eta osc effectivity total_ratio distance imbalance seconds"


@dataclass(frozen=True)
class ComparedRow(Row):
    """A `Row` of one method, with what sets it beside the other on the same mesh.

    Attributes:
        l2_error: ‖u - u_h‖. Like the next two, it is None without an exact solution.
        effectivity: η over the energy error.
        total_ratio: FVM's total error |||u - u_h||| + osc over FEM's, which the paper bounds.
        distance: |||u_FVM - u_FEM|||; 0 if it is round-off, as for cellwise constant data.
        imbalance: See `Solution.imbalance`.
    """

    l2_error: float | None
    effectivity: float | None
    total_ratio: float | None
    distance: float
    imbalance: float


@dataclass(frozen=True)
class Comparison:
    """The histories of both methods. Nothing here is collective.

    Attributes:
        fvm: Its rows also have `l2_error`, `effectivity`, `total_ratio`, `distance`, `imbalance`.
        fem: Likewise.
    """

    fvm: History
    fem: History

    def table(self, style: str = "markdown") -> str:
        """Return a table for each method with fitted rates, in "markdown" or "latex"."""
        parts = [(m.upper(), getattr(self, m).table(_SHOWN.split(), style)) for m in _METHODS]
        return "\n".join(f"{title}\n\n{body}" for title, body in parts)

    def figure(self) -> Any:
        """Return a matplotlib `Figure` of the convergence and the imbalance of both methods."""
        return comparison_figure(self.fvm, self.fem)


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
        out: A folder for both histories as CSV, the table in both styles, and the figure.
        overwrite: Replace earlier results there.
        **options: Those of `adapt`, such as `max_cells`, `theta` or `uniform`. Here all levels
            are solved in full by default.
    """
    if "checkpoint" in options:
        raise TypeError("compare runs both methods from the start, and takes no checkpoint.")
    settings = Settings.of(**{"algebraic_fraction": 0} | options)
    settings.require_stopping_rule()
    mesh = as_adaptive(mesh)
    comm, folder = mesh._layout.comm, None if out is None else Path(out)
    with together(comm):
        if folder and comm.rank == 0:
            claim([folder / name for name in _FILES], overwrite)

    _compile(problem, mesh, settings)
    histories = dict.fromkeys(_METHODS, History())
    is_shared = same_meshes or settings.uniform
    for leader in [settings.method] if is_shared else _METHODS:
        if settings.verbose and comm.rank == 0:
            print(f"on the meshes of {leader.upper()}", flush=True)
        for rows in _rows(problem, mesh, dataclasses.replace(settings, method=leader), is_shared):
            with together(comm):
                for method, row in rows.items():
                    histories[method] = History((*histories[method], row))
                    if folder and comm.rank == 0:
                        path = folder / f"history_{method}.csv"
                        histories[method].write_csv(path, overwrite=True)
    comparison = Comparison(**histories)
    with together(comm):
        if folder and comm.rank == 0:
            _write_summary(comparison, folder)
    return comparison


def _compile(problem: Problem, mesh: AdaptiveMesh, settings: Settings) -> None:
    """Compile ahead, so that neither method's time holds the kernels that they share."""
    steps = [Steps(problem, mesh, dataclasses.replace(settings, method=m)) for m in _METHODS]
    Binding(steps[0].model, mesh)  # Its kernels are the same for both.


def _rows(
    problem: Problem, mesh: AdaptiveMesh, settings: Settings, both: bool
) -> Iterator[dict[str, ComparedRow]]:
    """Let one method refine and the other follow. Yield the leader's row, or `both` rows."""
    leader, follower = _METHODS if settings.method == "fvm" else _METHODS[::-1]
    steps = Steps(problem, mesh, dataclasses.replace(settings, method=follower))
    for level in run(problem, mesh, settings):
        if len(level.history) == len(steps.history):  # It comes again, as refinement has failed.
            break
        steps.watch.phases["refine"] = level._phases.get("refine", 0.0)
        pair = {leader: level, follower: steps.level(level.solution.mesh)}
        fvm, fem = (pair[method].history[-1] for method in _METHODS)
        totals = [row.error + row.osc for row in (fvm, fem) if row.error is not None]
        shared = {
            "total_ratio": ratio(*totals) if totals else None,
            "distance": _distance(*(p.solution for p in pair.values())),
        }
        yield {method: _extend(pair[method], shared) for method in (pair if both else [leader])}


def _extend(level: Level, shared: dict[str, Any]) -> ComparedRow:
    row, solution = level.history[-1], level.solution
    return ComparedRow(
        **vars(row),
        l2_error=None if row.error is None else solution.l2_error(),
        effectivity=None if row.error is None else ratio(row.eta, row.error),
        imbalance=solution.imbalance(),
        **shared,
    )


def _distance(one: Solution, other: Solution) -> float:
    binding, u = one._binding, one.u.x.array
    distance = energy_norm(binding, u - other.u.x.array)
    return distance if distance > 1e-11 * energy_norm(binding, u) else 0.0


def _write_summary(comparison: Comparison, folder: Path) -> None:
    write_text(folder / "table.md", comparison.table("markdown"), overwrite=True)
    write_text(folder / "table.tex", comparison.table("latex"), overwrite=True)
    if importlib.util.find_spec("matplotlib") is None:
        warnings.warn(
            "There is no figure without matplotlib: install the extra [plot].", stacklevel=3
        )
        return
    with replacing(folder / "comparison.png", overwrite=True) as scratch:
        comparison.figure().savefig(scratch, dpi=300)
