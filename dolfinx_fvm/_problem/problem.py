"""The problem as the user states it."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy.typing as npt
from ufl.classes import Expr

from dolfinx_fvm._mesh.groups import Tag

#: Numbers or UFL, in nested lists if they make a tensor. `Constant` and `Function` are UFL.
type Value = npt.ArrayLike | Expr | Sequence[Value]
#: A value, or a function of UFL's `x` that returns one.
type Datum = Value | Callable[[Expr], Value]
#: One datum for all places, or one for each tag.
type Coefficient = Datum | Mapping[Tag, Datum]


@dataclass(frozen=True)
class Derived:
    """Stands for the value that follows from the exact solution."""


class DefaultZero(int):
    """The 0 of an argument that the user has not given."""


_DEFAULT_ZERO = DefaultZero()


@dataclass(frozen=True, eq=False)
class Problem:
    """The equation div(-A∇u + bu) + cu = f with its boundary conditions, tied to no mesh.

    A coefficient is a number, an array, a function of UFL's `x`, or a `Constant` or `Function` on
    the initial mesh. It can also be a dict of these by cell tag, given as number or name. Nothing
    here is collective, but all ranks must state the same problem.

    Attributes:
        diffusion: A, a positive scalar or a symmetric positive definite d x d tensor.
        source: f.
        velocity: b.
        reaction: c.
        dirichlet: The value of u. A single value holds on all the boundary that `neumann` and
            `robin` leave. With a dict by facet tag, or None, what no tag names has A∇u·n = 0.
            Beside `neumann` or `robin`, the default 0 gives a warning if it holds anywhere.
        neumann: `{tag: g}` for A∇u·n = g.
        robin: `{tag: (α, g)}` for A∇u·n + αu = g.
        exact: The solution u, if known, as a function of `x`. It serves to measure the error.
        singular_point: A vertex at which the gradient of `exact` is unbounded. The error is then
            integrated on layers that shrink towards it, as a plain rule misses much of it.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> problem = fvm.Problem(diffusion=5, source=3)
        >>> round(fvm.solve(problem, square).boundary_flux(), 6)  # ∫ f
        3.0
    """

    diffusion: Coefficient = 1
    source: Coefficient = 0
    velocity: Coefficient | None = None
    reaction: Coefficient | None = None
    dirichlet: Coefficient | None = _DEFAULT_ZERO
    neumann: Mapping[Tag, Coefficient] | None = None
    robin: Mapping[Tag, tuple[Coefficient, Coefficient]] | None = None
    exact: Coefficient | None = None
    singular_point: Sequence[float] | None = field(default=None, kw_only=True)

    @classmethod
    def manufactured(cls, u: Callable[[Expr], Value], **coefficients: Any) -> "Problem":
        """Return the problem whose solution is u, a function of UFL's `x`.

        The source and all boundary values follow from u. Where A jumps, the flux of u must not.

        Args:
            u: The solution.
            **coefficients: `diffusion`, `velocity`, `reaction` and `singular_point` as for
                `Problem`; `neumann` as a list of tags; `robin` as `{tag: α}`. The rest of the
                boundary is Dirichlet.

        Example:
            >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
            >>> problem = fvm.Problem.manufactured(lambda x: x[0] ** 2)
            >>> round(fvm.solve(problem, square).boundary_flux(), 6)  # ∫ f, with f = -Δu
            -2.0
        """
        allowed = ("diffusion", "velocity", "reaction", "neumann", "robin", "singular_point")
        if wrong := [name for name in coefficients if name not in allowed]:
            raise TypeError(f"manufactured takes only {', '.join(allowed)}, not {wrong[0]}.")
        neumann = coefficients.pop("neumann", None)
        robin = coefficients.pop("robin", None)
        if neumann is not None:
            is_one_tag = isinstance(neumann, str) or not isinstance(neumann, Iterable)
            neumann = dict.fromkeys([neumann] if is_one_tag else neumann, Derived())
        if isinstance(robin, Mapping):
            alphas = {tag: a[0] if isinstance(a, tuple) else a for tag, a in robin.items()}
            robin = {tag: (alpha, Derived()) for tag, alpha in alphas.items()}
        problem = cls(source=Derived(), dirichlet=u, exact=u, **coefficients)
        return dataclasses.replace(problem, neumann=neumann, robin=robin)
