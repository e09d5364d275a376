"""The adaptive vertex-centred finite volume method for DOLFINx.

The names here, and those of `benchmarks`, `studies` and `plot`, are public. All that starts with
`_` may change. The examples in the docstrings assume these imports:

    from mpi4py import MPI
    import dolfinx
    import numpy as np
    import ufl
    import dolfinx_fvm as fvm
"""

from dolfinx_fvm._stack import require_stack

require_stack()

from dolfinx_fvm import benchmarks, plot, studies
from dolfinx_fvm._algebra.krylov import ConvergenceError
from dolfinx_fvm._backend.interrupts import abort_on_uncaught_exceptions
from dolfinx_fvm._compare import Comparison, compare
from dolfinx_fvm._dual.forms import boundary_form, flux_form, volume_form
from dolfinx_fvm._estimate.bound import error_bound
from dolfinx_fvm._estimate.estimator import Estimate
from dolfinx_fvm._estimate.goals import Flux, Mean, Value
from dolfinx_fvm._estimate.residual import estimate
from dolfinx_fvm._io.read import read_mesh
from dolfinx_fvm._io.series import Series
from dolfinx_fvm._loop.adapt import adapt, levels
from dolfinx_fvm._loop.history import History
from dolfinx_fvm._loop.level import Level
from dolfinx_fvm._loop.marking import mark_doerfler
from dolfinx_fvm._loop.settings import PAPER
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh
from dolfinx_fvm._post.boxes import Boxes
from dolfinx_fvm._post.solution import Solution
from dolfinx_fvm._problem.coupled import Coupled
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm._solve import assemble_system, solve
from dolfinx_fvm._time.evolve import Step, evolve, steps

__all__ = [
    "PAPER",
    "AdaptiveMesh",
    "Boxes",
    "Comparison",
    "ConvergenceError",
    "Coupled",
    "Estimate",
    "Flux",
    "History",
    "Level",
    "Mean",
    "Problem",
    "Series",
    "Solution",
    "Step",
    "Value",
    "adapt",
    "assemble_system",
    "benchmarks",
    "boundary_form",
    "compare",
    "error_bound",
    "estimate",
    "evolve",
    "flux_form",
    "levels",
    "mark_doerfler",
    "plot",
    "read_mesh",
    "solve",
    "steps",
    "studies",
    "volume_form",
]

abort_on_uncaught_exceptions()
