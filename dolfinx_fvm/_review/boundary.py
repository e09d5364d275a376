"""Boundary conditions that are probably not what the user meant, or that η cannot follow."""

from mpi4py import MPI

import ufl

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import reduce, together
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._problem.problem import DefaultZero

# A polygon lets a little of a flow along a curved wall pass, and so does a computed velocity. So an
# inflow counts from this share of the flow through the domain, or of the mean speed on one facet.
_SHARE_OF_FLOW = 0.01
_SHARE_OF_COMPUTED_FLOW = 0.1
_SHARE_OF_SPEED = 0.5
# From this Péclet number, a wall that faces the flow multiplies errors a thousandfold.
_PILING_UP = 7


def doubtful_conditions(system: System) -> list[str]:
    """Return a warning if the unnamed boundary is at 0 by default, or is an inlet. Collective."""
    problem = system.law.problem
    rest = next((condition for condition in system.law.conditions if condition.is_rest), None)
    if rest is None:
        return []
    facets = system.facets[rest]
    has_flux_conditions = problem.neumann or problem.robin or problem.inflow
    if isinstance(problem.dirichlet, DefaultZero) and has_flux_conditions:
        place = system.space.layout.lowest_facet_place(facets)
        return [
            f"The boundary that the flux conditions leave, as at {place}, is held at u = 0, since "
            "dirichlet is 0 by default. Pass dirichlet=None to insulate it, or dirichlet=0 if you "
            "mean that."
        ]
    if rest.is_dirichlet or system.law.b is None:
        return []
    place = _inlet(system, facets)
    if place is None:
        return []
    return [
        f"The flow enters at {place}, where the boundary has no condition. Nothing then says what "
        "it carries in, and u can be far off. Give that inlet a dirichlet or inflow condition, or "
        "name it in neumann if you mean A∇u·n = 0."
    ]


def dams(system: System) -> list[str]:
    """Return a warning for each `inflow` condition that holds back a strong flow. Collective."""
    law = system.law
    measure = system.measure
    walls = {condition: facets for condition, facets in system.facets.items() if condition.is_total}
    if not walls or law.b is None or law.c is not None:
        return []
    flow = law.outward(law.b)
    faces_flow = ufl.conditional(flow > _SHARE_OF_SPEED * law.speed, 1.0, 0.0)
    terms = [faces_flow * flow / law.normal_diffusivity, faces_flow]
    kernel = measure.compile(measure.over_facets(terms, measure.facet_rule()))
    volume = reduce(system.space.comm, system.space.box_volumes().sum())
    messages = []
    for condition, facets in walls.items():
        integral, area = system.total(kernel, facets)
        peclet = integral * volume / area**2 if area else 0.0
        if peclet > _PILING_UP:
            messages.append(
                f"{condition.name} holds back a flow with a Péclet number of about {peclet:.0f}. "
                "Errors upstream can then grow by e to that power, which η does not see, and an "
                "adaptive run can be far off. Check the result with uniform=True."
            )
    return messages


def _inlet(system: System, facets: Array) -> str | None:
    """Write the place of the fastest inflow through these facets, if the inflow counts."""
    law = system.law
    measure = system.measure
    space = system.space
    kernel = measure.compile(measure.over_cells([law.speed, 1.0], measure.cell_rule(small=True)))
    speed_integral, volume = system.total(kernel, space.owned_cells)
    mean_speed = speed_integral / volume
    flow = speed_integral / space.domain_volume ** (1 / measure.d)

    kernel = measure.compile(measure.over_facets([-law.outward(law.b), 1.0], measure.facet_rule()))
    with together(space.comm):
        inflows, areas = system.evaluate(kernel, facets).T
    speeds = inflows / areas
    inflow = reduce(space.comm, inflows.clip(min=0).sum())
    fastest = reduce(space.comm, speeds.max(initial=0), MPI.MAX)

    if law.symbols.functions and ufl.algorithms.extract_coefficients(law.b):
        # In a long channel `flow` is far too large. There an inlet brings most of what enters.
        fast_inflow = reduce(space.comm, inflows[speeds > _SHARE_OF_SPEED * mean_speed].sum())
        with together(space.comm):
            everywhere, _ = system.evaluate(kernel, space.layout.boundary_facets).T
        is_main_inlet = fast_inflow > reduce(space.comm, everywhere.clip(min=0).sum()) / 2
        counts = is_main_inlet or inflow > _SHARE_OF_COMPUTED_FLOW * flow
    else:
        counts = inflow > _SHARE_OF_FLOW * flow or fastest > _SHARE_OF_SPEED * mean_speed
    return space.layout.lowest_facet_place(facets[speeds > 0.9 * fastest]) if counts else None
