"""From a user's problem on a mesh to the law of each species. All calls are collective."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import ufl
from ufl.core.expr import Expr

from dolfinx_fvm._backend import expressions
from dolfinx_fvm._backend.checks import check_flag
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._dual.geometry import at_vertex, centroid, corners
from dolfinx_fvm._mesh.forest import Forest
from dolfinx_fvm._problem.axis import check_radii
from dolfinx_fvm._problem.conditions import Condition, read_conditions
from dolfinx_fvm._problem.coupled import Coupled, problems_of
from dolfinx_fvm._problem.expressions import partial, terminals_of, with_values
from dolfinx_fvm._problem.law import InTime, Law
from dolfinx_fvm._problem.problem import DefaultZero, Derived, Problem
from dolfinx_fvm._problem.sources import read_facet_sources, read_point_sources
from dolfinx_fvm._problem.symbols import Shape, Symbols


def laws_of(problem: Problem | Coupled, forest: Forest, is_in_time: bool = False) -> list[Law]:
    """Return the law of each species, for a mesh and for its whole family."""
    with together(forest.comm):
        problems = problems_of(problem)
    laws = []
    for name in problems:
        law = _law(problems, name, isinstance(problem, Coupled), forest, is_in_time)
        laws.append(_in_time(law) if is_in_time else _steady(law))
    return laws


def _law(
    problems: Mapping[str, Problem], name: str, is_coupled: bool, forest: Forest, is_in_time: bool
) -> Law:
    problem = problems[name]
    symbols = Symbols(forest, list(problems), name)
    with together(forest.comm):
        law = replace(_in_cells(problem, symbols), is_coupled=is_coupled)
        at_exact = _at_exact_solution(problems, law)
        if isinstance(problem.source, Derived):
            f = at_exact(law.operator(law.exact))
            if is_in_time:
                f += partial(at_exact(_stored(law)), symbols.t)
            f = symbols.kept(f)
        else:
            f = symbols.coefficient("source", problem.source, ())

    def derived_data(condition: Condition) -> Expr:
        return symbols.kept(at_exact(law.boundary_operator(condition, law.exact)))

    if problem.axisymmetric:
        check_radii(forest.layout)
    if law.is_immobile and isinstance(problem.dirichlet, DefaultZero):
        problem = replace(problem, dirichlet=None)
    return replace(
        law,
        problem=problem,
        f=f,
        conditions=tuple(read_conditions(problem, forest, symbols, derived_data)),
        point_sources=tuple(read_point_sources(problem, forest, symbols)),
        facet_sources=tuple(read_facet_sources(problem, forest, symbols)),
    )


def _in_cells(problem: Problem, symbols: Symbols) -> Law:
    """Return the law with its coefficients, but without sources and conditions. Not collective."""
    d = symbols.d

    def unless_zero(name: str, value: object, shape: Shape) -> Expr | None:
        if value is None:
            return None
        symbol = symbols.coefficient(name, value, shape)
        return None if symbols.is_zero(symbol) else symbol

    check_flag("axisymmetric", problem.axisymmetric)
    law = Law(
        problem,
        symbols,
        A=symbols.coefficient("diffusion", problem.diffusion, (), (d, d)),
        b=unless_zero("velocity", problem.velocity, (d,)),
        c=unless_zero("reaction", problem.reaction, ()),
        f=ufl.zero(),
        exact=None if problem.exact is None else _exact(problem, symbols),
    )
    has_capacity = not (isinstance(problem.capacity, int | float) and problem.capacity == 1)
    if problem.storage is not None:
        if has_capacity:
            raise ValueError("Give capacity or storage, but not both: storage is capacity · u.")
        return replace(law, storage=_storage(problem, symbols))
    if has_capacity:
        capacity = symbols.coefficient("capacity", problem.capacity, ())
        return replace(law, capacity=capacity, storage=capacity * symbols.state)
    return law


def _exact(problem: Problem, symbols: Symbols) -> Expr:
    exact = symbols.coefficient("exact", problem.exact, ())
    if species := symbols.species_in(exact):
        raise ValueError(f"exact is a function of x and t, and cannot depend on {species[0]}.")
    return exact


def _storage(problem: Problem, symbols: Symbols) -> Expr:
    storage = symbols.coefficient("storage", problem.storage, ())
    if not symbols.species_in(storage):
        raise ValueError(
            "storage must depend on u, as in lambda x, u: u**2. Give a factor of u as capacity."
        )
    return storage


def _stored(law: Law) -> Expr:
    return law.symbols.state if law.storage is None else law.storage


def _at_exact_solution(problems: Mapping[str, Problem], law: Law) -> Callable[[Expr], Expr]:
    """Return the function that puts the exact solutions in place of the species."""
    symbols = law.symbols

    def at_exact(expression: Expr) -> Expr:
        exact = {}
        for name in symbols.species_in(expression):
            if problems[name].exact is None:
                raise ValueError(
                    f"The manufactured data of {symbols.own} depend on {name}, which has no exact."
                )
            is_own = name == symbols.own
            exact[symbols.states[name]] = law.exact if is_own else _exact(problems[name], symbols)
        return expressions.replace(expression, exact) if exact else expression

    return at_exact


def _steady(law: Law) -> Law:
    for name, value in law.data.items():
        if law.symbols.t in terminals_of(value):
            raise ValueError(
                f"{name} depends on t, but a steady problem has no time. Use evolve or steps, or "
                "give t a default, as in lambda x, t=0: ..."
            )
    return law


def _in_time(law: Law) -> Law:
    """Move all that reacts into f and g, where a method in time lumps it."""
    symbols = law.symbols
    u = symbols.state
    f_reacts = bool(symbols.species_in(law.f))
    given = None if f_reacts or symbols.is_zero(law.f) else law.f
    reacting = law.f if f_reacts else None
    if law.c is not None:
        reacting = -law.sink(u) if reacting is None else reacting - law.sink(u)
    rate = symbols.field(symbols.space("P", 1))
    conditions = [
        each if each.alpha is None else replace(each, g=each.g - each.alpha * u, alpha=None)
        for each in law.conditions
    ]
    return replace(
        law,
        A=_mean_over_vertices(law.A, symbols) if symbols.species_in(law.A) else law.A,
        c=None,
        f=sum((part for part in (given, reacting) if part is not None), -rate),
        conditions=tuple(conditions),
        storage=_stored(law),
        in_time=InTime(given, reacting, rate),
    )


def _mean_over_vertices(A: Expr, symbols: Symbols) -> Expr:
    """Return the mean of a diffusion over the vertices of the cell.

    At a steep front, as in dry soil, A can be all but 0 for the values of u inside the cell, and
    the front would stand still. We keep a little inside the vertices, where data may jump.
    """
    domain = symbols.domain
    points = [vertex + 1e-3 * (centroid(domain) - vertex) for vertex in corners(domain)]
    values = []
    for point in points:
        species = {state: at_vertex(state, point, domain) for state in symbols.states.values()}
        values.append(with_values(A, {**species, symbols.x: point}))
    return sum(values[1:], values[0]) / len(values)
