"""What one call of `march` works with."""

from collections.abc import Callable
from dataclasses import dataclass

from fechaos.discrete.budget import ErrorBudget
from fechaos.discrete.discretisation import Discretisation
from fechaos.io.paraview.series import SeriesWriter
from fechaos.probes.start_cut import StartErrors
from fechaos.probes.subspace.reduction import Reduction
from fechaos.stepping.grid import TimeGrid
from fechaos.support.progress import Progress
from fechaos.support.types import Array


@dataclass(frozen=True, kw_only=True)
class MarchSettings:
    """The checked arguments of `march`. A window ends at each of `edges`, among which are the saved times.

    On the user's even `grid` there are no other windows. Without one, the grid is chosen, with `least_steps` or more.
    """

    discretisation: Discretisation
    start_errors: StartErrors | None
    edges: Array
    grid: TimeGrid | None
    least_steps: int
    degree: int | None
    modes: int
    noises: int
    budget: ErrorBudget
    memory: int | None
    time_basis: str
    reduction: Reduction
    new_writer: Callable[[], SeriesWriter] | None
    progress: Progress
