"""What one call of `solve` works with, and what it hands on to be made into a solution."""

from dataclasses import dataclass, field

import numpy as np

from fechaos.discrete.coefficients import Plan
from fechaos.discrete.discretisation import Discretisation
from fechaos.probes.subspace import Reduction, Subspace
from fechaos.stepping.workers import Workers
from fechaos.support.progress import Progress
from fechaos.support.types import Array


@dataclass(frozen=True)
class Request:
    """`nodes` are the places in the grid of the saved times after 0."""

    run: Discretisation
    nodes: Array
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
    def stops(self) -> list[int]:
        """The substeps before each saved time."""
        return [self.run.steps.before(node) for node in self.nodes]

    def some_nodes(self) -> list[int]:
        """At most three saved times that stand for all."""
        return sorted({int(self.nodes[i]) for i in np.linspace(0, len(self.nodes) - 1, 3).astype(int)})


@dataclass(frozen=True)
class Outcome:
    """`coefficients` are in the subspace if there is one, and else have the length of whole fields."""

    plan: Plan
    coefficients: list[Array]
    subspace: Subspace | None
    noises: int
    errors: Array | None = None
    warnings: list[str] = field(default_factory=list)
