"""Fluxes through the boundary and through interfaces, from the balances of the boxes.

A facet has a *piece* in each of its vertices' boxes. Where a flux condition holds, the flux through
a piece is known. All that a box still lacks must leave through its other pieces. Each of these gets
the flux of the discrete gradient, and a share of the remainder by its area, so that affine
solutions come out exactly even where two tags meet. For FEM, hat functions take the boxes' place.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_fvm._base.arrays import Array, find
from dolfinx_fvm._base.parallel import any_rank, first_found, reduce, together
from dolfinx_fvm._base.warn import warn
from dolfinx_fvm._mesh.groups import Tag
from dolfinx_fvm._mesh.topology import cells_with, facet_vertices
from dolfinx_fvm._problem.binding import Binding
from dolfinx_fvm._solve import balances
from dolfinx_fvm._solve.balances import Parts
from dolfinx_fvm._solve.scheme import Scheme

Side = Tag | Callable[[Array], Array]


@dataclass(frozen=True)
class Pieces:
    """Facets (n, 2) as (owned cell, local facet), and the outflow (n, d + 1) by cell vertex."""

    facets: Array
    fluxes: Array

    def __add__(self, other: "Pieces") -> "Pieces":
        return Pieces(
            np.vstack([self.facets, other.facets]), np.vstack([self.fluxes, other.fluxes])
        )

    def __getitem__(self, rows: Array) -> "Pieces":
        return Pieces(self.facets[rows], self.fluxes[rows])


class Fluxes:
    """The fluxes of the values u at the owned and ghost vertices. All calls are collective.

    Attributes:
        boundary: The pieces on the boundary, and on interior facets with Dirichlet values.
    """

    def __init__(self, scheme: Scheme, binding: Binding, parts: Parts) -> None:
        """Find the fluxes through the boundary."""
        self._scheme = scheme
        self._binding = binding
        self._parts = parts
        self._layout = binding.layout
        none = np.empty((0, 2), np.int32)
        known = Pieces(none, np.empty((0, binding.layout.dim + 1)))
        with together(binding.model.comm):
            for condition in scheme.facet_load:
                fluxes = balances.outflow(scheme, binding, parts, condition)
                known += Pieces(binding.facets[condition], fluxes)
        self._known = known
        dirichlet = np.vstack([none, *(f for c, f in binding.facets.items() if c.is_dirichlet)])
        self.boundary = known + self._share(dirichlet, binding.owned, known)

    def through_boundary(self, tag: Tag | None) -> float:
        """Return the outward flux through the facets with a tag, or through all."""
        layout, pieces = self._layout, self.boundary
        if tag is not None:
            facets = layout.labelled_facets(self._binding.mesh._facet_groups.labels(tag))
            rows = _rows(pieces.facets, facets)
            if place := self._place(facets[rows < 0]):
                raise ValueError(
                    f"The tag {tag!r} has an interior facet at {place}. Use interface_flux for it."
                )
            pieces = pieces[rows]
        return self._total(pieces)

    def through_interface(self, tag: Tag, out_of: Side | None) -> float:
        """Return the flux that leaves one side through the interior facets with a tag."""
        layout = self._layout
        pairs = layout.interior_facets()
        tagged = np.isin(
            layout.facet_labels(pairs[:, :2]), self._binding.mesh._facet_groups.labels(tag)
        )
        if not any_rank(layout.comm, tagged.any()):
            raise ValueError(f"The tag {tag!r} has no interior facets. Use boundary_flux for it.")
        inside = self._side(out_of, pairs[tagged, ::2])
        first, second = inside[pairs[:, 0]], inside[pairs[:, 2]]
        if place := self._place(pairs[tagged & (first == second), :2]):
            raise ValueError(
                f"The facet of {tag!r} at {place} does not have the chosen side on exactly one of "
                "its cells. Set out_of to a cell tag, or to a function such as lambda x: x[0] < 0."
            )

        def inner_sides(chosen: Array) -> Array:
            sides = np.where(first[chosen, None], pairs[chosen, :2], pairs[chosen, 2:])
            return sides[sides[:, 0] < layout.owned]

        known, rim = self.boundary[inside[self.boundary.facets[:, 0]]], inner_sides(first != second)
        rim, cells = rim[_rows(known.facets, rim) < 0], self._binding.owned[inside[: layout.owned]]
        pieces = known + self._share(rim, cells, known)
        return self._total(pieces[_rows(pieces.facets, inner_sides(tagged))])

    def _total(self, pieces: Pieces) -> float:
        """Add up the pieces of all ranks, with a warning if u has too few digits for them."""
        layout = self._layout
        cells = pieces.facets[_rows(self._known.facets, pieces.facets) < 0, 0]
        with together(layout.comm):
            blur = balances.round_off(self._scheme, self._binding, self._parts, cells).sum()
        sums = [pieces.fluxes.sum(), np.abs(pieces.fluxes).sum(), blur]
        flux, flow, blur = reduce(layout.comm, sums).tolist()
        # Where the flow is nearly 0 by nature, its digits are of no interest.
        if blur > 1e-4 * flow and blur > 1e-9 * self._weakest_flow() > 0:
            warn(
                f"The flux {flux:.3g} may be off by {blur:.1e}, as u changes there only in its "
                "last digits. Take it from solve, or from the last level of a run.",
                RuntimeWarning,
            )
        return float(flux)

    def _weakest_flow(self) -> float:
        """Return the flux that the range of u would drive through the softest cell."""
        binding = self._binding
        u = self._parts[0]
        softest = np.inf
        with together(self._layout.comm):
            for _, matrices in binding.run(self._scheme.matrix, binding.owned):
                softest = min(softest, np.abs(matrices).max(axis=1).min())
        ends = [softest, u.min(initial=np.inf), -u.max(initial=-np.inf)]
        softest, least, minus_greatest = reduce(self._layout.comm, ends, MPI.MIN)
        return float(softest * (-minus_greatest - least))

    def _side(self, out_of: Side | None, neighbours: Array) -> Array:
        """Flag the owned and ghost cells of one side; by default, of the neighbours' lowest tag."""
        layout, groups = self._layout, self._binding.mesh._cell_groups
        if callable(out_of):
            centres = layout.x[layout.cells[: layout.owned], : layout.dim].mean(axis=1).T
            with together(layout.comm):
                inside = np.asarray(out_of(centres))
                if inside.dtype != bool or inside.shape != (layout.owned,):
                    raise ValueError("out_of must map points (d, n) to n bools.")
            return layout.cell_halo.extend(inside)
        tag = out_of
        if tag is None:
            here = {
                t for label in np.unique(layout.regions[neighbours]) for t in groups.members[label]
            }
            if not (tags := layout.comm.allreduce(here, op=set.union)):
                return np.zeros(len(layout.cells), bool)
            tag = int(min(tags))
        return np.isin(layout.regions, groups.labels(tag))

    def _share(self, facets: Array, cells: Array, known: Pieces) -> Pieces:
        """Give the facets what the boxes' parts in these cells lack beside the known pieces."""
        binding, layout, halo = self._binding, self._layout, self._layout.vertex_halo
        corners = layout.cells[facets[:, 0]]
        gradient_flux, area = self._scheme.facet_gradient_flux, self._scheme.facet_area
        with together(layout.comm):
            estimates = np.sum([binding.evaluate(gradient_flux, facets, u) for u in self._parts], 0)
            areas = binding.evaluate(area, facets)
        opposite = np.arange(len(facets)), facets[:, 1]
        estimates[opposite] = areas[opposite] = 0
        total_area = halo.combine(layout.vertex_sums(facets[:, 0], areas))

        lack = -layout.vertex_sums(known.facets[:, 0], known.fluxes)
        lack -= layout.vertex_sums(facets[:, 0], estimates)
        near = cells[cells_with(layout.cells[cells], total_area > 0, at_least=1)]
        with together(layout.comm):
            lack += balances.supply(self._scheme, binding, near)
            lack -= balances.loss(self._scheme, binding, self._parts, near)
        shares = areas / np.where(areas > 0, total_area[corners], 1)
        return Pieces(facets, estimates + shares * halo.combine(lack)[corners])

    def _place(self, facets: Array) -> str | None:
        """Write the place of one of these facets, if any rank has one."""
        vertices = facet_vertices(self._layout.cells, facets[:1])
        return first_found(self._layout.comm, self._layout.place(vertices) if len(facets) else None)


def _rows(facets: Array, wanted: Array) -> Array:
    """Return the row of `facets` that equals each wanted (cell, local facet), or -1."""
    return find(facets @ np.array([4, 1]), wanted @ np.array([4, 1]))
