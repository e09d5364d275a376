"""The user's `initial`: the values at the start of a run in time, or a first guess."""

import functools
from collections.abc import Mapping, Sequence
from typing import Protocol, runtime_checkable

import dolfinx
import numpy as np
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.cpp import ufl_element
from dolfinx_fvm._backend.kernels.kernel import Field, Inputs
from dolfinx_fvm._backend.parallel import any_rank, extremes, together
from dolfinx_fvm._discrete import terms
from dolfinx_fvm._discrete.measure import Graded
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.space import Space
from dolfinx_fvm._discrete.system import system_in
from dolfinx_fvm._dual.quadrature import mean_rule
from dolfinx_fvm._mesh.forest import Forest
from dolfinx_fvm._mesh.transfer import missing_bisections, transfer
from dolfinx_fvm._problem.expressions import is_cellwise_constant
from dolfinx_fvm._problem.problem import Coefficient
from dolfinx_fvm._problem.symbols import Symbols


@runtime_checkable
class _Solution(Protocol):
    """What we need of a `Solution`."""

    @property
    def u(self) -> dolfinx.fem.Function: ...


#: What users give: a datum or a solution, or for a `Coupled` a mapping of those by species.
type InitialData = Coefficient | _Solution | Mapping[str, Coefficient | _Solution]


class Formula:
    """Initial values of one species, as any datum. Creating this and all calls are collective.

    Attributes:
        name: Their name in messages.
        expression: The values.
    """

    def __init__(self, name: str, value: object, method: Method, forest: Forest, t: float) -> None:
        """Compile. A function may take `t`, which is then the start."""
        self.name = name
        self._t = t
        self._method = method
        self._measure = measure = method.measure
        self._symbols = symbols = Symbols(forest)
        with together(forest.comm):
            self.expression = symbols.coefficient(name, value, ())
            if symbols.species_in(self.expression):
                raise ValueError(f"{name} is a function of x and t, and cannot depend on u.")
        self._at_vertices = measure.compile(
            symbols.from_inside(self.expression), measure.element.points
        )

    def data(self, space: Space) -> dict[Expr, Array | Field]:
        """Return the values of the placeholders in the expression."""
        return {**self._symbols.values(space.forest), self._symbols.t: np.array(self._t, float)}

    def values(self, space: Space) -> Array:
        """Return the values at the owned vertices. Where the data jump, a box keeps its amount."""
        layout = space.layout
        halo = space.halo
        vertices = layout.cells[: layout.owned]
        inputs = Inputs(layout.x, layout.cells, self.data(space))
        seen = self._at_vertices(inputs, space.owned_cells)
        with together(space.comm):
            if not np.isfinite(seen).all():
                place = layout.place(vertices[~np.isfinite(seen)][0])
                raise ValueError(f"{self.name} is not finite at {place}.")
        # Counted from the least, a value that all cells agree on stays exactly what it is.
        least = np.full(halo.size, np.inf)
        np.minimum.at(least, vertices.ravel(), seen.ravel())
        least = halo.combine(least, np.minimum)
        weights = self._weights(space, seen)
        excess = space.sum_by_unknown(space.owned_cells, weights * (seen - least[vertices]))
        total = space.sum_by_unknown(space.owned_cells, weights)
        return least[: halo.owned] + halo.collect(excess) / halo.collect(total)

    def squared_errors(self, space: Space, u: Array) -> Array:
        """Return the squared L² norm on each owned cell of the data less u, which has ghosts."""
        layout = space.layout
        if is_cellwise_constant(self.expression):
            return np.zeros(layout.owned)
        state = self._symbols.state
        inputs = Inputs(layout.x, layout.cells, {**self.data(space), state: space.field(u)})
        squares, sizes = space.evaluate_unchecked(self._errors, inputs, space.owned_cells).T
        return np.nan_to_num(squares / sizes, posinf=0) * space.volumes[: layout.owned]

    def _weights(self, space: Space, seen: Array) -> Array:
        """Return what each cell stores at each of its vertices for a change of the values there."""
        method = self._method
        law = method.law
        volumes = np.broadcast_to(space.volumes[: space.layout.owned, None], seen.shape)
        if law.in_time is None or law.storage is law.symbols.state:
            return volumes
        system = system_in(space, method).at_time(self._t)
        inputs = system.given({law.symbols.state: Field(seen)}).inputs()
        capacities = terms.capacities(method, inputs, space.owned_cells)
        _, largest = extremes(space.comm, capacities / volumes)
        return capacities + (1e-20 * largest or 1) * volumes

    @functools.cached_property
    def _errors(self) -> Graded:
        """The integrals of the squared error and of 1. They see all that a source's rules would."""
        measure = self._measure
        integrands = [(self.expression - self._symbols.state) ** 2, 1]
        fine = measure.cell_rule()
        rules = (self._method.large_rule(measure.d), measure.sample_rule)
        forms = (measure.over_cells(integrands, mean_rule(fine, rule)) for rule in rules)
        return Graded(*map(measure.compile, forms))


class Initial:
    """The initial values of all species. Creating this and all calls are collective.

    Attributes:
        species: For each, a formula, or a P1 function on any mesh of the family.
    """

    def __init__(
        self, initial: InitialData, methods: Sequence[Method], forest: Forest, t: float = 0.0
    ) -> None:
        """Take the user's argument."""
        with together(forest.comm):
            named = _by_species(initial, methods)
        linear = ufl_element("P", forest.layout.dim, 1, ())
        self.species: list[Formula | dolfinx.fem.Function] = []
        for method, (name, value) in zip(methods, named.items(), strict=True):
            value = value.u if isinstance(value, _Solution) else value
            if isinstance(value, dolfinx.fem.Function) and value.ufl_element() == linear:
                self.species.append(value)
            else:
                self.species.append(Formula(name, value, method, forest, t))

    def values(self, space: Space) -> Array:
        """Return the values (species, owned)."""
        return np.array([_values(each, space) for each in self.species])

    def missing_bisections(self, forest: Forest) -> Array:
        """Return how often each owned cell must be cut before the mesh holds the functions."""
        functions = [each for each in self.species if not isinstance(each, Formula)]
        none = np.zeros(forest.layout.owned, int)
        return np.max([none, *(missing_bisections(forest, f) for f in functions)], axis=0)


def _values(given: Formula | dolfinx.fem.Function, space: Space) -> Array:
    if isinstance(given, Formula):
        return given.values(space)
    is_finer = any_rank(space.comm, missing_bisections(space.forest, given).any())
    values = transfer(space.forest, given, conservative=is_finer).x.array[: space.halo.owned]
    if any_rank(space.comm, not np.isfinite(values).all()):
        raise ValueError(f"The initial Function {given.name!r} has values that are not finite.")
    return values.copy()


def _by_species(initial: InitialData, methods: Sequence[Method]) -> dict[str, object]:
    """Return the value for each species, under its name in messages."""
    names = [method.law.symbols.own for method in methods]
    if not methods[0].law.is_coupled:
        return {"initial": initial}
    if not isinstance(initial, Mapping):
        return {f"initial[{name!r}]": initial for name in names}
    if set(initial) != set(names):
        raise ValueError(
            f"initial must have a value for each of the species {names}, but has {list(initial)}."
        )
    by_name: Mapping[object, object] = dict(initial.items())
    return {f"initial[{name!r}]": by_name[name] for name in names}
