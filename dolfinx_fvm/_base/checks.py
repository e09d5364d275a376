"""Checks of plain arguments, and words for what they find."""

import math
import numbers
from collections.abc import Collection, Iterable


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_number(name: str, value: object, whole: bool = False, zero: bool = False) -> None:
    """Refuse what is not a finite, positive number; it may have to be `whole`, or may be `zero`."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    x = float(value)
    if not math.isfinite(x) or x < 0 or (x == 0 and not zero):
        raise ValueError(f"{name} must be {'zero or ' * zero}positive and finite, but is {value}.")
    if whole and not (is_integer(value) or x.is_integer()):
        raise ValueError(f"{name} must be a whole number, but is {value}.")


def is_integer(value: object) -> bool:
    """Tell whether a value is an integer of Python or NumPy, and no bool."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def point_text(x: Iterable[float]) -> str:
    """Write a point for an error message."""
    return "(" + ", ".join(f"{c:.9g}" for c in x) + ")"
