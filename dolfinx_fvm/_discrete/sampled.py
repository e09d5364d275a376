"""The integrals of the higher degrees: FFCx samples the data, and tables do the rest."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dolfinx_fvm._backend.arrays import Array, to_barycentric
from dolfinx_fvm._backend.element import Element, orthonormal
from dolfinx_fvm._backend.kernels.batch import LANES
from dolfinx_fvm._backend.kernels.kernel import Inputs, Kernel, in_chunks
from dolfinx_fvm._backend.lanes import Tables, Term
from dolfinx_fvm._dual.quadrature import simplex_rule
from dolfinx_fvm._dual.weights import Weights

#: Which of the `Weights` test, and what of the trial function they meet; a load has "one".
type Test = Literal["galerkin", "with_boxes", "boxes", "faces"]
type Trial = Literal["gradient", "value", "one"]

_CHUNK = 1024  # Entities whose samples and matrices fit into the cache together.


@dataclass(frozen=True, eq=False)
class Sampled:
    """One integral, over cells or over facets.

    Attributes:
        kernel: The data at the points, times the cell's or facet's Jacobian and the weight.
        weights: Those of the cell, or those of each local facet.
        test: Which of them test.
        trial: What they meet.
    """

    kernel: Kernel
    weights: tuple[Weights, ...]
    test: Test
    trial: Trial

    @property
    def size(self) -> int:
        """The number of entries of an element matrix."""
        tables = _tables(self.weights[0], self.test, self.trial)
        return len(tables.test) * tables.trial.shape[2]

    def terms(self, inputs: Inputs, entities: Array) -> Iterator[tuple[Array | slice, "Terms"]]:
        """Yield the rows in `entities` and the terms of all cells, or of each local facet."""
        for facet, weights in enumerate(self.weights):
            rows = slice(None) if entities.ndim == 1 else np.flatnonzero(entities[:, 1] == facet)
            some = entities[rows]
            if len(some):
                cells = np.ascontiguousarray(some if some.ndim == 1 else some[:, 0])
                tables = _tables(weights, self.test, self.trial)
                exact = Term(tables, cells, self.kernel.in_lanes(inputs, some))
                yield rows, Terms(exact, weights, self.trial)


@dataclass(frozen=True, eq=False)
class Terms:
    """A term, and the cheaper ones that stand for it in multigrid."""

    exact: Term
    weights: Weights
    trial: Trial

    @functools.cached_property
    def simplified(self) -> Term:
        """Galerkin's term with each cell's mean of the data."""
        samples = self.exact.samples
        shares = self.weights.rule / self.weights.rule.sum()
        by_point = samples.reshape(len(samples), shares.size, -1)
        means = (shares @ by_point).reshape(len(samples), -1, LANES)
        return Term(simplified_tables(self.weights, self.trial), self.exact.cells, means)

    @property
    def linear(self) -> Term:
        """The simplified term on the linear functions."""
        return replace(self.simplified, tables=_linear(self.weights, self.trial))


class Tested:
    """A sum of integrals as an `Evaluator` of element matrices, or of loads.

    Attributes:
        parts: The integrals.
        size: The number of results on a cell or facet.
    """

    def __init__(self, parts: Sequence[Sampled]) -> None:
        """Take at least one integral."""
        self.parts = parts
        self.size = parts[0].size

    def chunks(self, inputs: Inputs, entities: Array) -> Iterator[tuple[Array, Array]]:
        """Yield some of the entities at a time, with their results (n, size)."""
        for chunk in in_chunks(entities, _CHUNK):
            values = np.zeros((len(chunk), self.size))
            for part in self.parts:
                for rows, terms in part.terms(inputs, chunk):
                    some = values[rows]
                    terms.exact.add_matrices(some)
                    values[rows] = some
            yield chunk, values


@functools.cache
def _tables(weights: Weights, test: Test, trial: Trial) -> Tables:
    at_points = _trial_table(weights.element, weights.barycentric, trial)
    return Tables(getattr(weights, test), at_points, is_gradient=trial == "gradient")


@functools.cache
def simplified_tables(weights: Weights, trial: Trial) -> Tables:
    """Return the tables for constant data, with as few points as there are polynomials.

    An orthonormal basis takes the place of the points, since ∫ fg = Σ f_m g_m.
    """
    element = weights.element
    is_flux = weights.faces is not None
    degree = element.degree - is_flux
    rule = simplex_rule(weights.points.shape[1], 2 * element.degree)
    barycentric = np.zeros((len(rule.weights), element.d + 1))
    barycentric[:, weights.barycentric.any(axis=0)] = to_barycentric(rule.points)
    modes = orthonormal(degree, rule.points).T * rule.weights
    test = _trial_table(element, barycentric, "gradient" if is_flux else "value")
    return Tables(
        np.einsum("mq,qai->ima", modes, test),
        np.einsum("mq,qbj->mbj", modes, _trial_table(element, barycentric, trial)),
        is_gradient=trial == "gradient",
        is_constant=True,
    )


@functools.cache
def _linear(weights: Weights, trial: Trial) -> Tables:
    tables = simplified_tables(weights, trial)
    hats = weights.element.hats
    test = np.einsum("iqa,ij->jqa", tables.test, hats)
    return replace(tables, test=test, trial=tables.trial @ hats)


def _trial_table(element: Element, barycentric: Array, trial: Trial) -> Array:
    """Return `Tables.trial` at points (n, d + 1)."""
    if trial == "gradient":
        return element.gradients(barycentric[:, 1:])
    if trial == "value":
        return element.values(barycentric)[:, None, :]
    return np.ones((len(barycentric), 1, 1))
