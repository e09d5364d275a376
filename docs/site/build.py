"""Build the manual as a site in build/site/html. `make docs` runs this.

The pages are the repository's own Markdown. They are copied into build/site/source, beside the
pages that are made from the demos and the docstrings, and Sphinx builds that folder.
"""

import argparse
import re
import shutil
import sys
from pathlib import Path

import api_pages
import gallery
import notebook
from runs import BUILD, ROOT, Runs
from sphinx.cmd.build import build_main

HERE = Path(__file__).parent
SOURCE = BUILD / "source"

#: The pages in the order of the site's menu. Sphinx fails if one is missing here.
MENU = {
    "Start": ["installing", "tutorial", "gallery", "choosing"],
    "Use": [
        "guide",
        "meshes",
        "bounds",
        "transport",
        "time",
        "nonlinear",
        "pictures",
        "checkpoints",
    ],
    "Look up": ["api", "method", "validation", "performance", "limits"],
    "Develop": ["contributing", "architecture"],
}


def toctree(pages: list[str], caption: str = "") -> str:
    """Return MyST that adds pages to the menu, and shows nothing itself."""
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["", "```{toctree}", *options, *pages, "```", ""])


def with_site_links(text: str) -> str:
    """Turn links between the repository's files into links between the site's pages."""
    text = re.sub(r"\]\((?:\.\./)?demos/demo_(\w+)\.py\)", r"](demo_\1.md)", text)
    text = re.sub(r"\]\((?:\.\./)?CONTRIBUTING\.md", "](contributing.md", text)
    return text.replace("](../README.md", "](index.md").replace("](docs/", "](")


def pages(runs: Runs) -> dict[str, str]:
    """Return the Markdown of all pages by their names, and put their files beside them."""
    files = {path.stem: path for path in (ROOT / "docs").glob("*.md")}
    files |= {"index": ROOT / "README.md", "contributing": ROOT / "CONTRIBUTING.md"}
    texts = {name: path.read_text(encoding="utf-8") for name, path in files.items()}

    notebook.write(texts["tutorial"], SOURCE / "tutorial.ipynb")
    texts["tutorial"] = notebook.page(texts["tutorial"], runs, SOURCE)
    texts["gallery"], demos = gallery.pages(texts["gallery"], runs, SOURCE)
    texts["api"], sections = api_pages.pages(texts["api"])
    texts["gallery"] += toctree(list(demos))
    texts["api"] += toctree(list(sections))
    texts["index"] += "".join(toctree(names, caption) for caption, names in MENU.items())
    return {name: with_site_links(text) for name, text in (texts | demos | sections).items()}


def main() -> int:
    """Return Sphinx's exit status, which any warning makes a failure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("demos", nargs="*", help='those to run: names, "tutorial" or "all"')
    wanted = parser.parse_args().demos
    known = {"all", "tutorial", *gallery.names()}
    if unknown := set(wanted) - known:
        parser.error(f"there is no demo {min(unknown)}. Choose from {', '.join(sorted(known))}.")

    for folder in (SOURCE, BUILD / "html"):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(
        ROOT / "docs/images", SOURCE / "images", ignore=shutil.ignore_patterns("*.py", "__*")
    )
    shutil.copy(ROOT / "CITATION.cff", SOURCE)
    for name, text in pages(Runs(known if "all" in wanted else set(wanted))).items():
        (SOURCE / f"{name}.md").write_text(text, encoding="utf-8")

    options = ["--quiet", "--fresh-env", "--fail-on-warning", "--conf-dir", str(HERE)]
    status = build_main([*options, str(SOURCE), str(BUILD / "html")])
    if status == 0:
        print(f"Open {BUILD / 'html/index.html'} in a browser.")
    return status


if __name__ == "__main__":
    sys.exit(main())
