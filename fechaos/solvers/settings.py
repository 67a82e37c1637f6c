"""The checked arguments of `solve` and `march`."""

from collections.abc import Callable
from dataclasses import dataclass

from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.plan import Call
from fechaos.io.paraview.series import SeriesWriter
from fechaos.probes.start_cut import StartErrors
from fechaos.probes.subspace.reduction import Reduction
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.workers import Workers
from fechaos.support.progress import Progress
from fechaos.support.types import Array


@dataclass(frozen=True, kw_only=True)
class Settings(Call):
    """`grid` is the user's even grid, and None leaves the choice to us.

    A method gets them with the `discretisation` of the plain terms, and with the errors of its random `start`.
    """

    discretisation: Discretisation
    grid: TimeGrid | None
    degree: int | None
    modes: int | None
    time_basis: str
    reduction: Reduction
    workers: Workers
    progress: Progress
    keeps_moments: bool = False
    start: StartErrors | None = None

    @property
    def frames(self) -> int:
        """The number of saved times after 0."""
        return len(self.discretisation.times) - 1


@dataclass(frozen=True, kw_only=True)
class MarchSettings(Settings):
    """A window ends at each of `edges`, among which are the saved times.

    On the user's even `grid` there are no other windows. Without one, the grid is chosen, with `least_steps` or more.
    """

    modes: int
    edges: Array
    least_steps: int
    memory: int | None
    new_writer: Callable[[], SeriesWriter] | None
