"""The balance of each box, term by term."""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_fvm._base.arrays import Array
from dolfinx_fvm._base.parallel import any_rank, reduce, together
from dolfinx_fvm._dual.forms import with_rule
from dolfinx_fvm._dual.geometry import Face
from dolfinx_fvm._dual.quadrature import edges, face_rule
from dolfinx_fvm._problem.binding import Binding
from dolfinx_fvm._solve.balances import Parts
from dolfinx_fvm._solve.fluxes import Fluxes
from dolfinx_fvm._solve.methods import FiniteVolumes
from dolfinx_fvm._solve.scheme import Scheme


@dataclass(frozen=True, repr=False)
class Boxes:
    """The dual mesh with its fluxes. Box i belongs to entry i of `solution.u.x.array`.

    Each box balances: its `source` equals its `outflow` plus the fluxes to its neighbours. The
    first three arrays cover owned and ghost boxes, and are complete on both. The last two cover the
    dual faces in owned cells, so each face is on one rank. Two boxes meet in each cell at their
    edge.

    Attributes:
        volumes: |V_i|.
        source: ∫ (f - cu) over V_i.
        outflow: What leaves V_i through the boundary, or into a Dirichlet condition.
        pairs: (faces, 2), the boxes i and j that each dual face separates.
        fluxes: (faces,), the flux from V_i to V_j through it.
    """

    volumes: Array
    source: Array
    outflow: Array
    pairs: Array
    fluxes: Array
    _imbalance: float = field(repr=False)


def boxes(scheme: Scheme, binding: Binding, parts: Parts) -> Boxes:
    """Evaluate the balances of the finite volume method, whichever gave u. Collective."""
    m, layout, halo = scheme.model, binding.layout, binding.layout.vertex_halo
    method = scheme.method
    if not isinstance(method, FiniteVolumes):  # The plain flux of the finite element solution.
        return boxes(Scheme(m, "fvm", "central"), binding, parts)

    def face_fluxes(small: bool) -> ufl.Form:
        face, units = Face(m.symbols.domain), np.eye(len(edges(m.d))).tolist()
        outputs = [method.through(m.u, face) * face.choose(row) for row in units]
        return m.outputs(outputs) * with_rule(m.dx, face_rule(m.d, method.face_degree(small)))

    through = m.graded(face_fluxes, m.A, m.b, m.c)
    terms = [(1, scheme.load, parts[0])]
    if m.c is not None:
        v = ufl.TestFunction(m.space)
        reaction = m.graded(lambda small: method.reaction(m.u, v, small), m.A, m.b, m.c)
        terms += [(-1, reaction, u) for u in parts]
    by_cell, source = np.zeros((layout.owned, len(edges(m.d)))), np.zeros(halo.size)
    with together(m.comm):
        for u in parts:
            for cells, values in binding.run(through, binding.owned, u):
                by_cell[cells] += values
        for sign, kernel, u in terms:
            for cells, values in binding.run(kernel, binding.owned, u):
                np.add.at(source, layout.cells[cells], sign * values)
    outer = Fluxes(scheme, binding, parts)
    pairs, fluxes = layout.cells[: layout.owned, edges(m.d)].reshape(-1, 2), by_cell.ravel()

    def by_box(side: int, values: Array) -> Array:
        return np.bincount(pairs[:, side], values, halo.size)

    outflow = layout.vertex_sums(outer.boundary.facets[:, 0], outer.boundary.fluxes)
    sent, traffic = (
        by_box(0, fluxes) - by_box(1, fluxes),
        by_box(0, abs(fluxes)) + by_box(1, abs(fluxes)),
    )
    source, outflow, sent, traffic = halo.combine(
        np.column_stack([source, outflow, sent, traffic])
    ).T
    largest = [np.abs(source - outflow - sent), (traffic + abs(source) + abs(outflow)) / 2]
    u = parts[0]
    largest += [u, -u]
    defect, flux, top, minus_bottom = reduce(
        m.comm, [a.max(initial=-np.inf) for a in largest], MPI.MAX
    )
    # Where u is constant, the fluxes are round-off themselves, and nothing is out of balance.
    is_constant = top + minus_bottom <= 100 * np.finfo(float).eps * abs(top)
    is_idle = is_constant and not any_rank(m.comm, source.any())
    imbalance = 0.0 if is_idle or flux == 0 else float(defect / flux)
    volumes = halo.extend(binding.box_volumes())
    return Boxes(volumes, source.copy(), outflow.copy(), pairs, fluxes, imbalance)
