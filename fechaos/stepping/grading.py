"""Time grids made by bisection, whose steps shrink where a rule asks for it.

All lengths are one unit times a power of two, so that the grids of all saved times share their LUs. The steps are laid
out backwards from the end, and only the first can have an odd length.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fechaos.stepping.grid import DAMPED_STEPS, TimeGrid
from fechaos.support.types import Array

_RINGING = 4.0  # A step of this many decay times of the slowest mode only rings, unless it is damped.
SHORTEST_STEP = 2.0**-44  # of the time at which it ends. Floats hold its length to 0.4 %, and it may yet be halved.
_ROUNDING_ULPS = 16  # by which a saved time may miss a multiple of the unit
_EVEN_SPACING = 1e-6  # Saved times within this of a multiple of their usual spacing are meant to be one.

#: Which steps to halve, given (their starts, their ends, their lengths).
Rule = Callable[[Array, Array, Array], Array]


def length_unit(saved_times: Array) -> float:
    """The usual spacing of the saved times, which start with 0."""
    spacing = float(np.sort(np.diff(saved_times))[(len(saved_times) - 1) // 2])
    count = saved_times[-1] / spacing
    return float(saved_times[-1] / round(count)) if abs(count - round(count)) < _EVEN_SPACING * count else spacing


def dyadic_below(length: float, unit: float) -> float:
    """The longest step of a grid that is no longer than `length`."""
    return float(unit * 2.0 ** np.floor(np.log2(length / unit)))


class Bisection:
    """The steps from `start` to `end`. Each `refine` halves them until a rule is content."""

    def __init__(self, start: float, end: float, unit: float) -> None:
        self._start = start
        self._end = end
        self._unit = unit
        self._slack = _ROUNDING_ULPS * float(np.spacing(end))
        # From the last step to the first: how long before the end each one ends, and its length if nothing cut it.
        self._lags = np.zeros(1)
        self._blocks = np.array([2 * dyadic_below(end - start - self._slack, unit)])

    def __len__(self) -> int:
        return len(self._lags)

    def refine(self, too_long: Rule, most_steps: float = np.inf) -> "Bisection":
        while len(self) < most_steps:
            starts, ends, lengths = self._steps()
            halved = too_long(starts, ends, lengths) & (self._blocks > 2 * SHORTEST_STEP * ends)
            halved[-1] |= lengths[-1] < self._blocks[-1] > self._unit
            if not halved.any():
                break
            self._halve(halved)
        return self

    def grade_end(self, halvings: int, shortest: float) -> "Bisection":
        """Halve the last step so many times, but not below `shortest`."""
        limit = max(self._steps()[2][0] / 2**halvings, shortest)
        return self.refine(lambda starts, ends, lengths: (ends == self._end) & (lengths > limit))

    def grid(self) -> TimeGrid:
        starts, _, lengths = self._steps()
        return TimeGrid(np.append(starts[::-1], self._end), lengths[::-1].copy(), np.zeros(len(self), bool))

    def _steps(self) -> tuple[Array, Array, Array]:
        ends = self._end - self._lags
        starts = np.append(ends[1:], self._start)
        lengths = self._blocks.copy()
        if ends[-1] - self._start < lengths[-1] - self._slack:
            lengths[-1] = ends[-1] - self._start
        return starts, ends, lengths

    def _halve(self, chosen: Array) -> None:
        counts = chosen + 1
        self._blocks = np.repeat(self._blocks / counts, counts)
        self._lags = np.repeat(self._lags, counts)
        earlier_halves = np.cumsum(counts)[chosen] - 1
        self._lags[earlier_halves] += self._blocks[earlier_halves]
        if self._lags[-1] >= self._end - self._start - self._slack:
            self._lags = self._lags[:-1]
            self._blocks = self._blocks[:-1]


def finest_of(grids: Sequence[TimeGrid], edges: Array, unit: float) -> TimeGrid:
    """One grid through all `edges`, which start with 0, whose steps are nowhere longer than those of any of `grids`."""
    times = np.unique(np.concatenate([edges, *(grid.times for grid in grids)]))
    middles = (times[:-1] + times[1:]) / 2
    shortest = np.full(len(times), np.inf)
    for grid in grids:
        covered = int(np.searchsorted(middles, grid.times[-1]))
        lengths = grid.lengths[np.maximum(np.searchsorted(grid.times, middles[:covered]) - 1, 0)]
        shortest[:covered] = np.minimum(shortest[:covered], lengths)

    def too_long(starts: Array, ends: Array, lengths: Array) -> Array:
        # A step that merely touches a shorter one, by rounding, need not follow it.
        margin = np.minimum(2 * _ROUNDING_ULPS * np.spacing(ends), lengths / 4)
        first = np.searchsorted(times, starts + margin, side="right") - 1
        last = np.searchsorted(times, ends - margin)
        offset = first.min()
        bounds = np.column_stack([first, last])[::-1].ravel() - offset
        allowed = np.minimum.reduceat(shortest[offset : last.max() + 1], bounds)[::2][::-1]
        return lengths > allowed * (1 + _EVEN_SPACING)

    return TimeGrid.joined([Bisection(start, end, unit).refine(too_long).grid() for start, end in pairwise(edges)])


def damped_where_needed(grid: TimeGrid, decay: float) -> TimeGrid:
    """At the start, and in steps that are long beside the slowest `decay`."""
    return replace(grid, damped=(np.arange(len(grid)) < DAMPED_STEPS) | (grid.lengths * decay > _RINGING))
