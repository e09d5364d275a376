"""A page for each demo, and their overview.

A demo starts with a comment in Markdown: its title, its question, and then its equations. It saves
its pictures as PNG, and the last line that it prints is the number that it checks.
"""

import itertools
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from runs import ROOT, Runs


@dataclass(frozen=True)
class Demo:
    """The parts of a demo's script."""

    name: str
    title: str
    question: str
    explanation: str
    code: str


@dataclass(frozen=True)
class Result:
    """What a demo has printed, and its pictures by their paths in the site's source."""

    lines: list[str]
    pictures: list[str]


def names() -> list[str]:
    """Return the names of all demos."""
    return sorted(path.stem.removeprefix("demo_") for path in ROOT.glob("demos/demo_*.py"))


def script(name: str) -> Path:
    """Return the file of a demo."""
    return ROOT / f"demos/demo_{name}.py"


def read(name: str) -> Demo:
    """Split a demo's script."""
    lines = script(name).read_text(encoding="utf-8").splitlines()
    comment = [line[2:] for line in itertools.takewhile(lambda line: line.startswith("#"), lines)]
    title, question, explanation = "\n".join(comment).split("\n\n", maxsplit=2)
    return Demo(name, title, question, explanation, "\n".join(lines[len(comment) :]).strip())


def pages(overview: str, runs: Runs, source: Path) -> tuple[str, dict[str, str]]:
    """Return the overview with a card in place of each listed demo, and the demos' pages."""
    demo_pages = {}

    def card(item: re.Match[str]) -> str:
        demo = read(item[1])
        result = _result(demo, runs, source)
        shutil.copy(script(demo.name), source)
        demo_pages[f"demo_{demo.name}"] = _page(demo, result)
        return _card(demo, result)

    def cards(items: re.Match[str]) -> str:
        return f"::::{{container}} cards\n{re.sub(one_item, card, items[0])}::::\n"

    one_item = r"- \[.*\]\(\.\./demos/demo_(\w+)\.py\).*\n"
    overview = re.sub(f"(?:{one_item})+", cards, overview)
    if missing := [name for name in names() if f"demo_{name}" not in demo_pages]:
        sys.exit(f"docs/gallery.md does not list {', '.join(missing)}.")
    return overview, demo_pages


def _result(demo: Demo, runs: Runs, source: Path) -> Result | None:
    def run(folder: Path) -> None:
        with open(folder / "output.txt", "w", encoding="utf-8") as output:
            command = [sys.executable, script(demo.name)]
            subprocess.run(command, cwd=folder, stdout=output, check=True)

    folder = runs.folder(demo.name, demo.code, run)
    if folder is None:
        return None
    pictures = []
    for number, path in enumerate(sorted(folder.rglob("*.png"))):
        pictures.append(f"images/{demo.name}-{number}.png")
        shutil.copy(path, source / pictures[-1])
    if not pictures:
        sys.exit(f"The demo {demo.name} has saved no picture.")
    return Result((folder / "output.txt").read_text(encoding="utf-8").splitlines(), pictures)


def _card(demo: Demo, result: Result | None) -> str:
    page = f"demo_{demo.name}.md"
    parts = [f"[![{demo.title}]({result.pictures[0]})]({page})"] if result else []
    parts += [f"**[{demo.title}]({page})**", demo.question]
    return ":::{container} card\n" + "\n\n".join(parts) + "\n:::\n"


def _page(demo: Demo, result: Result | None) -> str:
    parts = [f"# {demo.title}", demo.question, demo.explanation, "## Result"]
    if result is None:
        parts.append("This build has not run the demo. `make docs` adds its picture and result.")
    else:
        parts += [f"![{demo.title}]({picture})" for picture in result.pictures]
        parts.append(f"```{{code-block}} text\n:class: result\n{result.lines[-1]}\n```")
        if len(result.lines) > 1:
            output = "\n".join(["```text", *result.lines, "```"])
            parts += ["<details><summary>All that it prints</summary>", output, "</details>"]
    parts += [
        "## Code",
        f"The `assert` statements check the result. Download {{download}}`demo_{demo.name}.py`, or "
        "run it in a clone:",
        f"```sh\nscripts/run -n 2 python demos/demo_{demo.name}.py\n```",
        f"```python\n{demo.code}\n```",
    ]
    return "\n\n".join(parts) + "\n"
