"""The results of the demos and the tutorial, which are kept until their code changes."""

import hashlib
import shutil
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).parents[2]
BUILD = ROOT / "build/site"


class Runs:
    """Runs those programs that are wanted and have no current result."""

    def __init__(self, wanted: set[str]) -> None:
        self._wanted = wanted
        package = sorted(p for p in ROOT.glob("dolfinx_fvm/**/*") if p.suffix in (".py", ".c"))
        self._package = b"".join(path.read_bytes() for path in package)

    def folder(self, name: str, code: str, run: Callable[[Path], None]) -> Path | None:
        """Return the folder that `run` has filled for this code, or None if it has not run."""
        folder = BUILD / "runs" / name
        stamp = folder / "stamp"
        digest = hashlib.sha256(self._package + code.encode()).hexdigest()
        if stamp.exists() and stamp.read_text() == digest:
            return folder
        if name not in self._wanted:
            return None
        print(f"running {name}", flush=True)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        run(folder)
        stamp.write_text(digest)
        return folder
