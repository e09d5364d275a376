"""The settings of an adaptive run."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from dolfinx_fvm._algebra.options import Options
from dolfinx_fvm._backend.checks import check_choice, check_flag, check_keywords, check_number
from dolfinx_fvm._backend.files import PathLike
from dolfinx_fvm._discrete.initial import InitialData
from dolfinx_fvm._discrete.methods import METHODS
from dolfinx_fvm._estimate.estimator import UserEstimator
from dolfinx_fvm._estimate.goals import Flux, Goal, Mean, Value
from dolfinx_fvm._estimate.named import ESTIMATORS
from dolfinx_fvm._estimate.residual_forms import MESH_SIZES
from dolfinx_fvm._loop.marking import check_theta
from dolfinx_fvm._mesh.request import check_bisections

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

# A restart may change these. It must repeat all others, so a new option is checked by default.
_FREE_ON_RESTART = (
    *("tol", "rtol", "max_cells", "max_levels", "cell_limit", "petsc_options", "initial"),
    *("verbose", "out", "overwrite", "checkpoint"),
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `levels`, which describes them."""

    method: str = "fvm"
    theta: float = 0.5
    theta_osc: float | None = None
    tol: float | None = None
    rtol: float | None = None
    goal: Goal | None = None
    max_cells: float | None = None
    max_levels: int | None = None
    cell_limit: float | None = None
    mesh_size: str = "volume"
    estimator: str | UserEstimator = "residual"
    uniform: bool = False
    bisections: int | None = None
    degree: int = 1
    convection: str = "weighted"
    quadrature_degree: int | None = None
    dirichlet_oscillation: bool = True
    algebraic_fraction: float = 0.01
    petsc_options: Options | None = None
    initial: InitialData | None = None
    verbose: bool = True
    out: PathLike | None = None
    overwrite: bool = False
    checkpoint: PathLike | None = None

    @classmethod
    def of(cls, **options: Any) -> "Settings":
        """Take a user's options, and name a keyword that is none of ours."""
        check_keywords("An adaptive run", options, cls)
        if options.get("goal") is not None or options.get("rtol") is not None:
            options.setdefault("estimator", "flux")
        return cls(**options)

    @classmethod
    def of_study(cls, study: str, **options: Any) -> "Settings":
        """Like `of`, for a run that needs all its levels, and by default solves each in full."""
        if "checkpoint" in options:
            raise TypeError(f"{study} needs every level of the run, and so takes no checkpoint.")
        settings = cls.of(**{"algebraic_fraction": 0, **options})
        settings.require_stopping_rule()
        return settings

    @property
    def osc_bulk(self) -> float:
        """θ′, which is θ unless `theta_osc` is given."""
        return self.theta if self.theta_osc is None else self.theta_osc

    @property
    def has_stopping_rule(self) -> bool:
        """Whether the run ends by itself."""
        rules = (self.tol, self.rtol, self.max_cells, self.max_levels, self.cell_limit)
        return any(rule is not None for rule in rules)

    @property
    def defining(self) -> dict[str, object]:
        """The settings that decide which levels a run has, but not where it ends, as plain data."""
        values = {name: value for name, value in vars(self).items() if name not in _FREE_ON_RESTART}
        values["theta_osc"] = self.osc_bulk
        values["goal"] = self.goal and repr(self.goal)
        if callable(self.estimator):
            values["estimator"] = "a function"
        return values

    def require_stopping_rule(self) -> None:
        """Refuse a run that would not end."""
        if not self.has_stopping_rule:
            raise ValueError(
                "The run has no stopping rule. Give tol, max_cells or max_levels, or a cell_limit "
                "or rtol."
            )

    def __post_init__(self) -> None:
        """Refuse what makes no run. The discretisation checks its own options."""
        check_theta("theta", self.theta)
        check_theta("theta_osc", self.osc_bulk, zero=True)
        if self.osc_bulk > self.theta:
            raise ValueError(
                f"theta_osc must not exceed theta, but {self.theta_osc} > {self.theta}."
            )
        check_number("algebraic_fraction", self.algebraic_fraction, zero=True)
        check_choice("method", self.method, METHODS)
        check_choice("mesh_size", self.mesh_size, MESH_SIZES)
        is_named = isinstance(self.estimator, str) and self.estimator in ESTIMATORS
        if not is_named and not callable(self.estimator):
            raise ValueError(
                f"estimator must be {', '.join(map(repr, ESTIMATORS))}, or a function from a "
                f"Solution to the squared indicators of its owned cells, not {self.estimator!r}."
            )
        if not isinstance(self.goal, Flux | Mean | Value | None):
            raise TypeError(f"goal must be a Flux, a Mean or a Value, not {self.goal!r}.")
        if (self.goal is not None or self.rtol is not None) and self.estimator != "flux":
            raise ValueError(f'goal and rtol need estimator="flux", not {self.estimator!r}.')
        for name in ("uniform", "dirichlet_oscillation", "verbose", "overwrite"):
            check_flag(name, getattr(self, name))
        if self.bisections is not None:
            check_bisections(self.bisections)
        for name in ("tol", "rtol", "max_cells", "max_levels", "cell_limit"):
            value = getattr(self, name)
            if value is not None:
                check_number(name, value, whole=name == "max_levels")
