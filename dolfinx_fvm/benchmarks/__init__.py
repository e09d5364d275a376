"""Test problems with their initial meshes."""

import inspect
from collections.abc import Callable

from mpi4py import MPI

from dolfinx_fvm._backend.checks import check_choice
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm.benchmarks import _diffusion, _transport

__all__ = ["NAMES", "load"]

_MAKERS: dict[str, Callable[..., _diffusion.Benchmark]] = {
    "smooth": _diffusion.smooth,
    "lshape": _diffusion.lshape,
    "kellogg": _diffusion.kellogg,
    "peak": _diffusion.peak,
    "layer": _transport.layer,
    "rotating": _transport.rotating,
    "battery": _transport.battery,
    "fichera": _diffusion.fichera,
    "lprism": _diffusion.lprism,
    "smith_hutton": _transport.smith_hutton,
    "hemker": _transport.hemker,
}

#: The names that `load` knows.
NAMES = tuple(_MAKERS)


def load(
    name: str, comm: MPI.Intracomm = MPI.COMM_WORLD, **parameters: float
) -> tuple[Problem, AdaptiveMesh]:
    """Return a problem and its initial mesh. Collective.

    Args:
        name: One of `NAMES`.
        comm: The communicator of the mesh.
        **parameters: `gamma` for "kellogg", and `epsilon` for "layer" and "hemker".

    Example:
        >>> problem, mesh = fvm.benchmarks.load("lshape")
        >>> mesh.mesh.topology.index_map(2).size_global  # Three squares of four triangles.
        12
    """
    check_choice("The benchmark", name, NAMES)
    if wrong := parameters.keys() - inspect.signature(_MAKERS[name]).parameters.keys():
        raise TypeError(f"The benchmark {name!r} has no parameter {min(wrong)}.")
    return _MAKERS[name](comm, **parameters)
