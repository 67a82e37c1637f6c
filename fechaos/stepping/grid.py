"""Time grids, and the even ones that a number of steps or windows stands for. Each hits every saved time exactly."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fechaos.stepping.saved_times import SAME_TIME
from fechaos.support.limits import LIMITS
from fechaos.support.types import Array

MOST_STEPS = LIMITS["steps"].most
DAMPED_STEPS = 2  # at the start: the fewest that restore the second order for rough data
_ROUNDING_ULPS = 8  # by which the differences of evenly spaced floats can vary
_SAME_LENGTH = 1e-6  # Early steps can be far shorter than that rounding at the end, and still differ by more than this.
_WINDOW_SLACK = 1e-6  # of a window, by which it may be too long rather than become two


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Step i runs from `times[i]` to `times[i + 1]`.

    `lengths` are those differences without their rounding, so that steps of one length share an LU. `damped` steps
    are taken by backward Euler in any scheme. `given` is true of the even grid that a user asked for.
    """

    times: Array
    lengths: Array
    damped: Array
    given: bool = False

    @classmethod
    def even(cls, times: Array) -> "TimeGrid":
        """The grid of a user's number of steps."""
        differences = np.diff(times)
        ordered = np.sort(differences)
        rounding = np.minimum(_ROUNDING_ULPS * np.spacing(times[-1]), _SAME_LENGTH * ordered[1:])
        firsts = ordered[np.append(True, np.diff(ordered) > rounding)]
        lengths = firsts[np.searchsorted(firsts, differences, side="right") - 1]
        return cls(times, lengths, times[:-1] < (DAMPED_STEPS - 0.5) * lengths.max(), given=True)

    @classmethod
    def of_lengths(cls, lengths: Array) -> "TimeGrid":
        """From 0, with no step damped."""
        return cls(np.append(0.0, np.cumsum(lengths)), lengths, np.zeros(len(lengths), bool))

    @classmethod
    def joined(cls, parts: Sequence["TimeGrid"]) -> "TimeGrid":
        """Each part begins where the one before ends."""
        return cls(
            np.concatenate([parts[0].times[:1], *(part.times[1:] for part in parts)]),
            np.concatenate([part.lengths for part in parts]),
            np.concatenate([part.damped for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.lengths)

    def split(self, pieces: Array | int) -> "TimeGrid":
        """Each step cut into so many equal ones."""
        counts = np.broadcast_to(pieces, self.lengths.shape)
        parent = np.repeat(np.arange(len(self)), counts)
        place = np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent]
        starts = self.times[parent] + place * (np.diff(self.times) / counts)[parent]
        return TimeGrid(np.append(starts, self.times[-1]), (self.lengths / counts)[parent], self.damped[parent])

    def no_longer_than(self, longest: float) -> "TimeGrid":
        """Each step halved until it is short enough.

        Of the damped steps at the start, only the first pieces stay so.
        """
        grid = self.split(self.pieces_for(longest))
        opening = grid.times[:-1] < self.times[min(DAMPED_STEPS, len(self))]
        return replace(grid, damped=np.where(opening, np.arange(len(grid)) < DAMPED_STEPS, grid.damped))

    def pieces_for(self, longest: float) -> Array:
        """The number of pieces, a power of two, into which each step must be cut."""
        return 2 ** np.maximum(np.ceil(np.log2(self.lengths / longest) - _WINDOW_SLACK), 0).astype(int)

    def steps_before(self, times: Array) -> Array:
        """For each of some times of the grid, the number of steps before it."""
        return np.minimum(np.searchsorted(self.times, times), len(self))


def _edges(saved: Array, end: float) -> Array:
    return saved if saved[-1] >= end * (1 - SAME_TIME) else np.append(saved, end)


def _grid(edges: Array, pieces: Array, saved: int) -> tuple[Array, Array]:
    parts = [np.linspace(edges[i], edges[i + 1], piece + 1)[1:] for i, piece in enumerate(pieces)]
    return np.concatenate([[0.0], *parts]), np.append(0, np.cumsum(pieces))[:saved]


def subdivide(saved: Array, end: float, steps: int) -> tuple[Array, Array]:
    """A grid of `steps` steps on (0, end) through all `saved` times, as even as can be, and the steps before each.

    There is at least one step between two of them, so there may be more.
    """
    edges = _edges(saved, end)
    lengths = np.diff(edges)
    pieces = np.maximum(np.floor(lengths / end * max(steps - len(lengths), 0)), 1).astype(int)
    longest = [(-length / piece, i) for i, (length, piece) in enumerate(zip(lengths, pieces, strict=True))]
    heapq.heapify(longest)
    for _ in range(steps - pieces.sum()):
        i = longest[0][1]
        pieces[i] += 1
        heapq.heapreplace(longest, (-lengths[i] / pieces[i], i))
    return _grid(edges, pieces, len(saved))


def window_edges(saved: Array, end: float, windows: int) -> tuple[Array, Array]:
    """The fewest windows, none longer than end / windows, that end at all `saved` times; and the windows
    before each.
    """
    edges = _edges(saved, end)
    return _grid(edges, np.maximum(np.ceil(np.diff(edges) / end * windows - _WINDOW_SLACK), 1).astype(int), len(saved))
