"""Linear functions and amounts on their way from one mesh of a family to another."""

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._mesh import conservation, matching
from dolfinx_fvm._mesh.conservation import Corners
from dolfinx_fvm._mesh.forest import Forest

__all__ = ["Corners", "Overlay"]


class Overlay:
    """Two meshes of one family, of which each may be the finer one somewhere.

    Creating this and all calls are collective.
    """

    def __init__(self, old: Forest, new: Forest) -> None:
        """Find the cells that overlap."""
        if old.family is not new.family:
            raise ValueError("The two meshes do not come from the same initial mesh.")
        matching.LOOPS.load(new.comm)
        conservation.LOOPS.load(new.comm)
        self._old = old.layout
        self._new = new.layout
        self._matching = matching.Matching(new.comm, old.tree, new.tree)
        self._old_positions = old.layout.sorted_positions()
        self._new_positions = new.layout.sorted_positions()

    def interpolated(self, values: Array) -> Array:
        """Turn values (n,) or (n, k) at the old owned and ghost vertices into those at the new.

        A vertex of both meshes keeps its value, and a midpoint gets the mean of its edge's ends.
        """
        _check_shape(values, (self._old.vertex_halo.size, *values.shape[1:2]))
        columns = np.asarray(values[:, None] if values.ndim == 1 else values, float)
        table = columns.take(self._old.state.simplices, axis=0)
        halo = self._new.vertex_halo
        result = self._matching.at_vertices(self._new.state, table, halo.size)
        halo.update_ghosts(result)
        return result.reshape(halo.size, *values.shape[1:])

    def conserved(self, old: Corners, new: Corners) -> tuple[Array, Array]:
        """Correct a prediction of the new amounts, so that each group keeps its old total.

        The prediction is clipped into the range of the group's old densities. What the group then
        lacks is shared among its corners, in proportion to the room that they have in that range.
        A cell of both meshes keeps its amounts. Corners are in the order of `layout.cells`.

        Returns:
            The new amounts, and the part of them that found no room and was spread by weight.
            Beyond round-off, there is such a part only where a group's total weight has changed.
        """
        for corners, positions in ((old, self._old_positions), (new, self._new_positions)):
            _check_shape(corners.amounts, positions.shape)
            _check_shape(corners.weights, positions.shape)
        return conservation.conserved(
            self._matching, old, self._old_positions, new, self._new_positions
        )


def _check_shape(array: Array, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ValueError(f"Expected an array of the shape {shape}, not {array.shape}.")
