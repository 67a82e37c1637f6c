"""The knots between which a function of time c(t) is straight.

A scan samples the run once in each of many equal parts, at a random place, so that no period aliases with it. Where a
sample leaves the chord of its neighbours, intervals are halved until their middles lie on their chords. One that
cannot be halved and still fails holds a jump. Last, knots that a longer chord passes through are dropped.

The error allowed at t is TOLERANCE times |c(t) − c̄|, or times the mean of that over the run if it is larger. So the
integral is right too, and a tall spike does not hide what happens beside it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fechaos.fem.data.signal import Signal
from fechaos.linalg.simd.compile import kernel
from fechaos.support.types import Array

SCAN_TIMES = 2**17  # With the jitter, no gap reaches 1e-5 of the run.
TOLERANCE = 1e-5  # A hundredth of the error that the time steps may make by default.
MOST_KNOTS = 2**22  # Enough for ten years of a daily cycle at the full tolerance.
_SCAN_JITTER = 0.3  # of a part of the scan
_HALVINGS = 24  # of the scan's spacing towards 0 and each saved time, which reaches 5e-13 of the run
_EARLY = 0.01  # of the run. Before that, the tolerance of the whole run can be large beside all that has happened.
_EARLY_KNOTS = 16  # to a doubling of the time, which follow a low power of it to 0.1 %
_EARLY_DOUBLINGS = 8  # before the first saved time
_FIT_ROUNDING = 1e-11  # of the largest value: smaller wiggles may come from the fit of the coefficients
_SHORTEST = 2.0**-100  # of the run: near 0, where floats are dense, a jump is located to this
_THINNING = 0.25  # of the tolerance may be spent on dropping knots
_UNRESOLVED = 0.01  # of the mean variation: an error that the limit on knots leaves, and that could show in a result


def widest_gap(count: int) -> float:
    """Between the samples of a scan of `count` parts, as a fraction of the run."""
    return (1 + _SCAN_JITTER) / count


def scan_times(count: int, saved_times: Array, t_end: float) -> Array:
    """Sorted times in [0, t_end]. A full scan also closes in on 0 and on each saved time, where the least counts."""
    jitter = np.random.default_rng(0).uniform(0, _SCAN_JITTER, count)
    spread = (np.arange(count) + jitter) * (t_end / count)
    anchors = np.append(saved_times, t_end)
    offsets = t_end / count * 0.5 ** np.arange(1, _HALVINGS + 1)
    before = (anchors[:, None] - offsets).ravel() if count >= SCAN_TIMES else []
    return np.unique(np.clip(np.concatenate([[0.0], spread, anchors, offsets, before]), 0.0, t_end))


def early_knots(saved_times: Array, t_end: float) -> Array:
    """Times that follow the start on its own scale, if a time is saved early in the run."""
    first = np.min(saved_times[saved_times > 0], initial=t_end)
    if first >= _EARLY * t_end:
        return np.zeros(0)
    return first * 2 ** np.arange(-_EARLY_DOUBLINGS, np.log2(_EARLY * t_end / first), 1 / _EARLY_KNOTS)


def widened(values: Array, size: int) -> Array:
    """With columns of zeros for the coefficients that were found later."""
    return values if values.shape[1] == size else np.pad(values, [(0, 0), (0, size - values.shape[1])])


def norms(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


class _Tolerance:
    """The error that is allowed where the function has given values."""

    def __init__(self, times: Array, values: Array) -> None:
        gaps = np.diff(times, prepend=times[0], append=times[-1])
        weights = (gaps[:-1] + gaps[1:]) / (2 * (times[-1] - times[0]))
        self._mean = (weights @ values)[None]
        variation = float(weights @ norms(values - self._mean))
        self.variation = max(variation, _FIT_ROUNDING / TOLERANCE * float(norms(values).max()))

    def at(self, values: Array) -> Array:
        return TOLERANCE * np.maximum(norms(values - widened(self._mean, values.shape[1])), self.variation)


@dataclass(frozen=True)
class _Intervals:
    """Intervals still to be tested, with the values at their ends and a guess of their errors."""

    starts: Array
    ends: Array
    left: Array
    right: Array
    errors: Array

    def __getitem__(self, rows: Array) -> "_Intervals":
        return _Intervals(self.starts[rows], self.ends[rows], self.left[rows], self.right[rows], self.errors[rows])

    @property
    def middles(self) -> Array:
        return (self.starts + self.ends) / 2

    def failing_halves(self, values: Array, tolerance: _Tolerance) -> "_Intervals":
        """Both halves of each interval whose middle, with these `values`, is off its chord."""
        left = widened(self.left, values.shape[1])
        right = widened(self.right, values.shape[1])
        middles = self.middles
        errors = _off_chord(self.starts, middles, self.ends, left, values, right)
        rows = np.flatnonzero(errors > tolerance.at(values))
        return _Intervals(
            np.concatenate([self.starts[rows], middles[rows]]),
            np.concatenate([middles[rows], self.ends[rows]]),
            np.concatenate([left[rows], values[rows]]),
            np.concatenate([values[rows], right[rows]]),
            np.tile(errors[rows], 2),
        )


def _off_chord(starts: Array, times: Array, ends: Array, left: Array, values: Array, right: Array) -> Array:
    position = (times - starts) / (ends - starts)
    return norms(values - left - position[:, None] * (right - left))


def follow(
    function: Callable[[Array], Array], times: Array, values: Array, kept: Array, extra: int, test_all: bool = False
) -> tuple[Signal, bool]:
    """The signal of a function with `values` at rising `times`, and whether `extra` more calls were too few for it.

    The `kept` times stay knots. `test_all` tests each interval, for times that are not a fine scan.
    """
    changes = (values[1:] != values[:-1]).any(axis=1)
    matters = np.append(True, changes) | np.append(changes, True) | np.isin(times, kept)
    times = times[matters]
    values = values[matters]
    tolerance = _Tolerance(times, values)
    run = times[-1] - times[0]
    bends = np.zeros(len(times))
    bends[1:-1] = _off_chord(times[:-2], times[1:-1], times[2:], values[:-2], values[1:-1], values[2:])
    # Beside a near neighbour even a jump bends the chord little, so the longer side counts in proportion.
    gaps = np.diff(times)
    bends[1:-1] *= np.maximum(gaps[:-1], gaps[1:]) / np.minimum(gaps[:-1], gaps[1:])
    bent = (bends > tolerance.at(values)) | test_all
    errors = np.minimum(np.maximum(bends[:-1], bends[1:]), norms(np.diff(values, axis=0)) + tolerance.variation)
    intervals = _Intervals(times[:-1], times[1:], values[:-1], values[1:], errors)[bent[:-1] | bent[1:]]

    found = [(times, values)]
    left_limits = []
    neglected = 0.0
    while len(intervals.starts):
        middles = intervals.middles
        widths = intervals.ends - intervals.starts
        divisible = (intervals.starts < middles) & (middles < intervals.ends) & (widths > _SHORTEST * run)
        jumps = intervals[~divisible]
        jumps = jumps[norms(jumps.right - jumps.left) > tolerance.at(jumps.left)]
        left_limits.append((jumps.ends, jumps.left))
        rows = np.flatnonzero(divisible)
        if len(rows) > extra // 2:  # Half of the calls are always left for the levels below.
            areas = intervals.errors * widths
            rows = rows[np.argsort(-areas[rows], kind="stable")]
            neglected += float(areas[rows[extra // 2 :]].sum())
            rows = rows[: extra // 2]
        if not len(rows):
            break
        extra -= len(rows)
        found.append((middles[rows], function(middles[rows])))
        intervals = intervals[rows].failing_halves(found[-1][1], tolerance)

    signal = _thinned_signal(left_limits + found, kept, tolerance)
    return signal, bool(neglected > _UNRESOLVED * tolerance.variation * run)


def _thinned_signal(samples: list[tuple[Array, Array]], kept: Array, tolerance: _Tolerance) -> Signal:
    """Of two samples at one time, the one listed first is the limit from the left."""
    size = max(values.shape[1] for _, values in samples)
    times = np.concatenate([times for times, _ in samples])
    order = np.argsort(times, kind="stable")
    times = times[order]
    values = np.concatenate([widened(values, size) for _, values in samples])[order]
    needed = np.zeros(len(times), dtype=bool)
    needed[np.searchsorted(times[:-1], kept)] = True
    _mark_needed(times, values, _THINNING / np.sqrt(size) * tolerance.at(values), needed)
    return Signal(times[needed], values[needed])


@kernel
def _mark_needed(times: Array, values: Array, slack: Array, needed: Array) -> None:
    """Extend each chord while its slopes stay among those that pass all the knots under it within their slack."""
    size = values.shape[1]
    lowest = np.empty(size)
    highest = np.empty(size)
    needed[0] = True
    needed[-1] = True
    anchor = 0
    for knot in range(1, len(times) - 1):
        if anchor == knot - 1:
            lowest[:] = -np.inf
            highest[:] = np.inf
        if times[knot] == times[knot - 1] or times[knot] == times[knot + 1]:
            needed[knot] = True
        for k in range(size):
            rise = values[knot, k] - values[anchor, k]
            lowest[k] = max(lowest[k], (rise - slack[knot]) / (times[knot] - times[anchor]))
            highest[k] = min(highest[k], (rise + slack[knot]) / (times[knot] - times[anchor]))
            slope = (values[knot + 1, k] - values[anchor, k]) / (times[knot + 1] - times[anchor])
            if not lowest[k] <= slope <= highest[k]:
                needed[knot] = True
        if needed[knot]:
            anchor = knot
