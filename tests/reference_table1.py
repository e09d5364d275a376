"""Table 1 of Erath and Praetorius in NumPy and SciPy. It shares no code with the package.

    python tests/reference_table1.py lshape 23

prints the levels 0 to 22 in the format of tests/data/table1.csv.

Points have the shape (..., 2). A triangle (a, b, c) runs anticlockwise, and has the reference edge
ab. Its edge k joins its vertices k and k + 1.
"""

import argparse
import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

THETA = 0.5


class Smooth:
    """u = (1 - 10 r²) exp(-5 r²) on (-1, 1)²."""

    squares = ((-1, -1), (-1, 0), (0, -1), (0, 0))

    def u(self, p):
        s = dot(p, p)
        return (1 - 10 * s) * np.exp(-5 * s)

    def gradient(self, p):
        s = dot(p, p)
        return ((100 * s - 30) * np.exp(-5 * s))[..., None] * p

    def hessian(self, p):
        s = dot(p, p)
        x, y = coordinates(p)
        isotropic = (100 * s - 30) * np.exp(-5 * s)
        radial = (500 - 1000 * s) * np.exp(-5 * s)
        return symmetric(isotropic + radial * x**2, radial * x * y, isotropic + radial * y**2)

    def A(self, p):
        x, y = coordinates(p)
        return symmetric(10 + np.cos(x), 9 * x * y, 10 + np.sin(y))

    def div_A(self, p):
        x, y = coordinates(p)
        return np.stack([9 * x - np.sin(x), 9 * y + np.cos(y)], axis=-1)


class LShape:
    """u = Im z^(2/3) on (-1, 1)² without the quadrant at the lower right."""

    squares = ((-1, -1), (-1, 0), (0, 0))

    def power(self, p, exponent):
        x, y = coordinates(p)
        angle = np.arctan2(y, x) % (2 * np.pi)
        return np.hypot(x, y) ** exponent * np.exp(1j * exponent * angle)

    def u(self, p):
        return self.power(p, 2 / 3).imag

    def gradient(self, p):
        derivative = 2 / 3 * self.power(p, -1 / 3)
        return np.stack([derivative.imag, derivative.real], axis=-1)

    def hessian(self, p):
        second = -2 / 9 * self.power(p, -4 / 3)
        return symmetric(second.imag, second.real, -second.imag)

    def A(self, p):
        s = dot(p, p)
        x, y = coordinates(p)
        return symmetric(5 + s * np.cos(x), s**2, 5 + s * np.sin(y))

    def div_A(self, p):
        s = dot(p, p)
        x, y = coordinates(p)
        first = 2 * x * np.cos(x) - s * np.sin(x) + 4 * s * y
        second = 4 * s * x + 2 * y * np.sin(y) + s * np.cos(y)
        return np.stack([first, second], axis=-1)


PROBLEMS = {"smooth": Smooth(), "lshape": LShape()}


def source(problem, p):
    """f = -div(A∇u)."""
    second_order = (problem.A(p) * problem.hessian(p)).sum(axis=(-2, -1))
    return -second_order - dot(problem.div_A(p), problem.gradient(p))


def coordinates(p):
    return np.moveaxis(p, -1, 0)


def symmetric(xx, xy, yy):
    return np.stack([xx, xy, xy, yy], axis=-1).reshape(*xx.shape, 2, 2)


def dot(v, w):
    return np.einsum("...i,...i", v, w)


def product(v, matrix, w):
    return np.einsum("...i,...ij,...j", v, matrix, w)


def turned_right(v):
    return v[..., ::-1] * (1, -1)


class Rule(NamedTuple):
    """Points in barycentric coordinates, and weights that add up to 1."""

    points: np.ndarray
    weights: np.ndarray


def gauss_rule():
    """Three points of degree 5 on a segment."""
    t, weights = np.polynomial.legendre.leggauss(3)
    return Rule(np.column_stack([1 - t, 1 + t]) / 2, weights / 2)


def radon_rule():
    """Seven points of degree 5 on a triangle."""
    points = [np.full(3, 1 / 3)]
    weights = [9 / 40]
    for root in (-math.sqrt(15), math.sqrt(15)):
        a = (6 + root) / 21
        points.extend(a + (1 - 3 * a) * np.eye(3))
        weights.extend([(155 + root) / 1200] * 3)
    return Rule(np.array(points), np.array(weights))


SEGMENT = gauss_rule()
TRIANGLE = radon_rule()


