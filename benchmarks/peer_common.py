"""What the peers share: the data of `lshape` and `lprism`, the command line and the report."""

import argparse
import itertools
import json
import math
import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

THETA = 0.5
DIMENSIONS = {"lshape": 2, "lprism": 3}


def command_line(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("problem", choices=DIMENSIONS)
    parser.add_argument("--error", type=float, required=True, help="the energy error to reach")
    parser.add_argument("--degree", type=int, choices=[1, 2, 3], default=1)
    parser.add_argument(
        "--give-up",
        type=float,
        default=math.inf,
        metavar="SECONDS",
        help="end after the level on which the timed seconds pass this",
    )
    return parser


def error_degree(degree: int) -> int:
    """Return the degree of the rule that integrates the error."""
    return 2 * degree + 3


def initial_mesh(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and cells of three squares cut in 4, or three cubes cut in 6."""
    if d == 2:
        ring = [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]
        pattern = np.array([[a, b, (0.5, 0.5)] for a, b in itertools.pairwise(ring)])
    else:
        steps = np.eye(3)[list(itertools.permutations(range(3)))]
        pattern = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    origins = np.array([(-1, -1, 0), (-1, 0, 0), (0, 0, 0)])[:, None, None, :d]
    points, cells = np.unique((origins + pattern).reshape(-1, d), axis=0, return_inverse=True)
    return points, cells.reshape(-1, d + 1)


def data(x: list[Any], lib: Any) -> tuple[list[list[Any]], Any]:
    """Return the tensor A and the solution u at x, with the functions of `lib`."""
    r2 = x[0] * x[0] + x[1] * x[1]
    phi = 3 * math.pi / 4 + lib.atan2(-x[0] - x[1], x[1] - x[0])
    u = r2 ** (1 / 3) * lib.sin(2 * phi / 3)
    xx = 5 + r2 * lib.cos(x[0])
    yy = 5 + r2 * lib.sin(x[1])
    if len(x) == 2:
        return [[xx, r2 * r2], [r2 * r2, yy]], u
    xy = r2 * x[0] * x[1] / 2
    xz = r2 * x[2] / 2
    yz = r2 * x[0] / 4
    return [[xx, xy, xz], [xy, yy, yz], [xz, yz, 5 + r2 * x[2]]], u * lib.cos(x[2])


def peak_mb() -> float:
    """Return this process's largest resident size so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


class Report:
    """The history of a run. Only the time inside `phase` counts."""

    def __init__(self, variant: str) -> None:
        self.variant = variant
        self.history: list[dict[str, Any]] = []
        self.phases: dict[str, float] = {}

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.phases[name] = self.phases.get(name, 0.0) + time.perf_counter() - start

    def add_level(self, **row: float) -> None:
        if not math.isfinite(row["error"]):
            raise RuntimeError(f"The error is not finite: {row}")
        seconds = sum(self.phases.values())
        self.history.append({**row, "seconds": seconds, "phases": dict(self.phases)})

    def finished(self, args: argparse.Namespace) -> bool:
        """Return whether the last level reached the error or ran out of time."""
        last = self.history[-1]
        return last["error"] <= args.error or last["seconds"] > args.give_up

    def json(self) -> str:
        return json.dumps({**vars(self), "peak_mb": self.history[-1]["peak_mb"]})
