"""The balance of each box, term by term."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_fvm._backend.arrays import Array, sum_by
from dolfinx_fvm._backend.parallel import any_rank, extremes, reduce, together
from dolfinx_fvm._discrete import balances
from dolfinx_fvm._discrete.higher import summed
from dolfinx_fvm._discrete.measure import Graded
from dolfinx_fvm._discrete.methods import FiniteVolumes, Method
from dolfinx_fvm._discrete.sampled import Sampled, Test
from dolfinx_fvm._discrete.space import Parts
from dolfinx_fvm._discrete.system import System, tested_by
from dolfinx_fvm._discrete.unassembled import terms_of
from dolfinx_fvm._dual.geometry import Face
from dolfinx_fvm._dual.quadrature import edges
from dolfinx_fvm._post.fluxes import Fluxes


@dataclass(frozen=True, repr=False)
class Boxes:
    """The dual mesh with its fluxes. Box i belongs to entry i of the mesh's P1 space.

    At degree 1 that is entry i of `solution.u.x.array`. Each box balances: its `source` equals its
    `outflow` plus the fluxes to its neighbours.

    The first three arrays cover owned and ghost boxes, and are complete on both. The last two cover
    the dual faces in owned cells, so each face is on one rank. Two boxes meet in each cell at their
    edge.

    Attributes:
        volumes: |V_i|.
        source: ∫ (f - cu) over V_i, with the sources at points and on facets there.
        outflow: What leaves V_i through the boundary, or into a Dirichlet condition.
        pairs: (faces, 2), the boxes i and j that each dual face separates.
        fluxes: (faces,), the flux from V_i to V_j through it.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> solution = fvm.solve(fvm.Problem(source=1), square)
        >>> largest = float(solution.boxes().volumes.max(initial=0))
        >>> round(square.comm.allreduce(largest, MPI.MAX), 6)  # The inner box has the area h².
        0.25
    """

    volumes: Array
    source: Array
    outflow: Array
    pairs: Array
    fluxes: Array


class _Kernels(NamedTuple):
    """The flux through each dual face of a cell, and the sink in each of its boxes."""

    faces: Graded
    sink: Graded | None


def boxes(system: System, u: Parts) -> Boxes:
    """Evaluate the balances of the finite volume method, whichever method gave u. Collective."""
    if not isinstance(system.method, FiniteVolumes):
        system = tested_by(system, system.method.cached(_with_plain_flux))
    space = system.space
    layout = space.layout
    halo = layout.vertex_halo
    found = Fluxes(system, u)
    with together(space.comm):
        supply = balances.supply(system, space.owned_cells)
    is_linear = space.element.degree == 1
    fluxes, sinks = _linear_terms(system, u) if is_linear else _higher_terms(system, u)
    boundary = found.boundary
    if found.added is not None:
        fluxes += found.added
    return Boxes(
        volumes=halo.extend(space.box_volumes()),
        source=halo.combine(space.by_box(supply) - sinks),
        outflow=halo.combine(space.sum_by_box(boundary.facets[:, 0], boundary.fluxes)),
        pairs=layout.cells[: layout.owned, edges(layout.dim)].reshape(-1, 2),
        fluxes=fluxes.ravel(),
    )


def _linear_terms(system: System, u: Parts) -> tuple[Array, Array]:
    """Return the flux through each face of each owned cell, and this rank's sinks by box."""
    space = system.space
    kernels = system.method.cached(_compile)
    fluxes = np.zeros((space.layout.owned, kernels.faces.size))
    sinks = np.zeros(space.halo.size)
    with together(space.comm):
        for part in u:
            for cells, values in system.run(kernels.faces, space.owned_cells, [part]):
                fluxes[cells] += values
            if kernels.sink is not None:
                for cells, values in system.run(kernels.sink, space.owned_cells, [part]):
                    space.add_by_unknown(sinks, cells, values)
    return fluxes, sinks


def _higher_terms(system: System, u: Parts) -> tuple[Array, Array]:
    """Likewise at a higher degree."""
    space = system.space
    layout = space.layout
    integrals = system.method.integrals

    def add(terms: list[tuple[Sampled, Sampled]], test: Test, sums: Array, targets: Array) -> None:
        for pair in terms:
            retested = summed([(replace(pair[0], test=test), replace(pair[1], test=test))])
            for each in terms_of(system, retested, space.owned_cells):
                for part in u:
                    each.exact.add_action(part, space.unknowns, sums, targets)

    against = np.zeros((layout.owned, len(edges(layout.dim))))  # The terms are those of A∇u - bu.
    faces = np.arange(against.size, dtype=np.int32).reshape(against.shape)
    sinks = np.zeros(layout.vertex_halo.size)
    with together(space.comm):
        add(integrals.fluxes, "faces", against, faces)
        add(integrals.sinks, "boxes", sinks, layout.cells)
    return -against, sinks


def imbalance(system: System, u: Parts) -> float:
    """Return the largest defect of a box, over the largest flux through a box. Collective."""
    space = system.space
    halo = space.layout.vertex_halo
    found = boxes(system, u)

    def by_box(from_first: Array, from_second: Array) -> Array:
        sums = sum_by(found.pairs[:, 0], from_first, halo.size)
        sums += sum_by(found.pairs[:, 1], from_second, halo.size)
        return halo.combine(sums)

    sent = by_box(found.fluxes, -found.fluxes)
    traffic = by_box(abs(found.fluxes), abs(found.fluxes))
    defects = abs(found.source - found.outflow - sent)
    throughputs = (traffic + abs(found.source) + abs(found.outflow)) / 2
    largest = [defects.max(initial=0), throughputs.max(initial=0)]
    defect, throughput = reduce(space.comm, largest, MPI.MAX)

    # Where u is constant, the fluxes are round-off themselves, and nothing is out of balance.
    least, greatest = extremes(space.comm, u[0])
    is_constant = greatest - least <= 100 * np.finfo(float).eps * abs(greatest)
    if throughput == 0 or (is_constant and not _has_net_source(system, found)):
        return 0.0
    return float(defect / throughput)


def _has_net_source(system: System, found: Boxes) -> bool:
    """Tell whether more than round-off is left of f - cu in some box. Collective."""
    space = system.space
    with together(space.comm):
        supply = balances.supply(system, space.owned_cells)
    supply = space.layout.vertex_halo.combine(space.by_box(supply))
    return any_rank(space.comm, (abs(found.source) > 1e-12 * abs(supply)).any())


def _with_plain_flux(method: Method) -> FiniteVolumes:
    """Return the boxes for a finite element solution, whose flux leans no way."""
    convection = "limited" if method.is_limited else "central"
    return FiniteVolumes(method.law, method.measure, method.functions, convection)


def _compile(method: Method) -> _Kernels:
    assert isinstance(method, FiniteVolumes)
    law = method.law
    measure = method.measure
    u = method.functions.u

    def faces(small: bool) -> ufl.Form:
        face = Face(law.symbols.domain)
        flux = method.through(u, face)
        unit_vectors = np.eye(len(edges(measure.d))).tolist()
        by_face = [flux * face.choose(unit) for unit in unit_vectors]
        return measure.over_cells(by_face, method.face_rule(small))

    sink = None
    if law.c is not None:
        sink = measure.compile_graded(lambda small: method.sink(u, small), law.operator_data)
    return _Kernels(measure.compile_graded(faces, method.grading(*law.operator_data)), sink)
