"""Integrals over the dual boxes as ordinary UFL forms."""

import basix
import dolfinx
import numpy as np
import ufl
from ufl.classes import Expr

from dolfinx_fvm._backend.checks import check_choice, is_integer
from dolfinx_fvm._backend.cpp import CELL_NAMES
from dolfinx_fvm._backend.expressions import as_expression, computable, without_integers
from dolfinx_fvm._backend.kernels.rules import without_single_points
from dolfinx_fvm._dual.convection import CONVECTIONS, convective_flux
from dolfinx_fvm._dual.geometry import Box, Face
from dolfinx_fvm._dual.quadrature import Rule, box_rule, face_rule, vertex_rule

#: An expression, or what UFL makes one of.
type Integrand = Expr | float | np.ndarray | list[Integrand] | tuple[Integrand, ...]


def flux_form(
    F: Integrand,
    v: Expr,
    dx: ufl.Measure = ufl.dx,
    *,
    degree: int = 5,
    velocity: Integrand | None = None,
    carried: Expr | None = None,
    convection: str = "upwind",
    diffusion: Integrand | None = None,
) -> ufl.Form:
    """Return the form Σ_i v(a_i) ∫ F·n over ∂V_i ∩ Ω: what leaves the boxes. Not collective.

    Args:
        F: The flux, of the shape of grad(v). For diffusion it is -A grad(u).
        v: A P1 test function, scalar or not, or a component of one.
        dx: A cell measure, to integrate over tagged cells only.
        degree: The polynomial degree up to which the quadrature is exact.
        velocity: A velocity b. It adds the flux b u to F, with u taken as `convection` says.
        carried: That u, a scalar P1 trial function or function, or a component of one.
        convection: "upwind", "central", or "weighted" between them, as in `solve`.
        diffusion: A, from which "weighted" takes the Péclet number. Its flux belongs into F.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> V = dolfinx.fem.functionspace(square, ("Lagrange", 1))
        >>> form = fvm.flux_form((1.0, 0.0), ufl.TestFunction(V))
        >>> b = dolfinx.fem.assemble_vector(dolfinx.fem.form(form)).array
        >>> x = V.tabulate_dof_coordinates()[:, 0]
        >>> round(square.comm.allreduce(float(b @ x)), 6)  # -∫ F·∇x
        -1.0
    """
    is_zero = isinstance(as_expression(F), ufl.classes.Zero)
    if is_zero and velocity is not None:
        F, _ = _checked("velocity", velocity, v, degree, flux=True)  # Only its shape counts.
    _check_convection(convection)
    F, domain = _checked("F", F, v, degree, flux=True)
    face = Face(domain)
    rule = face_rule(domain.geometric_dimension, degree)
    dx = _with_rule(_over("cell", dx, domain), rule)
    if velocity is None and carried is None:
        return without_single_points(ufl.inner(ufl.dot(F, face.normal), face.drop(v)) * dx)
    b, A = _checked_transport(velocity, carried, convection, diffusion, v, degree)
    form = convective_flux(convection, A, b, carried, face) * face.drop(v) * dx
    if not is_zero:
        form += ufl.dot(F, face.normal) * face.drop(v) * dx
    return without_single_points(form)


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

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> V = dolfinx.fem.functionspace(square, ("Lagrange", 1))
        >>> form = fvm.volume_form(1.0, ufl.TestFunction(V))
        >>> b = dolfinx.fem.assemble_vector(dolfinx.fem.form(form)).array
        >>> round(square.comm.allreduce(float(b.sum())), 6)  # The boxes fill the square.
        1.0
    """
    f, domain = _checked("f", f, v, degree)
    dx = _over("cell", dx, domain)
    return _box_form(f, v, dx, domain.geometric_dimension, degree, lumped)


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

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> V = dolfinx.fem.functionspace(square, ("Lagrange", 1))
        >>> form = fvm.boundary_form(1.0, ufl.TestFunction(V))
        >>> b = dolfinx.fem.assemble_vector(dolfinx.fem.form(form)).array
        >>> round(square.comm.allreduce(float(b.sum())), 6)  # The perimeter.
        4.0
    """
    g, domain = _checked("g", g, v, degree)
    ds = _over("exterior_facet", ds, domain)
    return _box_form(g, v, ds, domain.geometric_dimension - 1, degree, lumped)


def _with_rule(measure: ufl.Measure, rule: Rule) -> ufl.Measure:
    """Return the measure with this quadrature rule."""
    return measure.reconstruct(metadata=rule.metadata)


def _box_form(
    f: Expr, v: Expr, measure: ufl.Measure, d: int, degree: int, lumped: bool
) -> ufl.Form:
    if lumped:
        return ufl.inner(f, v) * _with_rule(measure, vertex_rule(d))
    box = Box(measure.ufl_domain())
    return ufl.inner(f, box.value(v)) * _with_rule(measure, box_rule(d, degree))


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
    is_straight = domain.ufl_coordinate_element().embedded_superdegree == 1
    if cell != CELL_NAMES.get(d) or not is_straight:
        raise ValueError(
            "Dual boxes need straight triangles in the plane or straight tetrahedra, or intervals "
            f"on a line, but the mesh has {'' if is_straight else 'curved '}{cell} cells with {d} "
            "coordinates."
        )
    f = _in_ufl(name, f)
    if isinstance(f, ufl.classes.Zero):  # UFL would drop the test function with it.
        f = dolfinx.fem.Constant(domain, np.zeros(f.ufl_shape))
    shape = (*v.ufl_shape, d) if flux else v.ufl_shape
    if f.ufl_shape != shape:
        raise ValueError(f"{name} must have the shape {shape}, but has {f.ufl_shape}.")
    return f, domain


def _in_ufl(name: str, f: Integrand) -> Expr:
    """Return an argument as an expression that DOLFINx computes as it is written."""
    return without_integers(computable(name, as_expression(f)))


def _check_convection(convection: str) -> None:
    if convection == "limited":
        raise ValueError(
            'convection="limited" is no form, as it needs the neighbours. Use Problem.'
        )
    check_choice("convection", convection, [name for name in CONVECTIONS if name != "limited"])


def _checked_transport(
    velocity: Integrand | None,
    carried: Expr | None,
    convection: str,
    diffusion: Integrand | None,
    v: Expr,
    degree: int,
) -> tuple[Expr, Expr]:
    """Return b and A in UFL, if the arguments of `flux_form` make a convective flux."""
    if velocity is None or not isinstance(carried, Expr) or not _is_p1(carried):
        raise ValueError(
            "Convection needs both velocity and carried, which must be a trial function or a "
            "function of continuous P1, or a component of one."
        )
    if carried.ufl_shape or v.ufl_shape:
        raise ValueError("carried and v must be scalars. Write one form for each component.")
    if convection == "weighted" and diffusion is None:
        raise ValueError('convection="weighted" needs diffusion, for the Péclet number.')
    b, _ = _checked("velocity", velocity, v, degree, flux=True)
    A = _in_ufl("diffusion", 1 if diffusion is None else diffusion)
    if A.ufl_shape not in ((), 2 * b.ufl_shape):
        raise ValueError(f"diffusion must be a scalar or a square matrix, not {A.ufl_shape}.")
    return b, A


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
        is_plain = not (element.is_quadrature or element.is_real or element.discontinuous)
        return is_plain and element.element_family == basix.ElementFamily.P and element.degree == 1
    if component is not None:
        for sub in element.sub_elements:
            if component < sub.reference_value_size:
                return _is_p1_element(sub, component)
            component -= sub.reference_value_size
    return all(_is_p1_element(sub, None) for sub in element.sub_elements)
