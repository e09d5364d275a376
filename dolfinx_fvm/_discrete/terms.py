"""The terms of a law that Newton's method takes, each with its exact derivatives from UFL."""

import functools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.kernels.kernel import Inputs, Kernel
from dolfinx_fvm._discrete.measure import Graded
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._problem.expressions import is_cellwise_constant, terminals_of
from dolfinx_fvm._problem.sources import FacetSource

#: Where a term stands in the balance of the whole domain. What is "between" boxes adds up to 0.
type Account = Literal["between", "source", "boundary", "storage"]


class Term(NamedTuple):
    """What the boxes of one species gain or hold, in the cells or on some facets.

    Attributes:
        account: Where it counts.
        place: What names its facets, or None for the cells.
        kernel: Its value for each vertex of a cell.
        derivatives: Its element matrix for each species on which it depends, by its index.
        has_time: Whether it depends on t.
        is_linear: Whether the derivatives depend neither on the species nor on t.
        at_vertex: If the term is a density at the vertex times the box's part of a small cell, that
            density at a cell's first vertex.
    """

    account: Account
    place: Condition | FacetSource | None
    kernel: Graded
    derivatives: dict[int, Graded]
    has_time: bool
    is_linear: bool
    at_vertex: Kernel | None = None


def gains(method: Method) -> list[Term]:
    """Compile all that makes up the rate of a species, except point sources. Collective."""
    law = method.law
    symbols = law.symbols
    u = symbols.state
    terms = []

    def in_cells(account: Account, form: Callable[[bool], ufl.Form], *data: Expr) -> None:
        terms.append(_term(method, account, None, form, method.grading(*data)))

    def on_facets(account: Account, place: Condition | FacetSource, form: ufl.Form) -> None:
        terms.append(_term(method, account, place, lambda _: form, []))

    if not law.is_immobile or law.c is not None:
        in_cells("between", lambda small: -method.operator(u, small), *law.operator_data)
    if law.in_time is None:
        if not symbols.is_zero(law.f):
            in_cells("source", method.load, *method.load_data)
    else:
        given, reacting, _ = law.in_time
        if method.has_nodal_source and method.measure.is_graded:
            terms.append(_nodal_source(method, given))
        elif given is not None:
            in_cells("source", method.given, given)
        if reacting is not None:
            in_cells("source", method.reacting, reacting)
    for source in law.facet_sources:
        on_facets("source", source, method.on_sides(symbols.from_inside(source.density) / 2))
    for condition in law.conditions:
        if condition.is_dirichlet:
            continue
        forms = [-method.on_facets(loss) for loss in method.losses(condition, u)]
        if not symbols.is_zero(condition.g):
            forms.append(method.on_sides(condition.g))
        if forms:
            on_facets("boundary", condition, sum(forms))
    return terms


def has_plain_capacity(method: Method) -> bool:
    """Tell whether the stored amount is u times a weight that depends on the place alone."""
    law = method.law
    if law.capacity is None:
        return law.storage is law.symbols.state
    variables = {law.symbols.t, *law.symbols.states.values()}
    return variables.isdisjoint(terminals_of(law.capacity))


def stored(method: Method) -> Term:
    """Compile the amount in each box of a law in time. Collective.

    With a plain capacity, this is the weight of u instead.
    """
    law = method.law
    if has_plain_capacity(method):
        capacity = law.symbols.one if law.capacity is None else law.capacity
        form = method.lumped_in_cells(capacity, 0 if is_cellwise_constant(capacity) else 4)
    else:  # m(x, u) may hold a difference such as u - x[1], which varies less than its parts.
        form = method.lumped_in_cells(law.storage, 0, at_vertex=True)
    return _term(method, "storage", None, lambda _: form, [])


def capacities(method: Method, inputs: Inputs, cells: Array) -> Array:
    """Return the size of ∂M/∂u (n, d + 1) at the vertices of some cells, or 0 if it has none."""
    term = method.cached(stored)
    symbols = method.law.symbols
    own = list(symbols.states).index(symbols.own)
    kernel = term.derivatives.get(own, term.kernel).large
    chunks = [each for _, each in kernel.chunks(inputs, cells)]
    values = np.vstack([np.empty((0, kernel.size)), *chunks])
    diagonals = values[:, :: symbols.d + 2] if own in term.derivatives else values
    return np.nan_to_num(np.abs(diagonals), posinf=0)


def box_parts(method: Method) -> Kernel:
    """Compile the measure of each box's part of a cell, as the lumping has it. Collective."""
    return method.measure.compile(method.lumped_in_cells(method.law.symbols.one, 0))


def _nodal_source(method: Method, density: Expr) -> Term:
    term = _term(method, "source", None, lambda _: method.given(small=False), [])
    first_vertex = np.zeros((1, method.measure.d))
    return term._replace(at_vertex=method.measure.compile(density, first_vertex))


def _term(
    method: Method,
    account: Account,
    place: Condition | FacetSource | None,
    form: Callable[[bool], ufl.Form],
    data: Sequence[Expr],
) -> Term:
    """Compile `form(small)` and its derivatives; see `Measure.graded`."""
    measure = method.measure
    symbols = method.law.symbols
    form = functools.cache(form)

    def derivative(state: ufl.Coefficient, small: bool) -> ufl.Form:
        return ufl.derivative(form(small), state, method.functions.trial)

    kernel = measure.compile_graded(form, data)
    read = _placeholders(kernel)
    derivatives = {
        index: measure.compile_graded(functools.partial(derivative, state), data)
        for index, state in enumerate(symbols.states.values())
        if state in read
    }
    variables = {symbols.t, *symbols.states.values()}
    is_linear = all(variables.isdisjoint(_placeholders(each)) for each in derivatives.values())
    return Term(account, place, kernel, derivatives, symbols.t in read, is_linear)


def _placeholders(graded: Graded) -> set[Expr]:
    return {each for kernel in graded if isinstance(kernel, Kernel) for each in kernel.placeholders}
