"""Integrals over the dual boxes as ordinary UFL forms."""

import sys
from collections.abc import Callable

import basix
import dolfinx
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.classes import Condition, Expr
from ufl.corealg.map_dag import map_expr_dag

from dolfinx_fvm._base.checks import is_integer
from dolfinx_fvm._dual.geometry import Box, Face
from dolfinx_fvm._dual.quadrature import Rule, box_rule, face_rule, vertex_rule

#: An expression, or what UFL makes one of.
type Integrand = Expr | float | np.ndarray | list[Integrand] | tuple[Integrand, ...]


def flux_form(F: Integrand, v: Expr, dx: ufl.Measure = ufl.dx, *, degree: int = 5) -> ufl.Form:
    """Return the form Σ_i v(a_i) ∫ F·n over ∂V_i ∩ Ω: what leaves the boxes. Not collective.

    Args:
        F: The flux, of the shape of grad(v). For diffusion it is -A grad(u).
        v: A P1 test function, scalar or not, or a component of one.
        dx: A cell measure, to integrate over tagged cells only.
        degree: The polynomial degree up to which the quadrature is exact.
    """
    F, domain = _checked("F", F, v, degree, flux=True)
    return face_form(lambda face: ufl.dot(F, face.normal), v, _over("cell", dx, domain), degree)


def volume_form(
    f: Integrand, v: Expr, dx: ufl.Measure = ufl.dx, *, degree: int = 5, lumped: bool = False
) -> ufl.Form:
    """Return the form Σ_i v(a_i) ∫ f over V_i. Not collective.

    Args:
        f: The density, of the shape of v.
        v: A P1 test function, scalar or not, or a component of one.
        dx: A cell measure, to integrate over tagged cells only.
        degree: The polynomial degree up to which the quadrature is exact.
        lumped: Take f(a_i) |V_i| for the integral, which makes a mass matrix diagonal.
    """
    f, domain = _checked("f", f, v, degree)
    return _box_form(f, v, _over("cell", dx, domain), domain.geometric_dimension, degree, lumped)


def boundary_form(
    g: Integrand, v: Expr, ds: ufl.Measure = ufl.ds, *, degree: int = 5, lumped: bool = False
) -> ufl.Form:
    """Return the form Σ_i v(a_i) ∫ g over ∂V_i ∩ Γ. Not collective.

    Args:
        g: The density, of the shape of v.
        v: A P1 test function, scalar or not, or a component of one.
        ds: A boundary measure, such as `ds(tag)` with its `subdomain_data`.
        degree: The polynomial degree up to which the quadrature is exact.
        lumped: Take g(a_i) |∂V_i ∩ Γ| for the integral.
    """
    g, domain = _checked("g", g, v, degree)
    ds = _over("exterior_facet", ds, domain)
    return _box_form(g, v, ds, domain.geometric_dimension - 1, degree, lumped)


def face_form(through: Callable[[Face], Expr], v: Expr, dx: ufl.Measure, degree: int) -> ufl.Form:
    """Like `flux_form`, for a numerical flux: `through(face)` stands for F·`face.normal`."""
    face = Face(dx.ufl_domain())
    rule = face_rule(dx.ufl_domain().geometric_dimension, degree)
    return ufl.inner(through(face), face.drop(v)) * with_rule(dx, rule)


def with_rule(measure: ufl.Measure, rule: Rule) -> ufl.Measure:
    """Return the measure with this quadrature rule."""
    return measure.reconstruct(metadata=rule.metadata)


def computable(name: str, f: Expr) -> Expr:
    """Return f with its masks as numbers, and refuse what FFCx would turn into something else.

    A mask is a condition that is used as a number, as in `2 * (x[0] > 0)`.
    """
    for bessel in extract_type(f, ufl.classes.BesselFunction):
        order = float(bessel.ufl_operands[0])
        if not order.is_integer():
            raise ValueError(
                f"{name} holds a Bessel function of order {order:g}, but C has integer orders "
                "only. Interpolate SciPy's function into a Function instead."
            )
    if any(abs(n.value()) > sys.float_info.max for n in extract_type(f, ufl.classes.IntValue)):
        raise ValueError(f"{name} must be finite, but holds an integer beyond double precision.")
    return _as_number(map_expr_dag(_with_numeric_operands, f))


def _with_numeric_operands(node: Expr, *operands: Expr) -> Expr:
    if isinstance(node, ufl.classes.Conditional):
        return _rebuilt(node, operands[0], *map(_as_number, operands[1:]))
    if isinstance(
        node, ufl.classes.AndCondition | ufl.classes.OrCondition | ufl.classes.NotCondition
    ):
        return _rebuilt(node, *operands)
    return _rebuilt(node, *map(_as_number, operands))


