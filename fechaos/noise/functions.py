"""Calls of a user's function of two times, whether or not it takes arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fechaos.support.errors import InputError
from fechaos.support.types import Array

TimeFunction = Callable[[Any, Any], Any]

_AGREEMENT = 1e-9  # Scalar and array routines may round differently. A larger gap means that entries were mixed.


def evaluate(name: str, function: TimeFunction, first: Any, second: Any) -> Array:
    """The finite real values of `function` on two arrays that broadcast."""
    first, second = np.broadcast_arrays(np.asarray(first, dtype=float), np.asarray(second, dtype=float))
    shape = first.shape
    first = first.ravel()
    second = second.ravel()
    with np.errstate(all="ignore"):
        values = _all_at_once(function, first, second)
        if values is None:
            values = _one_by_one(name, function, first, second)
    bad = np.flatnonzero(~np.isfinite(values) | (values.imag != 0))
    if bad.size:
        at = bad[0]
        raise InputError(f"{name}({first[at]:.17g}, {second[at]:.17g}) is {values[at]}; it must be finite and real.")
    return values.real.astype(float).reshape(shape)


def _all_at_once(function: TimeFunction, first: Array, second: Array) -> Array | None:
    """The values from one call on arrays, or None if the function does not act on each entry alone."""
    # A lone entry is doubled: `math.exp` and `if` would take it for a number.
    repeats = 2 if first.size == 1 else 1
    try:
        values = np.asarray(function(np.tile(first, repeats), np.tile(second, repeats)))
    except Exception:
        return None
    if values.shape != (first.size * repeats,) or values.dtype.kind not in "biufc":
        return None
    values = values[: first.size]
    for at in {0, first.size // 3, first.size - 1} if first.size else ():
        try:
            alone = complex(function(first[at], second[at]))
        except Exception:
            break
        if abs(alone - values[at]) > _AGREEMENT * abs(alone):
            return None
    return values


def _one_by_one(name: str, function: TimeFunction, first: Array, second: Array) -> Array:
    values = np.empty(first.size, dtype=complex)
    for at, pair in enumerate(zip(first, second, strict=True)):
        try:
            values[at] = function(*pair) + 0.0
        except Exception as error:
            raise InputError(
                f"{name}({pair[0]:.17g}, {pair[1]:.17g}) failed with {type(error).__name__}: {error}. "
                "It must take two times and return one number."
            ) from error
    return values if values.imag.any() else values.real
