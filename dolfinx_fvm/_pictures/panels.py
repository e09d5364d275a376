"""Axes that show triangles: flat ones, or the surface of a body."""

from typing import TYPE_CHECKING

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._pictures.canvas import draw_segments
from dolfinx_fvm._pictures.raster import Raster
from dolfinx_fvm._pictures.simplices import Simplices

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_LIGHT = np.array([-0.35, 0.7, 0.62])  # From the left, above, and the viewer.
_CREASE = np.cos(np.radians(35))  # Facets that meet at a greater angle have a line between them.


class FlatPanel:
    """A part of a triangle mesh or of a cut.

    Attributes:
        axes: Where it is drawn.
        mesh: The cells that reach into the window.
    """

    def __init__(self, axes: "Axes", mesh: Simplices, window: Array) -> None:
        self._is_shown = _reaches_into(mesh, window)
        self.axes = axes
        self.mesh = mesh.only(self._is_shown)

    def draw_lines(self, segments: Array, colour: str, width: float, name: str) -> None:
        """Draw segments (n, 2, 2)."""
        draw_segments(self.axes, segments, colour, width, name)

    def fill_cells(self, values: Array, scale: "ScalarMappable", name: str) -> None:
        """Colour the cells by values on the whole mesh. Those with NaN stay as they are."""
        values = values[self._is_shown]
        is_filled = ~np.isnan(values)
        if not is_filled.any():
            return
        # Flat shading would make an object for each cell.
        corners = self.mesh.x[self.mesh.cells[is_filled]].reshape(-1, 2)
        apart = np.arange(len(corners)).reshape(-1, 3)
        style = {"cmap": scale.cmap, "norm": scale.norm, "rasterized": True, "gid": name}
        self.axes.tripcolor(
            *corners.T, apart, values[is_filled].repeat(3), shading="gouraud", **style
        )

    def fill_bands(self, u: Array, heights: Array, scale: "ScalarMappable") -> None:
        """Fill the bands between contour lines of a P1 function."""
        style = {"cmap": scale.cmap, "norm": scale.norm}
        self.axes.tricontourf(*self.mesh.x.T, self.mesh.cells, u, levels=heights, **style)

    def fill_blank(self) -> None:
        """Leave the cells white."""


class SolidPanel:
    """A part of a surface, whose coordinates point right, up and at the viewer.

    Attributes:
        axes: Where it is drawn.
        mesh: The facets that face the viewer and reach into the window.
    """

    def __init__(self, axes: "Axes", mesh: Simplices, window: Array) -> None:
        normals = mesh.normals()
        is_facing = normals[:, 2] > 1e-9
        self.axes = axes
        self.mesh = mesh.only(is_facing & _reaches_into(mesh, window))
        self._whole = mesh
        self._raster = Raster(mesh.x[mesh.cells], window)
        self._light = (normals @ _LIGHT).clip(0, 1)
        self.draw_lines(_outline(mesh.only(is_facing)), "0.1", 0.7, "outline")

    def draw_lines(self, segments: Array, colour: str, width: float, name: str) -> None:
        """Draw what is seen of segments (n, 2, 3) on the surface."""
        draw_segments(self.axes, self._raster.visible_parts(segments), colour, width, name)

    def fill_cells(self, values: Array, scale: "ScalarMappable", name: str) -> None:
        """Colour the facets by values on the whole surface. Those with NaN stay as they are."""
        colours = scale.to_rgba(np.ma.masked_invalid(values), bytes=True)
        self._show(colours[self._raster.triangles], 0.15, name)

    def fill_bands(self, u: Array, heights: Array, scale: "ScalarMappable") -> None:
        """Fill the bands between contour lines of a P1 function."""
        colours = scale.to_rgba((heights[:-1] + heights[1:]) / 2, bytes=True)
        bands = np.searchsorted(heights[1:-1], self._raster.interpolate(u[self._whole.cells]))
        self._show(colours[bands], 0.15, "u")

    def fill_blank(self) -> None:
        """Shade the facets in white."""
        self._show(np.full((*self._raster.triangles.shape, 4), 255, np.uint8), 0.25, "body")

    def _show(self, image: Array, shadow: float, name: str) -> None:
        """Show RGBA bytes, darker by up to the share `shadow` where the light is faint."""
        triangles = self._raster.triangles
        brightness = (1 - shadow * (1 - self._light)).astype(np.float32)
        image[:, :, :3] = image[:, :, :3] * brightness[triangles, None]
        image[triangles < 0] = 0
        self.axes.imshow(image, origin="lower", extent=self._raster.extent, gid=name)


Panel = FlatPanel | SolidPanel


def _reaches_into(mesh: Simplices, window: Array) -> Array:
    """Flag the cells whose bounding boxes meet a window, given by two corners (2, 2)."""
    corners = mesh.x[mesh.cells.T, :2]
    low, high = window
    return ((corners.max(axis=0) > low) & (corners.min(axis=0) < high)).all(axis=1)


def _outline(front: Simplices) -> Array:
    """Return the ends (n, 2, 3) of the rim and the creases of the facets that face the viewer."""
    keys = front.side_keys().ravel()
    order = keys.argsort()
    keys = keys[order]
    normals = front.normals()[order // 3]
    is_smooth = (keys[:-1] == keys[1:]) & ((normals[:-1] * normals[1:]).sum(axis=1) > _CREASE)
    return front.ends(np.setdiff1d(keys, keys[1:][is_smooth]))
