"""The solution of a `Coupled` problem."""

from collections.abc import Iterator, Mapping, Sequence

from dolfinx_fvm._discrete.system import Approximation
from dolfinx_fvm._mesh.adaptive import AdaptiveMesh
from dolfinx_fvm._post.solution import Solution, approximation_of, publish, solution_of


class Solutions(Mapping[str, Solution]):
    """The `Solution` of each species, under its name.

    Attributes:
        mesh: Their mesh.
    """

    def __init__(self, species: Mapping[str, Solution]) -> None:
        """Take the solutions."""
        self._species = dict(species)
        self.mesh: AdaptiveMesh = next(iter(species.values())).mesh

    def __getitem__(self, name: str) -> Solution:
        if name not in self._species:
            raise KeyError(f"There is no species {name!r}, only {', '.join(self._species)}.")
        return self._species[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._species)

    def __len__(self) -> int:
        return len(self._species)

    def __repr__(self) -> str:
        return f"<the solutions for {', '.join(self._species)}>"


type AnySolution = Solution | Solutions


def solutions_of(approximations: Sequence[Approximation]) -> AnySolution:
    """Return the approximations of all species as users see them, once each is published."""
    if not approximations[0].system.law.is_coupled:
        return solution_of(approximations[0])
    return Solutions({each.system.law.symbols.own: solution_of(each) for each in approximations})


def species_of(solution: AnySolution) -> list[Solution]:
    """Return the solution of each species, whether there is one or several."""
    return list(solution.values()) if isinstance(solution, Solutions) else [solution]


def approximations_of(solution: AnySolution) -> list[Approximation]:
    """Return what is behind the solution of each species. Collective."""
    return [approximation_of(each) for each in species_of(solution)]


def publish_all(solution: AnySolution) -> None:
    """Call `publish` for each species. Collective."""
    for species in species_of(solution):
        publish(species)
