"""Time bases: the standard normal variables in which a noise is expanded."""

from functools import partial

import numpy as np

from fechaos.noise.adapted import Modes, adapted_modes
from fechaos.noise.cosine import cosine_modes
from fechaos.noise.structures import Increments
from fechaos.support.errors import InputError
from fechaos.support.types import Array

__all__ = ["Modes", "cosine_modes", "legendre_modes"]


def legendre_modes(increments: Increments, count: int, *, upto: int | None = None, leading: int = 0) -> Modes:
    """The integrals dX of polynomials of rising degree, made independent.

    The first `leading` polynomials cover all the steps. The others cover the first `upto` and are zero after.
    Directions in which the covariance is singular are skipped, and zero columns at the end make up the count.
    """
    grid = increments.grid
    upto = grid.size - 1 if upto is None else upto
    if not 0 <= upto < grid.size:
        raise InputError(f"upto must be between 0 and the number of steps, {grid.size - 1}; got {upto}.")
    modes = adapted_modes(increments, partial(_polynomials, grid), min(leading, count))
    if upto:
        modes = adapted_modes(increments, partial(_polynomials, grid[: upto + 1]), count, modes)
    return modes.padded(count)


def _polynomials(grid: Array, count: int) -> Array:
    """The polynomials that are orthonormal on the middles of the steps, by Arnoldi's iteration."""
    middles = (grid[:-1] + grid[1:]) / grid[-1] - 1
    rows = np.empty((min(count, middles.size), middles.size))
    rows[0] = middles.size**-0.5
    # The three-term recurrence is stable until the degree begins to feel the spacing of the points.
    stable = np.sqrt(grid[-1] / np.diff(grid).max())
    for degree in range(1, rows.shape[0]):
        earlier = rows[max(degree - 2, 0) if degree < stable else 0 : degree]
        row = middles * rows[degree - 1]
        for _ in range(2):
            row -= (earlier @ row) @ earlier
        rows[degree] = row / (np.linalg.norm(row) or 1.0)
    return rows.T
