"""Calling a user's f(x, t) at very many times, in the quickest way that gives the same values.

The ways, quickest first: some points and an array of times; some points and one time; all points and one time, as
the function is documented to be called. A quicker way is used only after it has agreed with the last.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from fechaos.fem.data.fields import Field
from fechaos.fem.data.functions import Function
from fechaos.fem.histories.knots import MOST_KNOTS, SCAN_TIMES
from fechaos.fem.histories.scan import FEW_POINTS, Sampler, ordinary_time
from fechaos.fem.integration.places import Places
from fechaos.linalg.costs import function_seconds
from fechaos.support.errors import InputError
from fechaos.support.types import Array

_TRIALS = 11  # times at which the ways are compared: a prime, which a function's own arrays are unlikely to match
_AGREEMENT = 1e-11  # of the largest value: NumPy's loops for arrays and for numbers may round differently
_WATCHABLE = 8192  # points among which the watched ones are chosen
_EXTRA_SINGLE_CALLS = MOST_KNOTS // 4  # a few seconds of Python


class _Way(IntEnum):
    MANY_TIMES = 0
    ONE_TIME = 1
    WHOLE_FIELD = 2


def spread_points(x: Array, count: int) -> Array:
    """Up to `count` columns of `x`, each the farthest from those before it, in a box scaled to a cube."""
    candidates = np.random.default_rng(0).permutation(x.shape[1])[:_WATCHABLE]
    extent = np.ptp(x, axis=1, keepdims=True)
    places = x.take(candidates, axis=1) / np.where(extent > 0, extent, 1.0)
    distances = np.full(len(candidates), np.inf)
    chosen = []
    for _ in range(min(count, len(candidates))):
        farthest = distances.argmax()
        chosen.append(farthest)
        distances = np.minimum(distances, sum((row - row[farthest]) ** 2 for row in places))
        distances[farthest] = -1.0
    return candidates[chosen]


class FunctionSampler(Sampler):
    """One function of a field, at its places. `shape` is that of its values there."""

    def __init__(self, field: Field, function: Function, places: Places, t_end: float, watched: int) -> None:
        self.name = function.name
        self._field = field
        self._function = function
        self._places = places
        self._x = places.x.reshape(len(places.x), -1)
        self._point_axes = len(places.call(lambda x: None)[1])
        times = ordinary_time(t_end) * np.linspace(0.1, 2.5, _TRIALS)
        trials = [field.entry_at(function, places, t) for t in times.tolist()]
        self.shape = self._shape_at_a_point(trials) + places.x.shape[1:]
        self.components = math.prod(self.shape[:-2])
        self.points = self._x.shape[1]
        # np.vectorize runs Python at each point.
        self.watched = spread_points(self._x, FEW_POINTS if isinstance(function.given, np.vectorize) else watched)
        self._use(_Way.MANY_TIMES)
        expected = np.array([self._flat(values).reshape(self.components, -1)[:, self.watched] for values in trials])
        while self._way < _Way.WHOLE_FIELD and not self._agrees(times, expected):
            self.distrust()

    def whole(self, t: float) -> Array:
        return self._flat(self._field.entry_at(self._function, self._places, t))

    def block(self, times: Array, points: Array) -> Array:
        for way in map(_Way, range(self._way, _Way.WHOLE_FIELD)):
            values = self._attempt(way, times, points)
            if values is not None:
                return values
        return super().block(times, points)  # which reports what is wrong, if anything is

    def distrust(self) -> None:
        self._use(_Way(min(self._way + 1, _Way.WHOLE_FIELD)))

    def _use(self, way: _Way) -> None:
        self._way = way
        self.scan_count = SCAN_TIMES
        self.extra_count = MOST_KNOTS if way == _Way.MANY_TIMES else _EXTRA_SINGLE_CALLS
        if way == _Way.WHOLE_FIELD:
            self.watch_all(function_seconds(self.components * self.points))

    def _shape_at_a_point(self, trials: list[Array]) -> tuple[int, ...]:
        widest = self._field.kind.shapes[-1]
        if self._function.is_component:
            return trials[0].shape[:-2]
        if len(widest) == 2:  # A scalar diffusion stays a scalar, which is several times cheaper.
            return max(self._field.shaped(values).shape[:-2] for values in trials)
        return widest

    def _conformed(self, values: Array) -> Array:
        if not self._function.is_component:
            values = self._field.shaped(values)
            if self.shape[:-2]:
                values = self._field.kind.widen(values)
        if values.shape[:-2] != self.shape[:-2]:
            raise InputError(
                f"{self.name} has shape {self.shape[:-2]} at most times, and {values.shape[:-2]} at others. "
                "Return the same shape at all times."
            )
        return values

    def _flat(self, values: Array) -> Array:
        return np.broadcast_to(self._conformed(values), self.shape).ravel()

    def _agrees(self, times: Array, expected: Array) -> bool:
        """Fewer points are tried too, for a function may look at all of them at once, as x[0].max() does."""
        for count in (len(self.watched), 1 + len(self.watched) // 3):
            values = self._attempt(self._way, times, self.watched[:count])
            if values is None or np.abs(values - expected[..., :count]).max() > _AGREEMENT * np.abs(expected).max():
                return False
        return True

    def _attempt(self, way: _Way, times: Array, points: Array) -> Array | None:
        """The block, or None if this way does not work."""
        x = self._x[:, points].reshape(len(self._x), *(1,) * (self._point_axes - 1), len(points))
        x.flags.writeable = False
        try:
            with np.errstate(all="ignore"):
                values = self._at_once(x, times) if way == _Way.MANY_TIMES else self._one_by_one(x, times)
                values = self._conformed(values)
                usable = values.shape[-2] == len(times) and values.shape[-1] in (1, len(points))
                if not (usable and np.isfinite(values.sum())):
                    return None
        except Exception:  # The function was not written for this call, so it may fail in any way.
            return None
        return values.reshape(self.components, len(times), -1).transpose(1, 0, 2)

    def _at_once(self, x: Array, times: Array) -> Array:
        def as_array(result: Any) -> Array:
            if isinstance(result, list | tuple):
                return np.stack(_broadcast_parts([as_array(part) for part in result]))
            return np.atleast_2d(_real(result))

        return as_array(self._function.call(x, times[:, None].copy()))

    def _one_by_one(self, x: Array, times: Array) -> Array:
        call = self._function.call
        return self._gathered([call(x, t) for t in times.tolist()], x.shape[1:], outermost=True)

    def _gathered(self, results: Sequence[Any], points: tuple[int, ...], outermost: bool = False) -> Array:
        """The results of single calls, with shape (…, times, points or 1). A number may alternate with arrays."""
        groups = defaultdict(list)
        for row, result in enumerate(results):
            groups[len(result) if isinstance(result, list | tuple) else getattr(result, "shape", ())].append(row)
        parts = [self._alike([results[row] for row in rows], points) for rows in groups.values()]
        if len(parts) == 1:
            return parts[0]
        if outermost:
            parts = [self._conformed(part) for part in parts]
        values = np.empty((*parts[0].shape[:-2], len(results), points[-1]))
        for rows, part in zip(groups.values(), parts, strict=True):
            values[..., rows, :] = part
        return values

    def _alike(self, results: list[Any], points: tuple[int, ...]) -> Array:
        if isinstance(results[0], list | tuple):
            return np.stack(_broadcast_parts([self._gathered(part, points) for part in zip(*results, strict=True)]))
        array = _real(results)
        has_points = array.ndim > len(points) and array.shape[-len(points) :] in (points, (1,) * len(points))
        array = array.reshape(*array.shape[: -len(points)], -1) if has_points else array[..., None]
        return np.moveaxis(array, 0, -2)


def _real(result: Any) -> Array:
    if np.ma.is_masked(result):
        raise ValueError("Some values are masked.")
    return np.asarray(result).astype(float, casting="same_kind", copy=False)


def _broadcast_parts(parts: list[Array]) -> Sequence[Array]:
    if len({part.ndim for part in parts}) != 1:
        raise ValueError("The components differ in shape.")
    return np.broadcast_arrays(*parts)
