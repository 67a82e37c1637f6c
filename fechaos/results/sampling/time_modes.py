"""The Gaussian variables of an expansion, as linear functions of the increments of the noises."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fechaos.noise.adapted import Modes
from fechaos.noise.increments import Increments, increment_covariance
from fechaos.noise.processes import Custom, Noise
from fechaos.results.sampling.grids import shared_grid, union
from fechaos.support.types import Array


@dataclass(frozen=True, eq=False)
class TimeModes:
    """Variable v at saved time j is `modes[j].weights[:, v] @ dX`, for its term's increments dX on `grids[j]`.

    Saved times that share a grid or an expansion hold the same object, and entry 0 repeats entry 1.
    """

    grids: Sequence[Array]  # each from 0 to at least its saved time
    modes: Sequence[Modes]
    #: One for each kept term: the noise, or its covariance on `shared`. None will do if there is only one grid.
    noises: Sequence[Noise | Increments] | None
    kept: int  # terms
    t_end: float | None = None  # the end of the run, if it lies beyond every grid
    damped: Sequence[Array] | None = None  # which steps of each grid were; None for a user's even grid
    shared: Array | None = None  # the grid on which paths are drawn, once `portable` has fixed it

    @property
    def step_times(self) -> Array:
        """The union of the grids."""
        return union(self.grids)

    @property
    def end(self) -> float:
        """The end of the run."""
        return max(self.t_end or 0.0, *(float(grid[-1]) for grid in self.grids))

    @property
    def one_grid(self) -> bool:
        """Whether all saved times share their grid."""
        return all(grid is self.grids[0] for grid in self.grids)

    def expansions(self) -> tuple[Array, Array]:
        """The first saved time of each distinct expansion, and the number of each saved time's expansion."""
        first: dict[int, int] = {}
        owners = [first.setdefault(id(modes), position) for position, modes in enumerate(self.modes)]
        return np.unique(owners, return_inverse=True)

    def path_grid(self, times: Array) -> Array:
        """The grid on which one path is drawn for all the saved `times`."""
        return shared_grid(self.grids, times) if self.shared is None else self.shared

    def portable(self, times: Array) -> "TimeModes":
        """Modes that give the same samples at the saved `times`, and hold none of the user's functions."""
        if self.noises is None or all(modes is self.modes[0] for modes in self.modes):
            return replace(self, noises=None)
        grid = self.path_grid(times)
        custom = {noise for noise in self.noises if isinstance(noise, Custom)}
        covariances = {noise: increment_covariance(noise, grid) for noise in custom}
        noises = [covariances[noise] if isinstance(noise, Custom) else noise for noise in self.noises]
        return replace(self, noises=noises, shared=grid)
