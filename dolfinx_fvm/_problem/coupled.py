"""Several species that are solved together."""

import keyword
from collections.abc import Iterator, Mapping

from dolfinx_fvm._problem.problem import Problem


class Coupled(Mapping[str, Problem]):
    """Several species on one mesh, each with its own `Problem`. Nothing here is collective.

    A function among the data may take any species by its name. `u` is the problem's own species,
    unless one has that name. A species with `diffusion=0` and no velocity needs no condition.

    The solution is a mapping too: `solution[name]` is a `Solution`.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> both = fvm.Coupled(
        ...     free=fvm.Problem(dirichlet=2),
        ...     bound=fvm.Problem(diffusion=0, reaction=1, source=lambda x, free: free**2),
        ... )
        >>> round(fvm.solve(both, square)["bound"].mean(), 6)
        4.0
    """

    def __init__(self, /, **problems: Problem) -> None:
        """Take the problem of each species under its name."""
        if not problems:
            raise TypeError("Coupled needs at least one species, as in Coupled(a=Problem(...)).")
        for name, problem in problems.items():
            if name == "t" or not name.isidentifier() or keyword.iskeyword(name):
                raise ValueError(
                    f"A species cannot be called {name!r}: functions take it by its name, so that "
                    "must be a Python name, and not t."
                )
            if not isinstance(problem, Problem):
                raise TypeError(f"{name} must be a Problem, not {type(problem).__name__}.")
        if len({bool(problem.axisymmetric) for problem in problems.values()}) > 1:
            raise ValueError("The species share one body, so all or none must be axisymmetric.")
        self._problems = problems

    def __getitem__(self, name: str) -> Problem:
        return self._problems[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._problems)

    def __len__(self) -> int:
        return len(self._problems)

    def __repr__(self) -> str:
        species = ", ".join(f"{name}={problem!r}" for name, problem in self.items())
        return f"Coupled({species})"


def problems_of(problem: Problem | Coupled) -> Mapping[str, Problem]:
    """Return the problem of each species. That of a plain `Problem` is called u."""
    if isinstance(problem, Coupled):
        return problem
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem or Coupled, not {type(problem).__name__}.")
    return {"u": problem}


def require_one_species(user: str, problem: object) -> None:
    """Refuse a `Coupled` where the norms of one u are needed."""
    if isinstance(problem, Coupled):
        raise TypeError(
            f"{user} takes one Problem and no Coupled, as its norms are those of one species. "
            "State the others as Functions in that one's data."
        )
