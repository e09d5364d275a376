"""Numbers by which a checkpoint knows its problem, whatever the partition or the UFL version.

They come in pairs: the sum over the cells or facets of a weight times the data's integral by the
midpoint rule, and the same sum of absolute values. The first pair of an item covers all of them.
"""

from typing import Any

import numpy as np

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._base.parallel import reduce, together
from dolfinx_fvm._dual.quadrature import simplex_rule
from dolfinx_fvm._mesh.topology import facet_vertices, height
from dolfinx_fvm._problem.binding import Binding
from dolfinx_fvm._problem.problem import Derived

Fingerprint = dict[str, list[float]]


def of_mesh(binding: Binding) -> Fingerprint:
    """Describe the cells and the groups of a mesh. Collective."""
    layout, mesh, n = binding.layout, binding.mesh, binding.layout.owned
    corners = layout.cells[:n]
    sums = {"the cells": _sums(binding, corners, binding.volumes[:n])}
    for tag in mesh._cell_groups.tags:
        cells = np.isin(layout.state.region, mesh._cell_groups.labels(tag))
        sums[f"the cell tag {tag}"] = _sums(binding, corners[cells], 1.0)
    for tag in mesh._facet_groups.tags:
        facets = layout.labelled_facets(mesh._facet_groups.labels(tag))
        sums[f"the facet tag {tag}"] = _sums(binding, facet_vertices(layout.cells, facets), 1.0)
    for i, (group, projection) in enumerate(mesh._projections.items()):
        facets = facet_vertices(
            layout.cells, layout.labelled_facets(mesh._facet_groups.labels(group))
        )
        images = layout.x[facets].mean(axis=1)
        with together(layout.comm):
            if len(images):
                images[:, : layout.dim] = np.transpose(projection(images[:, : layout.dim].T))
        sums[f"the projection {i}"] = _sums(binding, facets, height(images))
    return _total(binding, sums)


class OfData:
    """Describes a problem's coefficients and conditions on a mesh. All calls are collective."""

    def __init__(self, binding: Binding) -> None:
        """Compile the midpoint rules."""
        m = binding.model
        source = None if isinstance(m.problem.source, Derived) else m.f
        named = {
            "diffusion": m.A,
            "velocity": m.b,
            "reaction": m.c,
            "source": source,
            "exact": m.exact,
        }
        terms: list[tuple[str, Any, Any]] = [(name, e, None) for name, e in named.items()]
        for c in m.conditions:
            where = f"on the facet labels {c.labels.tolist()}"
            terms.append((f"the {'Dirichlet' if c.is_dirichlet else 'flux'} data {where}", c.g, c))
            terms.append((f"α {where}", c.alpha, c))
        self._kernels = {}
        for name, e, condition in terms:
            if e is not None:
                measure, d = (m.dx, m.d) if condition is None else (m.ds, m.d - 1)
                parts = [e[i] for i in np.ndindex(e.ufl_shape)] if e.ufl_shape else [e]
                form = m.outputs([*parts, 1]) * measure(metadata=simplex_rule(d, 1).metadata)
                self._kernels[name] = m.kernel(form), condition

    def __call__(self, binding: Binding) -> Fingerprint:
        """Return the numbers."""
        sums, layout, labels = {}, binding.layout, len(binding.mesh._cell_groups.members)
        dirichlet = [c for c in binding.model.conditions if c.is_dirichlet]
        for name, (kernel, condition) in self._kernels.items():
            entities = binding.owned if condition is None else binding.facets[condition]
            # A pair for each material too, or a strong one would hide the others.
            by_label, place = np.zeros((2, labels)), np.zeros(2)
            for part, values in kernel.chunks(binding.inputs(), entities):
                if condition is None:
                    cells, corners = part, layout.cells[part]
                else:
                    cells, corners = part[:, 0], facet_vertices(layout.cells, part)
                weights, regions = _weights(binding, corners), layout.regions[cells]
                values = np.where(np.isfinite(values), values, 0)[:, :-1]
                terms = weights * (values * np.sqrt(np.arange(1, kernel.size))).sum(axis=1)
                by_label += [np.bincount(regions, t, labels) for t in (terms, abs(terms))]
                if condition in dirichlet:  # The later one holds where two meet.
                    place += dirichlet.index(condition) * weights.sum()
            sums[name] = np.concatenate([by_label.sum(axis=1), by_label.T.ravel(), place])
        return _total(binding, sums)


def difference(ours: Fingerprint, theirs: Fingerprint) -> str | None:
    """Name something in which two fingerprints differ by more than round-off."""
    for name in ours | theirs:
        if name not in ours or name not in theirs:
            return name
        stored = np.reshape(theirs[name], (-1, 2))  # All pairs but the first are optional.
        pairs = np.reshape(ours[name], (-1, 2))[: len(stored)]
        if (np.abs(pairs - stored) > 1e-9 * pairs[:, 1:]).any():
            return name
    return None


def _weights(binding: Binding, corners: Array) -> Array:
    length = binding.domain_volume ** (1 / binding.layout.dim)
    return 2 + np.sin(3 * height(binding.layout.x[corners].mean(axis=1)) / length)


def _sums(binding: Binding, corners: Array, values: Any) -> Array:
    terms = _weights(binding, corners) * values
    return np.array([terms.sum(), np.abs(terms).sum()])


def _total(binding: Binding, sums: dict[str, Array]) -> Fingerprint:
    return dict(zip(sums, reduce(binding.model.comm, list(sums.values())).tolist(), strict=True))
