"""`solve` with a tolerance: a sparse index set, enlarged until its measured error passes at every saved time.

Each round solves the set on one stage after another and measures what it misses, until a few have failed. It then
lowers the threshold of the selection by as much as should bring those to the aim. A stage that has passed is not
measured again. Once all have passed over the domain, `gauge_rounds` goes on to single nodes and fluxes.
"""

import math

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.discrete.budget import RUNAWAY_ERROR
from fechaos.discrete.coefficients import mean_shifts
from fechaos.discrete.diagnostics import warn_about_problem
from fechaos.discrete.series import least_terms
from fechaos.probes.grids.timing import Timing
from fechaos.solvers.expansion import remedies
from fechaos.solvers.expansion.examiner import FIRST_PROBES, PILOT_STAGES, PROBE_COLUMNS, Examiner
from fechaos.solvers.expansion.gauge_rounds import hold_gauges
from fechaos.solvers.expansion.pace import Pace
from fechaos.solvers.expansion.selection import Limit, Selection
from fechaos.solvers.expansion.series_pool import assemble_enough
from fechaos.solvers.expansion.settings import Outcome, Settings
from fechaos.solvers.expansion.stage_layout import leading_modes, make_stages
from fechaos.solvers.expansion.stages import Trial
from fechaos.solvers.expansion.workspace import Workspace
from fechaos.stepping.operators import Operators
from fechaos.support.types import Array

MOST_DEGREE = 60  # Hermite polynomials of higher degree lose too many digits when sampled.
_BIAS_FACTOR = 0.1  # of the threshold, while the bias is unknown or too large: the next set then misses a quarter
_CHECK_COLUMNS = 512  # real columns that the sensitivities and the check of the grid cost together
_EXPECTED_INDICES = 100  # for judging whether a subspace pays, before anything is known
_RECONSIDER_FACTOR = 6  # A set this much larger than expected may repay a subspace that the expected one did not.


def solve_to_tolerance(settings: Settings) -> Outcome:
    return _Search(settings).outcome()


