"""Checks of scalar arguments and of chaos indices."""

import math
from collections.abc import Collection, Sequence
from datetime import date, timedelta
from numbers import Integral, Real
from typing import Any

import numpy as np

from fechaos.support.errors import InputError
from fechaos.support.limits import LIMITS, require_few
from fechaos.support.types import Index

_TIME_REMEDY = ' Times are plain numbers in the unit of the problem: for seconds, divide by np.timedelta64(1, "s").'


def _is_number(value: Any, kind: type) -> bool:
    """Python counts a bool as an integer, and NumPy a duration."""
    return isinstance(value, kind) and not isinstance(value, bool | np.timedelta64)


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as an int that is at least `least`, and within the limit for arguments of that `name`."""
    if not _is_number(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    if name in LIMITS:
        require_few(name, int(value))
    return int(value)


def number_between(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> float:
    """`value` as a finite float strictly between `low` and `high`."""
    if not _is_number(value, Real) or not low < float(value) < high:
        wanted = f"a finite number above {low:g}" if high == math.inf else f"a number with {low:g} < {name} < {high:g}"
        remedy = _TIME_REMEDY if isinstance(value, np.timedelta64 | np.datetime64 | timedelta | date) else ""
        raise InputError(f"{name} must be {wanted}; got {value!r}.{remedy}")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """`value`, which must be one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def characteristic_set(index: Any) -> Index:
    """`index` as sorted pairs (term, mode)."""
    try:
        pairs = [tuple(pair) if isinstance(pair, Sequence | np.ndarray) else () for pair in index]
    except TypeError:
        pairs = [()]
    if not all(map(is_pair, pairs)):
        raise InputError(
            "An index is a tuple or list of pairs (term, mode) counted from 0, such as ((0, 0), (1, 2)), "
            f"or () for the mean; got {index!r:.80}."
        )
    return tuple(sorted((int(term), int(mode)) for term, mode in pairs))


def is_pair(pair: tuple[Any, ...]) -> bool:
    return len(pair) == 2 and all(
        isinstance(number, Integral) and not isinstance(number, np.timedelta64) and int(number) >= 0 for number in pair
    )
