"""A mesh as the leaves of its bisection trees, with its groups and its ancestors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np
from basix.finite_element import FiniteElement

from dolfinx_fvm._backend.arrays import Array, narrow
from dolfinx_fvm._backend.parallel import any_rank, reduce
from dolfinx_fvm._mesh import rebalancing, topology
from dolfinx_fvm._mesh.bisection import bisect, count_children
from dolfinx_fvm._mesh.groups import Groups
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.lineage import Generation, Interpolation
from dolfinx_fvm._mesh.numbering import build_layout
from dolfinx_fvm._mesh.projection import Projections, project


@dataclass(frozen=True, eq=False)
class Forest:
    """What an `AdaptiveMesh` is inside the package.

    Attributes:
        layout: The cells and vertices.
        cell_groups: The tags behind the cells' labels.
        facet_groups: The tags behind the facets' labels.
        projections: The curved shapes that new vertices are moved onto.
        line: The generations from the initial mesh to this one.
        interpolations: Those that lead here from the forest that was refined, if one was.
        parent_range: The global indices of the cells that this rank owned there.
        point_groups: The points (n, d) of each group of the mesh file, on all ranks. A group
            stands under its tag, and under each of its names.
    """

    layout: Layout
    cell_groups: Groups
    facet_groups: Groups
    projections: Projections
    line: tuple[Generation, ...]
    interpolations: tuple[Interpolation, ...] = ()
    parent_range: range = range(0)
    point_groups: Mapping[int | str, Array] = field(default_factory=dict)

    @property
    def comm(self) -> MPI.Intracomm:
        """The private communicator."""
        return self.layout.comm

    def refined(self, times: Array, rebalance: bool = True) -> "Forest":
        """Bisect each owned cell `times` (int8) times, and close the mesh. Collective."""
        most = int(reduce(self.comm, int(times.max(initial=1)), MPI.MAX))
        # A projection must move each midpoint before the halves of its edge are cut again.
        stride = self.layout.dim if self.projections else most
        finer = self
        interpolations: list[Interpolation] = []
        for done in range(0, most, stride):
            if done:
                times = finer.inherit(times)
            finer = _bisected(finer, (times - done).clip(0, stride), rebalance)
            interpolations += finer.interpolations
        parent_range = self.layout.cell_halo.owned_range
        return replace(finer, interpolations=tuple(interpolations), parent_range=parent_range)

    def count_refined(self, times: Array, limit: float) -> int:
        """Return how many cells `refined` would give. Collective.

        No mesh above `limit` is built, and so a result above it may be only a lower bound.
        """
        stride = self.layout.dim
        if not self.projections or not any_rank(self.comm, (times > stride).any()):
            return count_children(self.layout, times, limit)
        # A further stride also cuts what the closure of this one has made, so it needs that mesh.
        now = times.clip(0, stride)
        count = count_children(self.layout, now, limit)
        if count > limit:
            return count
        finer = _bisected(self, now, rebalance=True)
        return finer.count_refined(finer.inherit(times - now), limit)

    def restored(self, layout: Layout, tables: Mapping[int, Array]) -> "Forest":
        """Return a refinement of this forest that was stored, and has lost its ancestors."""
        line = (Generation.initial(vertex_places(layout), tables),)
        return replace(self, layout=layout, line=line, interpolations=())

    def inherit(self, values: Array) -> Array:
        """Give each owned cell its parent's row of values on the refined forest. Collective."""
        for generation in self.line[-len(self.interpolations) :]:
            values = generation.inherit(self.comm, values)
        return values

    def descends_from(self, generation: object) -> bool:
        """Tell whether this is the refinement of the forest that ends with that generation."""
        return bool(self.interpolations) and self.line[-1 - len(self.interpolations)] is generation

    def hand_down(self, element: FiniteElement, table: Array) -> Array:
        """Turn a table on the refined forest into one on this; see `lineage`. Collective."""
        for generation in self.line[-len(self.interpolations) :]:
            table = generation.hand_down(self.comm, element, table)
        return table


def vertex_places(layout: Layout) -> dict[int, Array]:
    """Return `Generation.meshes` for the layout's own DOLFINx mesh."""
    at = topology.positions(layout.state.simplices, layout.dolfinx_cells[: layout.owned])
    return {layout.domain.ufl_id(): at}


def _bisected(forest: Forest, times: Array, rebalance: bool) -> Forest:
    """Return the next generation."""
    old = forest.layout
    order = np.arange(old.owned, dtype=np.int32)
    if len(forest.line) == 1:
        order = rebalancing.curve_order(old.x[old.cells[: old.owned]].sum(axis=1))
    cells, vertices = bisect(old, times, order)
    if rebalance:
        cells, vertices = rebalancing.rebalance(old.comm, cells, vertices)
    layout, rows = build_layout(old.comm, cells, vertices)
    weights = vertices.weights.take(rows, 0)
    ancestors = narrow(vertices.ancestors).take(rows, 0)
    if forest.projections:
        project(layout, forest.facet_groups, forest.projections, is_new=weights[:, 0] < 1)
    generation = Generation(
        meshes=vertex_places(layout),
        parent_rank=narrow(cells.parent_rank),
        parent=cells.parent,
        path=narrow(cells.path),
        g=cells.g,
    )
    interpolation = Interpolation(ancestors, weights, old.vertex_halo.owned_range)
    line = (*forest.line, generation)
    return replace(forest, layout=layout, line=line, interpolations=(interpolation,))
