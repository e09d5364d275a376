"""Kernels compute what the UFL says, as NumPy does."""

import operator

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.special
import ufl

import helpers
from dolfinx_fvm._backend import compiler
from dolfinx_fvm._backend.cpp import create_domain
from dolfinx_fvm._backend.expressions import computable
from dolfinx_fvm._backend.kernels import batch, source
from dolfinx_fvm._backend.kernels.kernel import Inputs, Kernel
from dolfinx_fvm._dual.quadrature import simplex_rule

# Each operation in UFL and in NumPy. The operands stay where the result is well conditioned.
UNARY = [
    (operator.neg, operator.neg),
    (lambda a: abs(a) - 1, lambda a: abs(a) - 1),  # UFL makes abs(abs(a)) its own operand.
    (ufl.sin, np.sin),
    (ufl.cos, np.cos),
    (ufl.atan, np.arctan),
    (ufl.tanh, np.tanh),
    (ufl.erf, scipy.special.erf),
    (lambda a: a**2, np.square),
    (lambda a: a / 4, lambda a: a / 4),
    (lambda a: (1 + abs(a)) ** -1, lambda a: 1 / (1 + abs(a))),
    (lambda a: ufl.sqrt(1 + abs(a)), lambda a: np.sqrt(1 + abs(a))),
    (lambda a: ufl.ln(2 + abs(a)), lambda a: np.log(2 + abs(a))),
    (lambda a: ufl.exp(-abs(a)), lambda a: np.exp(-abs(a))),
    (lambda a: ufl.sign(a - 0.4321), lambda a: np.sign(a - 0.4321)),
    (lambda a: ufl.bessel_J(2, a), lambda a: scipy.special.jv(2, a)),
    (lambda a: (10**21 * a + 3 * 10**20) / 2**70, lambda a: (1e21 * a + 3e20) / 2.0**70),
]
BINARY = [
    (operator.add, operator.add),
    (operator.sub, operator.sub),
    (operator.mul, operator.mul),
    (ufl.max_value, np.maximum),
    (ufl.min_value, np.minimum),
    (lambda a, b: a / (1 + abs(b)), lambda a, b: a / (1 + abs(b))),
    (lambda a, b: (2 + abs(a)) ** -abs(b), lambda a, b: (2 + abs(a)) ** -abs(b)),
    (lambda a, b: ufl.atan2(a, 1 + abs(b)), lambda a, b: np.arctan2(a, 1 + abs(b))),
    (lambda a, b: ufl.conditional(a < b + 0.123, a, 3), lambda a, b: np.where(a < b + 0.123, a, 3)),
    (lambda a, b: a * (b > 0.321), lambda a, b: a * (b > 0.321)),
]


def random_leaf(rng, x, points):
    """Return a coordinate, or integers that arise in some way: in UFL, and at the points."""
    d = len(x)
    i, j = rng.integers(d, size=2).tolist()
    m, n = rng.choice([-3, -2, 1, 2, 5], size=2, replace=False).tolist()
    level = rng.uniform(0.2, 0.8)
    below = x[i] < level
    identity = ufl.Identity(d)
    integers = [
        ufl.conditional(below, m, n),
        ufl.conditional(below, m * identity, n * identity)[j, j],
        ufl.conditional(below, m * x[j], n * x[j] + 1).dx(j),
    ]
    if rng.random() < 0.3:
        return x[i], points[..., i]
    return integers[rng.integers(3)], np.where(points[..., i] < level, float(m), float(n))


def random_expression(rng, x, points, depth):
    """Return an expression in UFL, and its values at the points."""
    if depth == 0:
        return random_leaf(rng, x, points)
    arity = rng.integers(1, 3)
    table = UNARY if arity == 1 else BINARY
    in_ufl, in_numpy = table[rng.integers(len(table))]
    operands = [random_expression(rng, x, points, rng.integers(depth)) for _ in range(arity)]
    expressions, values = zip(*operands, strict=True)
    return in_ufl(*expressions), in_numpy(*values)


