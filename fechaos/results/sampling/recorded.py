"""A noise as users record it, put onto the steps of a run."""

import numpy as np
from numpy.typing import ArrayLike

from fechaos.results.frames.arguments import SAME_TIME, finite_array
from fechaos.results.sampling.grids import overlaps
from fechaos.support.errors import InputError
from fechaos.support.types import Array

_AT_ZERO = 1e-12  # of the run: what rounding leaves of a record's first time when its clock is shifted to 0


def recorded_increments(
    increments: ArrayLike, grid: ArrayLike | None, step_times: Array, end: float, kept: int, most: int | None
) -> Array:
    """The increments of the `kept` noises between `step_times`, with the path linear between its records.

    The record has equal steps from 0 to `end`, or lies between the times `grid`. It may hold up to `most` noises.
    """
    array = finite_array("increments", increments)
    rows = np.atleast_2d(array)
    too_many = most is not None and len(rows) > most
    if array.ndim not in (1, 2) or len(rows) < kept or too_many or not rows.shape[1]:
        raise InputError(
            f"increments must have shape (noises, steps) = ({kept}, steps), with a row for each noise and at least "
            f"one step; got {array.shape}."
        )
    times = _record_times(grid, rows.shape[1], end)
    rates = rows[:kept] / np.diff(times)
    return (overlaps(step_times, times) @ rates.T).T


def _record_times(grid: ArrayLike | None, steps: int, end: float) -> Array:
    if grid is None:
        return np.linspace(0.0, end, steps + 1)
    times = finite_array("grid", grid).copy()
    if times.shape != (steps + 1,):
        raise InputError(f"grid must hold the {steps + 1} times around the increments; got shape {times.shape}.")
    rises = (np.diff(times) > 0).all() and times[1] > 0
    if not rises or abs(times[0]) > _AT_ZERO * end or times[-1] < end * (1 - SAME_TIME):
        raise InputError(f"grid must start at 0, increase, and reach the end of the run, t = {end:g}.")
    # The run's shortest steps would fit into a gap that rounding leaves.
    times[0] = 0.0
    times[-1] = max(times[-1], end)
    return times
