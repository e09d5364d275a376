"""The problem as the user states it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy.typing as npt
from ufl.classes import Expr

from dolfinx_fvm._mesh.groups import Tag

#: Numbers or UFL, in nested lists if they make a tensor. `Constant` and `Function` are UFL.
type Quantity = npt.ArrayLike | Expr | Sequence[Quantity]
#: A quantity, or a function of UFL's `x`, and perhaps of t and the species, that returns one.
type Datum = Quantity | Callable[..., Quantity]
#: One datum for all places, or one for each tag.
type Coefficient = Datum | Mapping[Tag, Datum]


@dataclass(frozen=True)
class Derived:
    """Stands for the value that follows from the exact solution."""


class DefaultZero(int):
    """The 0 of an argument that the user has not given."""


_DEFAULT_ZERO = DefaultZero()
_MANUFACTURED = (
    *("diffusion", "velocity", "reaction", "capacity", "storage", "axisymmetric"),
    *("neumann", "robin", "inflow", "singular_point"),
)


@dataclass(frozen=True, eq=False)
class Problem:
    """The equation ∂m/∂t + div(-A∇u + bu) + cu = f with its conditions, tied to no mesh.

    A coefficient is a number, an array, a function of UFL's `x`, or a `Constant` or `Function` on
    the initial mesh. It can also be a dict of these by cell tag, given as number or name. Nothing
    here is collective, but all ranks must state the same problem.

    After x, a function may take `t`, `u`, or a species of a `Coupled`, by these names. So
    `diffusion=lambda x, u: 2 * u` is nonlinear. Only `steps` and `evolve` have the time derivative.

    Attributes:
        diffusion: A, a positive scalar or a symmetric positive definite d x d tensor. It may
            vanish in time, in a nonlinear problem, and in a `Coupled`.
        source: The source f, for each unit of volume.
        velocity: The vector b that carries u.
        reaction: The rate c at which u decays.
        dirichlet: The value of u. A single value holds on all the boundary that the flux
            conditions leave. With a dict by facet tag, or None, what no tag names has A∇u·n = 0.
            Beside a flux condition, the default 0 gives a warning if it holds anywhere.
        neumann: `{tag: g}` for A∇u·n = g.
        robin: `{tag: (α, g)}` for A∇u·n + αu = g.
        exact: The solution u, if known, as a function of `x`. It serves to measure the error.
        singular_point: A vertex at which the gradient of `exact` is unbounded. The error is then
            integrated on layers that shrink towards it, as a plain rule misses much of it.
            A `Function` in A should be constant on each cell there.
        inflow: `{tag: g}` for the total flux (A∇u - bu)·n = g into the domain. So 0 is a wall.
        point_sources: `{point: rate}`, where a point is a tuple of coordinates, or a point group
            of the mesh file, each of whose points gets the rate. That is a number, a `Constant`,
            or a function of x and t.
        facet_sources: `{tag: density}` on interior facets.
        axisymmetric: Whether the mesh is the section of a body of revolution, with x[0] as the
            radius. All integrals are then over the whole body, and the axis needs no condition.
        capacity: The stored amount is m = capacity · u.
        storage: m itself, as a function of x and u that does not fall with u.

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
    _: KW_ONLY
    singular_point: Sequence[float] | None = None
    inflow: Mapping[Tag, Coefficient] | None = None
    point_sources: Mapping[Sequence[float] | float | Tag, Datum] | None = None
    facet_sources: Mapping[Tag, Coefficient] | None = None
    axisymmetric: bool = False
    capacity: Coefficient = 1
    storage: Coefficient | None = None

    @classmethod
    def manufactured(cls, u: Callable[..., Quantity], **coefficients: Any) -> "Problem":
        """Return the problem whose solution is u, a function of UFL's `x` and perhaps of `t`.

        The source and all boundary values follow from u. Where A jumps, the flux of u must not.

        Args:
            u: The solution.
            **coefficients: `diffusion`, `velocity`, `reaction`, `capacity`, `storage`,
                `axisymmetric` and `singular_point` as for `Problem`; `neumann` and `inflow` as
                lists of tags; `robin` as `{tag: α}`. The rest of the boundary is Dirichlet.

        Example:
            >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
            >>> problem = fvm.Problem.manufactured(lambda x: x[0] ** 2)
            >>> round(fvm.solve(problem, square).boundary_flux(), 6)  # ∫ f, with f = -Δu
            -2.0
        """
        for name in coefficients:
            if name not in _MANUFACTURED:
                raise TypeError(f"manufactured takes only {', '.join(_MANUFACTURED)}, not {name}.")
        for name in ("neumann", "inflow"):
            tags = coefficients.get(name)
            if tags is not None:
                is_single = isinstance(tags, str) or not isinstance(tags, Iterable)
                coefficients[name] = dict.fromkeys([tags] if is_single else tags, Derived())
        robin = coefficients.get("robin")
        if isinstance(robin, Mapping):
            alphas = {tag: a[0] if isinstance(a, tuple) else a for tag, a in robin.items()}
            coefficients["robin"] = {tag: (alpha, Derived()) for tag, alpha in alphas.items()}
        coefficients["source"] = Derived()
        return cls(dirichlet=u, exact=u, **coefficients)
