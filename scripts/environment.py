"""Find or make an environment with DOLFINx, and run a command in it. Started by scripts/run.

If the current Python has a usable DOLFINx, `.venv-tools` is laid over it: a virtual environment
that sees all its packages and takes the missing tools, so that the original is never written to.
Otherwise `.venv` is made from requirements.txt.

It uses venv and pip. uv 0.13 installs requirements.txt much faster, but loses on the rest:

- It does not count the packages that the overlay sees as installed, so it would put its own NumPy
  over the one that DOLFINx was built against, and its own h5py over the site's.
- It does not find a Python 3.12 that pyenv has but has not activated, and stops at its shim.
- It ignores pip's settings, by which a site names its package index.
- A user without uv would first need a venv and pip to get it.

This file runs on Python 3.8 and newer, since it has to find the newer Python.
"""

from __future__ import annotations

import argparse
import fcntl
import hashlib
import importlib.util
import os
import platform
import runpy
import shlex
import shutil
import signal
import site
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from mpi_launch import job_environment

ROOT = Path(__file__).resolve().parent.parent
PINS = ROOT / "requirements.txt"
PROJECT = ROOT / "pyproject.toml"
STACK = ROOT / "dolfinx_fvm/_stack.py"
MPI_FIRST = ROOT / "scripts/mpi_first.py"
VENV = ROOT / ".venv"
OVERLAY = ROOT / ".venv-tools"

# These have no wheels on some platforms where DOLFINx runs.
OPTIONAL_TOOLS = ("gmsh", "vtk")

OTHER_STACKS = (
    "activate an environment with DOLFINx 0.11 and real PETSc scalars, from\n"
    + runpy.run_path(str(STACK))["OTHER_STACKS"]
)

CHECK_STACK = """
import runpy, sys
try:
    runpy.run_path(sys.argv[1])["require_stack"]()
except ImportError as error:
    sys.exit(str(error).splitlines()[0])
"""
CHECK_LAUNCHER = "from mpi4py import MPI; raise SystemExit(MPI.COMM_WORLD.size != 2)"
CHECK_COMPILER = """
import os, shlex, shutil, sys, sysconfig
compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
if not shutil.which(compiler):
    sys.exit(f"The C compiler '{compiler}' is missing, and DOLFINx compiles forms at run time. "
             "Install it (Debian, Ubuntu: apt install gcc libc6-dev), or set CC to another.")
if not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")):
    sys.exit(f"{sys.executable} has no Python.h, and DOLFINx compiles forms at run time. "
             "Install Python's headers (Debian, Ubuntu: apt install python3-dev).")
"""
DESCRIBE_PYTHON = "import ensurepip, sys; print(*sys.version_info[:2])"
FIND_PACKAGES = "import sysconfig; print(sysconfig.get_path('purelib'))"


def say(message: str) -> None:
    print(f"set-up: {message}", file=sys.stderr, flush=True)


