"""What one call of `solve` works with, and what it hands on to be made into a solution."""

from dataclasses import dataclass, field

from fechaos.chaos.indices import IndexSet
from fechaos.discrete.budget import ErrorBudget
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.run import Run
from fechaos.noise.modes import Modes
from fechaos.probes.grids.run_grids import GridErrors
from fechaos.probes.subspace.reduction import Reduction
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.stepping.workers import Workers
from fechaos.support.progress import Progress
from fechaos.support.types import Array


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The checked arguments of `solve`. `grid` is the user's even grid, and None leaves the choice to us."""

    discretisation: Discretisation
    grid: TimeGrid | None
    time_basis: str
    degree: int | None
    modes: int | None
    noises: int | None
    tol: float | None
    budget: ErrorBudget
    reduction: Reduction
    moments_only: bool  # whether the coefficients are dropped as soon as they are stepped
    workers: Workers
    progress: Progress

    @property
    def frames(self) -> int:
        """The number of saved times after 0."""
        return len(self.discretisation.times) - 1


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """The lists have an entry for each saved time after 0.

    `coefficients` and `missing` are in the space of `operators`; on the full mesh the former have room for whole
    fields.
    """

    run: Run
    operators: Operators
    indices: IndexSet
    noises: int
    grids: list[TimeGrid]
    modes: list[Modes]
    means: list[Array]  # without noise, on the mesh
    coefficients: list[Array]
    grid_errors: GridErrors
    mean_shifts: list[Array]  # by the ordinary product, and empty without one
    adapted: bool = False
    truncation: Array | None = None  # the fraction of the variance that is left out
    node_errors: Array | None = None  # the fraction of its variance that the worst node lacks
    node_remedy: str = ""
    missing: list[Array] | None = None
    warnings: list[str] = field(default_factory=list)
