"""What the terms of a series beyond those that were assembled may add."""

import math
from numbers import Real
from typing import Any

from fechaos.fem.assembly import Assembly
from fechaos.fem.data.terms import Series
from fechaos.support.checks import whole_number
from fechaos.support.errors import InputError
from fechaos.support.types import Array

FIRST_TERMS = 64  # Their last two quarters are long enough to show a trend.
MOST_TERMS = 4096  # Each has a matrix, and a pass over all for every probe.
TAIL_DECIDES_UP_TO = 512  # Terms are assembled this far for as long as `tail` allows that the rest matter.
_NEGLIGIBLE = 1e-12  # A share below this is rounding, and shows no trend.
_SLOWEST_DECAY = 0.95  # from one doubling to the next. Slower cannot be told from a sum that diverges.


def checked_noises(assembly: Assembly, noises: Any) -> int | None:
    if noises is None:
        return None
    count = whole_number("noises", noises, 0)
    if assembly.term_count is not None and count > assembly.term_count:
        raise InputError(
            f"noises={count} is more than the problem's {assembly.term_count} terms. Lower it or leave it out."
        )
    return count


def checked_tail(series: Series, count: int) -> float:
    """ε(count), or 0 for a series that gives no tail."""
    value = series.tail(count) if series.tail is not None else 0.0
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"tail({count}) of the Series must be a finite number that is not negative; got {value!r}.")
    return float(value)


def least_terms(assembly: Assembly, kept: int) -> int:
    """How many terms to look at when `kept` are used: all of a list, and of a series some way beyond."""
    if assembly.term_count is not None:
        return assembly.term_count
    assembly.first_terms(max(FIRST_TERMS, 2 * kept))
    return max(FIRST_TERMS, 2 * kept, *(term + 1 for index in assembly.expansion_indices for term, _ in index))


def remaining_share(assembly: Assembly, shares: Array) -> float:
    """The importance of all later terms, given the `shares` of the first ones.

    The last half of those is carried on in step with `tail`, or else by its ratio to the quarter before.
    """
    series = assembly.terms
    count = len(shares)
    if not isinstance(series, Series):
        return 0.0
    last = shares[count // 2 :].sum()
    before = shares[count // 4 : count // 2].sum()
    by_ratio = math.inf
    if last <= _NEGLIGIBLE:
        by_ratio = 0.0
    elif last < _SLOWEST_DECAY * before:
        by_ratio = last**2 / (before - last)
    beyond = checked_tail(series, count)
    from_half = checked_tail(series, count // 2)
    if beyond == 0:
        return by_ratio
    by_tail = last * beyond / (from_half - beyond) if from_half > beyond else math.inf
    # ε(r) says nothing of additive parts.
    return max(by_tail, by_ratio) if any(term.additive for term in assembly.first_terms(count)) else by_tail


def possible_share(series: Series, count: int) -> float:
    """The importance of the terms after `count` if, for their norms, they mattered as much as all others."""
    beyond = checked_tail(series, count)
    return beyond / max(checked_tail(series, 1), beyond) if beyond else 0.0
