"""What a release has offered keeps working. data/released.toml is the record; more is allowed."""

import argparse
import builtins
import importlib
import inspect
import operator
import tomllib
from inspect import Parameter
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm
import helpers
from dolfinx_fvm import _cli
from dolfinx_fvm._loop.settings import Settings

RELEASED = tomllib.loads((Path(__file__).parent / "data/released.toml").read_text("utf-8"))
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
# These differ from the record, but take the same calls. Each needs a test of those calls.
WIDENED = {"mark_doerfler": ["comm has moved", "comm has another kind"]}


def public(name):
    return operator.attrgetter(name)(fvm)


def function_with(arguments):
    names = {"COMM_WORLD": MPI.COMM_WORLD, "dx": ufl.dx, "ds": ufl.ds}
    return eval(f"(lambda {arguments}: None)", names)


def breaks(arguments, function):
    """List the ways in which a function departs from its released arguments."""
    before = inspect.signature(function_with(arguments)).parameters
    now = inspect.signature(function).parameters
    found = []
    for position, (name, old) in enumerate(before.items()):
        if name not in now:
            found.append(f"{name} is gone")
            continue
        if old.kind in POSITIONAL and list(now).index(name) != position:
            found.append(f"{name} has moved")
        if now[name].kind != old.kind:
            found.append(f"{name} has another kind")
        if old.default is not Parameter.empty and now[name].default != old.default:
            found.append(f"{name} has another default")
    for name, new in now.items():
        if name not in before and new.default is Parameter.empty and new.kind not in VARIADIC:
            found.append(f"{name} is new and required")
    return found


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        ("a, b=1, *, c=2", []),
        ("a=0, b=1, more=3, *, other=4, c=2, **rest", []),
        ("a, b=1", ["c is gone"]),
        ("a, more=3, b=1, *, c=2", ["b has moved"]),
        ("a, *, b=1, c=2", ["b has another kind"]),
        ("a, /, b=1, *, c=2", ["a has another kind"]),
        ("a, b=1, *, c=3", ["c has another default"]),
        ("a, b, *, c=2", ["b has another default"]),
        ("a, b=1, *, c=2, more", ["more is new and required"]),
    ],
)
def test_breaks_are_seen_and_additions_are_not(changed, expected):
    assert breaks("a, b=1, *, c=2", function_with(changed)) == expected


@pytest.mark.parametrize(("module_name", "names"), RELEASED["exports"].items())
def test_names(module_name, names):
    module = importlib.import_module(module_name)
    assert set(names) <= set(module.__all__)
    assert set(names) <= set(dir(module))


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_signatures(name):
    assert breaks(RELEASED["signatures"][name], public(name)) == WIDENED.get(name, [])


def test_mark_doerfler_takes_a_communicator_by_position_and_by_keyword(comm):
    # On each rank the 6 is more than half of the sum, so it takes all of them to reach 0.59.
    squared = [1.0, 6.0, 3.0]
    assert fvm.mark_doerfler(squared, 0.59, comm).tolist() == [1]
    assert fvm.mark_doerfler(squared=squared, theta=0.59, comm=comm).tolist() == [1]
    # Of equal indicators, those with the lower global index come first.
    marked = fvm.mark_doerfler(np.ones(4), 0.5, comm) + 4 * comm.rank
    assert helpers.gather(comm, marked).tolist() == list(range(2 * comm.size))


@pytest.mark.parametrize(("name", "base"), RELEASED["bases"].items())
def test_base_classes(name, base):
    assert issubclass(public(name), getattr(builtins, base))


@pytest.fixture(scope="module")
def lshape(comm):
    return fvm.benchmarks.load("lshape", comm)


@pytest.fixture(scope="module")
def level(lshape):
    return fvm.adapt(*lshape, max_levels=2)


@pytest.fixture(scope="module")
def comparison(lshape):
    return fvm.compare(*lshape, max_levels=1)


def test_the_options_of_the_loop(lshape, level):
    assert breaks("*," + RELEASED["options"], Settings) == []
    defaults = function_with("*," + RELEASED["options"]).__kwdefaults__
    *_, last = fvm.levels(*lshape, max_levels=2, **defaults)
    assert last.estimate.eta == pytest.approx(level.estimate.eta)


def test_the_options_of_the_paper():
    assert RELEASED["PAPER"].items() <= fvm.PAPER.items()


@pytest.mark.parametrize(("name", "attributes"), RELEASED["attributes"].items())
def test_attributes(name, attributes, lshape, level, comparison):
    results = [level, level.solution, level.estimate, level.history, level.solution.boxes()]
    (instance,) = [x for x in [*lshape, *results, comparison] if isinstance(x, public(name))]
    assert [attribute for attribute in attributes if not hasattr(instance, attribute)] == []


def test_columns_keep_their_names_and_order(lshape, level, comparison):
    histories = {
        "adapt": level.history,
        "compare": comparison.fvm,
        "theory": fvm.studies.theory(*lshape, max_levels=2),
    }
    for name, columns in RELEASED["columns"].items():
        assert [column for column in histories[name].columns if column in columns] == columns
        assert all(hasattr(histories[name][0], column) for column in columns)


def test_the_fields_of_a_series(comm, shared_dir):
    solution = fvm.solve(fvm.Problem(source=1), helpers.tagged(helpers.grid(comm, 2, 2)))
    fvm.Series(shared_dir / "run.pvd", comm).write(solution)
    text = next(shared_dir.rglob("*.vtu")).read_text()
    assert [name for name in RELEASED["series_fields"] if f'Name="{name}"' not in text] == []


def test_benchmarks_and_their_parameters():
    assert set(RELEASED["benchmarks"]) <= set(fvm.benchmarks.NAMES)
    for name, parameters in RELEASED["benchmark_parameters"].items():
        assert breaks(f"comm, {parameters}", fvm.benchmarks._MAKERS[name]) == []


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_flags(command):
    (commands,) = [a for a in _cli._parser()._actions if isinstance(a, argparse._SubParsersAction)]
    parser = commands.choices[command]
    actions = {name: a for a in parser._actions for name in a.option_strings or [a.dest]}
    for flag, released in RELEASED["commands"][command].items():
        action = actions[flag]
        takes = "nothing" if action.nargs == 0 else (action.type or str).__name__
        assert takes == released["takes"], flag
        assert action.default == released.get("default"), flag
        assert set(released.get("choices", [])) <= set(action.choices or []), flag
    for benchmark in RELEASED["benchmarks"]:
        parser.parse_args([benchmark])  # This exits if more has become required.