class _Search:
    """The stages of one solve, the space that they are solved in, and the index set so far."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._budget = settings.budget
        discretisation = settings.discretisation
        count = least_terms(discretisation.assembly, settings.noises or 0)
        warn_about_problem(discretisation, count if settings.noises is None else settings.noises, settings.grid)
        self._timing = Timing(discretisation, count, self._budget, settings.grid, settings.progress)
        self._series_tail = assemble_enough(self._timing, settings.noises)
        self._kept_terms = self._timing.full.term_count if settings.noises is None else settings.noises
        self._workspace = Workspace(settings, self._timing)
        self._expected = max(_EXPECTED_INDICES, len(self._timing.full.data_indices))
        self._workspace.look_for_subspace(self._expected, _CHECK_COLUMNS + PROBE_COLUMNS * FIRST_PROBES)
        self._stages, ranking, self._grid_errors = make_stages(
            settings, self._timing, self._operators, self._workspace.coarse
        )
        self._workspace.steps = sum(int(stage.saved_steps.sum()) for stage in self._stages)
        kept = slice(self._kept_terms)
        modes = settings.modes or max(max(len(stage.grid) for stage in self._stages), leading_modes(self._operators))
        required = ranking.required[kept]
        if required.sum() >= self._workspace.index_limit()[0]:
            required = np.zeros_like(required)
        degree = MOST_DEGREE if settings.degree is None else settings.degree
        importance = ranking.importance[kept, :modes]
        self._selection = Selection(self._operators, importance, required, degree)
        self._examiner = Examiner(settings, self._workspace, self._stages, self._selection, self._series_tail)

    @property
    def _operators(self) -> Operators:
        return self._workspace.operators

    def _enlarge(self, threshold: float, lowest: float) -> tuple[float, Limit | None]:
        """Grow the set, in a subspace if that has become the better way. Returns the threshold used, and any limit."""
        most, cause = self._workspace.index_limit()
        threshold, limit = self._selection.enlarge(threshold, lowest, most)
        limit = cause if limit is Limit.WORK else limit
        count = len(self._selection.indices)
        held_back = limit in (Limit.MEMORY, Limit.WORK)
        worth_a_look = (
            count > _RECONSIDER_FACTOR * self._expected
            or (held_back and count > self._expected)
            or limit is Limit.MEMORY
        )
        if self._workspace.subspace is None and not self._settings.reduction.forced and worth_a_look:
            self._expected = count
            self._workspace.look_for_subspace(2.0 * count, 0.0, fits=limit is not Limit.MEMORY)
            if self._workspace.subspace is not None:
                for stage in self._stages:
                    stage.meter = None
                    stage.trial = None
                if held_back:
                    return self._enlarge(threshold, lowest)
        return threshold, limit

    def _search(self) -> tuple[IndexSet, Limit | None]:
        selection = self._selection
        pace = Pace(self._budget)
        threshold, limit = self._enlarge(pace.first_threshold, pace.first_lowest(len(selection.indices) > 1))
        worst = None
        while True:
            indices = selection.indices.trimmed()
            if self._operators.ordinary and worst is None:
                self._examiner.failing(indices, math.inf)  # Each stage needs a crude set to compare later ones with.
            pilots = self._examiner.failing(indices, PILOT_STAGES)
            if not pilots:
                return indices, None
            if worst not in pilots:
                pace.restart()
            trials = [stage.trial for stage in pilots if stage.trial is not None]
            errors = [float(trial.missing.max()) for trial in trials]
            worst = pilots[int(np.argmax(errors))]
            selection.record(np.max([trial.energies for trial in trials], axis=0))
            floor = float(self._examiner.unmeasured(worst).max())
            most, cause = self._workspace.index_limit()
            if (limit is not None and len(indices) >= most / 2) or pace.has_stalled(len(indices), max(errors), floor):
                return indices, limit
            if pace.is_hopeless(most, self._workspace.index_seconds):
                return indices, cause
            factor = 1.0 if selection.held_back else pace.threshold_factor(max(errors), floor)
            if max(trial.bias for trial in trials) > self._budget.bias:
                factor = min(factor, _BIAS_FACTOR)
            threshold, limit = self._enlarge(factor * threshold, pace.lowest_threshold)
            # A round that adds little costs as much as the one before, and tells nothing new.
            while limit is None and not selection.held_back and len(selection.indices) < pace.least_size(floor):
                threshold, limit = self._enlarge(threshold / 2, pace.lowest_threshold)
            if len(selection.indices) == len(indices):
                return indices, limit

    def outcome(self) -> Outcome:
        indices, limit = self._search()
        settings = self._settings
        if not self._examiner.failing(indices, math.inf):
            indices, limit = hold_gauges(indices, self._examiner, self._selection, self._workspace, self._kept_terms)
            self._examiner.failing(indices, math.inf, at_gauges=True)
        self._examiner.complete(indices)
        trials = [stage.trial for stage in self._stages if stage.trial is not None]
        missing = np.concatenate([trial.missing for trial in trials])
        bound = np.concatenate([trial.bound for trial in trials])
        noises = self._kept_terms
        if settings.discretisation.assembly.term_count is None and settings.noises is None:
            noises = max(indices.variables.term_count, 1)
        remedy = self._remedy(noises, limit)
        warnings = []
        worst = int(bound.argmax())
        where = f"at t = {self._timing.times[worst + 1]:g}, with {len(indices):,} coefficients"
        if np.sqrt(missing[worst]) > RUNAWAY_ERROR and len(indices) > 1 and not self._lacks_terms:
            warnings.append(
                f"tol={self._budget.tol:g} was not reached, and the error is unknown {where}: a few probes grew far "
                "beyond the expansion. The variance then rests on rare values of the noise, or does not exist. "
                + remedies.for_runaway(settings, noises)
            )
        elif bound[worst] > self._budget.truncation:
            warnings.append(
                f"tol={self._budget.tol:g} was not reached: the relative error is {np.sqrt(missing[worst]):.3g} "
                f"(at most {np.sqrt(bound[worst]):.3g}) {where}. {remedy}"
            )
        elif limit is not Limit.NO_CANDIDATES and max(trial.bias for trial in trials) > 2 * self._budget.bias:
            warnings.append(
                f"With {len(indices):,} coefficients, the mean or the variance still moves as more are added. "
                + remedies.for_bias(settings, noises)
            )
        return Outcome(
            timing=self._timing,
            operators=self._operators,
            indices=indices,
            noises=noises,
            grids=[stage.grid for stage in self._stages for _ in stage.positions],
            modes=[modes for trial in trials for modes in trial.truncation.modes],
            coefficients=[rows for trial in trials for rows in trial.coefficients],
            grid_errors=self._grid_errors,
            adapted=any(stage.bases.has_adapted for stage in self._stages),
            truncation_errors=np.sqrt(missing),
            node_errors=np.concatenate([trial.gauges.at_nodes for trial in trials]),
            node_remedy=remedy,
            missing=[rows for trial in trials for rows in trial.rows],
            mean_shifts=self._mean_shifts(trials) if self._operators.ordinary else None,
            warnings=warnings,
        )

    def _mean_shifts(self, trials: list[Trial]) -> list[Array]:
        shifts = []
        for stage, trial in zip(self._stages, trials, strict=True):
            shifts += mean_shifts(
                self._operators.on(stage.grid), stage.saved_steps, [rows[0] for rows in trial.coefficients]
            )
        return shifts

    @property
    def _lacks_terms(self) -> bool:
        return self._series_tail > self._budget.series_tail and self._settings.noises is None

    def _remedy(self, noises: int, limit: Limit | None) -> str:
        if self._lacks_terms:
            return (
                f"The series decays too slowly for its first {self._operators.term_count:,} terms to do. Raise tol. "
                "For noise that is a field in space, use one Term with space."
            )
        return remedies.for_truncation(self._settings, noises, limit)
