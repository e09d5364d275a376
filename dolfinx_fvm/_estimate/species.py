"""One set of indicators for several species."""

import math
from collections.abc import Mapping

import numpy as np

from dolfinx_fvm._algebra.linear_solver import IN_FULL
from dolfinx_fvm._estimate.estimator import Assessment, Estimate, Estimator
from dolfinx_fvm._post.species import Solutions


def for_species(estimators: Mapping[str, Estimator], solution: Solutions) -> Assessment:
    """Add up the squared indicators of some species. Collective.

    The species may differ in their units. So for marking, each counts as much as any other.
    """
    found = {name: estimator(solution[name]) for name, estimator in estimators.items()}
    estimates = [each.estimate for each in found.values()]
    eta2 = np.sum([each.eta2 for each in estimates], axis=0)
    osc2 = np.sum([each.osc2 for each in estimates], axis=0)
    eta = math.hypot(*(each.eta for each in estimates))
    osc = math.hypot(*(each.osc for each in estimates))

    inexact = [each.estimate for each in found.values() if not each.is_round_off]
    shares = sum((each.eta2 / each.eta**2 for each in inexact), np.zeros_like(eta2))
    relative = [each.relative_error for each in found.values()]
    return Assessment(
        Estimate(eta2, osc2, eta, osc),
        IN_FULL,
        is_round_off=not inexact,
        columns={f"eta_{name}": each.estimate.eta for name, each in found.items()},
        relative_error=None if None in relative else max(each or 0.0 for each in relative),
        weights=shares / np.where(eta2 > 0, eta2, 1) if inexact else None,
    )
