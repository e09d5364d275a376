"""A depth buffer: which triangle is seen at each pixel, and which parts of lines are.

Matplotlib's 3D axes sort whole triangles by their centres, which fails on graded meshes of bodies
that are not convex.
"""

import numpy as np

from dolfinx_fvm._backend.arrays import Array

_PIXELS = 1100  # Along the longer side.
_SLACK = 1e-6  # In pixels: neighbours overlap by this, so that round-off leaves no holes.
_LINE_LIFT = 2.0  # In pixels: a line this far behind the surface still counts as on it.


class Raster:
    """Triangles seen through a window. Coordinates point right, up and at the viewer.

    Attributes:
        triangles: (rows, columns), the nearest triangle at each pixel, or -1.
        extent: The left, right, bottom and top of the image.
    """

    def __init__(self, corners: Array, window: Array) -> None:
        """Take corners (n, 3, 3), and the lower left and upper right of the window (2, 2).

        Triangles that run clockwise face away, and are left out.
        """
        low, high = window
        self._step = (high - low).max() / _PIXELS
        self._size = np.ceil((high - low) / self._step).astype(int).clip(min=2)
        self._origin = np.append(low + self._step / 2, 0)
        self.extent = tuple(np.column_stack([low, low + self._step * self._size]).ravel())
        self._corners = self._in_pixels(corners)
        self._spans = self._corners[:, 1:, :2] - self._corners[:, :1, :2]

        triangles, columns, rows = self._covered_pixels()
        depths = self._affine(self._corners[:, :, 2], triangles, columns, rows)
        self._depths = np.full(self._size[::-1], -np.inf)
        np.maximum.at(self._depths.reshape(-1), rows * self._size[0] + columns, depths)
        is_nearest = depths == self._depths[rows, columns]
        self.triangles = np.full(self._size[::-1], -1)
        self.triangles[rows[is_nearest], columns[is_nearest]] = triangles[is_nearest]

    def interpolate(self, values: Array) -> Array:
        """Return an image of values (n, 3) at the corners, with NaN beside the triangles."""
        rows, columns = np.nonzero(self.triangles >= 0)
        image = np.full(self.triangles.shape, np.nan)
        image[rows, columns] = self._affine(values, self.triangles[rows, columns], columns, rows)
        return image

    def visible_parts(self, segments: Array) -> Array:
        """Return the parts (m, 2, 2) of segments (n, 2, 3) that nothing hides."""
        start, end = _clipped(self._in_pixels(segments), self._size - 1)
        counts = np.linalg.norm((end - start)[:, :2], axis=1).astype(int) + 2
        segment, place = _ranges(np.zeros_like(counts), counts)
        shares = place / (counts[segment] - 1)
        samples = start[segment] + shares[:, None] * (end - start)[segment]

        # On a slope, a point of the surface is no farther than the farthest pixel around it.
        column, row = samples[:, :2].astype(int).clip(0, self._size - 2).T
        around = [self._depths[row + i, column + j] for i in (0, 1) for j in (0, 1)]
        is_seen = samples[:, 2] + _LINE_LIFT >= np.min(around, axis=0)
        is_linked = is_seen[:-1] & is_seen[1:] & (segment[:-1] == segment[1:])
        run_ends = np.flatnonzero(np.diff(is_linked, prepend=False, append=False)).reshape(-1, 2)
        # A hidden segment peeps out where it ends on the outline.
        lengths = run_ends[:, 1] - run_ends[:, 0]
        is_stub = (lengths <= 3) & (lengths < counts[segment[run_ends[:, 0]]] - 1)
        return (samples[run_ends[~is_stub]] * self._step + self._origin)[:, :, :2]

    def _in_pixels(self, x: Array) -> Array:
        """Scale points (..., 3) so that the centres of the pixels are at whole numbers."""
        return (x - self._origin) / self._step

    def _covered_pixels(self) -> tuple[Array, Array, Array]:
        """Return the triangle, column and row of each pixel in each triangle that faces us."""
        facing = np.flatnonzero(np.linalg.det(self._spans) > _SLACK**2)
        y = self._corners[facing, :, 1]
        which, rows = _whole_numbers(y.min(axis=1), y.max(axis=1), self._size[1])
        triangles = facing[which]

        # Anticlockwise, falling sides bound a row on the left, and rising sides on the right.
        starts = self._corners[triangles]
        sides = np.roll(starts, -1, axis=1) - starts
        rises = sides[:, :, 1]
        runs = (rows[:, None] - starts[:, :, 1]) * sides[:, :, 0]
        outwards = _SLACK * np.abs(sides[:, :, 0])  # Round-off matters on a nearly level side.
        x = starts[:, :, 0] + (runs + outwards) / np.where(rises == 0, 1, rises)
        left = np.where(rises < 0, x, -np.inf).max(axis=1)
        right = np.where(rises > 0, x, np.inf).min(axis=1)
        which, columns = _whole_numbers(left, right, self._size[0])
        return triangles[which], columns, rows[which]

    def _affine(self, values: Array, triangles: Array, columns: Array, rows: Array) -> Array:
        """Interpolate values (n, 3) at the corners, in one triangle for each pixel."""
        used = np.flatnonzero(np.bincount(triangles))
        changes = values[used, 1:] - values[used, :1]
        slopes = np.zeros((len(values), 2))
        slopes[used] = np.linalg.solve(self._spans[used], changes[:, :, None])[:, :, 0]
        at_origin = values[:, 0] - (slopes * self._corners[:, 0, :2]).sum(axis=1)
        return at_origin[triangles] + slopes[triangles, 0] * columns + slopes[triangles, 1] * rows


def _ranges(starts: Array, counts: Array) -> tuple[Array, Array]:
    """Return the pairs (i, k) with starts[i] <= k < starts[i] + counts[i], as two arrays."""
    which = np.repeat(np.arange(len(counts)), counts)
    first = np.cumsum(counts) - counts
    return which, np.arange(len(which)) + (starts - first)[which]


def _whole_numbers(low: Array, high: Array, size: int) -> tuple[Array, Array]:
    """Return the pairs (i, k) with low[i] <= k <= high[i] and 0 <= k < size, as two arrays."""
    starts = np.ceil(low - _SLACK).clip(0, size).astype(int)
    stops = (np.floor(high + _SLACK) + 1).clip(0, size).astype(int)
    return _ranges(starts, (stops - starts).clip(min=0))


def _clipped(segments: Array, top: Array) -> tuple[Array, Array]:
    """Return the starts and ends (m, 3) of the parts of segments between 0 and top (2,)."""
    start = segments[:, 0]
    span = segments[:, 1] - start
    pace = np.where(span[:, :2] == 0, _SLACK**2, span[:, :2])
    crossings = np.array([-start[:, :2], top - start[:, :2]]) / pace
    enters = crossings.min(axis=0).max(axis=1).clip(min=0)
    leaves = crossings.max(axis=0).min(axis=1).clip(max=1)
    is_inside = enters < leaves
    return (start + enters[:, None] * span)[is_inside], (start + leaves[:, None] * span)[is_inside]