def probe(*command: str | Path) -> subprocess.CompletedProcess[str]:
    """Run a short command in silence. One that cannot start or hangs counts as failed."""
    try:
        return subprocess.run(
            command,
            env=job_environment(2, os.environ),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def pip_install(prefix: Path, *arguments: str | Path, check: bool = True) -> bool:
    """Install into the environment at `prefix`, and return whether that worked."""
    pip = [prefix / "bin/python", "-m", "pip", "--disable-pip-version-check"]
    done = subprocess.run([*pip, "install", "--quiet", *arguments], stdout=sys.stderr, check=check)
    return done.returncode == 0


def site_packages(prefix: Path) -> Path:
    """Return the folder that holds the packages of the environment at `prefix`."""
    command = [prefix / "bin/python", "-c", FIND_PACKAGES]
    return Path(subprocess.check_output(command, text=True).strip())


def install_mpi_first(packages: Path) -> None:
    """Make the Python that has these packages run mpi_first.py when it starts."""
    shutil.copy(MPI_FIRST, packages)
    (packages / "mpi_first.pth").write_text("import mpi_first\n")


def stack_fault(python: str | Path) -> str | None:
    """Return why `python` cannot run the package, or None if it can."""
    done = probe(python, "-c", CHECK_STACK, STACK)
    return None if done.returncode == 0 else done.stderr.strip() or "Importing DOLFINx crashed."


def require_compiler(python: str | Path) -> None:
    done = probe(python, "-c", CHECK_COMPILER)
    if done.returncode:
        sys.exit(done.stderr.strip())


def current_python_has_stack() -> bool:
    if sys.version_info[:2] < (3, 12) or importlib.util.find_spec("dolfinx") is None:
        return False
    fault = stack_fault(sys.executable)
    if fault:
        say(f"not using {sys.executable}. {fault}")
    return not fault


def python_version(python: str | Path) -> tuple[int, ...]:
    """Return (major, minor), or () for a Python that does not run or cannot make a venv."""
    done = probe(python, "-c", DESCRIBE_PYTHON)
    return tuple(map(int, done.stdout.split())) if done.returncode == 0 else ()


def find_python() -> Path:
    """Return the current Python if it is new enough, or else the oldest that is."""
    if python_version(sys.executable) >= (3, 12):
        return Path(sys.executable)
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    folders = [*map(Path, os.get_exec_path()), *sorted(pyenv.glob("versions/*/bin"))]
    candidates = [path for folder in folders for path in folder.glob("python3.[1-9][0-9]")]
    for python in sorted(candidates, key=lambda path: path.name):
        if python.name >= "python3.12" and python_version(python):
            return python
    sys.exit(
        "Found neither DOLFINx 0.11 nor a Python 3.12 or newer that can make a venv.\n"
        "Install one (pyenv install 3.12, or apt install python3.12-venv python3.12-dev),\n"
        f"or {OTHER_STACKS}"
    )


def launchers() -> Iterator[str]:
    """Yield the MPI launchers that may belong to the current Python, the likeliest first."""
    names = ("mpirun", "mpiexec", "mpirun.mpich", "mpirun.openmpi")
    if os.environ.get("MPIRUN"):
        candidates = [os.environ["MPIRUN"]]
    else:
        folders = [os.path.join(sys.prefix, "bin"), *os.get_exec_path()]
        candidates = [os.path.join(folder, name) for folder in folders for name in names]
    for path in map(shutil.which, candidates):
        if path and Path(path).parent != OVERLAY / "bin":
            yield os.path.abspath(path)


def find_launcher() -> str:
    """Return a launcher that joins two ranks: that of another MPI starts two lone ones."""
    for launcher in launchers():
        if probe(launcher, "-n", "2", sys.executable, "-c", CHECK_LAUNCHER).returncode == 0:
            return launcher
    sys.exit(
        f"Found no mpirun that starts {sys.executable} on 2 ranks. "
        "Set MPIRUN to the launcher of the MPI that its mpi4py uses."
    )


def build_venv(interrupted: bool) -> None:
    python = VENV / "bin/python"
    if python_version(python) < (3, 12) or probe(python, "-m", "pip", "--version").returncode:
        if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
            sys.exit(f"The DOLFINx wheel needs Linux on x86-64. Instead, {OTHER_STACKS}")
        base = find_python()
        require_compiler(base)
        say(f"making {VENV.name} with {base}")
        shutil.rmtree(VENV / "bin", ignore_errors=True)
        subprocess.run([base, "-m", "venv", VENV], check=True)
    say(f"installing {PINS.name} into {VENV.name}")
    # pip takes a package that it had half written for installed.
    pip_install(VENV, *(["--force-reinstall"] if interrupted else []), "-r", PINS)
    fault = stack_fault(python)
    if fault:
        sys.exit(f"{fault}\nRemove {VENV} and try again, or {OTHER_STACKS}")


def required_tools() -> list[str]:
    """Return what the overlay must have for meshes, pictures, tests and the manual."""
    import tomllib  # Only a Python 3.12 or newer gets an overlay.

    settings = tomllib.loads(PROJECT.read_text(encoding="utf-8"))
    extras = settings["project"]["optional-dependencies"]
    tools = ["build", *extras["io"], *extras["plot"], *extras["test"], *extras["docs"]]
    return [t for t in tools if t not in OPTIONAL_TOOLS and not t.startswith("dolfinx-fvm")]


def build_overlay(interrupted: bool) -> None:
    from importlib import metadata

    say(f"using the DOLFINx of {sys.executable}, with missing tools in {OVERLAY.name}")
    launcher = find_launcher()
    # Only a build from nothing is sure not to hide a package of the current Python.
    for folder in ("bin", "lib"):
        shutil.rmtree(OVERLAY / folder, ignore_errors=True)
    without_pip = ["--without-pip"] if importlib.util.find_spec("pip") else []
    subprocess.run([sys.executable, "-m", "venv", *without_pip, OVERLAY], check=True)
    sites = [site.getusersitepackages(), *site.getsitepackages()]
    links = [f"import site; site.addsitedir({path!r})\n" for path in sys.path if path in sites]
    # mpi4py's wheels look for the MPI library under sys.prefix, which the overlay changes.
    libraries = Path(sys.prefix, "lib")
    if any(libraries.glob("libmpi.*")):
        links.append(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(libraries)!r})\n")
    (site_packages(OVERLAY) / "stack.pth").write_text("".join(links))
    mpirun = OVERLAY / "bin/mpirun"
    mpirun.write_text(f'#!/bin/sh\nexec {shlex.quote(launcher)} "$@"\n')
    mpirun.chmod(0o755)

    # DOLFINx was built against this NumPy, so no tool may bring another.
    numpy = f"numpy=={metadata.version('numpy')}"
    pip_install(OVERLAY, numpy, *required_tools())
    # The linters' verdicts change with their versions, and ruff seeks its binary under sys.prefix.
    pins = [pin for pin in PINS.read_text().split() if pin.startswith(("ruff==", "mypy=="))]
    pip_install(OVERLAY, "--ignore-installed", *pins)
    for tool in OPTIONAL_TOOLS:
        if not importlib.util.find_spec(tool) and not pip_install(
            OVERLAY, numpy, tool, check=False
        ):
            say(f"going on without {tool}, which only some tests use")
    fault = stack_fault(OVERLAY / "bin/python")
    if fault:
        sys.exit(f"DOLFINx works in {sys.executable}, but not through {OVERLAY}. {fault}")


