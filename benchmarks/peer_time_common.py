"""What the transient peers share: the command line, the clock, and the search for parameters."""

import argparse
import functools
import json
import math
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from time_problems import CASES, ERROR


class Result(NamedTuple):
    cells: int
    error: Callable[[], float]  # It is called when the clock has stopped.


#: From the problem's name, the squares along a side, and the ends of the steps.
Solver = Callable[[str, int, np.ndarray], Result]
Run = dict[str, float]


def run(solver: Solver, problem: str, squares: int, steps: int) -> Run:
    """Solve on squares × squares. The clock covers the mesh, the assembly and the steps."""
    case = CASES[problem]
    wall_start = time.perf_counter()
    cpu_start = time.process_time()
    result = solver(problem, squares, np.linspace(case.start, case.until, steps + 1))
    return {
        "seconds": time.perf_counter() - wall_start,
        "cpu_seconds": time.process_time() - cpu_start,
        "squares": squares,
        "cells": result.cells,
        "steps": steps,
        "error": result.error(),
    }


def search(solve: Callable[[int, int], Run]) -> Run:
    """Return the run of least CPU time that was found to reach the error.

    Small runs with ample steps fit the error a hᵖ, which gives the first mesh. No term b dt² fits
    the rest: the Gaussian's two errors partly cancel, and Barenblatt's error is level until the
    front outruns the step. So real runs follow, with fewer steps after each success and a finer
    mesh after each miss.
    """
    small = [48, 64, 96, 128]
    errors = [solve(n, n)["error"] for n in small]
    slope, offset = np.polyfit(np.log(small), np.log(errors), 1)
    squares = round(math.exp((math.log(ERROR) - offset) / slope))
    steps = round(0.65 * squares)
    print(f"The error falls as h^{-slope:.2f}.", file=sys.stderr)

    reached: list[Run] = []
    misses = 0
    while misses < (4 if reached else 12):
        found = solve(squares, steps)
        print(f"{squares} squares, {steps} steps: {found['error']:.3e}", file=sys.stderr)
        if found["error"] <= ERROR:
            reached.append(found)
            misses = 0
            steps = math.floor(0.9 * steps)
        else:
            misses += 1
            squares = math.ceil(1.015 * squares)
            steps = steps if reached else math.ceil(1.015 * steps)
    if not reached:
        sys.exit(f"No run of the search reached an error of {ERROR:g}.")
    return min(reached, key=lambda found: found["cpu_seconds"])


def command_line(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("problem", choices=CASES)
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("--size", type=int, nargs=2, metavar=("SQUARES", "STEPS"))
    task.add_argument("--search", action="store_true", help="find the cheapest size")
    return parser


def main(solver: Solver, args: argparse.Namespace, rank: int = 0) -> None:
    if args.size and min(args.size) < 1:
        sys.exit("--size takes two positive numbers.")
    solve = functools.partial(run, solver, args.problem)
    found = search(solve) if args.search else solve(*args.size)
    if rank == 0:
        print(json.dumps(found))
