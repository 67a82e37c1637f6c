"""The θ-method over a time grid: C (u⁺ − u) = h (A (u + θ (u⁺ − u)) + F), with θ = 1/2 or 1.

Crank–Nicolson does not damp what decays much faster than a step. So the damped steps of a grid are taken as two
backward Euler half steps, which share its matrix (Rannacher's device).
"""

from dataclasses import dataclass

import numpy as np

from fechaos.stepping.grid import TimeGrid
from fechaos.support.types import Array

SCHEMES = ("crank-nicolson", "euler")
ERROR_OVER_CHANGE = 1.5  # The error of a grid over what halving it changes: 4 / 3 at second order, and a margin.


def richardson_factor(scheme: str) -> float:
    """The error of a grid, over the change that halving its steps makes."""
    return 2.0 if scheme == "euler" else 4 / 3


@dataclass(frozen=True)
class Steps:
    """Substep i solves with C − theta · length · A, and takes a `fraction` of the noise of step `grid_step`."""

    grid: Array
    start: Array
    length: Array
    theta: Array
    grid_step: Array
    fraction: Array

    @classmethod
    def over(cls, grid: TimeGrid, scheme: str) -> "Steps":
        halved = grid.damped & (scheme != "euler")
        grid_step = np.repeat(np.arange(len(grid)), np.where(halved, 2, 1))
        fraction = np.where(halved[grid_step], 0.5, 1.0)
        length = grid.lengths[grid_step] * fraction
        second_half = np.append(False, grid_step[1:] == grid_step[:-1])
        start = grid.times[grid_step] + np.where(second_half, length, 0.0)
        theta = np.where(halved[grid_step] | (scheme == "euler"), 1.0, 0.5)
        return cls(grid.times, start, length, theta, grid_step, fraction)

    def __len__(self) -> int:
        return len(self.start)

    def before(self, step: int) -> int:
        """How many substeps come before the time `grid[step]`."""
        return int(np.searchsorted(self.grid_step, step))

    @property
    def end(self) -> Array:
        return np.append(self.start[1:], self.grid[-1])

    def backwards(self) -> "Steps":
        parts = (self.start, self.length, self.theta, self.grid_step, self.fraction)
        return Steps(self.grid, *(part[::-1] for part in parts))