class Mesh:
    """Points (m, 2) and cells (n, 3), with the cells' geometry and the numbers of their edges."""

    def __init__(self, x, cells):
        self.x = x
        self.cells = cells
        self.corners = x[cells]
        self.tangents = np.roll(self.corners, -1, axis=1) - self.corners
        self.areas = dot(turned_right(self.tangents[:, 0]), -self.tangents[:, 1]) / 2
        opposite_normals = turned_right(np.roll(self.tangents, -1, axis=1))
        self.hat_gradients = -opposite_normals / (2 * self.areas[:, None, None])

        ends = np.sort(np.stack([cells, np.roll(cells, -1, axis=1)], axis=-1))
        keys, numbers, counts = np.unique(
            ends @ (len(x), 1), return_inverse=True, return_counts=True
        )
        self.edges = np.column_stack(np.divmod(keys, len(x)))
        self.cell_edges = numbers.reshape(-1, 3)
        self.is_interior = counts == 2
        self.inner_vertices = np.setdiff1d(cells, self.edges[~self.is_interior])

    def slopes(self, u):
        """The gradient (n, 2) of a P1 function."""
        return np.einsum("nk,nki->ni", u[self.cells], self.hat_gradients)


def initial_mesh(problem):
    """Cut each unit square by both diagonals."""
    ring = [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]
    pattern = np.array([[a, b, (0.5, 0.5)] for a, b in itertools.pairwise(ring)])
    corners = np.concatenate([pattern + origin for origin in problem.squares])
    x, cells = np.unique(corners.reshape(-1, 2), axis=0, return_inverse=True)
    return Mesh(x, cells.reshape(-1, 3))


def box_equations(problem, mesh):
    """The matrix and load of the boxes, from the pieces of the barycentric subdivision."""
    local = np.zeros((len(mesh.cells), 3, 3))
    load = np.zeros(len(mesh.x))
    for i, flux, mean_f in pieces(problem, mesh):
        local[:, i] += flux
        load += np.bincount(mesh.cells[:, i], mean_f * mesh.areas / 6, len(load))
    return assembled(mesh, local), load


def pieces(problem, mesh):
    """Yield each sixth of the cells: its vertex, the hats' fluxes (n, 3) out of it, f's mean."""
    centre = mesh.corners.mean(axis=1)
    for i, j in itertools.permutations(range(3), 2):
        vertex = mesh.corners[:, i]
        midpoint = (vertex + mesh.corners[:, j]) / 2
        piece = np.stack([vertex, midpoint, centre], axis=1)
        mean_f = source(problem, TRIANGLE.points @ piece) @ TRIANGLE.weights

        normal = turned_right(centre - midpoint)
        normal *= np.sign(dot(normal, midpoint - vertex))[:, None]
        A = problem.A(SEGMENT.points @ piece[:, 1:])
        mean_A = np.einsum("q,nqij->nij", SEGMENT.weights, A)
        yield i, -product(normal[:, None], mean_A[:, None], mesh.hat_gradients), mean_f


def assembled(mesh, local):
    """Add up the cells' matrices (n, 3, 3)."""
    rows = np.repeat(mesh.cells, 3, axis=1).ravel()
    columns = np.tile(mesh.cells, 3).ravel()
    return scipy.sparse.csr_array((local.ravel(), (rows, columns)))


def solve(problem, mesh, equations=box_equations):
    """Meet the equations of the inner vertices, with the exact values on the boundary."""
    matrix, load = equations(problem, mesh)
    free = mesh.inner_vertices
    u = problem.u(mesh.x)
    u[free] = 0
    u[free] = scipy.sparse.linalg.spsolve(matrix[free][:, free], (load - matrix @ u)[free])
    return u


def indicators(problem, mesh, u):
    """η(T)² and osc(T)², with h = diam(T)."""
    slopes = mesh.slopes(u)
    points = TRIANGLE.points @ mesh.corners
    residual = source(problem, points) + dot(problem.div_A(points), slopes[:, None])

    # The two cells at an edge run along it in opposite directions.
    directions = np.sign(np.roll(mesh.cells, -1, axis=1) - mesh.cells)
    steps = np.zeros((len(mesh.edges), 2))
    np.add.at(steps, mesh.cell_edges, directions[..., None] * slopes[:, None])
    steps[~mesh.is_interior] = 0
    ends = mesh.x[mesh.edges]
    tangents = ends[:, 1] - ends[:, 0]
    lengths = np.linalg.norm(tangents, axis=1)
    normals = turned_right(tangents) / lengths[:, None]
    jump = product(normals[:, None], problem.A(SEGMENT.points @ ends), steps[:, None])

    h = lengths[mesh.cell_edges].max(axis=1)

    def weighted_squares(on_cells, on_edges):
        cell_terms = mesh.areas * (on_cells**2 @ TRIANGLE.weights)
        edge_terms = lengths * (on_edges**2 @ SEGMENT.weights)
        return h**2 * cell_terms + h * edge_terms[mesh.cell_edges].sum(axis=1)

    mean_residual = (residual @ TRIANGLE.weights)[:, None]
    mean_jump = (jump @ SEGMENT.weights)[:, None]
    eta2 = weighted_squares(residual, jump)
    osc2 = weighted_squares(residual - mean_residual, jump - mean_jump)
    return eta2, osc2


