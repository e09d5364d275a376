"""From the systems of successive levels to their solutions, for nonlinear laws and for species."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_fvm._algebra import options
from dolfinx_fvm._algebra.blocks import extended
from dolfinx_fvm._algebra.equations import multiply
from dolfinx_fvm._algebra.krylov import ConvergenceError
from dolfinx_fvm._algebra.newton import Accuracy, Newton, Root
from dolfinx_fvm._algebra.options import Options
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import any_rank, extremes, reduce
from dolfinx_fvm._backend.stopwatch import Stopwatch
from dolfinx_fvm._discrete import terms
from dolfinx_fvm._discrete.definite import fault_of_diffusion
from dolfinx_fvm._discrete.implicit import Implicit
from dolfinx_fvm._discrete.initial import Initial
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.rates import Rates
from dolfinx_fvm._discrete.system import Approximation, System

_CLEARLY = 0.02  # Of the size of u. Less may be the overshoot of a coarse mesh.
_MOST_STEPS = 40
_RTOL = 1e-10
_LIMITED_RTOL = 1e-9


class NewtonSolver:
    """Solves each level in full, from the last level's solution. All calls are collective."""

    def __init__(
        self,
        methods: Sequence[Method],
        initial: Initial | None,
        user: Options | None,
        watch: Stopwatch,
    ) -> None:
        """Compile the terms. `initial` is the first guess, and `user` has the `petsc_options`."""
        measure = methods[0].measure
        for method in methods:
            _require_anchor(method)
            method.cached(terms.gains)
        is_convective = any(method.law.b is not None for method in methods)
        self._newton = Newton(measure.comm, measure.d, user, is_convective, is_step=False)
        default = _LIMITED_RTOL if methods[0].is_limited else _RTOL
        rtol = float(options.checked(user).get("snes_rtol") or default)
        self._accuracy = Accuracy(np.zeros(len(methods)), rtol)
        self._initial = initial
        self._starts_negative = False
        self._watch = watch
        self._u: Array | None = None  # The latest level's values, and its forest's identity.
        self._identity: int | None = None

    def solve(self, systems: Sequence[System]) -> list[Approximation]:
        """Solve the next level. Its mesh is the latest one's refinement, if there is a latest."""
        with self._watch("assemble"):
            equations = Implicit(Rates(systems))
        with self._watch("solve"):
            root = self._root(equations)
            self._newton.forget()
            self._u = root.values
            self._identity = systems[0].space.forest.identity
            frozen = equations.rates.frozen(root.values)
            for system in frozen:
                if fault := fault_of_diffusion(system):
                    raise ConvergenceError(
                        f"Newton's method has found values for which {fault}. Give a first guess "
                        "nearer to the solution as initial=, or check the law for that range of u."
                    )
            values = extended(systems[0].space.halo, root.values)
            pairs = zip(frozen, values, strict=True)
            found = [Approximation(system, [u], root.iterations) for system, u in pairs]
            stray = self._strays(equations.rates, root.values)
            if stray is not None:
                found[stray] = replace(found[stray], doubt=_negative(found[stray]))
            return found

    def continue_from(self, level: Sequence[Approximation]) -> None:
        """Take a stored level as the latest."""
        space = level[0].system.space
        self._u = np.array([each.parts[0][: space.halo.owned] for each in level])
        self._identity = space.forest.identity

    def finish(self, rough: Sequence[Approximation]) -> list[Approximation]:
        """Solve a level again, from its own values."""
        self.continue_from(rough)
        return self.solve([each.system for each in rough])

    def _root(self, equations: Implicit) -> Root:
        """Try Newton's method as it is, and then within the bounds that the equations keep."""
        guesses = self._guesses(equations.rates)
        iterations = 0
        for guess in guesses:
            root = equations.solve(self._newton, guess, self._accuracy)
            if root.failure is not None or self._strays(equations.rates, root.values) is not None:
                iterations += root.iterations
                fenced = self._fenced_root(equations, guess)
                root = root if fenced.failure and not root.failure else fenced
            iterations += root.iterations
            if root.failure is None:
                return root._replace(iterations=iterations)
        continued = self._continued(equations, guesses[0])
        if continued is not None:
            return continued._replace(iterations=iterations + continued.iterations)
        advice = (
            "Give a first guess as initial=, such as the solution for milder data, at which the "
            "data are finite and A is positive. Or approach the steady state with evolve. If that "
            "does not settle, the problem may have no steady solution."
        )
        if equations.rates.is_limited:
            advice += ' At a shock, convection="weighted" converges more easily than "limited".'
        try:
            equations.rates.check(np.where(equations.fixed, equations.rates.given, guesses[0]))
        except ValueError as error:
            raise ValueError(f"For the first guess, {error} {advice}") from None
        raise ConvergenceError(
            f"Newton's method did not converge on {equations.rates.space.layout.cell_halo.total:,} "
            f"cells in {iterations} iterations, as {root.failure}. {advice}"
        )

    def _fenced_root(self, equations: Implicit, guess: Array) -> Root:
        lower, upper = _constant_bounds(equations.rates, guess)
        equations.fences = (lower[:, None], upper[:, None])
        near = equations.solve(self._newton, guess.clip(*equations.fences), self._accuracy)
        equations.fences = None  # The discrete solution may pass them a little.
        root = equations.solve(self._newton, near.values, self._accuracy)
        return root._replace(iterations=near.iterations + root.iterations)

    def _continued(self, equations: Implicit, guess: Array) -> Root | None:
        """Move the Dirichlet values step by step from their mean to what they are."""
        rates = equations.rates
        given = rates.given
        means = _dirichlet_means(rates)[:, None]
        if not any_rank(rates.space.comm, (rates.fixed & (given != means)).any()):
            return None
        share = step = 0.0
        slope = np.zeros_like(guess)
        iterations = 0
        try:
            for _ in range(_MOST_STEPS):
                aim = share + step
                rates.given = given if aim == 1 else means + aim * (given - means)
                root = equations.solve(self._newton, guess + step * slope, self._accuracy)
                iterations += root.iterations
                if root.failure is not None:
                    if step < 0.01:
                        return None
                    step /= 4
                    continue
                if aim == 1:
                    return root._replace(iterations=iterations)
                slope = (root.values - guess) / (step or np.inf)
                guess = root.values
                share = aim
                step = min(2 * step or 1 / 64, 1 - share)
        finally:
            rates.given = given
        return None

    def _strays(self, rates: Rates, u: Array) -> int | None:
        """Return a species that is clearly negative although its equation keeps it from that."""
        ranges = np.array([extremes(rates.space.comm, each) for each in u])
        is_negative = ranges[:, 0] < -_CLEARLY * np.abs(ranges).max(axis=1)
        if not is_negative.any() or self._starts_negative:
            return None
        strays = np.flatnonzero(is_negative & (_constant_bounds(rates, u)[0] >= 0))
        return int(strays[0]) if strays.size else None

    def _guesses(self, rates: Rates) -> list[Array]:
        """Return the first guesses to try in turn."""
        space = rates.space
        if self._u is not None and space.forest.identity == self._identity:
            return [self._u]
        if self._u is not None:
            prolongation = space.prolongation()
            return [np.array([multiply(prolongation, species) for species in self._u])]
        if self._initial is not None:
            guess = self._initial.values(space)
            self._starts_negative = any_rank(space.comm, (guess < 0).any())
            return [guess]
        means = _dirichlet_means(rates)
        # Many laws degenerate at 0, as radiation and a porous medium do.
        levels = [means] if means.all() else [means, np.where(means, means, 1.0)]
        return [each[:, None].repeat(space.halo.owned, axis=1) for each in levels]


