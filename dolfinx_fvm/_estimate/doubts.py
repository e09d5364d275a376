"""What voids the guarantee of a bound."""

from typing import NamedTuple

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import any_rank, reduce
from dolfinx_fvm._balance.equilibration import Equilibration
from dolfinx_fvm._balance.minimising import lacking
from dolfinx_fvm._review.jumps import dirichlet_jump, velocity_jumps


class Doubt(NamedTuple):
    """Why there is no guarantee, and whether that is because the error has no finite energy."""

    reason: str
    is_infinite: bool = False


def doubt_about(found: Equilibration) -> Doubt | None:
    """Return the first assumption of the bound that fails, if one does. Collective."""
    system = found.system
    layout = system.space.layout
    medium = found.medium
    sides = found.first.residual.sides

    def place(cells: Array) -> str | None:
        return layout.lowest_place(layout.cells[cells])

    if system.law.in_time:
        return Doubt("the errors of the steps in time are not in it")
    if system.law.symbols.species_in(*system.law.data.values()):
        return Doubt("the data depend on the solution")
    if system.law.point_sources:
        return Doubt("there is a point source", is_infinite=layout.dim > 1)
    if where := found.first.lifting.jump or dirichlet_jump(system):
        return Doubt(f"the Dirichlet values jump at {where}", is_infinite=True)
    if system.space.forest.projections:
        return Doubt("the mesh only approximates its curved shapes")
    if where := place(np.flatnonzero(medium.least_reaction < 0)):
        return Doubt(f"the reaction is negative at {where}")
    if where := place(np.flatnonzero(medium.expansion[:, 0] < 0)):
        return Doubt(f"the divergence of the velocity is negative at {where}")
    if velocity_jumps(system):
        return Doubt("the normal velocity jumps between cells")

    # A flow along a wall crosses it by round-off.
    cells = sides.facets[:, 0]
    flows = medium.speeds[cells, None] * sides.weights
    if where := place(cells[(sides.damping < -1e-10 * flows).any(axis=1)]):
        if system.law.b is None:
            return Doubt(f"α is negative at {where}")
        return Doubt(f"the flow crosses the boundary against its condition at {where}")
    if not _is_balanced(found):
        return Doubt("the mesh does not resolve what holds u, so the flux cannot be balanced")
    return None


def _is_balanced(found: Equilibration) -> bool:
    """Tell whether each cell balances, or has a reaction that makes up for it. Collective."""
    medium = found.medium
    comm = found.system.space.comm
    flux = found.best.flux
    sides = found.first.residual.sides
    # Only where nothing fixes the level of u may a constant be taken off the source.
    is_held = medium.reaction.any() or (found.system.law.b is None and (sides.damping > 0).any())
    if flux.is_closed and any_rank(comm, is_held):
        return False
    fields = medium.fields
    outflows = fields.outflows(flux.moments)
    missing = np.abs(lacking(medium, flux))[medium.leaks == 0].sum()
    before = found.first.flux.moments[:, fields.traces]
    size = np.abs(outflows).sum() + np.abs(before).sum() + np.abs(found.first.residual.target).sum()
    missing, flow = reduce(comm, [missing, size])
    return bool(missing <= 1e-9 * flow)
