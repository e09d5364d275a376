"""The method once more, in NumPy and from its definition. It shares no code with the package.

Coefficients are functions of points (n, d).
"""

import itertools
import math
from fractions import Fraction

import numpy as np
from scipy.special import roots_jacobi


def integrate(f, simplex, n=5):
    """Integrate over a simplex (k + 1, d) with a collapsed Gauss rule of degree 2n - 1."""
    k = len(simplex) - 1
    rules = [roots_jacobi(n, k - 1 - i, 0) for i in range(k)]
    t = (np.array(list(itertools.product(*(rule[0] for rule in rules)))) + 1) / 2
    w = np.prod(list(itertools.product(*(rule[1] for rule in rules))), axis=1)
    t[:, 1:] *= np.cumprod(1 - t, axis=1)[:, :-1]
    points = simplex[0] + t @ (simplex[1:] - simplex[0])
    return size(simplex) * np.tensordot(w / w.sum(), f(points), 1)


def size(simplex):
    edges = simplex[1:] - simplex[0]
    return math.sqrt(np.linalg.det(edges @ edges.T)) / math.factorial(len(edges))


def normal(facet, inside):
    """The unit normal of a facet (d, d) that points away from a point."""
    n = np.linalg.svd(facet[1:] - facet[0])[2][-1]
    return n * np.sign(n @ (facet[0] - inside))


def gradients(cell):
    """The gradients (d + 1, d) of the hat functions."""
    return np.linalg.inv(np.column_stack([np.ones(len(cell)), cell]))[1:].T


def boxes(x, cells, A, f):
    """The matrix and load of all boxes, from the simplices of the barycentric subdivision."""
    matrix, load = np.zeros((len(x), len(x))), np.zeros(len(x))
    for cell in cells:
        for chain in itertools.permutations(cell):
            piece = np.cumsum(x[list(chain)], axis=0) / np.arange(1, len(cell) + 1)[:, None]
            load[chain[0]] += integrate(f, piece)
            # The side of the piece opposite its box's vertex is part of the box's boundary.
            flux = integrate(A, piece[1:]) @ normal(piece[1:], piece[0])
            matrix[chain[0], cell] -= gradients(x[cell]) @ flux
    return matrix, load


def indicators(x, cells, u, A, div_A, f, mesh_size):
    """η(T)² and osc(T)² without boundary terms."""
    d = x.shape[1]
    slopes = [u[cell] @ gradients(x[cell]) for cell in cells]
    if mesh_size == "volume":
        h = [size(x[cell]) ** (1 / d) for cell in cells]
    else:
        h = [max(math.dist(*ends) for ends in itertools.combinations(x[c], 2)) for c in cells]

    def squares(R, simplex):
        mean = integrate(R, simplex) / size(simplex)
        return integrate(lambda p: np.column_stack([R(p), R(p) - mean]) ** 2, simplex)

    result, sides = np.zeros((len(cells), 2)), {}
    for T, cell in enumerate(cells):
        result[T] = h[T] ** 2 * squares(lambda p, T=T: f(p) + div_A(p) @ slopes[T], x[cell])
        for facet in itertools.combinations(sorted(cell), d):
            sides.setdefault(facet, []).append(T)
    for facet, pair in sides.items():
        if len(pair) == 2:
            F, step = x[list(facet)], slopes[pair[0]] - slopes[pair[1]]
            n = normal(F, x[cells[pair[0]]].mean(axis=0))
            jump = squares(lambda p, step=step, n=n: A(p) @ step @ n, F)
            for T in pair:
                result[T] += h[T] * jump
    return result.T


def weighted_indicators(x, cells, u, a, b, c, f, conditions):
    """η(T)² for a number a, a constant vector b and a function c, with h = |T|^(1/d).

    `conditions(centre)` gives a boundary facet's (α, g), with α = None for a Dirichlet value.
    """
    d, speed = x.shape[1], np.linalg.norm(b)
    slopes = [u[cell] @ gradients(x[cell]) for cell in cells]
    sides = {}
    for T, cell in enumerate(cells):
        for facet in itertools.combinations(sorted(cell), d):
            sides.setdefault(facet, []).append(T)

    def indicator(T, cell):
        h = size(x[cell]) ** (1 / d)

        def u_h(p):
            return u[cell[0]] + (p - x[cell[0]]) @ slopes[T]

        def mean(weight):
            return integrate(weight, x[cell]) / size(x[cell])

        def facet_residual(p, facet):
            n = normal(x[list(facet)], x[cell].mean(axis=0))
            if len(sides[facet]) == 2:
                return np.full(len(p), a * (slopes[T] - slopes[sum(sides[facet]) - T]) @ n)
            alpha, g = conditions(x[list(facet)].mean(axis=0))
            conductance = math.sqrt(10) * (a / h + abs(b @ n) + np.sqrt(a * c(p)))
            if alpha is None:
                return conductance * (g(p) - u_h(p))
            return (g(p) - alpha * u_h(p) - a * slopes[T] @ n) / np.maximum(1, alpha / conductance)

        volume_term = integrate(lambda p: (f(p) - b @ slopes[T] - c(p) * u_h(p)) ** 2, x[cell])
        facet_term = sum(
            integrate(lambda p, facet=facet: facet_residual(p, facet) ** 2, x[list(facet)])
            for facet in itertools.combinations(sorted(cell), d)
        )
        volume_weight = mean(lambda p: 1 / np.maximum(max(a / h**2, speed / h), c(p)))
        facet_weight = mean(lambda p: 1 / np.maximum(max(a / h, speed), np.sqrt(a * c(p))))
        return volume_weight * volume_term + facet_weight * facet_term

    return np.array([indicator(T, cell) for T, cell in enumerate(cells)])


def doerfler(values, theta):
    """A smallest Dörfler set by sorting, in exact arithmetic; earlier cells win ties."""
    exact = [Fraction(float(v)) for v in values]
    missing, chosen = Fraction(theta) * sum(exact), []
    for i in np.argsort(-np.asarray(values), kind="stable"):
        if missing <= 0:
            break
        chosen.append(i)
        missing -= exact[i]
    return sorted(chosen)


class Triangles:
    """Newest vertex bisection by the textbook: (a, b, c) has the reference edge ab."""

    def __init__(self, cells):
        def longest_first(cell):
            turns = (tuple(map(tuple, np.roll(cell, k, axis=0).tolist())) for k in range(3))
            return max(turns, key=lambda t: math.dist(t[0], t[1]))

        self.cells = {longest_first(cell) for cell in cells}

    def refine(self, marked):
        """Bisect the marked cells, given as sets of points, and then all with a hanging vertex."""
        todo, cut = {t for t in self.cells if frozenset(t) in marked}, set()
        while todo:
            for a, b, c in todo:
                m = ((a[0] + b[0]) / 2, (a[1] + b[1]) / 2)
                cut.add(frozenset((a, b)))
                self.cells |= {(c, a, m), (b, c, m)}
            self.cells -= todo
            todo = {
                t for t in self.cells if cut & set(map(frozenset, itertools.combinations(t, 2)))
            }
        return {frozenset(t) for t in self.cells}
