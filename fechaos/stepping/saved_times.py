"""The times at which a solution is saved, from what users pass."""

from numbers import Number
from typing import Any

import numpy as np

from fechaos.support.checks import number_between
from fechaos.support.errors import InputError
from fechaos.support.limits import listed, require_few
from fechaos.support.types import Array

SAME_TIME = 1e-12  # of the later of two times: what sums and products of a few floats can lose
_EARLIEST = 1e-50  # of the run. Errors are measured with the fourth power of a time, which must not underflow.


def saved_times(t_end: Any, times: Any) -> Array:
    """0 and the user's `times`, sorted, each once."""
    if isinstance(t_end, float) and t_end == np.inf:
        raise InputError(
            "t_end must be finite. For the state that a long run settles to, use fechaos.stationary(problem)."
        )
    end = number_between("t_end", as_written(t_end).item() if isinstance(t_end, np.floating) else t_end)
    if times is None:
        return np.array([0.0, end])
    given = _numbers(times)
    require_few("times", len(given))
    values = as_written(given)
    rounding = max(SAME_TIME, 2 * float(np.finfo(given.dtype).eps)) if given.dtype.kind == "f" else SAME_TIME
    outside = values[~((values >= 0) & (values <= end * (1 + rounding)))]
    if len(outside):
        raise InputError(f"times must lie between 0 and t_end = {end:g}; got {outside[0]:g}.")
    values = np.minimum(values, end)
    values = values[np.diff(values, prepend=0.0) > SAME_TIME * values]
    if not len(values):
        raise InputError("times must hold a time after 0. Leave it out to save the end only.")
    if values[0] < _EARLIEST * end:
        raise InputError(
            f"The saved time {values[0]:g} is under {_EARLIEST:g} of t_end = {end:g}, and floats cannot hold both "
            "in one run. Leave it out: time 0 is always saved."
        )
    return np.append(0.0, values)


def end_time(t_end: Any) -> float:
    return float(saved_times(t_end, None)[-1])


def _numbers(times: Any) -> Array:
    """Sorted, each once."""
    entries = times
    if np.iterable(times) and not isinstance(times, str | bytes | list | tuple) and not hasattr(times, "__array__"):
        entries = listed("times", times)
    try:
        values = np.asarray(entries).ravel()
        if values.dtype == object and all(isinstance(value, Number) for value in values):
            values = values.astype(float)
    except (TypeError, ValueError):
        values = np.array([None])
    if values.dtype.kind not in "iuf":
        raise InputError(
            f"times must be a list of numbers, in the unit of time of the coefficients; got {times!r:.60}. "
            "Divide durations by that unit, as in durations / np.timedelta64(1, 's')."
        )
    return np.unique(values)


def as_written(values: Any) -> Array:
    """As floats. A float32 becomes the shortest decimal that it stands for, so that its 0.1 is everyone's 0.1."""
    values = np.asarray(values)
    short = values.dtype.kind == "f" and values.dtype.itemsize < 8
    return values.astype(str).astype(float) if short else values.astype(float)
