"""A measured record as a field."""

from datetime import date, timedelta
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fechaos.fem.data.signal import Signal
from fechaos.support.checks import one_of
from fechaos.support.errors import InputError
from fechaos.support.types import Array

_OVERRUN = 1e-7  # of its last time, by which a run may outlast a record: times may have been in single precision


class TimeSeries:
    """A field that is the same everywhere and takes `values` at `times`. It is integrated exactly.

    `between="linear"` joins the values by straight lines, and a repeated time is a jump. With `between="hold"` each
    value lasts until the next time, and the last for ever. `values` has a row for each time: a number, or the
    components of a vector, a tensor or a system. The record must cover the run, which starts at 0.

    >>> float(TimeSeries([0, 10], [280, 290])(2.5))
    282.5
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, between: Literal["linear", "hold"] = "linear") -> None:
        self._between = one_of("between", between, ("linear", "hold"))
        self._times = _numbers("times", times)
        self._values = _numbers("values", values)
        _check_record(self._times, self._values, between)
        rows = self._values.reshape(len(self._times), -1)
        if between == "hold":
            self._signal = Signal(np.repeat(self._times, 2)[1:], np.repeat(rows, 2, axis=0)[:-1])
        else:
            self._signal = Signal(self._times, rows)

    @property
    def times(self) -> Array:
        """The times of the record, read-only."""
        return self._times

    @property
    def values(self) -> Array:
        """A row for each time, read-only."""
        return self._values

    @property
    def between(self) -> str:
        """How the values are joined: "linear" or "hold"."""
        return self._between

    def __call__(self, t: ArrayLike) -> Array:
        """The value at a time or at an array of times, whose axes come first."""
        times = _numbers("t", t)
        if times.size:
            self.require("This TimeSeries", float(times.min()), float(times.max()))
        return self._signal.at(times).reshape(times.shape + self._values.shape[1:])[()]

    def __repr__(self) -> str:
        first, last = self._times[[0, -1]]
        return f"<TimeSeries: {len(self._times):,} times from {first:g} to {last:g}, between={self._between!r}>"

    def require(self, name: str, start: float, end: float) -> None:
        """Refuse times from `start` to `end` unless the record covers them."""
        first, last = self._times[[0, -1]]
        slack = _OVERRUN * abs(last)
        if not start >= first - min(slack, _OVERRUN * (last - first)):
            raise InputError(
                f"{name} is needed at t = {start:.9g}, but its record starts at t = {first:.9g}. "
                "A run starts at t = 0: subtract the start from the times, or add an earlier value."
            )
        if self._between == "linear" and end > last + slack:
            raise InputError(
                f"{name} is needed at t = {end:.9g}, but its record ends at t = {last:.9g}. "
                'Check the unit of its times, extend it, or use between="hold" to keep the last value.'
            )

    def signal(self, name: str, t_end: float) -> Signal:
        """The record from 0 to `t_end`, with a column for each component."""
        self.require(name, 0.0, t_end)
        whole = self._signal
        inside = (whole.times > 0) & (whole.times <= t_end)
        times = [np.zeros(1), whole.times[inside]]
        values = [whole.at([0.0]), whole.values[inside]]
        if t_end not in whole.times:
            times.append(np.array([t_end]))
            values.append(whole.at([t_end]))
        return Signal(np.concatenate(times), np.concatenate(values))


def _numbers(name: str, given: ArrayLike) -> Array:
    """A read-only copy in floats, with NaN for what is masked."""
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError(f"The {name} of a TimeSeries must have rows of equal length.") from None
    if array.dtype.kind in "mM" or (array.size and isinstance(array.flat[0], date | timedelta)):
        raise InputError(
            f"The {name} of a TimeSeries must be plain numbers in the problem's unit of time, not dates or durations. "
            'For seconds since the first, give (times - times[0]) / np.timedelta64(1, "s").'
        )
    if array.dtype.kind not in "biuf":
        raise InputError(f"The {name} of a TimeSeries must be real numbers; got {given!r:.60}.")
    array = array.astype(float)
    if isinstance(given, np.ma.MaskedArray):
        array[np.ma.getmaskarray(given)] = np.nan
    array.flags.writeable = False
    return array


def _check_record(times: Array, values: Array, between: str) -> None:
    least = 2 if between == "linear" else 1
    if times.ndim != 1 or len(times) < least:
        raise InputError(f"The times of a TimeSeries must be a list of at least {least}; got shape {times.shape}.")
    if values.shape[:1] != times.shape or values.size == 0:
        raise InputError(
            f"A TimeSeries needs a value for each of its {len(times):,} times, along the first axis; "
            f"the values have shape {values.shape}."
        )
    if not np.isfinite(times).all():
        raise InputError(f"Time number {np.isfinite(times).argmin()} of a TimeSeries is NaN or infinite. Drop its row.")
    falls = np.flatnonzero(np.diff(times) < 0)
    if len(falls):
        raise InputError(
            f"The times of a TimeSeries must be sorted, but {times[falls[0] + 1]:.9g} follows {times[falls[0]]:.9g}. "
            "Sort times and values by np.argsort(times)."
        )
    gaps = ~np.isfinite(values).reshape(len(times), -1).all(axis=1)
    if gaps.any():
        raise InputError(
            f"A TimeSeries has NaN, infinite or masked values at {gaps.sum():,} of its times, the first at "
            f"t = {times[gaps.argmax()]:.9g}. Fill the gaps, or drop those rows to bridge them."
        )
