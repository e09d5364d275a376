"""PETSc's options for each of our solvers, and how the user's are laid over them.

Except for AMG and ILU, no choice here depends on the partition. So the iterates of a solve that is
stopped early, and the meshes that follow from them, do not depend on it either.
"""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

Options = Mapping[str, Any]

# Numbers of unknowns, by dimension.
#: Up to here LU is the fastest, and each rank factorises on its own.
SMALL = {2: 4000, 3: 1500}
#: Up to here LU beats AMG.
MEDIUM = {2: 100_000, 3: 15_000}
#: Up to here LU fits into a few GB, and takes over where multigrid is slow.
LARGE = {2: 4_000_000, 3: 300_000}


def fits_lu(comm: MPI.Intracomm, d: int, size: int) -> bool:
    """Tell whether LU can take a system. Without a parallel LU, each rank would hold all of it."""
    return size <= (LARGE if comm.size == 1 or _parallel_lu() else SMALL)[d]


def _parallel_lu() -> list[str]:
    return [p for p in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(p)]


def lu(comm: MPI.Intracomm, d: int, size: int) -> dict[str, Any]:
    """LU, inside a Krylov method that repairs what the pivots have lost."""
    options = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_rtol": 1e-10, "ksp_max_it": 20}
    packages = _parallel_lu()
    if packages and size > SMALL[d]:
        # In 2D, finding a nested dissection takes longer than it saves over minimum degree.
        ordering = {"mat_mumps_icntl_7": 0} if d == 2 and packages[0] == "mumps" else {}
        return options | {"pc_type": "lu", "pc_factor_mat_solver_type": packages[0]} | ordering
    # PETSc's own threshold for a zero pivot is absolute, and so depends on the units.
    if comm.size == 1:
        return options | {"pc_type": "lu", "pc_factor_zeropivot": 1e-300}
    return options | {"pc_type": "redundant", "redundant_pc_factor_zeropivot": 1e-300}


def without_hierarchy(
    comm: MPI.Intracomm, d: int, size: int, convective: bool, hard: bool
) -> list[dict[str, Any]]:
    """The solvers to try in turn on one mesh. It is `hard` if multigrid has failed before."""
    has_lu = fits_lu(comm, d, size)
    if has_lu and (hard or size <= MEDIUM[d]):
        return [lu(comm, d, size)]
    # The matrix is not symmetric where A varies inside cells, which rules out plain CG.
    krylov = {"ksp_type": "bcgs", "ksp_pc_side": "right", "ksp_rtol": 1e-12}
    krylov["ksp_max_it"] = 100 if has_lu else 2000
    solvers: list[dict[str, Any]] = [krylov | {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 1000}]
    if convective:
        solvers[0] |= _JACOBI | {"pc_gamg_agg_nsmooths": 0}
        solvers.append(krylov | {"pc_type": "asm", "sub_pc_factor_zeropivot": 1e-300})
    return [*solvers, lu(comm, d, size)] if has_lu else solvers


# Scaling by the rows' 1-norms puts the spectrum into the unit disc, so nothing is estimated.
_SCALING = {"mg_levels_pc_type": "jacobi", "mg_levels_pc_jacobi_type": "rowl1"}
_JACOBI = _SCALING | {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 3}
_CHEBYSHEV = _SCALING | {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_chebyshev_eigenvalues": "0.2,1.0",
    "mg_levels_ksp_max_it": 2,
}


def with_hierarchy(convective: bool) -> dict[str, Any]:
    """The Krylov method and the smoother around a `Hierarchy`."""
    if convective:
        return {"ksp_type": "bcgs", "ksp_pc_side": "right"} | _JACOBI
    # Flexible CG bears the O(h) asymmetry of the boxes. Its norm estimates the energy error.
    return {"ksp_type": "fcg", "ksp_fcg_mmax": 1, "ksp_norm_type": "natural"} | _CHEBYSHEV


def checked(user: Options | None) -> dict[str, Any]:
    """Return the user's `petsc_options` as a dict without leading dashes."""
    if not isinstance(user, Mapping | None) or not all(isinstance(key, str) for key in user or {}):
        raise TypeError(f"petsc_options must be a dict with strings as keys, not {user!r}.")
    return {key.lstrip("-"): value for key, value in (user or {}).items()}


def overridden(defaults: Options, user: Options) -> dict[str, Any]:
    """Lay the user's options over the defaults, without those that their choices outdate."""
    options = dict(defaults)
    if "pc_type" in user:
        options = {key: value for key, value in options.items() if key.startswith("ksp_")}
        options |= {"ksp_max_it": 10000, "ksp_rtol": 1e-12, "pc_factor_zeropivot": 1e-300}
    if any(key.startswith("mg_levels_pc_") for key in user):
        options.pop("mg_levels_ksp_chebyshev_eigenvalues", None)
    if "ksp_type" in user:
        for key in ("ksp_pc_side", "ksp_norm_type", "ksp_fcg_mmax"):
            options.pop(key, None)
    return options | dict(user)
