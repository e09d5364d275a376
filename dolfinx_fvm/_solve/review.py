"""Warnings about boundary conditions that are probably not what the user meant."""

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._base.parallel import first_found, reduce, together
from dolfinx_fvm._base.warn import warn
from dolfinx_fvm._mesh.topology import facet_vertices, height
from dolfinx_fvm._problem.binding import Binding
from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._problem.problem import DefaultZero

# A polygon lets a little of a flow along a curved wall pass, and so does a computed velocity. So an
# inflow counts from this share of the flow through the domain, or of the mean speed on one facet.
_SHARE_OF_FLOW = 0.01
_SHARE_OF_COMPUTED_FLOW = 0.1
_SHARE_OF_SPEED = 0.5


def review_conditions(binding: Binding) -> None:
    """Warn about the part of the boundary that no tag names. Collective."""
    problem = binding.model.problem
    for condition in binding.model.conditions:
        if not condition.is_rest:
            continue
        has_flux_conditions = problem.neumann or problem.robin
        if isinstance(problem.dirichlet, DefaultZero) and has_flux_conditions:
            place = _lowest_place(binding, binding.facets[condition])
            warn(
                f"The boundary that neumann and robin leave, as at {place}, is held at u = 0, "
                "since dirichlet is 0 by default. Pass dirichlet=None to insulate it, or "
                "dirichlet=0 if you mean that."
            )
        if not condition.is_dirichlet and binding.model.b is not None:
            _review_inflow(binding, condition)


def _review_inflow(binding: Binding, condition: Condition) -> None:
    model = binding.model
    facets = binding.facets[condition]
    speed = ufl.sqrt(ufl.dot(model.b, model.b))
    speed_kernel = model.kernel(speed * model.dx(metadata=model.rule(model.d, small=True)))
    mean_speed = binding.total(speed_kernel, binding.owned)[0] / binding.domain_volume
    flow = mean_speed * binding.domain_volume ** (1 - 1 / model.d)

    entering = -ufl.dot(model.symbols.from_inside(model.b), model.symbols.n)
    ds = model.ds(metadata=model.rule(model.d - 1, small=False))
    kernel = model.kernel(model.outputs([entering, 1.0]) * ds)
    with together(model.comm):
        inflows, areas = binding.evaluate(kernel, facets).T
    inflow = reduce(model.comm, inflows.clip(min=0).sum())
    fastest = reduce(model.comm, (inflows / areas).max(initial=0), MPI.MAX)

    used = ufl.algorithms.extract_coefficients(model.b)
    is_computed = bool(used and model.symbols.functions)
    is_much = inflow > (_SHARE_OF_COMPUTED_FLOW if is_computed else _SHARE_OF_FLOW) * flow
    is_fast = fastest > _SHARE_OF_SPEED * mean_speed and not is_computed
    if is_much or is_fast:
        place = _lowest_place(binding, facets[inflows / areas > 0.9 * fastest])
        warn(
            f"The flow enters at {place}, where the boundary has no condition. Nothing then says "
            "what it carries in, and u can be far off. Give that inlet a Dirichlet or Robin "
            "condition, or name it in neumann if you mean A∇u·n = 0."
        )


def _lowest_place(binding: Binding, facets: Array) -> str | None:
    """Write the place of one of the facets of all ranks, whatever the partition. Collective."""
    layout = binding.layout
    vertices = facet_vertices(layout.cells, facets)
    heights = height(layout.x[vertices].mean(axis=1))
    lowest = vertices[heights == reduce(layout.comm, heights.min(initial=np.inf), MPI.MIN)]
    return first_found(layout.comm, layout.place(lowest[0]) if len(lowest) else None)
