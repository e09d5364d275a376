"""The settings of an adaptive run."""

import difflib
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from types import MappingProxyType
from typing import Any

from dolfinx_fvm._base.checks import check_choice, check_number
from dolfinx_fvm._base.files import PathLike
from dolfinx_fvm._estimate import Estimate
from dolfinx_fvm._marking import check_theta
from dolfinx_fvm._mesh.request import check_bisections
from dolfinx_fvm._solve.methods import METHODS

#: The options that give Table 1 of the paper.
PAPER: Mapping[str, Any] = MappingProxyType(
    {
        "mesh_size": "diameter",
        "bisections": 1,
        "quadrature_degree": 5,
        "dirichlet_oscillation": False,
        "algebraic_fraction": 0,
    }
)


@dataclass(frozen=True)
class Settings:
    """The arguments of `levels`, which describes them."""

    method: str = "fvm"
    theta: float = 0.5
    theta_osc: float | None = None
    tol: float | None = None
    max_cells: float | None = None
    max_levels: int | None = None
    mesh_size: str = "volume"
    _: KW_ONLY
    uniform: bool = False
    bisections: int | None = None
    convection: str = "weighted"
    quadrature_degree: int | None = None
    dirichlet_oscillation: bool = True
    algebraic_fraction: float = 0.01
    petsc_options: Mapping[str, Any] | None = None
    verbose: bool = True
    out: PathLike | None = None
    overwrite: bool = False
    checkpoint: PathLike | None = None

    @classmethod
    def of(cls, *arguments: Any, **options: Any) -> "Settings":
        """Take a user's arguments, and name a keyword that is none of ours."""
        names = [field.name for field in fields(cls)]
        if wrong := [name for name in options if name not in names]:
            close = difflib.get_close_matches(wrong[0], names, 1)
            hint = f"Did you mean {close[0]}?" if close else f"There are {', '.join(names)}."
            raise TypeError(f"An adaptive run has no option {wrong[0]!r}. {hint}")
        return cls(*arguments, **options)

    @property
    def defining(self) -> dict[str, Any]:
        """The settings that decide which levels a run has, but not where it ends."""
        names = "method theta mesh_size uniform bisections convection quadrature_degree "
        names += "dirichlet_oscillation algebraic_fraction"
        return {name: getattr(self, name) for name in names.split()} | {"theta_osc": self.thetas[1]}

    @property
    def thetas(self) -> tuple[float, float]:
        """θ and θ′."""
        return self.theta, self.theta if self.theta_osc is None else self.theta_osc

    def require_stopping_rule(self) -> None:
        """Refuse a run that would not end."""
        if self.tol is None and self.max_cells is None and self.max_levels is None:
            raise ValueError("The run has no stopping rule. Give tol, max_cells or max_levels.")

    def __post_init__(self) -> None:
        """Refuse what makes no run. The steps check their own options."""
        check_theta("theta", self.theta)
        check_theta("theta_osc", self.thetas[1], zero=True)
        if self.thetas[1] > self.theta:
            raise ValueError(
                f"theta_osc must not exceed theta, but {self.theta_osc} > {self.theta}."
            )
        check_number("algebraic_fraction", self.algebraic_fraction, zero=True)
        check_choice("method", self.method, METHODS)
        for name in ("uniform", "dirichlet_oscillation", "verbose", "overwrite"):
            if (flag := getattr(self, name)) not in (True, False):
                raise TypeError(f"{name} must be True or False, not {flag!r}.")
        if self.bisections is not None:
            check_bisections(self.bisections)
        for name in ("tol", "max_cells", "max_levels"):
            if (value := getattr(self, name)) is not None:
                check_number(name, value, whole=name == "max_levels")

    def reason_to_stop(self, level: int, cells: int, estimate: Estimate) -> str | None:
        """Return the name of the stopping rule that a level meets, if any."""
        if estimate._is_noise and not self.uniform:
            return "converged"
        if self.tol is not None and estimate.eta <= self.tol:
            return "tol"
        return self.size_limit(level, cells)

    def size_limit(self, level: int, cells: int) -> str | None:
        """Return the name of a stopping rule that a level meets whatever its solution, if any."""
        if self.max_cells is not None and cells >= self.max_cells:
            return "max_cells"
        if self.max_levels is not None and level + 1 >= self.max_levels:
            return "max_levels"
        return None
