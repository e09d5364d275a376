"""The flux between boxes that keeps u within its bounds. docs/transport.md has the formulas.

The central scheme has the entries a_ij. On each edge with a positive one, the flux F - a_ij Δ is
added, with Δ = u_j - u_i. Its linear part makes an M-matrix, and the limited F takes back as much
of that diffusion as no extremum forbids.
"""

import functools
from dataclasses import replace
from pathlib import Path

from petsc4py import PETSc

import numpy as np
import ufl

from dolfinx_fvm._algebra.sparse import LocalMatrix, Rows, add_matrices
from dolfinx_fvm._backend.arrays import Array, sum_by
from dolfinx_fvm._backend.kernels.kernel import Evaluator, Field, Inputs, Kernel
from dolfinx_fvm._backend.loops import Loops
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._discrete.assembly import dirichlet_values
from dolfinx_fvm._discrete.measure import Graded
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.space import Parts
from dolfinx_fvm._discrete.system import System
from dolfinx_fvm._dual.geometry import barycentric
from dolfinx_fvm._dual.quadrature import edges
from dolfinx_fvm._mesh import topology
from dolfinx_fvm._mesh.nodes import Pattern, number_nodes
from dolfinx_fvm._mesh.numbering import with_vertex_ghosts
from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._problem.expressions import partial

LOOPS = Loops(Path(__file__).with_suffix(".c"))


class Surroundings:
    """What a limiter needs of a mesh, whatever the data. Creating this is collective.

    Attributes:
        edges: The edges of the owned cells.
        overlap: The mesh with all cells at the owned cells' vertices.
        slopes: The gradients of the hat functions in those cells.
        volumes: The volumes of those cells.
        patches: For each vertex, the volume of the cells around it.
        corners: See `corners_by_vertex`.
        is_given: Which vertices have a Dirichlet value, as bytes.
    """

    def __init__(self, system: System, is_given: Array) -> None:
        """Take the flags of the owned vertices with a Dirichlet value."""
        layout = system.space.layout
        d = layout.dim
        LOOPS.load(layout.comm)
        self.edges = number_nodes(layout, _edge_pattern(d), layout.cells[: layout.owned])
        self.overlap = overlap = with_vertex_ghosts(layout)
        vertices = overlap.vertex_halo.size
        all_cells = np.arange(len(overlap.cells), dtype=np.int32)
        inputs = Inputs(overlap.x, overlap.cells, {})
        self.slopes = system.method.cached(_slopes)(inputs, all_cells)
        self.volumes = system.measure.cell_volumes(inputs, all_cells).ravel()
        self.patches = sum_by(overlap.cells.ravel(), self.volumes.repeat(d + 1), vertices)
        self.corners = topology.corners_by_vertex(overlap.cells, vertices)
        self.is_given = overlap.vertex_halo.extend(is_given).view(np.uint8)


class Limiter:
    """The limited edges that this rank owns. Creating this and all calls are collective."""

    def __init__(self, system: System, surroundings: Surroundings | None = None) -> None:
        """Find the edges with a positive entry, and what the limiter needs of their ends."""
        self._space = system.space
        self._mesh = mesh = surroundings or Surroundings(system, dirichlet_values(system)[0])
        layout = system.space.layout
        d = layout.dim
        self._by_cell = np.maximum.reduce([_entries_by_cell(each) for each in _cases(system)])
        upward, downward = (mesh.edges.sums(each) for each in self._by_cell)
        self._limited = np.flatnonzero(np.maximum(upward, downward) > 0)
        cells, local = np.divmod(mesh.edges.places[self._limited], len(edges(d)))
        ends = layout.cells[cells[:, None], np.array(edges(d))[local]]
        entries = np.column_stack([upward, downward])[self._limited]
        self._is_reversed = entries[:, 0] < entries[:, 1]
        self._ends = np.where(self._is_reversed[:, None], ends[:, ::-1], ends)
        self._entries = np.where(self._is_reversed[:, None], entries[:, ::-1], entries)

        x = mesh.overlap.x
        first, second = self._ends.T
        self._steps = (x[second] - x[first]) / mesh.patches[first, None]
        self._reaches = np.empty(self._ends.shape)
        ends_and_x = (d, len(self._ends), self._ends, x)
        LOOPS.find_reaches(*ends_and_x, *mesh.corners, mesh.slopes, self._reaches)
        self._around = np.empty((mesh.overlap.vertex_halo.size, 5))

    def diffusion(self) -> PETSc.Mat:
        """Return the matrix of the fluxes -a_ij Δ."""
        matrix = LocalMatrix(self._ends, self._space.halo)
        self.add_diffusion(matrix.pattern)
        return matrix.to_petsc()

    def add_diffusion(self, rows: Rows, factor: float = 1.0) -> None:
        """Add a multiple of this rank's share of that matrix. Not collective."""
        matrices = self._entries[:, :1] * [factor, -factor, -factor, factor]
        add_matrices(rows, self._ends, np.arange(len(matrices), dtype=np.int32), matrices)

    def share_of_added(self, u: Array) -> Array:
        """Return this rank's share of what the boxes send by all of `added`."""
        _, sent = self._fluxes(u)
        first, second = self._ends.T
        linear = self._entries[:, 0] * (u[second] - u[first])
        return sent + sum_by(second, linear, sent.size) - sum_by(first, linear, sent.size)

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
        by_edge = np.zeros(self._mesh.edges.halo.owned)
        upward = np.where(self._is_reversed, -fluxes, fluxes)
        by_edge[self._limited] = upward / self._mesh.edges.sums(sizes)[self._limited]
        return sizes * self._mesh.edges.halo.extend(by_edge)[self._mesh.edges.of_cells]

    def _fluxes(self, u: Array) -> tuple[Array, Array]:
        """Return F by edge, and this rank's share of what the boxes send by it."""
        overlap = self._mesh.overlap
        values = overlap.vertex_halo.extend(u)
        cells = (
            overlap.dim,
            len(overlap.cells),
            overlap.cells,
            self._mesh.slopes,
            self._mesh.volumes,
        )
        LOOPS.survey(*cells, values.size, values, self._around)
        fluxes = np.empty(len(self._ends))
        sent = np.zeros(self._space.halo.size)
        by_edge = (len(fluxes), self._ends, self._steps, self._entries, self._reaches)
        LOOPS.limit(*by_edge, self._mesh.is_given, values, self._around, fluxes, sent)
        return fluxes, sent


