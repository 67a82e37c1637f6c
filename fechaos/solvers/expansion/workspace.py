"""Where a solve with `tol` steps its coefficients, on the full mesh or in a subspace, and what they cost there."""

from functools import cached_property

from fechaos.chaos.indices import IndexSet
from fechaos.discrete.coefficients import Truncation
from fechaos.discrete.footprint import index_set_bytes, stepping_bytes
from fechaos.discrete.run import Run
from fechaos.probes.subspace.coarse import Coarse
from fechaos.probes.subspace.reduction import Workload
from fechaos.probes.subspace.search import find_subspace
from fechaos.solvers.expansion.pace import patience
from fechaos.solvers.expansion.selection import Limit
from fechaos.solvers.expansion.stages import Stage
from fechaos.solvers.settings import Settings
from fechaos.stepping.operators import Operators
from fechaos.support.progress import Progress
from fechaos.support.ram import available_bytes, require_memory
from fechaos.support.types import Array

MOST_INDICES = 150_000  # A round with more takes minutes even in a small subspace.
_AFFORDABLE_INDICES = 2000  # are allowed whatever they cost: a run that is slow with these is slow in any case
_ORDINARY_SWEEPS = 4  # what a step with the ordinary product costs, in steps without
_COSTLY_SECONDS = 1.0  # A set that costs more on all stages together is costly.
_COSTLY_GAUGE_SECONDS = 3.0  # A further round for the gauges' sake would cost a multiple of that.
_EXPECTED_INDICES = 100  # for judging whether a subspace pays, before anything is known
_RECONSIDER_FACTOR = 6  # A set this much larger than expected may repay a subspace that the expected one did not.
_STRONG_SHARE = 0.2  # of a large set's indices, at most, are stepped again in the fine subspace
_USUAL_DEGREE = 8  # for the memory of an index
_USABLE_MEMORY = 0.85  # The rest is for the probes and the factors.


class Workspace:
    """`steps` are those of all stages together, and a guess until there are stages.

    The first search for a subspace counts on so many `probe_columns` beside the coefficients.
    """

    def __init__(self, settings: Settings, run: Run, probe_columns: float) -> None:
        self._settings = settings
        self.run = run
        given = settings.grid
        self.steps = run.typical_steps if given is None else int(given.steps_before(run.times).sum())
        self._expected = max(_EXPECTED_INDICES, len(run.full.data_indices))
        self.subspace = find_subspace(run, settings.reduction, Workload(self.steps, self._expected, probe_columns))

    @cached_property
    def _room(self) -> float:
        return _USABLE_MEMORY * available_bytes()

    @property
    def operators(self) -> Operators:
        return self.run.full if self.subspace is None else self.subspace.operators

    @property
    def _row_length(self) -> int:
        return self._settings.discretisation.dofs if self.subspace is None else self.operators.size

    @property
    def coarse(self) -> Coarse | None:
        return None if self.subspace is None else self.subspace.coarse()

    def is_costly(self, indices: IndexSet) -> bool:
        return len(indices) * self._plain_seconds > _COSTLY_SECONDS

    def gauge_aim(self, indices: IndexSet) -> float:
        """What each node and flux is held to. A costly set only has to stay clear of a warning."""
        budget = self._settings.budget
        return budget.gauge_limit if len(indices) * self._plain_seconds > _COSTLY_GAUGE_SECONDS else budget.gauge

    def solve(self, stage: Stage, indices: IndexSet, progress: Progress) -> tuple[Truncation, list[Array]]:
        operators = self.operators
        # With the ordinary product, the strong indices cannot be stepped without the weak ones.
        if self.is_costly(indices) and not operators.ordinary and self.coarse is not None:
            return stage.solve_in_two_spaces(operators, self.coarse, indices, self._settings, progress)
        return stage.solve(operators, indices, self._row_length, self._settings, progress)

    def moves_to_subspace(self, size: int, limit: Limit | None) -> bool:
        """Look for one again if a set has outgrown what was expected of it, and say whether one was found."""
        outgrown = size > (1 if limit is Limit.WORK else _RECONSIDER_FACTOR) * self._expected or limit is Limit.MEMORY
        if self.subspace is not None or self._settings.reduction.forced or not outgrown:
            return False
        self._expected = size
        workload = Workload(self.steps, 2.0 * size, fits=limit is not Limit.MEMORY)
        self.subspace = find_subspace(self.run, self._settings.reduction, workload)
        return self.subspace is not None

    def index_limit(self) -> tuple[int, Limit]:
        """The most indices that a set may have, and what sets that."""
        frames = self._settings.frames
        ordinary = bool(self.operators.ordinary)
        fixed = stepping_bytes(0, 0, self._row_length, frames, ordinary)
        each = stepping_bytes(1, 1, self._row_length, frames, ordinary) - fixed + index_set_bytes(1, _USUAL_DEGREE)
        require_memory(
            fixed + 2 * each,
            f"Even two coefficients at {frames:,} saved times",
            "Save fewer times, or use a coarser mesh.",
        )
        by_memory = max(int(min((self._room - fixed) / each, MOST_INDICES)), 2)
        seconds = patience(self._settings.budget, self.run.full, frames)
        by_work = max(int(min(seconds / self.index_seconds, MOST_INDICES)), _AFFORDABLE_INDICES)
        return (by_memory, Limit.MEMORY) if by_memory < by_work else (by_work, Limit.WORK)

    @property
    def index_seconds(self) -> float:
        """What one more index of a large set costs on all stages, by the model."""
        if self.operators.ordinary or self.coarse is None:
            return self._plain_seconds
        return self.steps * self.coarse.operators.space.column_seconds + _STRONG_SHARE * self._plain_seconds

    @property
    def _plain_seconds(self) -> float:
        """The same with no help from the coarse subspace."""
        sweeps = _ORDINARY_SWEEPS if self.operators.ordinary else 1
        return sweeps * self.steps * self.operators.space.column_seconds
