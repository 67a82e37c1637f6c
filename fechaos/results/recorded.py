"""A noise as users record it, put onto the steps of a run."""

from typing import Any

import numpy as np

from fechaos.results.arguments import finite_array
from fechaos.support.errors import InputError
from fechaos.support.types import Array


def recorded_increments(
    increments: Any, grid: Any, step_times: Array, steps: int, kept: int, most: int | None
) -> Array:
    """The increments of the `kept` noises between `step_times`, with the path linear between its records.

    The record has `steps` uniform steps, or lies between the times `grid`. It may hold up to `most` noises.
    """
    array = finite_array("increments", increments)
    rows = np.atleast_2d(array)
    wrong_steps = grid is None and rows.shape[-1] != steps
    if array.ndim not in (1, 2) or len(rows) < kept or (most is not None and len(rows) > most) or wrong_steps:
        raise InputError(
            f"increments must have shape (noises, steps) = ({kept}, {steps}); got {array.shape}. "
            "For a record on other times, pass those times as `grid`."
        )
    end = step_times[-1]
    times = np.linspace(0.0, end, steps + 1) if grid is None else finite_array("grid", grid)
    if times.shape != (rows.shape[1] + 1,):
        raise InputError(
            f"grid must hold the {rows.shape[1] + 1} times around the increments; got shape {times.shape}."
        )
    if (np.diff(times) <= 0).any() or abs(times[0]) > 1e-12 * end or times[-1] < end * (1 - 1e-9):
        raise InputError(f"grid must start at 0, increase, and reach the end of the run, t = {end:g}.")
    paths = np.cumsum(np.pad(rows[:kept], ((0, 0), (1, 0))), axis=1)
    return np.array([np.diff(np.interp(step_times, times, path)) for path in paths]).reshape(kept, len(step_times) - 1)
