"""The tutorial as a Jupyter notebook, and as a page with that notebook's results."""

import base64
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from runs import Runs
from traitlets.config import Config

_CODE = re.compile(r"(?s)```python\n(.*?)\n```")
_LINK_TO_A_PAGE = re.compile(r"\[([^\]]*)\]\((?!http)[^)]*\)")
_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def from_markdown(text: str) -> NotebookNode:
    """Make a cell of each Python block, and of the text between. Links to pages become text."""
    cells = []
    for place, part in enumerate(_CODE.split(text)):
        if place % 2:
            cells.append(new_code_cell(part))
        elif part.strip():
            cells.append(new_markdown_cell(_LINK_TO_A_PAGE.sub(r"\1", part.strip())))
    return new_notebook(cells=cells, metadata={"kernelspec": _KERNEL})


def write(text: str, path: Path) -> None:
    """Save the notebook without results."""
    nbformat.write(from_markdown(text), path)


def executed(notebook: NotebookNode, folder: Path) -> NotebookNode:
    """Run all cells in a new kernel, which works in the folder."""
    with tempfile.TemporaryDirectory() as sockets:  # Private files, in place of open ports.
        config = Config(KernelManager={"transport": "ipc", "ip": f"{sockets}/kernel"})
        return NotebookClient(notebook, timeout=600, config=config).execute(cwd=folder)


def page(text: str, runs: Runs, source: Path) -> str:
    """Return the Markdown with a link to the notebook, and with each block's results below it."""

    def run(folder: Path) -> None:
        nbformat.write(executed(from_markdown(text), folder), folder / "executed.ipynb")

    text = text.replace("`tutorial.ipynb`", "{download}`tutorial.ipynb`", 1)
    folder = runs.folder("tutorial", "\n".join(_CODE.findall(text)), run)
    if folder is None:
        return text
    cells = nbformat.read(folder / "executed.ipynb", as_version=4).cells
    code_cells = (cell for cell in cells if cell.cell_type == "code")
    return _CODE.sub(lambda block: block[0] + _results(next(code_cells), source), text)


def _results(cell: NotebookNode, source: Path) -> str:
    """Return what a cell has printed and drawn as Markdown, and save its pictures."""
    printed = "".join(output.get("text", "") for output in cell.outputs)
    parts = [f"```{{code-block}} text\n:class: result\n{printed}```"] if printed else []
    for number, output in enumerate(cell.outputs):
        if png := output.get("data", {}).get("image/png"):
            picture = f"images/tutorial-{cell.execution_count}-{number}.png"
            (source / picture).write_bytes(base64.b64decode(png))
            parts.append(f"![The picture that this code draws]({picture})")
    return "".join(f"\n\n{part}" for part in parts)
