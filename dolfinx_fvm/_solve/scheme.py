"""The compiled kernels of a discretisation."""

import functools

import ufl

from dolfinx_fvm._base.checks import check_choice
from dolfinx_fvm._dual.convection import SCHEMES
from dolfinx_fvm._dual.quadrature import vertex_rule
from dolfinx_fvm._kernels import sparse
from dolfinx_fvm._kernels.kernel import Kernel
from dolfinx_fvm._problem.conditions import Condition
from dolfinx_fvm._problem.model import Graded, Model
from dolfinx_fvm._solve.methods import METHODS


class Scheme:
    """All kernels that a system needs on any level. Creating it is collective.

    Attributes:
        matrix: The element matrix.
        row_sums: Its product with u = 1, or None if that is 0. Diffusion adds no round-off to it.
        load: The element load.
        facet_matrix: For flux conditions with α or convection, what u adds to the outward flux.
        facet_load: For flux conditions, the tested g.
        boundary_values: For Dirichlet conditions, g at the vertices of a cell.
    """

    def __init__(self, model: Model, method: str, convection: str) -> None:
        """Compile a method, "fvm" or "fem", with one of the schemes for convection."""
        check_choice("method", method, METHODS)
        check_choice("convection", convection, SCHEMES)
        sparse.LOOPS.load(model.comm)
        self.model = m = model
        self.method = test = METHODS[method](model, convection)
        u, v = ufl.TrialFunction(m.space), ufl.TestFunction(m.space)
        self.matrix = m.graded(lambda small: test.operator(u, v, small), m.A, m.b, m.c)
        self.row_sums: Graded | None = None
        if m.b is not None or m.c is not None:
            self.row_sums = m.graded(lambda small: test.operator(m.one, v, small), m.A, m.b, m.c)
        in_load = (m.f, m.A, m.b) if method == "fem" and m.b is not None else (m.f,)
        self.load = m.graded(
            lambda small: test.volume(m.f_small if small else m.f, v, small), *in_load
        )
        self.facet_matrix: dict[Condition, Kernel] = {}
        self.facet_load: dict[Condition, Kernel] = {}
        self.boundary_values: dict[Condition, Kernel] = {}
        for c in m.conditions:
            if c.is_dirichlet:
                self.boundary_values[c] = m.kernel(c.g, vertex_rule(m.d).points)
                continue
            self.facet_load[c] = m.kernel(test.boundary(c.g, v))
            terms = [] if c.alpha is None else [c.alpha * u]
            terms += [] if m.b is None else [test.outflow(u)]
            if terms:
                self.facet_matrix[c] = m.kernel(test.boundary(sum(terms), v))

    @functools.cached_property
    def facet_gradient_flux(self) -> Kernel:
        """The tested outward flux (-A∇u + bu)·n of the model's `u`. First use is collective."""
        m = self.model
        flux = ufl.dot(m.symbols.from_inside(m.flux(m.u)), m.symbols.n)
        return m.kernel(self.method.boundary(flux, ufl.TestFunction(m.space)))

    @functools.cached_property
    def facet_area(self) -> Kernel:
        """The tested 1 on a facet. First use is collective."""
        return self.model.kernel(self.method.boundary(1, ufl.TestFunction(self.model.space)))
