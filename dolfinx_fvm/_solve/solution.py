"""A discrete solution, and what can be asked of it."""

import math
from typing import Any

import dolfinx

from dolfinx_fvm._base.parallel import any_rank
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh, as_adaptive
from dolfinx_fvm._mesh.groups import Tag
from dolfinx_fvm._problem.binding import Binding
from dolfinx_fvm._problem.model import Model
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm._solve.balances import Parts
from dolfinx_fvm._solve.boxes import Boxes, boxes
from dolfinx_fvm._solve.fluxes import Fluxes, Side
from dolfinx_fvm._solve.norms import squared_errors
from dolfinx_fvm._solve.scheme import Scheme


class Solution:
    """A P1 function with the problem that it solves. Creating it and all methods are collective.

    `solve` and `adapt` return these. Make one yourself to estimate a function from your own solver.

    Args:
        problem: The problem.
        mesh: The mesh.
        u: A scalar P1 function on that mesh, which is copied.
        method: The discretisation that it came from, as for `solve`.
        convection: Likewise.

    Attributes:
        u: The P1 `Function`, with its ghost values.
        mesh: The `AdaptiveMesh`.
    """

    u: dolfinx.fem.Function
    mesh: AdaptiveMesh
    _scheme: Scheme
    _binding: Binding
    _iterations: int
    _corrected: Parts | None = None
    _is_delicate = False

    def __init__(
        self,
        problem: Problem,
        mesh: AdaptiveMesh | dolfinx.mesh.Mesh,
        u: dolfinx.fem.Function,
        method: str = "fvm",
        *,
        convection: str = "weighted",
    ) -> None:
        """See the class."""
        mesh = as_adaptive(mesh)
        if (
            not isinstance(u, dolfinx.fem.Function)
            or u.ufl_element() != mesh._layout.space.ufl_element()
        ):
            raise TypeError("u must be a scalar Function of continuous P1 (Lagrange, degree 1).")
        scheme = Scheme(Model(problem, mesh, None), method, convection)
        self._start(scheme, Binding(scheme.model, mesh), mesh.transfer(u))

    @classmethod
    def _of(cls, scheme: Scheme, binding: Binding) -> "Solution":
        """Return a solution that is still 0."""
        self = cls.__new__(cls)
        self._start(scheme, binding, dolfinx.fem.Function(binding.layout.space, name="u"))
        return self

    def _start(self, scheme: Scheme, binding: Binding, u: Any) -> None:
        self.u, self.mesh, self._iterations = u, binding.mesh, 0
        self._scheme, self._binding = scheme, binding

    def energy_error(self) -> float:
        """Return |||u - u_h|||, where |||e|||² = ∫ A∇e·∇e + max(c, 0) e²."""
        return self._errors()[0]

    def l2_error(self) -> float:
        """Return ‖u - u_h‖ in L²."""
        return self._errors()[1]

    def boundary_flux(self, tag: Tag | None = None) -> float:
        """Return the outward flux ∫ (-A∇u + bu)·n through the facets with a tag, or through all.

        It comes from the balances of the boxes, so the total equals the source. Interior facets
        with Dirichlet values count as boundary, from both sides.
        """
        return Fluxes(self._scheme, self._binding, self._parts()).through_boundary(tag)

    def interface_flux(self, tag: Tag, out_of: Side | None = None) -> float:
        """Return the flux through the interior facets with a tag, from the boxes' balances.

        Args:
            tag: The interface.
            out_of: What leaves this side counts as positive. It is a cell tag, or a function that
                maps the cells' centres (d, n) to n bools. By default it is the lowest cell tag at
                the interface.
        """
        return Fluxes(self._scheme, self._binding, self._parts()).through_interface(tag, out_of)

    def boxes(self) -> Boxes:
        """Return the volumes and sources of the boxes, and the flux through each dual face."""
        return boxes(self._scheme, self._binding, self._parts())

    def imbalance(self) -> float:
        """Return the largest defect of a box's balance, over the largest flux through a box.

        For FVM this is the error of the linear solver. For FEM it is what the boxes lose.
        """
        return self.boxes()._imbalance

    def _parts(self) -> Parts:
        """Return u with its correction, unless the user has changed u since."""
        values = self.u.x.array
        if self._corrected is None:
            return [values]
        has_changed = any_rank(self._binding.layout.comm, (values != self._corrected[0]).any())
        return [values] if has_changed else self._corrected

    def _errors(self) -> list[float]:
        return [math.sqrt(square) for square in squared_errors(self._binding, self.u.x.array)]
