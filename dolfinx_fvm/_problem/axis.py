"""The axis of a body of revolution, on which x[0], the radius, is 0."""

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import extremes, together
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.topology import facet_vertices

#: A radius counts as 0 up to this share of the largest, which covers single precision.
AXIS_ROUND_OFF = 1e-7


def check_radii(layout: Layout) -> None:
    """Refuse a mesh that cannot be turned round the axis. Collective."""
    if layout.dim == 3:
        raise ValueError(
            "axisymmetric=True needs the section of the body, a mesh in (r, z) or in r alone, but "
            "this mesh is three-dimensional."
        )
    radii = layout.x[:, 0]
    least, greatest = extremes(layout.comm, radii)
    with together(layout.comm):
        if least < -AXIS_ROUND_OFF * greatest and least in radii:
            place = layout.place(np.flatnonzero(radii == least)[0])
            raise ValueError(
                f"With axisymmetric=True, x[0] is the radius, but it is negative at {place}. Mesh "
                "only the half with x[0] ≥ 0."
            )


def on_axis(layout: Layout, facets: Array) -> Array:
    """Tell for each (cell, local facet) whether it lies on the axis. Collective."""
    x = layout.x
    _, greatest = extremes(layout.comm, x[:, 0])
    corners = x[facet_vertices(layout.cells, facets)]
    is_near = np.abs(corners[:, :, 0]).max(axis=1) <= AXIS_ROUND_OFF * greatest
    # A tiny facet that only ends on the axis is near it too.
    extent = np.ptp(corners, axis=1)
    return is_near & (extent[:, 0] <= 1e-3 * extent[:, 1])
