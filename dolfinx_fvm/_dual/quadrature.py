"""Quadrature on the dual mesh of the reference simplex.

The box V_i meets a cell where λ_i is the largest barycentric coordinate. The dual face between V_i
and V_j is where λ_i = λ_j are the largest. Both are unions of simplices of the barycentric
subdivision, on which we use Basix's rules.
"""

import functools
import itertools
import math
from typing import NamedTuple

import basix
import numpy as np

from dolfinx_fvm._backend.arrays import Array, to_barycentric
from dolfinx_fvm._backend.cpp import CELL_NAMES


class Rule(NamedTuple):
    """Points (n, d) on the reference simplex, and their weights (n,)."""

    points: Array
    weights: Array

    @property
    def metadata(self) -> dict[str, object]:
        """The rule as the metadata of a UFL measure."""
        return {
            "quadrature_rule": "custom",
            "quadrature_points": self.points,
            "quadrature_weights": self.weights,
        }


@functools.cache
def simplex_rule(d: int, degree: int) -> Rule:
    """Return a rule with interior points and positive weights."""
    if d == 0:  # A facet of an interval.
        return Rule(np.zeros((1, 0)), np.ones(1))
    # Basix's default rules on tetrahedra have negative weights (degrees 3 and 4) or points on the
    # facets (degree 5), where data may jump.
    unfit = d == 3 and 2 < degree <= 15
    kind = basix.QuadratureType.xiao_gimbutas if unfit else basix.QuadratureType.default
    return Rule(*basix.make_quadrature(basix.CellType[CELL_NAMES[d]], degree, kind))


def vertex_rule(d: int) -> Rule:
    """Return the rule that gives each vertex the size of its box's part."""
    # FFCx 0.11 has this rule too, but fails on facets when a form has another beside it.
    return Rule(np.eye(d + 1, d, -1), np.full(d + 1, 1 / math.factorial(d + 1)))


def near_vertex_rule(d: int) -> Rule:
    """Return the vertex rule, with its points just inside, as data may jump on the sides."""
    vertices = vertex_rule(d)
    return Rule(0.999 * vertices.points + 0.001 / (d + 1), vertices.weights)


def mean_rule(first: Rule, second: Rule) -> Rule:
    """Return the rule that has the points of two others, and the mean of their results."""
    points = np.vstack([first.points, second.points])
    weights = np.append(first.weights, second.weights) / 2
    return Rule(points, weights)


def edges(d: int) -> list[tuple[int, int]]:
    """Return the pairs i < j of local vertices: one for each dual face in a cell."""
    return list(itertools.combinations(range(d + 1), 2))


@functools.cache
def box_rule(d: int, degree: int) -> Rule:
    """Return a rule for the simplex that is exact to this degree on each box's part of it."""
    parts = [_rule_on_part(d, (i,), degree) for i in range(d + 1)]
    points, weights = map(np.concatenate, zip(*parts, strict=True))
    return Rule(points, weights / math.factorial(d + 1))


@functools.cache
def face_rule(d: int, degree: int) -> Rule:
    """Return a rule that takes the mean over each dual face in turn, exact to this degree."""
    parts = [_rule_on_part(d, edge, degree) for edge in edges(d)]
    return Rule(*map(np.concatenate, zip(*parts, strict=True)))


def _rule_on_part(d: int, largest: tuple[int, ...], degree: int) -> Rule:
    """Return a mean over the set where these barycentric coordinates are equal and the largest."""
    vertices = np.vstack([np.zeros(d), np.eye(d)])
    points, weights = simplex_rule(d + 1 - len(largest), max(degree, 1))
    barycentric = to_barycentric(points)
    pieces = []
    for rest in itertools.permutations(set(range(d + 1)) - set(largest)):
        chain = [vertices[[*largest, *rest[:k]]].mean(axis=0) for k in range(len(rest) + 1)]
        pieces.append(barycentric @ chain)
    if degree <= 1:  # The pieces are equally large, and one point at their centroid will do.
        return Rule(np.mean(pieces, axis=0), np.ones(1))
    weights = np.tile(weights, len(pieces))
    return Rule(np.concatenate(pieces), weights / weights.sum())
