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
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array, find
from dolfinx_fvm._backend.kernels.kernel import Kernel
from dolfinx_fvm._backend.parallel import any_rank, extremes, reduce, together
from dolfinx_fvm._backend.warn import warn
from dolfinx_fvm._discrete import balances
from dolfinx_fvm._discrete.limiter import added_fluxes, sent_by_corner
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.space import Parts
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._mesh.groups import Tag
from dolfinx_fvm._mesh.topology import cells_with

#: One side of an interface: a cell tag, or a function from the cells' centres (d, n) to n bools.
Side = Tag | Callable[[Array], Array]


@dataclass(frozen=True)
class Pieces:
    """Facets (n, 2) as (owned cell, local facet), and the outflow (n, d + 1) by cell vertex."""

    facets: Array
    fluxes: Array

    def __add__(self, other: "Pieces") -> "Pieces":
        facets = np.vstack([self.facets, other.facets])
        return Pieces(facets, np.vstack([self.fluxes, other.fluxes]))

    def __getitem__(self, rows: Array) -> "Pieces":
        return Pieces(self.facets[rows], self.fluxes[rows])

    def find(self, facets: Array) -> Array:
        """Return the row of each of these facets, or -1."""
        code = np.array([4, 1])
        return find(self.facets @ code, facets @ code)


