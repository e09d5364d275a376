"""The part `time` of validate.py: steps in time, and nonlinear laws."""

import math
import sys
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from time_problems import GAUSSIAN_DIFFUSION, gaussian, gaussian_source

import dolfinx_fvm as fvm

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import nonlinear_cases
import time_cases

type Rows = Iterator[dict[str, object]]

comm = MPI.COMM_WORLD


def tables(is_quick: bool) -> list[Rows]:
    """Return the rows of each table. A quick run leaves out the finest cases."""
    rtols = (1e-2, 3e-3) if is_quick else (1e-2, 3e-3, 1e-3, 3e-4)
    rtols_in_3d = (3e-2,) if is_quick else (3e-2, 1e-2)
    return [
        standards(),
        orders(),
        barenblatt([(2, rtol) for rtol in rtols] + [(3, rtol) for rtol in rtols_in_3d]),
        travelling(rtols[:3]),
        nonlinear_rates(max_cells=5e3 if is_quick else 2e5),
    ]


def standards() -> Rows:
    """NAFEMS T3 and the permeation curve, beside their Fourier series."""
    temperature = time_cases.run_program("nafems_t3")["temperature"]
    figures = [("NAFEMS T3, u(0.08, 32)", temperature, time_cases.t3_series(x=0.08, t=32))]
    for t, outflow in time_cases.run_program("permeation")["outflow"].items():
        figures.append(
            (f"permeation, outflow at t = {t:g}", outflow, time_cases.permeation_series(t))
        )
    for title, computed, series in figures:
        yield {
            "figure": title,
            "computed": f"{computed:.7g}",
            "series": f"{series:.7g}",
            "relative error": f"{abs(computed / series - 1):.1e}",
        }


def orders() -> Rows:
    """The L² errors of fixed steps, with Dirichlet values that vary in time."""
    counts = (16, 32, 64)
    for storage, data in (("u", {}), ("u + u³", {"storage": time_cases.cubic_storage})):
        for method in ("fvm", "fem"):
            errors = time_cases.errors_of_fixed_steps(method, counts, **data)
            yield {
                "storage": storage,
                "method": method,
                **{f"{n} steps": f"{error:.2e}" for n, error in zip(counts, errors, strict=True)},
                "order": f"{np.log2(errors[-2] / errors[-1]):.2f}",
            }


def barenblatt(runs: list[tuple[int, float]]) -> Rows:
    """Barenblatt's solution, for pairs of a dimension and a tolerance."""
    for d, rtol in runs:
        least = math.inf
        for step in fvm.steps(**time_cases.barenblatt(d), rtol=rtol, verbose=False):
            least = min(least, step.solution.extrema()[0])
        last = step.history[-1]
        yield {
            "dimension": d,
            **_accuracy(step.history, rtol, time_cases.barenblatt_norm(d)),
            "least u": f"{least:.1g}",
            "rescaled / amount": f"{last.rescaled / last.amount:.1g}",
        }


def travelling(rtols: tuple[float, ...]) -> Rows:
    """A Gaussian that a source moves along, and Nagumo's front, which moves by itself."""
    width = 0.01 * math.sqrt(2)

    def front(x: ufl.SpatialCoordinate, t: ufl.Constant) -> ufl.core.expr.Expr:
        return 1 / (1 + ufl.exp((x[0] - 0.25 - t / math.sqrt(8)) / width))

    bump = fvm.Problem(
        diffusion=GAUSSIAN_DIFFUSION,
        source=lambda x, t: gaussian_source(x, t, ufl),
        dirichlet=None,
        exact=lambda x, t: gaussian(x, t, ufl),
    )
    nagumo = fvm.Problem(
        diffusion=0.01,
        source=lambda x, u: 100 * u * (1 - u) * (u - 0.25),
        dirichlet=None,
        exact=front,
    )
    square = dolfinx.mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (8, 8))
    strip = dolfinx.mesh.create_rectangle(comm, [(0, 0), (1, 1 / 8)], (8, 1))
    # The last entries are the L² norms at the end, when the front stands at x = 3/4.
    runs = [
        ("Gaussian", bump, square, 1, math.sqrt(math.pi / 200)),
        ("Nagumo", nagumo, strip, math.sqrt(2), math.sqrt((0.75 - width) / 8)),
    ]
    for title, problem, mesh, until, norm in runs:
        for rtol in rtols:
            last = fvm.evolve(problem, mesh, problem.exact, until, rtol=rtol, verbose=False)
            yield {"problem": title, **_accuracy(last.history, rtol, norm)}


def nonlinear_rates(max_cells: float) -> Rows:
    """Fitted rates of the steady nonlinear problems."""
    cases = {"corner, A = 1 + u²": nonlinear_cases.corner, "all data": nonlinear_cases.all_data}
    for title, case in cases.items():
        for method in ("fvm", "fem"):
            history = fvm.adapt(*case(), method, max_cells=max_cells, verbose=False).history
            yield {
                "problem": title,
                "method": method,
                "cells": f"{history[-1].cells:,}",
                **{f"{column} rate": history.rate(column) for column in ("eta", "error")},
                "Newton steps, first level": history[0].iterations,
                "last level": history[-1].iterations,
            }


def _accuracy(history: fvm.History, rtol: float, norm: float) -> dict[str, object]:
    """Return the columns that all runs with a tolerance have. The error is that at the end."""
    error = history[-1].error / norm
    return {
        "rtol": f"{rtol:g}",
        "relative error": f"{error:.1e}",
        "error / rtol": f"{error / rtol:.2f}",
        "steps": history[-1].step,
        "most cells": f"{history.column('cells').max():,.0f}",
        "greatest defect": f"{history.column('defect').max():.0e}",
    }
