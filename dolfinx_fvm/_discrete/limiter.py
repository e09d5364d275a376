"""The flux between boxes that keeps u within its bounds. docs/transport.md has the formulas.

The central scheme has the entries a_ij. On each edge with a positive one, the flux F - a_ij Δ is
added, with Δ = u_j - u_i. Its linear part makes an M-matrix, and the limited F takes back as much
of that diffusion as no extremum forbids.
"""

import functools
from pathlib import Path

from petsc4py import PETSc

import numpy as np
import ufl

from dolfinx_fvm._algebra.sparse import LocalMatrix
from dolfinx_fvm._backend.arrays import Array, sum_by
from dolfinx_fvm._backend.kernels.kernel import Inputs, Kernel
from dolfinx_fvm._backend.loops import Loops
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._discrete.assembly import dirichlet_values
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.space import Parts
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._dual.geometry import barycentric
from dolfinx_fvm._dual.quadrature import edges
from dolfinx_fvm._mesh import topology
from dolfinx_fvm._mesh.nodes import Pattern, number_nodes
from dolfinx_fvm._mesh.numbering import with_vertex_ghosts

LOOPS = Loops(Path(__file__).with_suffix(".c"))


class Limiter:
    """The limited edges that this rank owns. Creating this and all calls are collective."""

    def __init__(self, system: System) -> None:
        """Find the edges with a positive entry, and what the limiter needs of their ends."""
        space = system.space
        layout = space.layout
        d = layout.dim
        LOOPS.load(space.comm)
        self._space = space
        self._edges = nodes = number_nodes(layout, _edge_pattern(d), layout.cells[: layout.owned])
        self._by_cell = _entries_by_cell(system)
        upward, downward = (nodes.sums(each) for each in self._by_cell)

        self._limited = np.flatnonzero(np.maximum(upward, downward) > 0)
        cells, local = np.divmod(nodes.places[self._limited], len(edges(d)))
        ends = layout.cells[cells[:, None], np.array(edges(d))[local]]
        entries = np.column_stack([upward, downward])[self._limited]
        self._is_reversed = entries[:, 0] < entries[:, 1]
        self._ends = np.where(self._is_reversed[:, None], ends[:, ::-1], ends)
        self._entries = np.where(self._is_reversed[:, None], entries[:, ::-1], entries)

        # The cells of other ranks complete the surroundings of each end.
        self._overlap = overlap = with_vertex_ghosts(layout)
        vertices = overlap.vertex_halo.size
        all_cells = np.arange(len(overlap.cells), dtype=np.int32)
        inputs = Inputs(overlap.x, overlap.cells, {})
        self._slopes = system.method.cached(_slopes)(inputs, all_cells)
        self._volumes = system.measure.cell_volumes(inputs, all_cells).ravel()
        around = sum_by(overlap.cells.ravel(), self._volumes.repeat(d + 1), vertices)
        first, second = self._ends.T
        self._steps = (overlap.x[second] - overlap.x[first]) / around[first, None]
        self._reaches = np.empty(self._ends.shape)
        corners = topology.corners_by_vertex(overlap.cells, vertices)
        ends_and_x = (d, len(self._ends), self._ends, overlap.x)
        LOOPS.find_reaches(*ends_and_x, *corners, self._slopes, self._reaches)
        is_given, _ = dirichlet_values(system)
        self._is_given = overlap.vertex_halo.extend(is_given).view(np.uint8)
        self._around = np.empty((vertices, 5))

    def diffusion(self) -> PETSc.Mat:
        """Return the matrix of the fluxes -a_ij Δ."""
        matrix = LocalMatrix(self._ends, self._space.halo)
        entries = self._entries[:, :1] * [1.0, -1.0, -1.0, 1.0]
        matrix.add(np.arange(len(entries), dtype=np.int32), entries)
        return matrix.to_petsc()

    def sent(self, u: Array) -> Array:
        """Return what each owned box sends by the fluxes F, for the owned values of u."""
        _, sent = self._fluxes(u)
        self._space.halo.update_owned(sent)
        return sent[: self._space.halo.owned]

    def added(self, u: Parts) -> Array:
        """Return the flux that is added to the central one through each owned cell's dual faces.

        The cells at an edge share its flux as they share its entries.
        """
        fluxes, _ = self._fluxes(u[0])
        first, second = self._ends.T
        fluxes -= self._entries[:, 0] * sum(part[second] - part[first] for part in u)
        sizes = np.abs(self._by_cell).sum(axis=0)
        by_edge = np.zeros(self._edges.halo.owned)
        upward = np.where(self._is_reversed, -fluxes, fluxes)
        by_edge[self._limited] = upward / self._edges.sums(sizes)[self._limited]
        return sizes * self._edges.halo.extend(by_edge)[self._edges.of_cells]

    def _fluxes(self, u: Array) -> tuple[Array, Array]:
        """Return F by edge, and this rank's share of what the boxes send by it."""
        overlap = self._overlap
        values = overlap.vertex_halo.extend(u)
        cells = (overlap.dim, len(overlap.cells), overlap.cells, self._slopes, self._volumes)
        LOOPS.survey(*cells, values.size, values, self._around)
        fluxes = np.empty(len(self._ends))
        sent = np.zeros(self._space.halo.size)
        by_edge = (len(fluxes), self._ends, self._steps, self._entries, self._reaches)
        LOOPS.limit(*by_edge, self._is_given, values, self._around, fluxes, sent)
        return fluxes, sent


def added_fluxes(system: System, u: Parts) -> Array | None:
    """Return `Limiter.added`, or None if the method has no limiter. Collective."""
    return Limiter(system).added(u) if system.method.is_limited else None


def sent_by_corner(added: Array, d: int) -> Array:
    """Return what each cell's boxes (n, d + 1) send by fluxes (n, edges) through its dual faces."""
    unit = np.eye(d + 1)
    return added @ np.array([unit[i] - unit[j] for i, j in edges(d)])


@functools.cache
def _edge_pattern(d: int) -> Pattern:
    return Pattern(d, [(edge, 1) for edge in edges(d)])


def _entries_by_cell(system: System) -> Array:
    """Return each owned cell's share (2, n, edges) of a_ij and of a_ji, for its vertices i < j."""
    space = system.space
    kernels = system.method.kernels
    width = space.layout.dim + 1
    upward = [width * i + j for i, j in edges(width - 1)]
    downward = [width * j + i for i, j in edges(width - 1)]
    entries = np.empty((2, space.layout.owned, len(upward)))
    with together(space.comm):
        for cells, matrices in system.run(kernels.matrix, space.owned_cells):
            entries[0, cells] = matrices[:, upward]
            entries[1, cells] = matrices[:, downward]
        for condition, kernel in kernels.facet_matrix.items():
            facets = system.facets[condition]
            matrices = system.on_pieces(kernel, facets)
            np.add.at(entries[0], facets[:, 0], matrices[:, upward])
            np.add.at(entries[1], facets[:, 0], matrices[:, downward])
    return entries


def _slopes(method: Method) -> Kernel:
    """Compile the gradients of the hat functions."""
    _, gradients = barycentric(method.law.symbols.domain)
    return method.measure.compile(ufl.as_tensor(gradients), np.zeros((1, method.measure.d)))
