"""The marking of the limited flux: by how far each cell's error is carried."""

from dataclasses import replace

from dolfinx_fvm._discrete.limited_solver import LimitedSolver
from dolfinx_fvm._estimate.estimator import Assessment, Estimator
from dolfinx_fvm._post.solution import Solution, approximation_of

_LEAST_WEIGHT = 1e-4  # Without it, the layers at an outflow boundary would stay coarse.


class Downstream:
    """An `Estimator` whose indicators are weighted for marking. η itself stays what it is.

    Unweighted, a layer at a wall takes nearly all cells, although its errors go nowhere.
    """

    def __init__(self, estimator: Estimator, solver: LimitedSolver) -> None:
        """Take the estimator, and the solver of the run."""
        self._estimator = estimator
        self._solver = solver
        self._identity: int | None = None  # That of the latest level.

    def __call__(self, solution: Solution) -> Assessment:
        """Estimate, and weigh. Collective."""
        assessment = self._estimator(solution)
        system = approximation_of(solution).system
        space = system.space
        reach = self._solver.reach(system, is_next=space.forest.descends_from(self._identity))
        self._identity = space.forest.identity
        weights = reach[space.unknowns[: space.layout.owned]].mean(axis=1) ** 2 + _LEAST_WEIGHT
        return replace(assessment, weights=weights)
