"""The manual runs, and the package keeps to its architecture."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import dolfinx_fvm as fvm

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}


def text(path):
    return path.read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"(?s)```python\n(.*?)```", text(PAGES[page]))


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_the_examples_run(page, shared_dir, monkeypatch):
    code = "\n".join(examples(page))
    if "import gmsh" in code:
        pytest.importorskip("gmsh")
    monkeypatch.chdir(shared_dir)
    names = {}
    exec(code, names)
    if page == "README.md":
        assert len(code.splitlines()) <= 20
        goal = names["result"].goal
        assert goal.lower <= 3.7911945 <= goal.upper  # By DOLFINx with Q3 on a graded grid.
        assert f"# {goal}" in code


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(PAGES[page])):
        target = PAGES[page].parent / path if path else PAGES[page]
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", text(target))
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def public_names():
    for module in (fvm, fvm.benchmarks, fvm.plot, fvm.studies):
        for name in module.__all__:
            yield name
            if isinstance(value := getattr(module, name), type):
                members = [*vars(value), *inspect.get_annotations(value)]
                yield from (member for member in members if not member.startswith("_"))


def test_each_public_name_is_in_the_manual():
    manual = "".join(map(text, PAGES.values())).replace("```", "`")
    code = " ".join(manual.split("`")[1::2])
    assert [name for name in public_names() if not re.search(rf"\b{name}\b", code)] == []


def imported_modules(path):
    nodes = ast.walk(ast.parse(text(path)))
    return [node.module for node in nodes if isinstance(node, ast.ImportFrom)]


def test_imports_point_down():
    """The table of layers is the rule. Modules in one row do not know each other either."""
    table = text(PAGES["architecture.md"]).split("## Layers")[1].split("\n## ")[0]
    rows = re.findall(r"(?m)^\| (`.*?) \|", table)
    depth = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    for path in (ROOT / "dolfinx_fvm").rglob("*.py"):
        user = path.relative_to(ROOT / "dolfinx_fvm").parts[0].removesuffix(".py")
        ours = [name for name in imported_modules(path) if name.startswith("dolfinx_fvm.")]
        for used in {name.split(".")[1] for name in ours} - {user}:
            if user not in ("__init__", "__main__"):
                assert depth[used] > depth[user], f"{path} imports {used}"
        assert path.name == "cpp.py" or not re.search(
            r"_cpp_object|dolfinx\.cpp\.|dolfinx import cpp", text(path)
        )
