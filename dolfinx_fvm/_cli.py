"""The command `dolfinx-fvm`."""

import argparse
import contextlib
import importlib.metadata
import io
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

import dolfinx_fvm as fvm
from dolfinx_fvm._backend.element import DEGREES
from dolfinx_fvm._backend.interrupts import all_arrive, prompt_interrupts
from dolfinx_fvm._backend.parallel import private
from dolfinx_fvm._discrete.methods import METHODS
from dolfinx_fvm._dual.convection import CONVECTIONS
from dolfinx_fvm._estimate.named import ESTIMATORS
from dolfinx_fvm._inspect import inspect, printable

#: The last levels of the paper's Table 1 are 39 and 40.
_PAPER_LEVELS = {"smooth": 40, "lshape": 41}
_SHARP_LAYERS = ("smith_hutton", "hemker")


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
            summary = arguments.command(comm, arguments)
    except (ValueError, TypeError, OSError, ImportError, fvm.ConvergenceError) as error:
        if not all_arrive(failures):
            raise  # This rank is alone with it, and must end the job.
        if comm.rank == 0:
            message = "\n".join(map(printable, str(error).split("\n")))
            print(f"dolfinx-fvm: error: {message}", file=sys.stderr)
        return 1
    finally:
        failures.Free()
    if comm.rank == 0:
        print(summary)
    return 0


def _run(comm: MPI.Intracomm, arguments: argparse.Namespace) -> str:
    problem, mesh = _benchmark(comm, arguments)
    options = _options(arguments) | {"checkpoint": arguments.checkpoint}
    return f"stopped: {fvm.adapt(problem, mesh, **options).reason}"


def _compare(comm: MPI.Intracomm, arguments: argparse.Namespace) -> str:
    problem, mesh = _benchmark(comm, arguments)
    options = _options(arguments) | {"same_meshes": arguments.same_meshes}
    return "\n" + fvm.compare(problem, mesh, **options).table()


def _inspect(comm: MPI.Intracomm, arguments: argparse.Namespace) -> str:
    tag_files = dict(arguments.group) if arguments.group else arguments.tag_file
    if arguments.group and len(tag_files) < len(arguments.group):
        raise ValueError("Two of the --group flags have the same name. Give each its own.")
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        mesh = fvm.read_mesh(
            arguments.file,
            comm,
            tag_files=tag_files,
            tag_arrays=arguments.tag_array,
            unjoined=arguments.unjoined,
        )
    return inspect(mesh, [str(warning.message) for warning in caught])


def _benchmark(
    comm: MPI.Intracomm, arguments: argparse.Namespace
) -> tuple[fvm.Problem, fvm.AdaptiveMesh]:
    given = {name: getattr(arguments, name) for name in ("gamma", "epsilon")}
    parameters = {name: value for name, value in given.items() if value is not None}
    return fvm.benchmarks.load(arguments.benchmark, comm, **parameters)


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    rule_names = ("tol", "rtol", "max_cells", "max_levels", "cell_limit")
    rules = {name: getattr(arguments, name) for name in rule_names}
    if all(rule is None for rule in rules.values()):
        if not arguments.paper or arguments.uniform or arguments.benchmark not in _PAPER_LEVELS:
            raise ValueError(
                "The run has no stopping rule. Give --tol, --max-cells or --max-levels, "
                "or a --cell-limit or --rtol."
            )
        rules["max_levels"] = _PAPER_LEVELS[arguments.benchmark]
    options = {
        name: getattr(arguments, name)
        for name in ("method", "degree", "theta", "theta_osc", "uniform", "out", "overwrite")
    }
    is_sharp = arguments.benchmark in _SHARP_LAYERS and arguments.degree == 1
    options["convection"] = arguments.convection or ("limited" if is_sharp else "weighted")
    if arguments.estimator is not None:  # Otherwise rtol chooses it.
        options["estimator"] = arguments.estimator
    return rules | options | (dict(fvm.PAPER) if arguments.paper else {})


def _version() -> str:
    try:
        return importlib.metadata.version("dolfinx-fvm")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "dolfinx-fvm", description="Solve a benchmark, or inspect a mesh. It runs under mpirun."
    )
    parser.add_argument("--version", action="version", version=f"dolfinx-fvm {_version()}")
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
    sharp = " and ".join(_SHARP_LAYERS)
    for command in (run, compare):
        add = command.add_argument
        add("benchmark", choices=fvm.benchmarks.NAMES)
        add("--method", choices=METHODS, default="fvm", help="default: fvm")
        add("--degree", type=int, choices=DEGREES, default=1, help="that of u; default: 1")
        add("--gamma", type=float, help="the exponent of kellogg; default: 0.1")
        add("--epsilon", type=float, help="the diffusion of layer (0.1) or hemker (1e-4)")
        add("--convection", choices=CONVECTIONS, help="default: weighted, or limited for " + sharp)
        add("--paper", action="store_true", help="the settings of the paper's Table 1")
        add("--uniform", action="store_true", help="refine all cells")
        add("--theta", type=float, default=0.5, help="the bulk parameter for eta; default: 0.5")
        add("--theta-osc", type=float, help="the one for osc; default: --theta; 0 only monitors")
        add("--estimator", choices=ESTIMATORS, help="default: residual, or flux with --rtol")
        add("--tol", type=float, help="stop when eta is at most this")
        add("--rtol", type=float, help="stop when the relative energy error is bounded by this")
        add("--max-cells", type=float, metavar="N", help="stop at a level with at least N cells")
        add("--max-levels", type=int, metavar="N", help="compute the levels 0 to N-1")
        add("--cell-limit", type=float, metavar="N", help="stop within 20%% below N cells")
        add("--out", type=Path, metavar="DIR", help="write the results here")
        add("--overwrite", action="store_true", help="replace earlier results in DIR")
    _add_inspect_flags(
        commands.add_parser("inspect", help="describe a mesh file", allow_abbrev=False)
    )
    return parser


def _add_inspect_flags(command: argparse.ArgumentParser) -> None:
    command.set_defaults(command=_inspect)
    command.add_argument("file", type=Path, metavar="FILE", help="a mesh in a format of read_mesh")
    files = command.add_mutually_exclusive_group()
    files.add_argument(
        "--tag-file",
        action="append",
        type=Path,
        metavar="FILE",
        help="a further file with tags; may be repeated",
    )
    files.add_argument(
        "--group",
        action="append",
        nargs=2,
        metavar=("NAME", "FILE"),
        help="a file that is one group of this name; may be repeated",
    )
    command.add_argument(
        "--tag-array",
        action="append",
        metavar="NAME",
        help="an array that holds tags; may be repeated",
    )
    command.add_argument(
        "--unjoined",
        choices=["warn", "merge", "keep"],
        default="warn",
        help="for cells that touch without shared nodes; default: warn",
    )
