"""One run of `evolve` with the default settings, reported as the peers report theirs."""

import argparse
import json
import time

import ufl
from time_p1 import halved_squares, relative_error
from time_problems import CASES, GAUSSIAN_DIFFUSION, gaussian_source

import dolfinx_fvm as fvm

#: The squares along a side of the initial mesh.
SQUARES = {"gaussian": 8, "barenblatt": 6}
DATA = {
    "gaussian": {
        "diffusion": GAUSSIAN_DIFFUSION,
        "source": lambda x, t: gaussian_source(x, t, ufl),
    },
    "barenblatt": {"diffusion": lambda x, u: 2 * u},
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("problem", choices=CASES)
parser.add_argument("--rtol", type=float, required=True)
arguments = parser.parse_args()
case = CASES[arguments.problem]

wall_start = time.perf_counter()
cpu_start = time.process_time()
mesh = halved_squares(case, SQUARES[arguments.problem])
problem = fvm.Problem(**DATA[arguments.problem], dirichlet=None)
last = fvm.evolve(
    problem,
    mesh,
    initial=lambda x: case.exact(x, case.start, ufl),
    until=case.until,
    start=case.start,
    rtol=arguments.rtol,
    verbose=False,
)
report = {
    "seconds": time.perf_counter() - wall_start,
    "cpu_seconds": time.process_time() - cpu_start,
    "cells": last.history[-1].cells,
    "steps": len(last.history),
    "error": relative_error(case, last.solution.u),
}
if mesh.comm.rank == 0:
    print(json.dumps(report))
