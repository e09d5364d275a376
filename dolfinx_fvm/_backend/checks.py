"""Checks of plain arguments, and words for what they find."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Collection, Iterable


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_flag(name: str, value: object) -> None:
    """Refuse anything but True and False."""
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}.")


def check_keywords(owner: str, given: Iterable[str], settings: type) -> None:
    """Name a keyword that is no field of a dataclass of settings."""
    names = [field.name for field in dataclasses.fields(settings)]
    for name in given:
        if name not in names:
            close = difflib.get_close_matches(name, names, 1)
            hint = f"Did you mean {close[0]}?" if close else f"There are {', '.join(names)}."
            raise TypeError(f"{owner} has no option {name!r}. {hint}")


def check_number(name: str, value: object, whole: bool = False, zero: bool = False) -> None:
    """Refuse what is not a finite, positive number; it may have to be `whole`, or may be `zero`."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    x = float(value)
    if not math.isfinite(x) or x < 0 or (x == 0 and not zero):
        wanted = "zero or positive" if zero else "positive"
        raise ValueError(f"{name} must be {wanted} and finite, but is {value}.")
    if whole and not (is_integer(value) or x.is_integer()):
        raise ValueError(f"{name} must be a whole number, but is {value}.")


def is_integer(value: object) -> bool:
    """Tell whether a value is an integer of Python or NumPy, and no bool."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def point_text(x: Iterable[float]) -> str:
    """Write a point for an error message."""
    return "(" + ", ".join(f"{c:.9g}" for c in x) + ")"