def _as_number(f: Expr) -> Expr:
    return ufl.conditional(f, 1.0, 0.0) if isinstance(f, Condition) else f


def _without_integers(f: Expr) -> Expr:
    """Return f with floats for its integers, which DOLFINx would divide and wrap as C does."""

    def with_floats(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, ufl.classes.IntValue):
            return ufl.as_ufl(float(node))
        if isinstance(node, ufl.Identity):
            return ufl.as_tensor(np.eye(node.ufl_shape[0]))
        return _rebuilt(node, *operands)

    # UFL itself computes with integers unless a conditional chooses among them.
    if extract_type(f, (ufl.classes.Conditional, ufl.classes.MinValue, ufl.classes.MaxValue)):
        f = ufl.algorithms.expand_derivatives(f)
    return map_expr_dag(with_floats, f)


def _rebuilt(node: Expr, *operands: Expr) -> Expr:
    is_same = all(a is b for a, b in zip(node.ufl_operands, operands, strict=True))
    return node if is_same else node._ufl_expr_reconstruct_(*operands)


def _box_form(
    f: Expr, v: Expr, measure: ufl.Measure, d: int, degree: int, lumped: bool
) -> ufl.Form:
    if lumped:
        return ufl.inner(f, v) * with_rule(measure, vertex_rule(d))
    box = Box(measure.ufl_domain())
    return ufl.inner(f, box.value(v)) * with_rule(measure, box_rule(d, degree))


def _over(kind: str, measure: ufl.Measure, domain: ufl.Mesh) -> ufl.Measure:
    if not isinstance(measure, ufl.Measure) or measure.integral_type() != kind:
        name = "dx" if kind == "cell" else "ds"
        raise TypeError(f"Expected a UFL measure such as {name} or {name}(tag), not {measure!r}.")
    if {"quadrature_degree", "quadrature_rule"} & set(measure.metadata()):
        raise ValueError(
            "Box integrals have their own rules: pass degree= instead of the measure's."
        )
    return measure.reconstruct(domain=domain)


def _checked(
    name: str, f: Integrand, v: Expr, degree: int, flux: bool = False
) -> tuple[Expr, ufl.Mesh]:
    """Return the integrand in UFL, and the mesh, if the arguments make a box integral."""
    if not is_integer(degree) or degree < 0:
        raise ValueError(f"degree must be an integer, at least 0, not {degree!r}.")
    if not isinstance(v, Expr) or not _is_p1(v):
        raise ValueError(
            "The boxes belong to the vertices, so v must be a test function of continuous P1 "
            f"(Lagrange, degree 1) or a component of one, not {v}."
        )
    domain = ufl.domain.extract_unique_domain(v)
    d = domain.geometric_dimension
    cell = domain.ufl_cell().cellname
    straight = domain.ufl_coordinate_element().embedded_superdegree == 1
    if (cell, d) not in [("triangle", 2), ("tetrahedron", 3)] or not straight:
        raise ValueError(
            "Dual boxes need straight triangles in the plane or straight tetrahedra, but the mesh "
            f"has {'' if straight else 'curved '}{cell} cells with {d} coordinates."
        )
    f = ufl.as_tensor(f) if isinstance(f, list | tuple | np.ndarray) else ufl.as_ufl(f)
    f = _without_integers(computable(name, f))
    if isinstance(f, ufl.classes.Zero):  # UFL would drop the test function with it.
        f = dolfinx.fem.Constant(domain, np.zeros(f.ufl_shape))
    if f.ufl_shape != (shape := (*v.ufl_shape, d) if flux else v.ufl_shape):
        raise ValueError(f"{name} must have the shape {shape}, but has {f.ufl_shape}.")
    return f, domain


def _is_p1(v: Expr) -> bool:
    """Tell whether v is made of components of P1 arguments or functions only."""
    if isinstance(v, ufl.classes.ListTensor):
        return all(map(_is_p1, v.ufl_operands))
    component = None
    if isinstance(v, ufl.classes.Indexed):
        v, indices = v.ufl_operands
        component = int(indices[0]) if isinstance(indices[0], ufl.classes.FixedIndex) else None
    return isinstance(v, ufl.classes.FormArgument) and _is_p1_element(v.ufl_element(), component)


def _is_p1_element(element: ufl.AbstractFiniteElement, component: int | None) -> bool:
    if not element.is_mixed:
        plain = not (element.is_quadrature or element.is_real or element.discontinuous)
        return plain and element.element_family == basix.ElementFamily.P and element.degree == 1
    for part in element.sub_elements if component is not None else []:
        if component < part.reference_value_size:
            return _is_p1_element(part, component)
        component -= part.reference_value_size
    return all(_is_p1_element(part, None) for part in element.sub_elements)
