"""Coefficients as UFL expressions on an abstract mesh.

Numbers and functions enter as placeholders, so a kernel serves every mesh and every value.
"""

import itertools
from collections.abc import Mapping, Sequence

import dolfinx
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.cpp import create_domain, ufl_element
from dolfinx_fvm._backend.expressions import as_expression, computable, replace
from dolfinx_fvm._backend.kernels.kernel import Field
from dolfinx_fvm._backend.parallel import reduce
from dolfinx_fvm._dual.geometry import centroid
from dolfinx_fvm._mesh.forest import Forest
from dolfinx_fvm._mesh.groups import Tag
from dolfinx_fvm._mesh.transfer import cell_table, table_element
from dolfinx_fvm._problem.arguments import call
from dolfinx_fvm._problem.expressions import is_numeric, terminals_of, with_safe_roots

Shape = tuple[int, ...]
_FIRST_COUNT = 10**9  # UFL orders terms by these counts; fixed ones give fixed signatures.


class Symbols:
    """The placeholders of one problem, and where their values come from.

    Attributes:
        domain: The abstract mesh.
        x: Its coordinates.
        n: Its facet normal.
        one: The number 1, which UFL cannot simplify away.
        nan: NaN, likewise.
        t: The time.
        states: For each species, the P1 function that stands for it in the data. Given these, a
            nonlinear law is a linear one.
        own: The name of the species whose equation this is.
    """

    def __init__(self, forest: Forest, species: Sequence[str] = ("u",), own: str = "u") -> None:
        """Start with a mesh, whose groups name the materials. Collective."""
        self.d = d = forest.layout.dim
        self.domain = create_domain(d, _FIRST_COUNT + d)
        self.x = ufl.SpatialCoordinate(self.domain)
        self.n = ufl.FacetNormal(self.domain)
        self.t = ufl.Constant(self.domain, count=_FIRST_COUNT - 1)
        self.states = {
            name: ufl.Coefficient(self.space("P", 1), count=_FIRST_COUNT - len(species) + i)
            for i, name in enumerate(species)
        }
        self.own = own
        self._regions = forest.cell_groups
        counts = np.bincount(forest.layout.state.region, minlength=len(self._regions.members))
        self._present = np.flatnonzero(reduce(forest.comm, counts))
        self._counts = itertools.count(_FIRST_COUNT)
        self._numbers: dict[ufl.Constant, Array] = {}
        self._by_region: dict[ufl.Coefficient, Array] = {}
        self._borrowed: dict[Expr, Expr] = {}  # From the user's Constants and Functions to ours.
        self.one = self.number(1.0)
        self.nan = self.number(np.nan)

    @property
    def functions(self) -> list[dolfinx.fem.Function]:
        """The user's `Function`s among the data."""
        return [f for f in self._borrowed if isinstance(f, dolfinx.fem.Function)]

    @property
    def state(self) -> ufl.Coefficient:
        """The one among the `states` whose equation this is."""
        return self.states[self.own]

    def species_in(self, *expressions: Expr | None) -> list[str]:
        """Return the names of the species on which some expressions depend."""
        found = terminals_of(*expressions)
        return [name for name, state in self.states.items() if state in found]

    def space(self, family: str, degree: int, shape: Shape = ()) -> ufl.FunctionSpace:
        """Return a function space on the abstract mesh."""
        return ufl.FunctionSpace(self.domain, ufl_element(family, self.d, degree, shape))

    def field(self, space: ufl.FunctionSpace) -> ufl.Coefficient:
        """Return a new coefficient, whose `Field` the caller supplies."""
        return ufl.Coefficient(space, count=next(self._counts))

    def number(self, value: float | Array) -> ufl.Constant:
        """Return a constant with this value."""
        constant = ufl.Constant(self.domain, np.shape(value), count=next(self._counts))
        self._numbers[constant] = np.array(value, float)
        return constant

    def indicator(self, labels: Array) -> ufl.Coefficient:
        """Return what is 1 on the cells with these labels, and 0 on the others."""
        return self._region_field(np.isin(range(len(self._regions.members)), labels).astype(float))

    def kept(self, expression: Expr) -> Expr:
        """Add a constant 0. UFL then keeps the term and its mesh, even if the rest vanishes."""
        return expression + self.number(np.zeros(expression.ufl_shape))

    def is_zero(self, expression: Expr) -> bool:
        """Tell whether an expression stands for the plain number, or array, 0."""
        return expression in self._numbers and not self._numbers[expression].any()

    def may_change(self, expression: Expr) -> bool:
        """Tell whether an expression holds one of the user's `Constant`s or `Function`s."""
        if not self._borrowed:
            return False
        return not set(self._borrowed.values()).isdisjoint(traverse_unique_terminals(expression))

    def has_function(self, expression: Expr) -> bool:
        """Tell whether an expression holds one of the user's `Function`s."""
        ours = {self._borrowed[theirs] for theirs in self.functions}
        return not ours.isdisjoint(traverse_unique_terminals(expression))

    def coefficient(self, name: str, value: object, *shapes: Shape) -> Expr:
        """Turn the user's coefficient into an expression of one of the shapes."""
        if isinstance(value, Mapping):
            return self._by_material(name, value, shapes)
        value = self._single(name, value, shapes)
        return self.number(value) if isinstance(value, np.ndarray) else value

    def scalar(self, name: str, value: object) -> Expr:
        """Turn the user's number, scalar `Constant` or function of x and t into an expression."""
        if isinstance(value, dolfinx.fem.Constant) and not value.ufl_shape:
            return self._borrow(value)
        is_function = callable(value) and not isinstance(value, Expr)
        if not is_function and (not is_numeric(value) or np.ndim(np.array(value))):
            raise TypeError(
                f"{name} must be a number or a scalar Constant, or a function of x and t, not "
                f"{value!r}."
            )
        result = self.coefficient(name, value, ())
        if extract_type(result, ufl.Coefficient):
            raise ValueError(
                f"{name} cannot depend on u or a Function: in 2D and 3D, u is infinite at a point "
                "source. Spread it over a small group of cells, or in 1D give it in facet_sources."
            )
        return result

    def values(self, forest: Forest) -> dict[Expr, Array | Field]:
        """Return the present values of all placeholders on a mesh. Collective."""
        layout = forest.layout
        data: dict[Expr, Array | Field] = {**self._numbers, self.t: np.zeros(())}
        for symbol, table in self._by_region.items():
            data[symbol] = Field(table, layout.regions[:, None])
        for theirs, ours in self._borrowed.items():
            if isinstance(theirs, dolfinx.fem.Constant):
                data[ours] = np.array(theirs.value, float)
            else:
                data[ours] = Field(cell_table(forest, theirs))
        return data

    def snapshot(self) -> list[Array]:
        """Return copies of the present values of the user's `Constant`s and `Function`s."""
        return [np.array(_array_of(theirs)) for theirs in self._borrowed]

    def differs_from(self, snapshot: list[Array]) -> bool:
        """Tell whether the user has changed any of those on this rank."""
        return not all(map(np.array_equal, map(_array_of, self._borrowed), snapshot))

    def from_inside(self, expression: Expr) -> Expr:
        """Return the expression for use on facets, with its conditions decided inside the cell.

        On an interface, `conditional(x[0] < 0, ...)` would give both cells the same value.
        """
        conditionals = extract_type(expression, ufl.classes.Conditional)
        if not conditionals:
            return expression
        shift = 1e-3 * (centroid(self.domain) - self.x)
        varying = [
            w for w in extract_type(expression, ufl.Coefficient) if not w.is_cellwise_constant()
        ]
        inside = {self.x: self.x + shift} | {w: w + ufl.dot(ufl.grad(w), shift) for w in varying}
        tests = {conditional.ufl_operands[0] for conditional in conditionals}
        return replace(expression, {test: replace(test, inside) for test in tests})

    def _single(self, name: str, value: object, shapes: tuple[Shape, ...]) -> Array | Expr:
        """Return an array for plain numbers, and otherwise an expression."""
        if callable(value) and not isinstance(value, Expr):
            value = call(name, value, self.x, {"t": self.t, "u": self.state, **self.states})
        if isinstance(value, bool):
            raise TypeError(
                f"{name} is {value}, not a number. If it comes from == or !=, which do not compare "
                "the values of UFL expressions, write ufl.conditional(abs(a - b) < 1e-9, 1, 0)."
            )
        try:
            result = np.array(value, float) if is_numeric(value) else as_expression(value)
        except OverflowError as error:
            raise ValueError(f"{name} must be finite, but is beyond double precision.") from error
        except (ValueError, TypeError) as error:
            raise TypeError(
                f"{name} must be a real number, an array, a function of UFL's x, a Constant or a "
                f"Function, not {value!r}."
            ) from error
        shape = _shape(result)
        if shape not in shapes:
            wanted = " or ".join(f"of shape {s}" if s else "a scalar" for s in shapes)
            raise ValueError(f"{name} must be {wanted} in {self.d}D, but has the shape {shape}.")
        if isinstance(result, ufl.classes.Zero):
            return np.zeros(shape)
        if not isinstance(result, np.ndarray):
            result = self._adopt(name, computable(name, result))
            if self.species_in(result):
                result = with_safe_roots(result, set(self.states.values()))
            return result if shape and ufl.domain.extract_domains(result) else self.kept(result)
        if not np.isfinite(result).all():
            raise ValueError(f"{name} must be finite, but is {value!r}.")
        return result

    def _adopt(self, name: str, expression: Expr) -> Expr:
        """Move an expression from the user's mesh to the abstract one."""
        ours = {}
        variables = {self.t, *self.states.values()}
        for terminal in traverse_unique_terminals(expression):
            if terminal in variables:
                continue
            if isinstance(terminal, dolfinx.fem.Constant | dolfinx.fem.Function):
                ours[terminal] = self._borrow(terminal)
            elif isinstance(terminal, ufl.classes.GeometricQuantity):
                ours[terminal] = type(terminal)(self.domain)
            elif isinstance(
                terminal, ufl.classes.FormArgument | ufl.Constant | ufl.classes.ComplexValue
            ):
                raise TypeError(f"{name} holds {terminal}, which has no real value.")
        return replace(expression, ours)

    def _borrow(self, theirs: dolfinx.fem.Constant | dolfinx.fem.Function) -> Expr:
        if theirs not in self._borrowed:
            if isinstance(theirs, dolfinx.fem.Constant):
                ours = ufl.Constant(self.domain, theirs.ufl_shape, count=next(self._counts))
            else:
                ours = self.field(ufl.FunctionSpace(self.domain, table_element(theirs, self.d)))
            self._borrowed[theirs] = ours
        return self._borrowed[theirs]

    def _by_material(
        self, name: str, values: Mapping[Tag, object], shapes: tuple[Shape, ...]
    ) -> Expr:
        """Put plain numbers into one table by cell label, and choose the rest by conditionals."""
        which = self._regions.assign(list(values), f"values of {name}")
        missing = self._present[which[self._present] < 0]
        if missing.size:
            tags = " and ".join(map(self._regions.title, self._regions.members[missing[0]]))
            cells = f"the cells with the tag {tags}" if tags else "the cells without a tag"
            raise ValueError(f"{name} has no value for {cells}. {self._regions.listing()}")
        pieces = [self._single(f"{name}[{tag!r}]", value, shapes) for tag, value in values.items()]
        shape = max(map(_shape, pieces))

        table = np.zeros((which.size, *shape))
        result = self._region_field(table)
        for i, piece in enumerate(pieces):
            if isinstance(piece, np.ndarray):
                table[which == i] = piece if piece.shape == shape else piece * np.eye(self.d)
            else:
                piece = piece if piece.ufl_shape == shape else piece * ufl.Identity(self.d)
                here = self._region_field((which == i).astype(float))
                result = ufl.conditional(here > 0.5, piece, result)
        return result

    def _region_field(self, table: Array) -> ufl.Coefficient:
        symbol = self.field(self.space("DG", 0, table.shape[1:]))
        self._by_region[symbol] = table
        return symbol


def _array_of(theirs: dolfinx.fem.Constant | dolfinx.fem.Function) -> Array:
    return theirs.value if isinstance(theirs, dolfinx.fem.Constant) else theirs.x.array


def _shape(value: Array | Expr) -> Shape:
    return value.shape if isinstance(value, np.ndarray) else value.ufl_shape
