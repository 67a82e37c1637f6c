"""How the steps of a march are grouped into windows, and what part of a noise the modes of those windows hold."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fechaos.noise.memory import window_shapes
from fechaos.stepping.grid import TimeGrid
from fechaos.support.types import Array

_STEPS_A_MODE = 2  # A window's polynomials then follow a response about as well as its steps do.


@dataclass(frozen=True, eq=False)
class WindowLayout:
    """Window j spans the equal steps `window_steps[j]` to `window_steps[j + 1]`, with so many `modes`."""

    window_steps: Array
    modes: int
    time_basis: str

    @classmethod
    def along(cls, grid: TimeGrid, edges: Array, modes: int, time_basis: str) -> "WindowLayout":
        """Windows of a few steps each. One ends after each number of steps in `edges`, and where the length changes."""
        breaks = np.union1d(np.flatnonzero(np.diff(grid.lengths)) + 1, [0, *edges, len(grid)]).astype(int)
        runs = np.diff(breaks)
        counts = -(-runs // (_STEPS_A_MODE * modes))
        run = np.repeat(np.arange(len(runs)), counts)
        place = np.arange(len(run)) - (np.cumsum(counts) - counts)[run]
        return cls(np.append(breaks[run] + place * runs[run] // counts[run], len(grid)), modes, time_basis)

    def __len__(self) -> int:
        return len(self.window_steps) - 1

    @cached_property
    def shapes(self) -> Array:
        return window_shapes(self.window_steps, self.modes, self.time_basis)

    def projected(self, values: Array) -> Array:
        """The part of `values`, whose first axis is the steps, that the windows' modes hold."""
        flat = values.reshape(len(values), -1)
        held = np.zeros_like(flat)
        for shape in self.shapes.T:
            coordinates = np.add.reduceat(shape[:, None] * flat, self.window_steps[:-1])
            held += shape[:, None] * np.repeat(coordinates, np.diff(self.window_steps), axis=0)
        return held.reshape(values.shape)
