"""The Gaussian variables of an expansion, as linear functions of the increments of the noises."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fechaos.noise.adapted import Modes
from fechaos.support.types import Array


@dataclass(frozen=True, eq=False)
class Variables:
    """Variable v at saved time j is `modes[j].weights[:, v] @ dX` for the increments dX of its term.

    Saved times that share one expansion hold the same `Modes` object.
    """

    step_times: Array
    steps: int  # as the user asked for: `step_times` has more only if there are more saved times than that
    noises: int
    modes: Sequence[Modes]

    def of_path(self, position: int, terms: Array, increments: Array) -> Array:
        """The variables, which belong to `terms`, for the noises' increments between `step_times`."""
        return np.einsum("sv,vs->v", self.modes[position].weights, increments[terms])

    def expansions(self) -> tuple[Array, Array]:
        """The first saved time of each distinct expansion, and the number of each saved time's expansion."""
        first: dict[int, int] = {}
        owners = [first.setdefault(id(modes), position) for position, modes in enumerate(self.modes)]
        return np.unique(owners, return_inverse=True)
