"""Time grids that hit every saved time exactly."""

import heapq
from typing import Any

import numpy as np

from fechaos.support.checks import number_between
from fechaos.support.errors import InputError
from fechaos.support.types import Array

MOST_STEPS = 1_000_000
_SAME_TIME = 1e-12  # of the length of the run


def saved_times(t_end: Any, times: Any) -> Array:
    """0 and the user's `times`, sorted, each once."""
    end = number_between("t_end", t_end)
    if times is None:
        return np.array([0.0, end])
    try:
        values = np.sort(np.array(list(times) if np.iterable(times) else [times], dtype=float).ravel())
    except (TypeError, ValueError):
        raise InputError(f"times must be a list of numbers; got {times!r:.60}.") from None
    outside = values[~((values >= 0) & (values <= end * (1 + _SAME_TIME)))]
    if len(outside):
        raise InputError(f"times must lie between 0 and t_end = {end:g}; got {outside[0]:g}.")
    values = values[np.diff(values, prepend=0.0) > _SAME_TIME * end]
    if not len(values):
        raise InputError("times must hold a time after 0. Leave it out to save the end only.")
    return np.append(0.0, np.minimum(values, end))


def _edges(marks: Array, end: float, count: int, name: str) -> Array:
    if count > MOST_STEPS:
        raise InputError(f"{name} must be at most {MOST_STEPS:,}; got {count:,}.")
    return marks if marks[-1] >= end * (1 - _SAME_TIME) else np.append(marks, end)


def _grid(edges: Array, pieces: Array, marks: int) -> tuple[Array, Array]:
    parts = [np.linspace(edges[i], edges[i + 1], piece + 1)[1:] for i, piece in enumerate(pieces)]
    return np.concatenate([[0.0], *parts]), np.append(0, np.cumsum(pieces))[:marks]


def subdivide(marks: Array, end: float, steps: int) -> tuple[Array, Array]:
    """A grid of `steps` steps on (0, end) through all `marks`, as even as can be, and the node of each mark.

    There is at least one step between two marks, so there may be more.
    """
    edges = _edges(marks, end, steps, "steps")
    lengths = np.diff(edges)
    pieces = np.maximum(np.floor(lengths / end * max(steps - len(lengths), 0)), 1).astype(int)
    longest = [(-length / piece, i) for i, (length, piece) in enumerate(zip(lengths, pieces, strict=True))]
    heapq.heapify(longest)
    for _ in range(steps - pieces.sum()):
        i = longest[0][1]
        pieces[i] += 1
        heapq.heapreplace(longest, (-lengths[i] / pieces[i], i))
    return _grid(edges, pieces, len(marks))


def window_edges(marks: Array, end: float, windows: int) -> tuple[Array, Array]:
    """The fewest windows, none longer than end / windows, that end at all `marks`; and the edge of each mark."""
    edges = _edges(marks, end, windows, "windows")
    return _grid(edges, np.maximum(np.ceil(np.diff(edges) / end * windows - 1e-6), 1).astype(int), len(marks))
