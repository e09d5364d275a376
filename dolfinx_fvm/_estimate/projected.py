"""The moments of a residual at a higher degree k, where Π projects onto the degree k - 1."""

from collections.abc import Iterator

import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.element import orthonormal
from dolfinx_fvm._backend.kernels.kernel import Inputs, Kernel, in_chunks
from dolfinx_fvm._backend.lanes import squares
from dolfinx_fvm._dual.quadrature import Rule

_CHUNK = 4096  # Entities whose samples fit into the cache together.


class Projected:
    """An `Evaluator` that gives ‖R‖ squared and ‖ΠR‖, and then the results of another kernel.

    In a body of revolution, Π does not know the weight. So ‖ΠR‖² is ‖R‖² - ‖(1 - Π)R‖².
    """

    def __init__(self, samples: Kernel, rule: Rule, degree: int, rest: Kernel | None) -> None:
        """Take the kernel that gives the terms of ∫R and of ∫1 at each point, and Π's degree."""
        self._samples = samples
        self._rest = rest
        self._basis = np.ascontiguousarray(orthonormal(degree, rule.points))
        self._moments = np.ascontiguousarray(self._basis.T * rule.weights)
        self.size = 2 if rest is None else 2 + rest.size

    def chunks(self, inputs: Inputs, entities: Array) -> Iterator[tuple[Array, Array]]:
        """Yield some of the entities at a time, with their results (n, size)."""
        for chunk in in_chunks(_by_local_facets(entities), _CHUNK):
            values = np.empty((len(chunk), self.size))
            for rows in _runs(chunk):
                samples = self._samples.in_lanes(inputs, chunk[rows])
                whole, varying = squares(samples, self._moments, self._basis, len(chunk[rows]))
                values[rows, 0] = whole
                sign = samples[:, 0].ravel()[: whole.size]  # It matters where a facet is a point.
                values[rows, 1] = np.copysign(np.sqrt(np.maximum(whole - varying, 0)), sign)
            if self._rest is not None:
                values[:, 2:] = self._rest(inputs, chunk)
            yield chunk, values


def _kinds(entities: Array) -> Array:
    """Return a code for the local facets of each entity."""
    if entities.ndim == 1:
        return np.zeros(len(entities), np.uint8)
    return (4 * entities[:, 1] + entities[:, -1]).astype(np.uint8)


def _by_local_facets(entities: Array) -> Array:
    if entities.ndim == 1:
        return entities
    return entities.take(_kinds(entities).argsort(kind="stable"), axis=0)


def _runs(entities: Array) -> list[slice]:
    """Return the slices in which the local facets stay the same."""
    kinds = _kinds(entities)
    ends = [*(np.flatnonzero(kinds[1:] != kinds[:-1]) + 1).tolist(), len(kinds)]
    return list(map(slice, [0, *ends], ends))
