"""The sources of a run in time that can lie between the quadrature points, and the search for them.

A source can come up anywhere and at any time, so each stage of each step is searched.
"""

from collections.abc import Iterator, Sequence

from mpi4py import MPI

from ufl.core.expr import Expr

from dolfinx_fvm._backend.warn import warn
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._problem.sources import FacetSource
from dolfinx_fvm._review.features import can_hide
from dolfinx_fvm._review.search import Finding
from dolfinx_fvm._review.sources import Features, described
from dolfinx_fvm._time.misfit import Density, Gauge
from dolfinx_fvm._time.settings import TimeSettings

_SOURCE = "a source"


class Lookout:
    """Finds what the meshes of one run miss of its sources. All calls are collective.

    Attributes:
        densities: The sources that can hide.
        gauges: One for each of them.
    """

    def __init__(self, methods: Sequence[Method], settings: TimeSettings) -> None:
        """Compile."""
        self.densities = [
            Density(species, expression, place)
            for species, method in enumerate(methods)
            for expression, place in _sources(method)
            if can_hide(expression)
        ]
        self.gauges = [Gauge(methods[each.species], each, settings.rtol) for each in self.densities]
        self._features = [
            Features(methods[each.species], each.expression, each.place is None)
            for each in self.densities
        ]
        self._advice = "Refine the mesh there, or leave out adaptive=False."
        if settings.adaptive:
            self._advice = "Give a larger cell_limit."
        self._reported: set[str] = set()

    def cells(self, systems: Sequence[System], times: Sequence[float]) -> list[int]:
        """Return the owned cells that miss a part of a source at one of some times."""
        found = (finding.cells for t in times for finding in self._findings(systems, t))
        return sorted(set().union(*found))

    def review(self, systems: Sequence[System], times: Sequence[float]) -> None:
        """Warn if a mesh that has to stay misses a part of a source at one of some times."""
        for t in times:
            if _SOURCE not in self._reported and (findings := self._findings(systems, t)):
                self.report(systems[0].space.comm, t, _SOURCE, findings[0])

    def report(self, comm: MPI.Intracomm, t: float, subject: str, finding: Finding) -> None:
        """Warn of a finding, unless this run has already warned of its subject."""
        self._warn_once(
            subject,
            f"At t = {t:.6g}, the mesh misses a part of {subject}: {described(comm, finding)}. "
            "The run loses that amount.",
        )

    def report_coarseness(self, t: float) -> None:
        """Warn that a source has been narrower than the cells, unless one has been reported."""
        self._warn_once(
            _SOURCE,
            f"Up to t = {t:.6g}, a source has been too narrow for the cells on which it lies. The "
            "amount that it has brought may be wrong by a large factor.",
        )

    def _warn_once(self, subject: str, message: str) -> None:
        if subject not in self._reported:
            self._reported.add(subject)
            warn(f"{message} {self._advice}", RuntimeWarning)

    def _findings(self, systems: Sequence[System], t: float) -> list[Finding]:
        findings = []
        for density, features in zip(self.densities, self._features, strict=True):
            system = systems[density.species].at_time(t)
            findings += features.unseen(system, density.entities(system))
        return findings


def _sources(method: Method) -> Iterator[tuple[Expr, Condition | FacetSource | None]]:
    law = method.law
    assert law.in_time is not None
    for density in (law.in_time.given, law.in_time.reacting):
        if density is not None:
            yield density, None
    if law.symbols.d > 1:
        yield from ((each.density, each) for each in law.facet_sources)
        yield from ((each.g, each) for each in law.conditions if not each.is_dirichlet)
