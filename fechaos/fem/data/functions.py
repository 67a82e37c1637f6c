"""Users' functions as fields: f(x), f(t) or f(x, t), told apart by their required parameters."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fechaos.fem.data.time_series import TimeSeries
from fechaos.support.errors import InputError

TIME_NAMES = ("t", "time")
VALUES_PER_CALL = 2**17  # of a user's function: its temporaries stay in the cache, and Python's overhead is small


@dataclass(frozen=True, eq=False)
class Function:
    """One callable entry of a field. `call(x, t)` calls the `given` one with what it takes."""

    name: str  # with its place in the field, such as diffusion['clay']
    given: Callable[..., Any]
    parameters: tuple[str, ...]  # the required ones
    call: Callable[[Any, Any], Any]
    varying: bool
    is_component: bool  # It stands in a list.


def as_function(name: str, given: Callable[..., Any], is_component: bool) -> Function:
    parameters = ("t",) if isinstance(given, TimeSeries) else _required_parameters(name, given)
    if len(parameters) == 2:
        return Function(name, given, parameters, given, True, is_component)
    if parameters[0] in TIME_NAMES:
        return Function(name, given, parameters, lambda x, t: given(t), True, is_component)
    return Function(name, given, parameters, lambda x, t: given(x), False, is_component)


def _required_parameters(name: str, function: Callable[..., Any]) -> tuple[str, ...]:
    if isinstance(function, np.ufunc):
        return ("x",) if function.nin == 1 else ("x", "t")
    if isinstance(function, np.vectorize):
        function = function.pyfunc
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return ("x",)
    required = [p for p in parameters if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if len(required) > 2 or not parameters or any(p.kind is p.KEYWORD_ONLY for p in required):
        wanted = ", ".join(f"{p.name}=" if p.kind is p.KEYWORD_ONLY else p.name for p in required)
        raise InputError(
            f"{name} must be a function f(x) or f(x, t), or f(t), of positional arguments; this one is f({wanted})."
        )
    return tuple(p.name for p in required) or ("x",)
