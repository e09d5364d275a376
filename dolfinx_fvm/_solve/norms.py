"""Norms of the error, and of P1 functions."""

import math

import numpy as np

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._base.checks import point_text
from dolfinx_fvm._base.parallel import any_rank, reduce
from dolfinx_fvm._kernels.kernel import Field, Inputs
from dolfinx_fvm._mesh.limits import SHORTEST, SHORTEST_RELATIVE
from dolfinx_fvm._problem.binding import Binding

_LAYERS = 120  # They leave out 2^(-240 γ) of the energy of r^γ in 2D.


def squared_errors(binding: Binding, u: Array) -> Array:
    """Return the squares of the energy error and the L² error. Collective."""
    model, layout = binding.model, binding.layout
    kernel, point = model.squared_errors, model.problem.singular_point
    if point is None:
        return binding.total(kernel, binding.owned, u)
    if np.shape(point) != (model.d,):
        raise ValueError(f"singular_point must have {model.d} coordinates, but is {point!r}.")
    offsets = np.abs(layout.x[:, : model.d] - point).max(axis=1)[layout.cells[: layout.owned]]
    at_point = offsets.min(axis=1) <= 1e-9 * offsets.max(axis=1)
    if not any_rank(model.comm, at_point.any()):
        raise ValueError(f"singular_point {point_text(np.array(point))} is no vertex of the mesh.")
    cells = binding.owned[at_point]
    inputs = _layers(binding, u, cells, offsets[cells].argmin(axis=1))
    near = kernel(inputs, np.arange(len(inputs.cells), dtype=np.int32)).sum(axis=0)
    return reduce(model.comm, near) + binding.total(kernel, binding.owned[~at_point], u)


def energy_norm(binding: Binding, u: Array) -> float:
    """Return |||u||| for values at the owned and ghost vertices. Collective."""
    return math.sqrt(binding.total(binding.model.squared_sizes, binding.owned, u)[0])


def _layers(binding: Binding, u: Array, cells: Array, apex: Array) -> Inputs:
    """Cut each cell into simplices, in layers that halve towards its local vertex `apex`."""
    layout, d = binding.layout, binding.layout.dim
    vertices = np.take_along_axis(
        layout.cells[cells], (apex[:, None] + np.arange(d + 1)) % (d + 1), 1
    )
    nodes = np.column_stack([layout.x, u])[vertices]  # u is affine, so it goes along with x.
    tip, rays = nodes[:, None, :1], (nodes[:, 1:] - nodes[:, :1])[:, None]
    rims = tip + 0.5 ** np.arange(_LAYERS + 1)[:, None, None] * rays
    # Between two rims lies a prism, which is d simplices: a staircase from the one to the other.
    prisms = np.concatenate([rims[:, :-1], rims[:, 1:]], axis=2)
    pieces = prisms[:, :, np.arange(d)[:, None] + np.arange(d + 1)]
    size = np.abs(rims[:, 1:] - tip)[..., :3].sum(axis=3).min(axis=2)
    resolved = size > SHORTEST[d] + SHORTEST_RELATIVE * np.abs(tip[..., 0, :3]).sum(axis=2)
    nodes = pieces[resolved].reshape(-1, 4)
    parent = np.repeat(cells[np.nonzero(resolved)[0]], d)

    simplices = np.arange(len(nodes), dtype=np.int32).reshape(-1, d + 1)
    data = {binding.model.u: Field(nodes[:, 3].copy(), simplices)}
    for symbol, value in binding.inputs().data.items():
        # Exact for materials. A Function's values on the cell are taken for each piece.
        data[symbol] = value.on(parent) if isinstance(value, Field) else value
    return Inputs(nodes[:, :3].copy(), simplices, data)
