"""Carries increments and their weights from one time grid to another, and finds a grid for all saved times."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from fechaos.support.types import Array

#: The most steps of a shared grid. A dense covariance on it takes 34 MB, and about a second to factorise.
SHARED_STEPS = 2048
_SAME_TIME = 4e-15  # relative: grids that mean the same time differ by a few rounding errors


def overlaps(first: Array, second: Array) -> sp.csr_array:
    """How long each step of the grid `first` lies in each step of `second`. Both start at 0.

    Unlike differences of an interpolated path, these lengths keep their digits for the shortest steps.
    """
    merged = np.union1d(first, second)
    merged = merged[merged <= min(first[-1], second[-1])]
    rows = np.searchsorted(first, merged[:-1], side="right") - 1
    columns = np.searchsorted(second, merged[:-1], side="right") - 1
    return sp.csr_array((np.diff(merged), (rows, columns)), shape=(len(first) - 1, len(second) - 1))


def union(grids: Sequence[Array]) -> Array:
    """The times of all `grids`, rising and each once."""
    distinct = {id(grid): grid for grid in grids}
    return np.unique(np.concatenate(list(distinct.values())))


def shared_grid(grids: Sequence[Array], times: Array) -> Array:
    """The union of the `grids` of the saved `times`, thinned to `SHARED_STEPS` steps if it has more.

    The saved times have the first claim. Next come the times of each grid that lie before the saved time ahead of
    its own: they resolve what two saved times have in common. The rest only resolve what is new at one saved time,
    and the ends of the longest steps go first, as the shortest hardly correlate with anything else.
    """
    earlier_parts = {id(grid): grid[grid <= before] for grid, before in zip(grids[1:], times, strict=False)}
    chosen = np.array([0.0, max(grid[-1] for grid in grids)])
    for candidates in (times, union(list(earlier_parts.values()))):
        fresh = np.setdiff1d(candidates, chosen)
        room = SHARED_STEPS + 1 - len(chosen)
        if len(fresh) > room:
            fresh = fresh[((np.arange(room) + 0.5) * len(fresh) / max(room, 1)).astype(int)]
        chosen = _without_repeats(np.union1d(chosen, fresh))
    rest = _by_falling_step(grids)
    rest = rest[~np.isin(rest, chosen)]
    return _without_repeats(np.union1d(chosen, rest[: SHARED_STEPS + 1 - len(chosen)]))


def _by_falling_step(grids: Sequence[Array]) -> Array:
    """The times at which steps end, each once, with those of the longest steps first."""
    distinct = {id(grid): grid for grid in grids}.values()
    lengths = np.concatenate([np.diff(grid) for grid in distinct])
    ends = np.concatenate([grid[1:] for grid in distinct])[np.argsort(-lengths, kind="stable")]
    return ends[np.sort(np.unique(ends, return_index=True)[1])]


def _without_repeats(times: Array) -> Array:
    return times[np.diff(times, append=np.inf) > _SAME_TIME * times]
