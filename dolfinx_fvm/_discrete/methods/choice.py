"""From the user's problem and options to a compiled method for each species."""

import ufl

from dolfinx_fvm._algebra import degree_cycle, sparse
from dolfinx_fvm._backend.checks import check_choice
from dolfinx_fvm._discrete.kernels import Functions
from dolfinx_fvm._discrete.measure import Measure
from dolfinx_fvm._discrete.methods.base import Method
from dolfinx_fvm._discrete.methods.elements import FiniteElements
from dolfinx_fvm._discrete.methods.volumes import FiniteVolumes
from dolfinx_fvm._dual.convection import CONVECTIONS
from dolfinx_fvm._mesh.forest import Forest
from dolfinx_fvm._problem.coupled import Coupled
from dolfinx_fvm._problem.expressions import is_cellwise_constant
from dolfinx_fvm._problem.law import Law
from dolfinx_fvm._problem.problem import Problem
from dolfinx_fvm._problem.translation import laws_of

METHODS: dict[str, type[FiniteVolumes | FiniteElements]] = {
    "fvm": FiniteVolumes,
    "fem": FiniteElements,
}


def discretise(
    problem: Problem | Coupled,
    forest: Forest,
    method: str,
    convection: str,
    quadrature_degree: int | None,
    degree: int = 1,
    is_in_time: bool = False,
) -> list[Method]:
    """Compile each species for a mesh and its family, with the options of `solve`. Collective."""
    check_choice("method", method, METHODS)
    check_choice("convection", convection, CONVECTIONS)
    sparse.LOOPS.load(forest.comm)
    laws = laws_of(problem, forest, is_in_time)
    return [_method(law, forest, method, convection, quadrature_degree, degree) for law in laws]


def _method(
    law: Law, forest: Forest, name: str, convection: str, quadrature_degree: int | None, degree: int
) -> Method:
    measure = Measure(forest.comm, law, quadrature_degree, degree)
    if degree > 1:
        if law.needs_newton:
            raise ValueError(
                f"Time, species and data that depend on u need degree=1, not {degree}. A higher "
                "degree has no element matrices for Newton's method, and no lumped storage."
            )
        if convection == "upwind" and law.b is not None:
            raise ValueError(
                f'convection="upwind" is of first order, and so needs degree=1, not {degree}.'
            )
        if convection == "limited":
            raise ValueError(
                f'convection="limited" bounds the values at the vertices, and so needs degree=1, '
                f"not {degree}."
            )
        degree_cycle.LOOPS.load(forest.comm)
    return METHODS[name](law, measure, _functions(law, measure), convection)


def _functions(law: Law, measure: Measure) -> Functions:
    symbols = law.symbols
    degree = measure.element.degree
    linear = symbols.space("P", 1)
    space = symbols.space("P", degree)
    u = symbols.field(space)
    level = u if degree == 1 else symbols.field(symbols.space("DG", 0))
    is_sampled = measure.is_graded and not (law.needs_newton or is_cellwise_constant(law.f))
    return Functions(
        trial=ufl.TrialFunction(linear),
        test=ufl.TestFunction(linear),
        u=u,
        summands=(level, symbols.field(space)),
        sampled_source=symbols.field(space) if is_sampled else None,
    )
