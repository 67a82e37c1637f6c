"""What one call of `solve` works with, and what it hands on to be made into a solution."""

from dataclasses import dataclass, field

import numpy as np

from fechaos.discrete.coefficients import Truncation
from fechaos.discrete.discretisation import Discretisation
from fechaos.probes.subspace import Reduction, Subspace
from fechaos.stepping.workers import Workers
from fechaos.support.progress import Progress
from fechaos.support.types import Array


@dataclass(frozen=True)
class Request:
    """`nodes` are the places in the grid of the saved times after 0."""

    discretisation: Discretisation
    saved_steps: Array
    time_basis: str
    degree: int | None
    modes: int | None
    noises: int | None
    tol: float | None
    reduction: Reduction
    moments_only: bool
    workers: Workers
    progress: Progress

    @property
    def saved_substeps(self) -> list[int]:
        """The substeps before each saved time."""
        return [self.discretisation.steps.before(step) for step in self.saved_steps]

    def some_nodes(self) -> list[int]:
        """At most three saved times that stand for all."""
        return sorted({int(self.saved_steps[i]) for i in np.linspace(0, len(self.saved_steps) - 1, 3).astype(int)})


@dataclass(frozen=True)
class Outcome:
    """`coefficients` are in the subspace if there is one, and else have the length of whole fields."""

    truncation: Truncation
    coefficients: list[Array]
    subspace: Subspace | None
    noises: int
    errors: Array | None = None
    warnings: list[str] = field(default_factory=list)