def ensure(prefix: Path, build: Callable[[bool], None], *inputs: str) -> None:
    """Build the environment at `prefix`, unless a build from the same inputs was completed."""
    files = (PINS, MPI_FIRST, PROJECT, Path(__file__))
    inputs += (str(ROOT), *(path.read_text(encoding="utf-8") for path in files))
    digest = hashlib.sha256("\0".join(inputs).encode()).hexdigest()
    prefix.mkdir(exist_ok=True)
    stamp = prefix / "set-up.stamp"
    with open(prefix / "set-up.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        state = stamp.read_text() if stamp.exists() else None
        if state == digest and (prefix / "bin/python").exists():
            return
        stamp.write_text("unfinished")
        build(state == "unfinished")
        pip_install(prefix, "--no-deps", "--editable", ROOT)
        install_mpi_first(site_packages(prefix))
        stamp.write_text(digest)


def prepare() -> Path:
    """Return the prefix of an environment that is ready for use."""
    current = Path(sys.prefix).resolve()
    if current == OVERLAY.resolve():
        return OVERLAY
    if current != VENV.resolve() and current_python_has_stack():
        require_compiler(sys.executable)
        ensure(OVERLAY, build_overlay, sys.executable, sys.version, os.environ.get("MPIRUN", ""))
        return OVERLAY
    ensure(VENV, build_venv)
    require_compiler(VENV / "bin/python")
    return VENV


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/run")
    parser.add_argument("-n", dest="ranks", type=int, help="run under mpirun on this many ranks")
    parser.add_argument("command")
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    args = parser.parse_args()
    try:
        prefix = prepare()
    except KeyboardInterrupt:
        sys.exit("Set-up was interrupted, and starts again on the next run.")
    except subprocess.CalledProcessError as error:
        sys.exit(
            f"Set-up failed, and starts again on the next run: {shlex.join(map(str, error.cmd))}"
        )

    env = job_environment(args.ranks, os.environ)
    env["PATH"] = os.pathsep.join([str(prefix / "bin"), *os.get_exec_path()])
    launcher = [] if args.ranks is None else ["mpirun", "-n", str(args.ranks)]
    command = [*launcher, args.command, *args.arguments]
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and exec would keep that
    try:
        os.execvpe(command[0], command, env)
    except OSError as error:
        sys.exit(f"Cannot run {command[0]}: {error.strerror}")


if __name__ == "__main__":
    main()
