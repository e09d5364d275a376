"""Each public function, class and method has an example in its docstring, and that runs."""

import doctest
import inspect

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_fvm as fvm

IMPORTS = {"fvm": fvm, "MPI": MPI, "dolfinx": dolfinx, "ufl": ufl, "np": np}


def public_callables():
    for module in (fvm, fvm.benchmarks, fvm.plot, fvm.studies):
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value):
                yield value
            if isinstance(value, type):
                yield from public_methods(value)


def public_methods(cls):
    for name, member in vars(cls).items():
        is_method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
        if is_method and not name.startswith("_"):
            yield getattr(cls, name)


@pytest.mark.parametrize("subject", list(public_callables()), ids=lambda f: f.__qualname__)
def test_the_example_shows_what_it_computes(subject, shared_dir, monkeypatch):
    name = subject.__qualname__
    _, _, text = subject.__doc__.partition("Example:")
    example = doctest.DocTestParser().get_doctest(text, IMPORTS, name, None, None)
    assert example.examples, f"{name} has no example."
    if "figure" in text:
        pytest.importorskip("matplotlib")
    monkeypatch.chdir(shared_dir)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not outcome.failed, "".join(report)
