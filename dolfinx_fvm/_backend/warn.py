"""Warnings that point at the user's line."""

import os
import warnings
from pathlib import Path

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first caller outside the package.

    Call it on all ranks, so that a filter which makes the warning an error leaves none waiting.
    """
    warnings.warn(message, category, skip_file_prefixes=(_PACKAGE,))
