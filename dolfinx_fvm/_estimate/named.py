"""The estimators that `estimator=` knows by name."""

from collections.abc import Callable

from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._estimate.bound import FluxEstimator
from dolfinx_fvm._estimate.estimator import Estimator
from dolfinx_fvm._estimate.residual import ResidualEstimator

#: Each is made from a run's method, and its options `mesh_size` and `dirichlet_oscillation`.
ESTIMATORS: dict[str, Callable[[Method, str, bool], Estimator]] = {
    "residual": ResidualEstimator,
    "flux": lambda *_: FluxEstimator(),
}
