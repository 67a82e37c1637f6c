"""Time grids that hit every saved time exactly."""

import heapq
from typing import Any

import numpy as np

from fechaos.checks import Array, number_between
from fechaos.errors import InputError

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


def subdivide(marks: Array, end: float, count: int, name: str = "steps") -> tuple[Array, Array]:
    """A grid of `count` pieces on (0, end) through all `marks`, as even as can be, and the node of each mark.

    There is at least one piece between two marks, so there may be more than `count`.
    """
    if count > MOST_STEPS:
        raise InputError(f"{name} must be at most {MOST_STEPS:,}; got {count:,}.")
    edges = marks if marks[-1] >= end * (1 - _SAME_TIME) else np.append(marks, end)
    lengths = np.diff(edges)
    pieces = np.maximum(np.floor(lengths / end * max(count - len(lengths), 0)), 1).astype(int)
    longest = [(-length / piece, i) for i, (length, piece) in enumerate(zip(lengths, pieces, strict=True))]
    heapq.heapify(longest)
    for _ in range(count - pieces.sum()):
        i = longest[0][1]
        pieces[i] += 1
        heapq.heapreplace(longest, (-lengths[i] / pieces[i], i))
    parts = [np.linspace(edges[i], edges[i + 1], piece + 1)[1:] for i, piece in enumerate(pieces)]
    return np.concatenate([[0.0], *parts]), np.append(0, np.cumsum(pieces))[: len(marks)]
