"""The θ-method over a time grid: C (u⁺ − u) = h (A (u + θ (u⁺ − u)) + F), with θ = 1/2 or 1.

Crank–Nicolson does not damp what decays much faster than a step. So it opens with backward Euler half steps, which
share its matrix (Rannacher's start).
"""

from dataclasses import dataclass

import numpy as np

from fechaos.support.types import Array

SCHEMES = ("crank-nicolson", "euler")
_DAMPED_STEPS = 2  # The fewest that restore the second order for rough data.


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
    def over(cls, grid: Array, scheme: str) -> "Steps":
        lengths = np.diff(grid)
        halved = (grid[:-1] < (_DAMPED_STEPS - 0.5) * lengths.max()) & (scheme != "euler")
        grid_step = np.repeat(np.arange(len(lengths)), np.where(halved, 2, 1))
        fraction = np.where(halved[grid_step], 0.5, 1.0)
        length = lengths[grid_step] * fraction
        second_half = np.append(False, grid_step[1:] == grid_step[:-1])
        start = grid[grid_step] + np.where(second_half, length, 0.0)
        theta = np.where(halved[grid_step] | (scheme == "euler"), 1.0, 0.5)
        return cls(grid, start, length, theta, grid_step, fraction)

    def __len__(self) -> int:
        return len(self.start)

    def before(self, step: int) -> int:
        """How many substeps come before the time `grid[step]`."""
        return int(np.searchsorted(self.grid_step, step))

    def stage_time(self, i: int) -> float:
        """Where A and F are taken."""
        return float(self.start[i] + self.theta[i] * self.length[i])

    def middle(self, i: int) -> float:
        """Where B and G are taken."""
        return float(self.start[i] + self.length[i] / 2)

    def backwards(self) -> "Steps":
        parts = (self.start, self.length, self.theta, self.grid_step, self.fraction)
        return Steps(self.grid, *(part[::-1] for part in parts))
