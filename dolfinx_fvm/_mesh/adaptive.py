"""A DOLFINx mesh with its bisection state."""

import functools
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import get_args

from mpi4py import MPI

import dolfinx
import numpy as np
import numpy.typing as npt

from dolfinx_fvm._base.arrays import Array, narrow
from dolfinx_fvm._base.checks import check_choice
from dolfinx_fvm._base.parallel import reduce, together
from dolfinx_fvm._mesh import balance, topology, transfer
from dolfinx_fvm._mesh.bisection import bisect
from dolfinx_fvm._mesh.groups import Groups, Names, TagList, split_names
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.lineage import Generation, Interpolation
from dolfinx_fvm._mesh.numbering import build_layout
from dolfinx_fvm._mesh.patch import unsigned
from dolfinx_fvm._mesh.projection import Projections, check_projections, project
from dolfinx_fvm._mesh.request import bisection_counts
from dolfinx_fvm._mesh.wrap import Unjoined, cell_facets, wrap

#: Warnings point at the first line outside this folder.
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


class AdaptiveMesh:
    """A triangle or tetrahedron mesh that newest vertex bisection can refine. It never changes.

    Creating one is collective. It warns on every rank if a cell has an angle below 0.02°.

    Args:
        msh: A conforming DOLFINx mesh, ghosted or not.
        cell_tags: `MeshTags` on its cells.
        facet_tags: `MeshTags` on its facets, interior ones too.
        names: The groups' names, as `{name: (dimension, tag)}` or `{name: tag}`.
        unjoined: What to do where bodies touch without shared nodes, or a node is hanging. "warn"
            names the place. "merge" joins nodes that coincide up to single precision, and warns
            about the rest; a joined facet has the tags of both sides. "keep" accepts the crack.
    """

    def __init__(
        self,
        msh: dolfinx.mesh.Mesh,
        cell_tags: dolfinx.mesh.MeshTags | TagList | None = None,
        facet_tags: dolfinx.mesh.MeshTags | TagList | None = None,
        names: Names | None = None,
        *,
        unjoined: Unjoined = "warn",
    ) -> None:
        """See the class."""
        check_choice("unjoined", unjoined, get_args(Unjoined))
        wrapped = wrap(msh, cell_tags, facet_tags, unjoined)
        layout = wrapped.layout
        named = split_names(names, layout.dim)
        places = _vertex_places(layout) | {msh.ufl_domain().ufl_id(): wrapped.positions}
        self._layout = layout
        self._cell_groups = Groups("cell", wrapped.cell_members, named[layout.dim])
        self._facet_groups = Groups("facet", wrapped.facet_members, named[layout.dim - 1])
        self._projections: Projections = {}
        self._line: tuple[Generation, ...] = (Generation.initial(places, {}),)
        # What links this mesh to the one that `refine` was called on, if it was.
        self._steps: tuple[Interpolation, ...] = ()
        self._parent_range = range(0)
        self._publish()
        # After the last collective call: a filter may turn a warning into an error on one rank.
        for message in wrapped.warnings:
            warnings.warn(message, stacklevel=2, skip_file_prefixes=(_PACKAGE,))

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The DOLFINx mesh, with ghost cells across facets.

        At the start this is `msh`. If that lacks ghost cells, is curved or in single precision,
        or had nodes merged, it is a copy with the same owned cells in the same order. The copy
        keeps `original_cell_index`, and the `input_global_indices` of its vertices. Where
        nodes were dropped, those have gaps, so read XDMF tags on `msh` rather than on the copy.
        """
        return self._layout.space.mesh

    @functools.cached_property
    def cell_tags(self) -> dolfinx.mesh.MeshTags | None:
        """The tags of owned and ghost cells, or None. A cell is listed once for each group."""
        return self._meshtags(self._cell_groups, self._layout.dim, self._layout.regions)

    @functools.cached_property
    def facet_tags(self) -> dolfinx.mesh.MeshTags | None:
        """The tags of owned and ghost facets, or None. A facet is listed once for each group.

        The levels of an adaptive run number their facets only on demand, so there the first use
        is collective.
        """
        if not self._facet_groups.tags:
            return None
        layout = self._layout
        facets = cell_facets(self.mesh)
        at = self._line[-1].meshes[layout.domain.ufl_id()]
        by_cell = np.take_along_axis(unsigned(layout.state.labels), at.argsort(axis=1), axis=1)
        labels = np.zeros(facets.max(initial=-1) + 1, np.int32)
        labels[facets] = layout.cell_halo.extend(by_cell)
        self.mesh.topology.create_connectivity(layout.dim - 1, layout.dim)
        return self._meshtags(self._facet_groups, layout.dim - 1, labels)

    @property
    def names(self) -> dict[str, tuple[int, int] | list[tuple[int, int]]]:
        """`{name: (dimension, tag)}`. A name of both a cell and a facet group has both pairs."""
        pairs: dict[str, list[tuple[int, int]]] = {}
        for codim, groups in enumerate([self._cell_groups, self._facet_groups]):
            for name, tag in groups.names.items():
                if tag in groups.tags:
                    pairs.setdefault(name, []).append((self._layout.dim - codim, tag))
        return {name: found[0] if len(found) == 1 else found for name, found in pairs.items()}

    @functools.cached_property
    def parent_cells(self) -> Array | None:
        """For each owned cell, its parent's global index in the mesh that was refined, or None.

        On the levels of an adaptive run, the first use is collective.
        """
        if not self._steps:
            return None
        return self._inherit(np.arange(self._parent_range.start, self._parent_range.stop))

    def refine(
        self, cells: npt.ArrayLike | None = None, bisections: int = 1, *, rebalance: bool = True
    ) -> "AdaptiveMesh":
        """Return the coarsest conforming refinement in which the cells are bisected. Collective.

        Args:
            cells: Local indices of owned cells of `mesh`. None is all of them.
            bisections: How often each is bisected. With d bisections, all its edges are halved.
            rebalance: Whether cells move between ranks when the loads have drifted apart. If not,
                each stays with its parent.
        """
        with together(self._layout.comm):
            times = bisection_counts(self._layout.owned, cells, bisections)
        finer = self._refine(times, rebalance)
        finer._publish()
        return finer

    def transfer(self, f: dolfinx.fem.Function) -> dolfinx.fem.Function:
        """Return a function on this mesh that equals `f`. Collective.

        Args:
            f: A Lagrange or discontinuous function of any degree and shape, on any mesh that this
                one was refined from. Cells that a projection has moved take their values along.
        """
        return transfer.transfer(self._layout, self._line, f)

    def with_projections(self, projections: Projections) -> "AdaptiveMesh":
        """Return this mesh with curved shapes, which all its refinements follow.

        Args:
            projections: For a facet tag or name, a function that maps points (d, n) near that
                shape onto it. New vertices on several such shapes pass them in this order.
        """
        check_projections(self._facet_groups, projections)
        return self._with(_projections=dict(projections))

    def _refine(self, times: Array, rebalance: bool = True) -> "AdaptiveMesh":
        """Bisect each owned cell `times` (int8) times."""
        most = int(reduce(self._layout.comm, int(times.max(initial=1)), MPI.MAX))
        # A projection must move each midpoint before the halves of its edge are cut again.
        stride = self._layout.dim if self._projections else most
        finer = self
        steps: list[Interpolation] = []
        for done in range(0, most, stride):
            if done:
                times = finer._line[-1].inherit(self._layout.comm, times)
            finer = finer._bisect((times - done).clip(0, stride), rebalance)
            steps += finer._steps
        finer._steps = tuple(steps)
        finer._parent_range = self._layout.cell_halo.owned_range
        return finer

    def _bisect(self, times: Array, rebalance: bool) -> "AdaptiveMesh":
        old = self._layout
        order = np.arange(old.owned, dtype=np.int32)
        if len(self._line) == 1:
            order = balance.curve_order(old.x[old.cells[: old.owned]].sum(axis=1))
        cells, vertices = bisect(old, times, order)
        if rebalance:
            cells, vertices = balance.rebalance(old.comm, cells, vertices)
        layout, rows = build_layout(old.comm, cells, vertices)
        weights = vertices.weights.take(rows, 0)
        ancestors = narrow(vertices.ancestors).take(rows, 0)
        if self._projections:
            project(layout, self._facet_groups, self._projections, is_new=weights[:, 0] < 1)
        generation = Generation(
            meshes=_vertex_places(layout),
            parent_rank=narrow(cells.parent_rank),
            parent=cells.parent,
            path=narrow(cells.path),
            g=cells.g,
        )
        step = Interpolation(ancestors, weights, old.vertex_halo.owned_range)
        return self._with(
            keep=False, _layout=layout, _line=(*self._line, generation), _steps=(step,)
        )

    def _restored(self, layout: Layout, tables: Mapping[int, Array]) -> "AdaptiveMesh":
        """Return a refinement of this mesh that was stored, and has lost its ancestors."""
        line = (Generation.initial(_vertex_places(layout), tables),)
        return self._with(keep=False, _layout=layout, _line=line, _steps=())

    def _inherit(self, values: Array) -> Array:
        """Give each owned cell its parent's row of values on the mesh that was refined."""
        for generation in self._line[-len(self._steps) :]:
            values = generation.inherit(self._layout.comm, values)
        return values

    def _with(self, keep: bool = True, **changes: object) -> "AdaptiveMesh":
        """Return a changed copy, which keeps the cached properties or not."""
        other = object.__new__(AdaptiveMesh)
        kept = {name: value for name, value in vars(self).items() if keep or name.startswith("_")}
        vars(other).update(kept | changes)
        return other

    def _publish(self) -> None:
        """Compute the properties that need all ranks, so that one rank alone may read them."""
        _ = self.mesh, self.facet_tags, self.parent_cells

    def _meshtags(self, groups: Groups, dim: int, labels: Array) -> dolfinx.mesh.MeshTags | None:
        if not groups.tags:
            return None
        tags = dolfinx.mesh.meshtags(self.mesh, dim, *groups.expand(labels))
        tags.name = f"{groups.kind}_tags"
        return tags


def as_adaptive(mesh: AdaptiveMesh | dolfinx.mesh.Mesh) -> AdaptiveMesh:
    """Take a plain DOLFINx mesh wherever an `AdaptiveMesh` is wanted. Collective."""
    return mesh if isinstance(mesh, AdaptiveMesh) else AdaptiveMesh(mesh)


def _vertex_places(layout: Layout) -> dict[int, Array]:
    at = topology.positions(layout.state.simplices, layout.dolfinx_cells[: layout.owned])
    return {layout.domain.ufl_id(): at}
