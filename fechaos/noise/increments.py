"""The covariance of a noise's increments on a time grid."""

import numpy as np

from fechaos.noise.processes import Noise, increments_of
from fechaos.noise.structures import Increments
from fechaos.support.errors import InputError
from fechaos.support.types import Array

__all__ = ["Increments", "increment_covariance"]


def increment_covariance(noise: Noise, grid: Array) -> Increments:
    """The covariance D of the increments of `noise` over the steps of `grid`, which rises from 0."""
    grid = np.array(grid, dtype=float)
    if grid.ndim != 1 or grid.size < 2 or grid[0] != 0 or not np.isfinite(grid).all() or np.diff(grid).min() <= 0:
        raise InputError("The time grid must start at 0 and rise strictly, with at least one step.")
    grid.flags.writeable = False
    return increments_of(noise, grid)