class Fluxes:
    """The fluxes of a discrete function. Creating this and all calls are collective.

    Attributes:
        boundary: The pieces on the boundary, and on interior facets with Dirichlet values.
        added: See `added_fluxes`.
    """

    def __init__(self, system: System, u: Parts) -> None:
        """Find the fluxes through the boundary."""
        self._system = system
        self._u = u
        self._layout = system.space.layout
        self._comm = system.space.comm
        _ = system.method.kernels  # Compiling them is collective.
        self.added = added_fluxes(system, u)

        no_facets = np.empty((0, 2), np.int32)
        prescribed = Pieces(no_facets, np.empty((0, self._layout.dim + 1)))
        dirichlet = [no_facets]
        hats = system.space.element.hats
        with together(self._comm):
            for condition, facets in system.facets.items():
                if condition.is_dirichlet:
                    dirichlet.append(facets)
                else:
                    prescribed += Pieces(facets, balances.outflow(system, u, condition) @ hats)
        self._prescribed = prescribed
        self._dirichlet = np.vstack(dirichlet)
        cells = system.space.owned_cells
        self.boundary = prescribed + self._share(self._dirichlet, cells, prescribed)

    def through_boundary(self, tag: Tag | None) -> float:
        """Return the outward flux through the facets with a tag, or through all."""
        if tag is None:
            return self._total(self.boundary)
        facets = self._layout.labelled_facets(self._system.space.forest.facet_groups.labels(tag))
        rows = self.boundary.find(facets)
        place = self._layout.lowest_facet_place(facets[rows < 0])
        if place:
            raise ValueError(
                f"The tag {tag!r} has an interior facet at {place}. Use interface_flux for it."
            )
        return self._total(self.boundary[rows])

    def through_interface(self, tag: Tag, out_of: Side | None) -> float:
        """Return the flux that leaves one side through the interior facets with a tag."""
        layout = self._layout
        space = self._system.space
        pairs = layout.interior_facets()
        labels = space.forest.facet_groups.labels(tag)
        is_tagged = np.isin(layout.facet_labels(pairs[:, :2]), labels)
        if not any_rank(self._comm, is_tagged.any()):
            raise ValueError(f"The tag {tag!r} has no interior facets. Use boundary_flux for it.")

        is_inside = self._side(out_of, neighbours=pairs[is_tagged, ::2])
        first_is_inside = is_inside[pairs[:, 0]]
        is_rim = first_is_inside != is_inside[pairs[:, 2]]
        place = self._layout.lowest_facet_place(pairs[is_tagged & ~is_rim, :2])
        if place:
            raise ValueError(
                f"The facet of {tag!r} at {place} does not have the chosen side on exactly one of "
                "its cells. Set out_of to a cell tag, or to a function such as lambda x: x[0] < 0."
            )

        def seen_from_inside(chosen: Array) -> Array:
            facets = np.where(first_is_inside[chosen, None], pairs[chosen, :2], pairs[chosen, 2:])
            return facets[facets[:, 0] < layout.owned]

        # The side is a domain of its own, whose boundary is the known pieces and its rim.
        known = self.boundary[is_inside[self.boundary.facets[:, 0]]]
        rim = seen_from_inside(is_rim)
        cells = space.owned_cells[is_inside[: layout.owned]]
        open_rim = rim[known.find(rim) < 0]
        pieces = known + self._share(open_rim, cells, known, without=open_rim)
        return self._total(pieces[pieces.find(seen_from_inside(is_tagged))])

    def _side(self, out_of: Side | None, neighbours: Array) -> Array:
        """Flag the owned and ghost cells of one side; by default, of the neighbours' lowest tag."""
        layout = self._layout
        groups = self._system.space.forest.cell_groups
        if callable(out_of):
            centres = layout.x[layout.cells[: layout.owned], : layout.dim].mean(axis=1).T
            with together(self._comm):
                is_inside = np.asarray(out_of(centres))
                if is_inside.dtype != bool or is_inside.shape != (layout.owned,):
                    raise ValueError("out_of must map points (d, n) to n bools.")
            return layout.cell_halo.extend(is_inside)
        if out_of is None:
            labels = np.unique(layout.regions[neighbours])
            here = {tag for label in labels for tag in groups.members[label]}
            tags = self._comm.allreduce(here, op=set.union)
            if not tags:
                return np.zeros(len(layout.cells), bool)
            out_of = int(min(tags))
        return np.isin(layout.regions, groups.labels(out_of))

    def _share(
        self, facets: Array, cells: Array, known: Pieces, without: Array | None = None
    ) -> Pieces:
        """Give the facets what the boxes' parts in these cells lack beside the known pieces.

        The sources on the facets `without` count as lying outside the cells.
        """
        system = self._system
        space = system.space
        halo = space.layout.vertex_halo
        flux_kernel = system.method.cached(_corrected_flux if len(self._u) > 1 else _plain_flux)
        area_kernel = system.method.cached(_area)
        with together(self._comm):
            gradient_fluxes = system.on_pieces(flux_kernel, facets, self._u)
            areas = system.on_pieces(area_kernel, facets)
        box_areas = halo.combine(space.sum_by_box(facets[:, 0], areas))

        near = cells[cells_with(self._layout.cells[cells], box_areas > 0, at_least=1)]
        with together(self._comm):
            surplus = balances.supply(system, near, without) - balances.loss(system, self._u, near)
        lack = space.by_box(surplus) - space.sum_by_box(known.facets[:, 0], known.fluxes)
        lack -= space.sum_by_box(facets[:, 0], gradient_fluxes)
        if self.added is not None:
            lack -= space.sum_by_box(near, sent_by_corner(self.added[near], self._layout.dim))

        boxes = self._layout.cells[facets[:, 0]]
        shares = areas / np.where(areas > 0, box_areas[boxes], 1)
        return Pieces(facets, gradient_fluxes + shares * halo.combine(lack)[boxes])

    def _total(self, pieces: Pieces) -> float:
        """Add up the pieces of all ranks, with a warning if u has too few digits for them."""
        cells = pieces.facets[self._prescribed.find(pieces.facets) < 0, 0]
        space = self._system.space
        is_fixed = np.zeros(space.halo.size, bool)
        is_fixed[space.on_facets(self._dirichlet)] = True
        is_fixed = space.halo.combine(is_fixed, np.logical_or)
        is_given = not any_rank(self._comm, cells.size)
        with together(self._comm):
            blur = balances.round_off(self._system, self._u, cells)
            if not is_given:
                blur += balances.round_off_of_level(self._system, self._u, is_fixed)
        sums = [pieces.fluxes.sum(), np.abs(pieces.fluxes).sum(), blur]
        flux, flow, blur = reduce(self._comm, sums).tolist()
        # Where the flow is nearly 0 by nature, its digits are of no interest.
        if blur > 1e-4 * flow and blur > 1e-9 * self._weakest_flow() > 0:
            warn(
                f"The flux {flux:.3g} may be off by {blur:.1e}, as u changes only in its last "
                "digits. Subtract any large offset from the data, and take the flux from solve or "
                "from the last level of a run.",
                RuntimeWarning,
            )
        return float(flux)

    def _weakest_flow(self) -> float:
        """Return the flux that the range of u would drive through the softest cell."""
        system = self._system
        softest = np.inf
        with together(self._comm):
            for _, matrices in system.run(system.method.kernels.matrix, system.space.owned_cells):
                softest = min(softest, np.abs(matrices).max(axis=1).min())
        least, greatest = extremes(self._comm, self._u[0])
        return float(reduce(self._comm, softest, MPI.MIN)) * (greatest - least)


def _plain_flux(method: Method) -> Kernel:
    return _gradient_flux(method, method.functions.u)


def _corrected_flux(method: Method) -> Kernel:
    return _gradient_flux(method, method.functions.corrected)


def _gradient_flux(method: Method, u: Expr) -> Kernel:
    """Compile the outward flux (-A∇u + bu)·n through each piece of a facet."""
    flux = method.law.outward(method.law.flux(u))
    return method.measure.compile(method.on_facets(flux))


def _area(method: Method) -> Kernel:
    """Compile the area of each piece of a facet."""
    return method.measure.compile(method.on_facets(method.law.symbols.one))
