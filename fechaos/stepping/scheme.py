"""The implicit steps that a scheme takes over a time grid."""

from dataclasses import dataclass

import numpy as np

from fechaos.support.types import Array

SCHEMES = ("crank-nicolson", "euler")
_DAMPED_STEPS = 2


@dataclass(frozen=True)
class Steps:
    """Substep i solves with C − theta · length · A, and takes a `share` of the noise of grid step `owner`."""

    grid: Array
    start: Array
    length: Array
    theta: Array
    owner: Array
    share: Array

    @classmethod
    def over(cls, grid: Array, scheme: str) -> "Steps":
        """Crank–Nicolson opens with backward Euler half steps, on the same matrix, so that rough data do not ring."""
        lengths = np.diff(grid)
        damped = (grid[:-1] < (_DAMPED_STEPS - 0.5) * lengths.max()) & (scheme != "euler")
        owner = np.repeat(np.arange(len(lengths)), 1 + damped)
        share = np.where(damped[owner], 0.5, 1.0)
        length = lengths[owner] * share
        second_half = np.append(False, owner[1:] == owner[:-1])
        theta = np.where(damped[owner] | (scheme == "euler"), 1.0, 0.5)
        return cls(grid, grid[owner] + second_half * length, length, theta, owner, share)

    def __len__(self) -> int:
        return len(self.start)

    def before(self, node: int) -> int:
        """How many substeps come before the time `grid[node]`."""
        return int(np.searchsorted(self.owner, node))

    def stage_time(self, i: int) -> float:
        """Where A and F are taken."""
        return float(self.start[i] + self.theta[i] * self.length[i])

    def middle(self, i: int) -> float:
        """Where B and G are taken."""
        return float(self.start[i] + self.length[i] / 2)

    def backwards(self) -> "Steps":
        return Steps(self.grid, *(a[::-1] for a in (self.start, self.length, self.theta, self.owner, self.share)))