class Sample:
    """Random expressions on a small mesh, with their values at the points of a rule."""

    def __init__(self, d, seed, count):
        msh = helpers.jittered(MPI.COMM_SELF, d, 2)
        cells = msh.geometry.dofmaps[0]
        corners = msh.geometry.x[cells, :d]
        edges = corners[:, 1:] - corners[:, :1]
        self.inputs = Inputs(msh.geometry.x, cells, {})
        self.cells = np.arange(len(cells), dtype=np.int32)
        self.determinants = abs(np.linalg.det(edges))
        self.rule = simplex_rule(d, 2)
        self.domain = create_domain(d, 10**8 + d)

        rng = np.random.default_rng(seed)
        x = ufl.SpatialCoordinate(self.domain)
        points = corners[:, :1] + self.rule.points @ edges
        pairs = [random_expression(rng, x, points, 4) for _ in range(count)]
        self.vector = computable("f", ufl.as_vector([expression for expression, _ in pairs]))
        self.values = np.stack([values for _, values in pairs], axis=-1)

    def check_values(self, comm):
        ours = Kernel(comm, self.vector, self.rule.points)(self.inputs, self.cells)
        assert ours.reshape(self.values.shape) == pytest.approx(self.values, rel=1e-10, abs=1e-11)

    def check_integrals(self, comm):
        cell = self.domain.ufl_cell().cellname
        element = basix.ufl.element("DG", cell, 0, shape=self.vector.ufl_shape)
        slots = ufl.TestFunction(ufl.FunctionSpace(self.domain, element))
        form = ufl.dot(self.vector, slots) * ufl.dx(metadata=self.rule.metadata)
        right = np.einsum("c,q,cqe->ce", self.determinants, self.rule.weights, self.values)
        ours = Kernel(comm, form)(self.inputs, self.cells)
        assert ours == pytest.approx(right, rel=1e-10, abs=1e-12)


@pytest.mark.parametrize("d", [2, 3])
def test_random_expressions(comm, d):
    sample = Sample(d, seed=d, count=40)
    sample.check_values(comm)
    sample.check_integrals(comm)


def test_the_usual_code_is_inlined():
    x = ufl.SpatialCoordinate(create_domain(2, 10**8 + 2))
    sizes = {"results": 1, "coefficients": 0, "constants": 0, "coordinates": 9}
    for subject in (x[0] * ufl.dx, (x[0], np.zeros((1, 2)))):
        assert "always_inline" in batch.generate(subject, **sizes)


@pytest.mark.parametrize(
    ("old", "new"), [("\nvoid tabulate_", "\nstatic void\ntabulate_"), ("float64 = ", "float64=&")]
)
def test_unexpected_code_runs_through_the_plain_kernel(comm, monkeypatch, old, new):
    generate = source.generate
    monkeypatch.setattr(source, "generate", lambda subject: generate(subject).replace(old, new))
    monkeypatch.setattr(batch, "VERSION", batch.VERSION + new)
    monkeypatch.setattr(batch, "_inlined", None)
    monkeypatch.setattr(compiler, "_loaded", {})
    sample = Sample(2, seed=0, count=6)
    sample.check_values(comm)
    sample.check_integrals(comm)


@pytest.mark.parametrize("d", [2, 3])
def test_the_sign_of_zero_decides_the_side_of_a_cut(comm, d):
    def angles(x, atan2):
        dx = x[0] - 0.5
        dy = x[1] - 0.5
        return [atan2(-dy, -dx), atan2(dy, dx), atan2(-x[1], -1 - x[0]), atan2(0.5 - x[1], dx)]

    msh = helpers.grid(MPI.COMM_SELF, d, 2)
    cells = msh.geometry.dofmaps[0]
    x = ufl.SpatialCoordinate(create_domain(d, 10**8 + d))
    vertices = np.vstack([np.zeros(d), np.eye(d)])
    kernel = Kernel(comm, ufl.as_vector(angles(x, ufl.atan2)), vertices)
    ours = kernel(Inputs(msh.geometry.x, cells, {}), np.arange(len(cells), dtype=np.int32))
    right = np.transpose(angles(msh.geometry.x[cells.ravel()].T, np.arctan2))
    assert ours.reshape(right.shape) == pytest.approx(right, abs=1e-14)


def test_numbers_keep_their_last_digit(comm):
    numbers = [1 / 6, -(0.1 + 0.2), np.pi / 2, 1e-20 / 3, 1e30 / 7]
    x = ufl.SpatialCoordinate(create_domain(2, 10**8 + 2))
    kernel = Kernel(comm, ufl.as_vector([n * x[0] for n in numbers]), np.zeros((1, 2)))
    triangle = Inputs(np.eye(3), np.array([[0, 1, 2]], np.int32), {})
    assert kernel(triangle, np.zeros(1, np.int32)).tolist() == [numbers]


@pytest.mark.parametrize("degree", [2, 3, 4, 5])
def test_a_rule_with_one_point_beside_another(comm, degree):
    domain = create_domain(2, 10**8 + 2)
    x = ufl.SpatialCoordinate(domain)

    def over(rule):
        metadata = {"quadrature_points": rule.points, "quadrature_weights": rule.weights}
        return ufl.dx(domain, scheme="custom", metadata=metadata)

    form = x[0] ** 2 * over(simplex_rule(2, 1)) + x[0] ** 2 * over(simplex_rule(2, degree))
    triangle = Inputs(np.eye(3), np.array([[2, 0, 1]], np.int32), {})
    integral = Kernel(comm, form)(triangle, np.zeros(1, np.int32))
    assert integral.item() == pytest.approx(1 / 18 + 1 / 12)
