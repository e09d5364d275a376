"""What the drivers share: running a solver in a process of its own, and printing a table."""

import functools
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
Report = dict[str, Any]


def output(command: Iterable[object], **environment: str) -> str:
    words = [str(word) for word in command]
    run = subprocess.run(words, capture_output=True, text=True, env=os.environ | environment)
    if run.returncode:
        sys.exit(f"{' '.join(words)} failed:\n{run.stdout}{run.stderr}")
    return run.stdout


def report(command: list[object], **environment: str) -> Report:
    words = [Path(str(word)).name for word in command]
    start = time.perf_counter()
    found = json.loads(output(command, **environment).splitlines()[-1])
    print(f"{time.perf_counter() - start:6.1f} s: {' '.join(words)}", file=sys.stderr, flush=True)
    return found


def under_mpi(ranks: int, script: object, *arguments: object) -> list[object]:
    return [HERE.parent / "scripts/run", "-n", ranks, "python", script, *arguments]


def table(title: str, rows: Iterable[dict[str, object]]) -> None:
    print(f"\n## {title}\n")
    for i, row in enumerate(rows):
        if i == 0:
            print("| " + " | ".join(row) + " |\n|" + " --- |" * len(row))
        print("| " + " | ".join(map(str, row.values())) + " |", flush=True)


@functools.cache
def python_of(peer: str) -> Path:
    """Return the Python of a peer's own environment, which is made on first use."""
    home = HERE.parent / f".venv-{peer}"
    if not home.exists():
        output([sys.executable, "-m", "venv", home])
    output([home / "bin/python", "-m", "pip", "install", "-r", HERE / f"requirements-{peer}.txt"])
    return home / "bin/python"
