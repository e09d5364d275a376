"""The operators of a system of a higher degree, from the samples of its data."""

from collections.abc import Callable, Iterator

import numpy as np

from dolfinx_fvm._algebra.operator import Operator, Unassembled
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.kernels.kernel import Evaluator
from dolfinx_fvm._discrete.measure import Graded
from dolfinx_fvm._discrete.sampled import Terms, Tested
from dolfinx_fvm._discrete.system import System


def unassembled(system: System) -> tuple[Unassembled, Callable[[Array], Array]]:
    """Return the matrix, and `Equations.lost`. Call this inside `together`."""
    space = system.space
    kernels = system.method.kernels
    in_cells = list(terms_of(system, kernels.matrix, space.owned_cells))
    terms = in_cells.copy()
    for condition, kernel in kernels.facet_matrix.items():
        terms += terms_of(system, kernel, system.facets[condition])

    layout = space.layout
    matrix = Unassembled(
        exact=Operator([each.exact for each in terms], space.unknowns, space.halo),
        simplified=Operator([each.simplified for each in terms], space.unknowns, space.halo),
        linear=Operator([each.linear for each in terms], layout.cells, layout.vertex_halo),
        embedding=space.embedding,
    )
    return matrix, Operator([each.exact for each in in_cells], space.unknowns, space.halo).share


def terms_of(system: System, kernel: Evaluator | Graded, entities: Array) -> Iterator[Terms]:
    """Yield the terms of an element matrix, and raise where their data are not finite."""
    for chosen, some in system.space.by_size(kernel, entities):
        assert isinstance(chosen, Tested)
        for part in chosen.parts:
            for _, terms in part.terms(system.inputs(), some):
                if not np.isfinite(terms.simplified.samples).all():
                    system.evaluate(chosen, some)  # This finds the place and the cause.
                yield terms
