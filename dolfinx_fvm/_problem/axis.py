"""The axis of a body of revolution, on which x[0], the radius, is 0."""

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.topology import facet_vertices

# A vertex lies on the axis if its radius is at most this share of the largest in its cell.
_ROUND_OFF = 1e-7


def check_radii(layout: Layout) -> None:
    """Refuse a mesh that cannot be turned round the axis. Collective."""
    if layout.dim == 3:
        raise ValueError(
            "axisymmetric=True needs the section of the body, a mesh in (r, z) or in r alone, but "
            "this mesh is three-dimensional."
        )
    with together(layout.comm):
        radii = layout.x[:, 0]
        if radii.min(initial=0) == 0:
            return
        cells = layout.cells[: layout.owned]
        by_cell = radii[cells]
        is_negative = by_cell < -_ROUND_OFF * by_cell.max(axis=1, keepdims=True).clip(min=0)
        if is_negative.any():
            vertices = cells[is_negative]
            raise ValueError(
                "With axisymmetric=True, x[0] is the radius, but it is negative at "
                f"{layout.place(vertices[radii[vertices].argmin()])}. Mesh only the half with "
                "x[0] ≥ 0."
            )


def on_axis(layout: Layout, facets: Array) -> Array:
    """Tell for each (cell, local facet) whether it lies on the axis."""
    radii = layout.x[:, 0]
    of_facet = np.abs(radii[facet_vertices(layout.cells, facets)]).max(axis=1)
    of_cell = radii[layout.cells[facets[:, 0]]].max(axis=1)
    return of_facet <= _ROUND_OFF * of_cell