def energy_norm(problem, mesh, gradient):
    """The energy norm of a function, from its gradient (n, 7 or 1, 2) at the rule's points."""
    A = problem.A(TRIANGLE.points @ mesh.corners)
    return math.sqrt(mesh.areas @ product(gradient, A, gradient) @ TRIANGLE.weights)


def energy_error(problem, mesh, u):
    exact = problem.gradient(TRIANGLE.points @ mesh.corners)
    return energy_norm(problem, mesh, exact - mesh.slopes(u)[:, None])


def extended(marked, squares):
    """Add the fewest cells to those flagged, so that they hold θ of the sum of squares."""
    missing = THETA * squares.sum() - squares[marked].sum()
    others = np.flatnonzero(~marked)
    others = others[np.argsort(-squares[others], kind="stable")]
    held_before = np.cumsum(squares[others]) - squares[others]
    result = marked.copy()
    result[others[held_before < missing]] = True
    return result


def refined(mesh, marked):
    """Newest vertex bisection: a cell with any edge to cut has its reference edge cut too."""
    is_cut = np.zeros(len(mesh.edges), bool)
    pending = marked
    while pending.any():
        is_cut[mesh.cell_edges[pending, 0]] = True
        flags = is_cut[mesh.cell_edges]
        pending = flags.any(axis=1) & ~flags[:, 0]
    x = np.vstack([mesh.x, mesh.x[mesh.edges[is_cut]].mean(axis=1)])
    edge_midpoints = np.where(is_cut, len(mesh.x) + np.cumsum(is_cut) - 1, -1)
    ab, bc, ca = edge_midpoints[mesh.cell_edges].T
    children = bisected(mesh.cells, ab)
    has_children = ab >= 0
    child_midpoints = np.concatenate([ab[~has_children], ca[has_children], bc[has_children]])
    return Mesh(x, bisected(children, child_midpoints))


def bisected(cells, midpoints):
    """The cells whose midpoint is -1, then the others' halves at a, and then those at b."""
    is_cut = midpoints >= 0
    a, b, c = cells[is_cut].T
    m = midpoints[is_cut]
    return np.vstack([cells[~is_cut], np.column_stack([c, a, m]), np.column_stack([b, c, m])])


class Level(NamedTuple):
    """A mesh, its solution, the squared indicators, and the flags of M^η and of M."""

    mesh: Mesh
    u: np.ndarray
    eta2: np.ndarray
    osc2: np.ndarray
    marked_eta: np.ndarray
    marked: np.ndarray


def levels(problem, count):
    """Solve, estimate, mark and refine."""
    mesh = initial_mesh(problem)
    for _ in range(count):
        u = solve(problem, mesh)
        eta2, osc2 = indicators(problem, mesh, u)
        marked_eta = extended(np.zeros(len(eta2), bool), eta2)
        marked = extended(marked_eta, osc2)
        yield Level(mesh, u, eta2, osc2, marked_eta, marked)
        mesh = refined(mesh, marked)


def rows(name, count):
    """Yield the first rows of the table, as text by column."""
    problem = PROBLEMS[name]
    for number, level in enumerate(levels(problem, count)):
        yield {
            "benchmark": name,
            "level": str(number),
            "cells": str(len(level.mesh.cells)),
            "marked_ratio": f"{level.marked.sum() / level.marked_eta.sum():.3f}",
            "osc_fraction": f"{level.osc2[level.marked_eta].sum() / level.osc2.sum():.3f}",
            "eta": f"{math.sqrt(level.eta2.sum()):.8g}",
            "osc": f"{math.sqrt(level.osc2.sum()):.8g}",
            "error": f"{energy_error(problem, level.mesh, level.u):.8g}",
        }


def main():
    parser = argparse.ArgumentParser(description="Print the first rows of Table 1.")
    parser.add_argument("benchmark", choices=PROBLEMS)
    parser.add_argument("levels", type=int)
    arguments = parser.parse_args()
    for row in rows(arguments.benchmark, arguments.levels):
        if row["level"] == "0":
            print(",".join(row))
        print(",".join(row.values()), flush=True)


if __name__ == "__main__":
    main()
