"""What a compiled method consists of, whatever its degree."""

from typing import NamedTuple

import ufl
from ufl.core.expr import Expr

from dolfinx_fvm._backend.kernels.kernel import Evaluator, Kernel
from dolfinx_fvm._discrete.measure import Graded
from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._problem.sources import FacetSource


class Functions(NamedTuple):
    """The discrete functions in the forms.

    Attributes:
        trial: The trial function of degree 1.
        test: The test function of degree 1, which stands for the boxes too.
        u: A solution, as in `solution.u`. This is what most forms need.
        summands: Two functions that add up to u with its correction; see `Space.summands`. Only
            fluxes at extreme contrast need these digits, and not every solution has them.
        sampled_source: What stands for f on small cells, if it varies there: its projection onto
            the degree of u. It is evaluated once, and serves both the load and the estimator.
    """

    trial: ufl.Argument
    test: ufl.Argument
    u: ufl.Coefficient
    summands: tuple[ufl.Coefficient, ufl.Coefficient]
    sampled_source: ufl.Coefficient | None

    @property
    def corrected(self) -> Expr:
        """The solution with its correction."""
        return self.summands[0] + self.summands[1]


class Kernels(NamedTuple):
    """All that assembly runs on a level. Each result has a row for each unknown of a cell.

    Attributes:
        matrix: The element matrix.
        row_sums: Its product with u = 1, or None if that is 0. Diffusion adds no round-off to it.
        load: The element load.
        source_samples: f at the measure's `sample_rule`, for `sampled_source`.
        facet_sources: For each, half of its tested density: each of a facet's cells takes one.
        facet_matrix: For flux conditions with α or convection, what u adds to the outward flux.
        facet_load: For flux conditions, the tested g.
    """

    matrix: Graded
    row_sums: Graded | None
    load: Graded
    source_samples: Kernel | None
    facet_sources: dict[FacetSource, Evaluator]
    facet_matrix: dict[Condition, Evaluator]
    facet_load: dict[Condition, Evaluator]
