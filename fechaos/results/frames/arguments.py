"""Checks of the arguments that the statistics take."""

from typing import Any

import numpy as np

from fechaos.stepping.saved_times import as_written
from fechaos.support.errors import InputError
from fechaos.support.limits import LIMITS, require_few
from fechaos.support.ram import require_memory
from fechaos.support.types import Array

SAME_TIME = 1e-9  # relative: a time that was summed from many steps, or printed to ten digits, still matches
_ROUNDING = 1e-15  # of the run: what a difference of two times leaves of 0, unless a time near that is saved
_LISTED_BYTES = 48.0  # for each number of a range, which NumPy turns into a list first


def finite_array(name: str, value: Any) -> Array:
    """`value` as an array of finite real numbers, with no more than the limit for arguments of that `name`."""
    if isinstance(value, range):
        require_memory(_LISTED_BYTES * len(value), f"The {len(value):,} numbers of {name}", "Ask for fewer.")
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be an array of numbers, with rows of equal length.") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be made of real numbers; got {value!r:.80}.")
    if name in LIMITS:
        require_few(name, array.size)
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but there is a NaN or an infinity.")
    return array.astype(float, copy=False)


def probabilities(name: str, value: Any) -> Array:
    """`value` as an array of numbers from 0 to 1."""
    array = finite_array(name, value)
    if ((array < 0) | (array > 1)).any():
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95; got {value!r:.80}.")
    return array


def require_room_for_each(name: str, entries: Array, values: int) -> None:
    """Refuse a statistic at so many `entries` of so many `values` if its working copies would not fit."""
    require_memory(32.0 * entries.size * values, f"{entries.size:,} {name} of {values:,} values", "Ask for fewer.")


def saved_position(times: Array, t: Any) -> int:
    """Where `t` stands in the saved `times`, allowing for rounding. None means the last."""
    if t is None:
        return len(times) - 1
    if finite_array("t", t).ndim:
        raise InputError(
            f"t must be one saved time; got {t!r:.80}. To relate several times, call sample(count, t, seed) at each "
            "with one seed, which gives the same paths."
        )
    wanted = as_written(t)
    position = int(np.argmin(np.abs(times - wanted)))
    slack = SAME_TIME * times[position]
    if position == 0 and len(times) > 1:
        slack += min(_ROUNDING * times[-1], SAME_TIME * times[1])
    if abs(times[position] - wanted) > slack:
        raise InputError(
            f"t = {float(wanted):.12g} was not saved. The saved times are {listed_times(times, 40, 12)}. "
            "Add it to `times` and run again."
        )
    return position


def listed_times(times: Array, most: int, digits: int = 6) -> str:
    """The times as text, with the middle left out if there are over `most`."""
    words = [f"{time:.{digits}g}" for time in times]
    return ", ".join(words if len(words) <= most else [*words[: most // 2], "...", *words[-(most // 2) :]])
