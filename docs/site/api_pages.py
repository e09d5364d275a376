"""The API pages. Each table of names in docs/api.md becomes a page of their docstrings."""

import inspect
import operator
import re
import sys
from collections.abc import Iterator
from typing import Any

from sphinx.application import Sphinx

import dolfinx_fvm as fvm

_SECTION = re.compile(r"(?m)^## (.*)\n\n\| name \| .*\n\| --- .*\n((?:\|.*\n)+)")
_FIRST_COLUMN = re.compile(r"(?m)^\| .*? \|")
_NAME = re.compile(r"`([\w.]+)`")


def public_names() -> Iterator[str]:
    """Yield the names below the package, such as "solve" and "plot.mesh"."""
    for name in fvm.__all__:
        value = getattr(fvm, name)
        if inspect.ismodule(value):
            yield from (f"{name}.{member}" for member in value.__all__)
        else:
            yield name


def pages(overview: str) -> tuple[str, dict[str, str]]:
    """Return the overview with its names as links, and a page for each of its tables."""
    sections = {}
    listed = set()

    def linked(cell: re.Match[str]) -> str:
        return _NAME.sub(r"{py:obj}`\1 <dolfinx_fvm.\1>`", cell[0])

    for title, rows in _SECTION.findall(overview):
        names = _NAME.findall("".join(_FIRST_COLUMN.findall(rows)))
        listed.update(names)
        sections["api_" + title.lower().replace(" ", "_")] = _page(title, names)
        overview = overview.replace(rows, _FIRST_COLUMN.sub(linked, rows))
    if missing := set(public_names()) - listed:
        sys.exit(f"docs/api.md does not list {', '.join(sorted(missing))}.")
    return overview, sections


def _page(title: str, names: list[str]) -> str:
    directives = []
    introduced = set()
    for name in names:
        module, _, _ = name.rpartition(".")
        if module and module not in introduced:
            introduced.add(module)
            directives.append(f".. automodule:: dolfinx_fvm.{module}")
        directives += [".. currentmodule:: dolfinx_fvm", _directive(name)]
    return f"# {title}\n\n```{{eval-rst}}\n" + "\n\n".join(directives) + "\n```\n"


def _directive(name: str) -> str:
    value = operator.attrgetter(name)(fvm)
    if inspect.isclass(value):
        return f".. autoclass:: dolfinx_fvm::{name}\n   :members:"
    if callable(value):
        return f".. autofunction:: dolfinx_fvm::{name}"
    shown = dict(value) if hasattr(value, "keys") else value
    return f".. py:data:: {name}\n\n   ``{shown!r}``"


def _escape(*arguments: Any) -> None:
    """Mend what reStructuredText would misread: the bars of a norm, and a plural after code."""
    lines = arguments[-1]
    lines[:] = [line for line in lines if not line.startswith(":vartype")]  # Types are private.
    is_example = False
    for number, line in enumerate(lines):
        # An example and its output last up to an empty line.
        is_example = line.lstrip().startswith(">>>") or (is_example and bool(line.strip()))
        if not is_example:
            lines[number] = re.sub(r"(`[^`]*`)(\w?)|\|", _escaped, line)


def _escaped(found: re.Match[str]) -> str:
    code, letter = found.groups()
    if code is None:
        return r"\|"
    return rf"{code}\ {letter}" if letter else code


def _name_the_communicator(*arguments: Any) -> tuple[str | None, str | None]:
    """Show the default of `comm` as a user would write it."""
    *_, signature, result = arguments
    if signature:
        signature = re.sub(r"<mpi4py[^>]*>", "MPI.COMM_WORLD", signature)
    return signature, result


def setup(app: Sphinx) -> dict[str, bool]:
    """Join Sphinx as an extension."""
    app.connect("autodoc-process-docstring", _escape)
    app.connect("autodoc-process-signature", _name_the_communicator)
    return {"parallel_read_safe": True}
