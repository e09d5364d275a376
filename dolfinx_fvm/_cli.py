"""The command `dolfinx-fvm`."""

import argparse
import contextlib
import io
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

import dolfinx_fvm as fvm
from dolfinx_fvm._backend.interrupts import all_arrive, prompt_interrupts
from dolfinx_fvm._backend.parallel import private

#: The last levels of the paper's Table 1 are 39 and 40.
_PAPER_LEVELS = {"smooth": 40, "lshape": 41}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on all ranks, and return its exit status."""
    comm = private(MPI.COMM_WORLD)
    with contextlib.ExitStack() as stack:
        if comm.rank > 0:  # Help and usage errors come once.
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        arguments = _parser().parse_args(argv)
    failures = comm.Dup()
    on_warning: Literal["ignore"] | None = "ignore" if comm.rank > 0 else None
    try:
        with prompt_interrupts(), warnings.catch_warnings(action=on_warning):
            problem, mesh = _benchmark(comm, arguments)
            summary = arguments.command(problem, mesh, arguments)
    except (ValueError, TypeError, OSError, ImportError, fvm.ConvergenceError) as error:
        if not all_arrive(failures):
            raise  # This rank is alone with it, and must end the job.
        if comm.rank == 0:
            print(f"dolfinx-fvm: error: {error}", file=sys.stderr)
        return 1
    finally:
        failures.Free()
    if comm.rank == 0:
        print(summary)
    return 0


def _run(problem: fvm.Problem, mesh: fvm.AdaptiveMesh, arguments: argparse.Namespace) -> str:
    options = _options(arguments) | {"checkpoint": arguments.checkpoint}
    return f"stopped: {fvm.adapt(problem, mesh, **options).reason}"


def _compare(problem: fvm.Problem, mesh: fvm.AdaptiveMesh, arguments: argparse.Namespace) -> str:
    options = _options(arguments) | {"same_meshes": arguments.same_meshes}
    return "\n" + fvm.compare(problem, mesh, **options).table()


def _benchmark(
    comm: MPI.Intracomm, arguments: argparse.Namespace
) -> tuple[fvm.Problem, fvm.AdaptiveMesh]:
    given = {name: getattr(arguments, name) for name in ("gamma", "epsilon")}
    parameters = {name: value for name, value in given.items() if value is not None}
    return fvm.benchmarks.load(arguments.benchmark, comm, **parameters)


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    rules = {name: getattr(arguments, name) for name in ("tol", "max_cells", "max_levels")}
    if all(rule is None for rule in rules.values()):
        if not arguments.paper or arguments.uniform or arguments.benchmark not in _PAPER_LEVELS:
            raise ValueError(
                "The run has no stopping rule. Give --tol, --max-cells or --max-levels."
            )
        rules["max_levels"] = _PAPER_LEVELS[arguments.benchmark]
    options = {
        name: getattr(arguments, name)
        for name in ("method", "theta", "theta_osc", "uniform", "out", "overwrite")
    }
    return rules | options | (dict(fvm.PAPER) if arguments.paper else {})


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "dolfinx-fvm", description="Adaptive finite volumes on a benchmark. It runs under mpirun."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    run = commands.add_parser("run", help="run the adaptive loop", allow_abbrev=False)
    run.set_defaults(command=_run)
    run.add_argument(
        "--checkpoint",
        type=Path,
        metavar="DIR",
        help="store each level here, and continue from there",
    )
    compare = commands.add_parser("compare", help="run FVM and FEM", allow_abbrev=False)
    compare.set_defaults(command=_compare)
    compare.add_argument(
        "--same-meshes", action="store_true", help="give both the meshes of --method"
    )
    for command in (run, compare):
        add = command.add_argument
        add("benchmark", choices=fvm.benchmarks.NAMES)
        add("--method", choices=["fvm", "fem"], default="fvm", help="default: fvm")
        add("--gamma", type=float, help="the exponent of kellogg; default: 0.1")
        add("--epsilon", type=float, help="the diffusion of layer; default: 0.1")
        add("--paper", action="store_true", help="the settings of the paper's Table 1")
        add("--uniform", action="store_true", help="refine all cells")
        add("--theta", type=float, default=0.5, help="the bulk parameter for eta; default: 0.5")
        add("--theta-osc", type=float, help="the one for osc; default: --theta; 0 only monitors")
        add("--tol", type=float, help="stop when eta is at most this")
        add("--max-cells", type=float, metavar="N", help="stop at a level with at least N cells")
        add("--max-levels", type=int, metavar="N", help="compute the levels 0 to N-1")
        add("--out", type=Path, metavar="DIR", help="write the results here")
        add("--overwrite", action="store_true", help="replace earlier results in DIR")
    return parser
