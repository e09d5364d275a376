"""How a function among the data is called: with x, and with what else it names."""

import inspect
from collections.abc import Callable, Mapping
from inspect import Parameter

from ufl.core.expr import Expr

from dolfinx_fvm._problem.masks import numpy_style

_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def call(
    name: str, function: Callable[..., object], x: Expr, offered: Mapping[str, Expr]
) -> object:
    """Call the function for the datum `name`. Its further parameters are found among the offered.

    Only those without a default count, so `lambda x, t=3: ...` keeps its own t.
    """
    further = _further_parameters(function)
    for parameter in further:
        if parameter.name not in offered:
            raise TypeError(
                f"The function for {name} has the parameter {parameter.name!r}. After x it can "
                f"only take {' and '.join(offered)}, by these names, or parameters with a default."
            )
    by_position = [offered[p.name] for p in further if p.kind == Parameter.POSITIONAL_ONLY]
    by_name = {p.name: offered[p.name] for p in further if p.kind != Parameter.POSITIONAL_ONLY}
    try:
        with numpy_style():
            return function(x, *by_position, **by_name)
    except Exception as error:
        raise ValueError(
            f"The function for {name} failed on UFL's x in {len(x)}D: {error!r}. It must use "
            "ufl.sin, ufl.conditional and the like, not NumPy, math or if."
        ) from error


def _further_parameters(function: Callable[..., object]) -> list[Parameter]:
    try:
        # A decorator may supply some arguments of the function that it wraps.
        own = list(inspect.signature(function, follow_wrapped=False).parameters.values())
        passes_all_on = [each.kind for each in own] == list(_VARIADIC)
        parameters = list(inspect.signature(function).parameters.values()) if passes_all_on else own
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return []
    return [p for p in parameters[1:] if p.default is Parameter.empty and p.kind not in _VARIADIC]
