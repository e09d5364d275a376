"""The settings of a run in time."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_fvm._algebra.options import Options
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import check_flag, check_number
from dolfinx_fvm._backend.files import PathLike

#: Without a `cell_limit`, an adaptive mesh may have this many cells, or twice the given mesh's.
DEFAULT_CELL_LIMIT = 500_000


@dataclass(frozen=True, kw_only=True)
class TimeSettings:
    """The arguments of `steps`, which describes them."""

    until: float
    start: float = 0.0
    rtol: float = 1e-3
    atol: float | Mapping[str, float] | None = None
    dt: float | None = None
    times: Sequence[float] = ()
    adaptive: bool = True
    method: str = "fvm"
    convection: str | None = None
    degree: int = 1
    quadrature_degree: int | None = None
    cell_limit: float | None = None
    petsc_options: Options | None = None
    verbose: bool = True
    out: PathLike | None = None
    overwrite: bool = False
    checkpoint: PathLike | None = None

    def atol_of(self, species: Sequence[str]) -> Array:
        """Return `atol` for each species, with NaN where it is not given."""
        given = self.atol if isinstance(self.atol, Mapping) else dict.fromkeys(species, self.atol)
        if unknown := set(given) - set(species):
            raise ValueError(f"atol names {unknown.pop()!r}, but the species are {list(species)}.")
        return np.array([given.get(name) for name in species], float)

    def __post_init__(self) -> None:
        """Refuse what makes no run. The discretisation checks its own options."""
        _check_time("start", self.start)
        _check_time("until", self.until)
        if self.until <= self.start:
            raise ValueError(f"until must be later than start, but {self.until} ≤ {self.start}.")
        if isinstance(self.times, str) or not isinstance(self.times, Iterable):
            raise TypeError(f"times must be a list of numbers, not {self.times!r}.")
        object.__setattr__(self, "times", tuple(self.times))  # It may be an iterator.
        for time in self.times:
            _check_time("Each of the times", time)
            if not self.start <= time <= self.until + 8 * math.ulp(self.until):
                raise ValueError(
                    f"times holds {time}, which is not between start and until, {self.start} and "
                    f"{self.until}."
                )
        check_number("rtol", self.rtol)
        if not 1e-10 <= self.rtol <= 0.5:
            raise ValueError(f"rtol must be from 1e-10 to 0.5, but is {self.rtol}.")
        for atol in self.atol.values() if isinstance(self.atol, Mapping) else [self.atol]:
            if atol is not None:
                check_number("atol", atol, zero=True)
        for name in ("dt", "cell_limit"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))
        if self.dt is not None and self.dt < 64 * math.ulp(max(abs(self.start), abs(self.until))):
            raise ValueError(f"dt={self.dt} is lost in the round-off of t. Let t start from 0.")
        for name in ("adaptive", "verbose", "overwrite"):
            check_flag(name, getattr(self, name))


def _check_time(name: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but is {value}.")
