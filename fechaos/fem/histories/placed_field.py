"""A field at the points where it is needed, split into a constant and a history for each entry that varies.

A field is linear in the entries of its lists and dicts. Each function is therefore scanned alone, on its own
subdomain and against its own size, and each `TimeSeries` stays exact.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fechaos.fem.data.fields import Field
from fechaos.fem.data.misreadings import warn_if_misread
from fechaos.fem.data.time_series import TimeSeries
from fechaos.fem.histories.function_sampler import FunctionSampler
from fechaos.fem.histories.history import History, LatestRun
from fechaos.fem.histories.scan import ordinary_time, scanned_history, telling_knots, times_beside
from fechaos.fem.integration.places import Places
from fechaos.support.types import Array

WATCHED_POINTS = 200  # One in each 0.5 % of a line or 7 % across a square, and a scan still takes a fifth of a second.


class PlacedField:
    """`field` at `places`. `check` refuses values that it must not take. A scan watches `watched` points."""

    def __init__(
        self, field: Field, places: Places, check: Callable[[Array], None] | None = None, watched: int = WATCHED_POINTS
    ) -> None:
        self.field = field
        self.varying = field.varying
        self._places = places
        self._check = check
        self._watched = watched
        self._functions = field.functions_at(places)
        for function, inside in self._functions:
            warn_if_misread(function, inside)
        self.constant = field.constant_part(places) if self.varying else self.at(0.0)
        self.histories = LatestRun(self._histories)

    def at(self, t: float) -> Array:
        values = self.field.at(self._places, t)
        if self._check is not None:
            self._check(values)
        return values

    def _histories(self, saved_times: Array, t_end: float) -> list[History]:
        """Their values are shapes of the whole field."""
        histories = []
        for function, places in self._functions:
            if isinstance(function.given, TimeSeries):
                history = _recorded_history(function.name, function.given, t_end)
            elif function.varying:
                sampler = FunctionSampler(self.field, function, places, t_end, self._watched)
                history = scanned_history(sampler, saved_times, t_end).mapped(partial(_reshaped, sampler.shape))
            else:
                continue
            histories.append(history.mapped(partial(self.field.part_from, self._places, function)))
        if histories:
            self._check_run(histories, t_end)
        return histories

    def _check_run(self, histories: list[History], t_end: float) -> None:
        """Check that the entries fit together, and the field's values where a history is extreme."""
        self.at(ordinary_time(t_end))
        if self._check is None:
            return
        for history in histories:
            # Not on the knots, since a coefficient may touch zero at an instant, as 1 + cos t does.
            for t in times_beside(history.signal, telling_knots(history.signal)).tolist():
                self.at(t)


def _reshaped(shape: tuple[int, ...], values: Array) -> Array:
    return values.reshape(shape)


def _recorded_history(name: str, series: TimeSeries, t_end: float) -> History:
    signal = series.signal(name, t_end)
    units = np.eye(signal.values.shape[1]).reshape(-1, *series.values.shape[1:], 1, 1)
    return History(name, list(units), signal, signal.at, exact=True)
