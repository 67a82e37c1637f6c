"""What the terms of a series beyond those that were assembled may add."""

import math
from numbers import Real

from fechaos.checks import Array
from fechaos.errors import InputError
from fechaos.fem.terms import Series

FIRST_TERMS, MOST_TERMS = 16, 4096


def _tail(series: Series, count: int) -> float:
    value = series.tail(count) if series.tail is not None else 0.0
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"The series' tail({count}) must be a finite number, not negative; got {value!r}.")
    return float(value)


def remaining_share(series: Series, shares: Array) -> float:
    """The importance of all later terms, given the `shares` of the first ones.

    The last half of those is carried on in step with `tail`, or else by its ratio to the quarter before.
    """
    count = len(shares)
    last, before = shares[count // 2 :].sum(), shares[count // 4 : count // 2].sum()
    beyond, from_half = _tail(series, count), _tail(series, count // 2)
    if beyond > 0:
        return last * beyond / (from_half - beyond) if from_half > beyond else math.inf
    if last <= 1e-12:
        return 0.0
    return last**2 / (before - last) if last < 0.95 * before else math.inf