def _dirichlet_means(rates: Rates) -> Array:
    sums, counts = reduce(rates.space.comm, [rates.given.sum(axis=1), rates.fixed.sum(axis=1)])
    return sums / np.maximum(counts, 1)


def _constant_bounds(rates: Rates, u: Array) -> tuple[Array, Array]:
    """Return for each species a constant below its solution and one above, or else infinity.

    We try 0 and the extreme Dirichlet values. The other species have the values u.
    """
    comm = rates.space.comm
    lower = np.full(len(u), -np.inf)
    upper = np.full(len(u), np.inf)

    def holds(species: int, level: float, sign: int) -> bool:
        flat = u.copy()
        flat[species] = level
        gains = rates.gains(flat).boxes[species][~rates.fixed[species]]
        return rates.keeps_constants(species) or not any_rank(comm, not (sign * gains >= 0).all())

    for species, (given, fixed) in enumerate(zip(rates.given, rates.fixed, strict=True)):
        least, greatest = extremes(comm, given[fixed])
        levels = [level for level in (least, 0.0) if level <= least and np.isfinite(level)]
        lower[species] = next((each for each in levels if holds(species, each, 1)), -np.inf)
        if np.isfinite(greatest) and holds(species, greatest, -1):
            upper[species] = greatest
    return lower, upper


def _negative(found: Approximation) -> str:
    least, _ = extremes(found.system.space.comm, found.parts[0])
    return (
        f"{found.system.law.symbols.own} falls to {least:.3g}, although its data keep it from "
        "being negative. Either the mesh is too coarse for a reaction or a flow, or Newton's "
        "method has found a root without meaning. Refine, or give a first guess as initial=."
    )


def _require_anchor(method: Method) -> None:
    """Refuse a species whose level nothing can fix."""
    law = method.law
    symbols = law.symbols
    densities = [each.g for each in law.conditions] + [each.density for each in law.facet_sources]
    is_held = any(each.is_dirichlet or each.alpha is not None for each in law.conditions)
    has_outlet = law.b is not None and any(each.is_total for each in law.conditions)
    if not (is_held or has_outlet or law.c is not None or symbols.species_in(law.f, *densities)):
        raise ValueError(
            f"Nothing fixes the level of {symbols.own}: it has no Dirichlet or Robin condition and "
            "no reaction. A mean of 0 is chosen only for one linear equation. Add a condition, or "
            "use evolve, which keeps the initial amount."
        )
