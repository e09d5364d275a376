"""Which cells a user asks to bisect or to merge."""

import numpy as np
import numpy.typing as npt

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.checks import is_integer

#: A path stores 31 bisections, of which we keep seven for the closure.
_MOST_BISECTIONS = 24


def bisection_counts(owned: int, cells: npt.ArrayLike | None, bisections: int) -> Array:
    """Check the arguments of `refine`, and return how often (int8) each owned cell is cut."""
    check_bisections(bisections)
    return listed(owned, cells) * np.int8(bisections)


def listed(owned: int, cells: npt.ArrayLike | None) -> Array:
    """Check a user's list of cells, and return a flag for each owned cell. None lists all."""
    if cells is None:
        return np.ones(owned, bool)
    index = np.asarray(cells)
    if index.size and (index.ndim != 1 or index.dtype.kind not in "iu"):
        raise TypeError(
            f"cells must be a list of indices, not {index.dtype} of shape {index.shape}. "
            "For a mask, pass np.flatnonzero(mask)."
        )
    outside = (index < 0) | (index >= owned)
    if outside.any():
        raise ValueError(
            f"The cell {index[outside][0]} is not one of the {owned} cells that its rank owns. "
            "Pass local indices, without ghosts."
        )
    flags = np.zeros(owned, bool)
    flags[index.astype(np.int64)] = True
    return flags


def check_bisections(bisections: int) -> None:
    """Refuse a number of bisections that `refine` cannot make."""
    if not is_integer(bisections) or not 1 <= bisections <= _MOST_BISECTIONS:
        raise ValueError(
            f"bisections must be an integer from 1 to {_MOST_BISECTIONS}, not {bisections!r}."
        )