def added_fluxes(system: System, u: Parts) -> Array | None:
    """Return `Limiter.added`, or None if the method has no limiter. Collective."""
    return Limiter(system).added(u) if system.method.is_limited else None


def sent_by_corner(added: Array, d: int) -> Array:
    """Return what each cell's boxes (n, d + 1) send by fluxes (n, edges) through its dual faces."""
    unit = np.eye(d + 1)
    return added @ np.array([unit[i] - unit[j] for i, j in edges(d)])


def couplings(method: Method) -> tuple[Graded, dict[Condition, Evaluator]]:
    """Compile the element matrices of the entries a_ij. Use it through `Method.cached`.

    Where the velocity depends on u, a change of u travels with the derivative of the flux bu.
    """
    law = method.law
    symbols = law.symbols
    if law.carries_itself:
        faster = replace(law, b=law.b + symbols.state * partial(law.b, symbols.state))
        method = type(method)(faster, method.measure, method.functions, "central")
    return method.kernels.matrix, method.kernels.facet_matrix


@functools.cache
def _edge_pattern(d: int) -> Pattern:
    return Pattern(d, [(edge, 1) for edge in edges(d)])


def _cases(system: System) -> list[System]:
    """Return the systems whose largest entries count.

    Where the velocity depends on u, it may vanish on a face while it is large on both sides. A jump
    that should spread would then stand still. So each cell's extremes of u count too.
    """
    symbols = system.law.symbols
    if not system.law.carries_itself:
        return [system]
    state = system.data[symbols.state]
    assert isinstance(state, Field)
    values = state.values[system.space.unknowns]
    ends = [values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)]
    flat = [Field(each.repeat(values.shape[1], axis=1)) for each in ends]
    return [system, *(system.given({symbols.state: each}) for each in flat)]


def _entries_by_cell(system: System) -> Array:
    """Return each owned cell's share (2, n, edges) of a_ij and of a_ji, for its vertices i < j."""
    space = system.space
    in_cells, on_facets = system.method.cached(couplings)
    width = space.layout.dim + 1
    upward = [width * i + j for i, j in edges(width - 1)]
    downward = [width * j + i for i, j in edges(width - 1)]
    entries = np.empty((2, space.layout.owned, len(upward)))
    with together(space.comm):
        for cells, matrices in system.run(in_cells, space.owned_cells):
            entries[0, cells] = matrices[:, upward]
            entries[1, cells] = matrices[:, downward]
        for condition, kernel in on_facets.items():
            facets = system.facets[condition]
            matrices = system.on_pieces(kernel, facets)
            np.add.at(entries[0], facets[:, 0], matrices[:, upward])
            np.add.at(entries[1], facets[:, 0], matrices[:, downward])
    return entries


def _slopes(method: Method) -> Kernel:
    """Compile the gradients of the hat functions."""
    _, gradients = barycentric(method.law.symbols.domain)
    return method.measure.compile(ufl.as_tensor(gradients), np.zeros((1, method.measure.d)))
