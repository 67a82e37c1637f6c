"""`solve` with a tolerance: a sparse index set, enlarged until its measured error passes at every saved time.

Each round solves the set on one stage after another and measures what it misses, until a few have failed. It then
lowers the threshold of the selection by as much as should bring those to the aim. A stage that has passed is not
measured again.
"""

import math
from dataclasses import replace

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.discrete.coefficients import Truncation, mean_shifts
from fechaos.discrete.diagnostics import warn_about_problem
from fechaos.discrete.footprint import index_set_bytes, stepping_bytes
from fechaos.discrete.series import least_terms
from fechaos.probes.reduction import Workload
from fechaos.probes.subspace import Coarse, Subspace, find_subspace, whole_noise
from fechaos.probes.timing import Timing
from fechaos.solvers.expansion.pace import Pace, patience
from fechaos.solvers.expansion.selection import Limit, Selection
from fechaos.solvers.expansion.series_pool import assemble_enough
from fechaos.solvers.expansion.settings import Outcome, Settings
from fechaos.solvers.expansion.stages import Stage, Trial, leading_modes, make_stages
from fechaos.stepping.operators import Operators
from fechaos.support.progress import Progress
from fechaos.support.ram import available_bytes, require_memory
from fechaos.support.types import Array

MOST_INDICES = 150_000  # A round with more takes minutes even in a small subspace.
MOST_DEGREE = 60  # Hermite polynomials of higher degree lose too many digits when sampled.
_AFFORDABLE_INDICES = 2000  # are allowed whatever they cost: a run that is slow with these is slow in any case
_BIAS_FACTOR = 0.1  # of the threshold, while the bias is unknown or too large: the next set then misses a quarter
_ORDINARY_SWEEPS = 4  # what a step with the ordinary product costs, in steps without
_PILOT_STAGES = 2  # A round ends when so many stages have failed.
_GAUSSIAN_PROBES = 16  # An additive noise is held far better than tol asks, so these only confirm it.
_FIRST_PROBES = 24  # give the mean square to about a half, and are doubled where that decides nothing
_CHEAP_PROBES = 384  # Up to so many are used from the start, while they cost less than the next constant.
_CHEAP_SECONDS = 0.3
_MOST_PROBES = 1536  # Their interval is a tenth wide, so more cannot change the verdict.
_PROBE_SECONDS = 0.5  # that the probes of one stage may cost before they are no longer doubled
_DEAR_SECONDS = 1.0  # A set that costs more on all stages together is dear,
_DEAR_AIM = 0.75  # and passes with this fraction of the budget, which a few hundred probes can confirm.
_PROBE_COLUMNS = 8  # real columns that a probe costs: two parts, and about four solves a step
_CHECK_COLUMNS = 512  # the same for the sensitivities and the check of the grid together
_EXPECTED_INDICES = 100  # for judging whether a subspace pays, before anything is known
_RECONSIDER_FACTOR = 6  # A set this much larger than expected may repay a subspace that the expected one did not.
_USUAL_DEGREE = 8  # for the memory of an index
_USABLE_MEMORY = 0.85  # The rest is for the probes and the factors.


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
        self._subspace: Subspace | None = None
        self._expected = _EXPECTED_INDICES
        given = settings.grid
        self._steps = self._timing.typical_steps if given is None else int(given.steps_before(self._timing.times).sum())
        self._look_for_subspace(_EXPECTED_INDICES, _CHECK_COLUMNS + _PROBE_COLUMNS * _FIRST_PROBES)
        self._room = _USABLE_MEMORY * available_bytes()
        self._stages, ranking, self._grid_errors = make_stages(settings, self._timing, self._operators, self._coarse)
        self._measured = [stage for stage in self._stages if stage.between is None]
        self._steps = sum(int(stage.saved_steps.sum()) for stage in self._stages)
        kept = slice(self._kept_terms)
        modes = settings.modes or max(max(len(stage.grid) for stage in self._stages), leading_modes(self._operators))
        required = ranking.required[kept]
        if required.sum() >= self._index_limit()[0]:
            required = np.zeros_like(required)
        degree = MOST_DEGREE if settings.degree is None else settings.degree
        importance = ranking.importance[kept, :modes]
        if discretisation.assembly.has_random_start:
            # Its variables are one more source, after all the terms.
            rows = self._operators.term_count + 1 - len(importance)
            importance = np.pad(
                importance, ((0, rows), (0, max(len(discretisation.assembly.initial) - importance.shape[1], 0)))
            )
            required = np.pad(required, (0, rows))
        self._selection = Selection(self._operators, importance, required, degree)

    @property
    def _operators(self) -> Operators:
        return self._timing.full if self._subspace is None else self._subspace.operators

    @property
    def _row_length(self) -> int:
        return self._settings.discretisation.dofs if self._subspace is None else self._operators.size

    @property
    def _coarse(self) -> Coarse | None:
        return None if self._subspace is None else self._subspace.coarse()

    def _is_dear(self, indices: IndexSet) -> bool:
        return len(indices) * self._index_seconds > _DEAR_SECONDS

    def _solve(self, stage: Stage, indices: IndexSet, progress: Progress) -> tuple[Truncation, list[Array]]:
        operators = self._operators
        # With the ordinary product, the strong indices cannot be stepped without the weak ones.
        if self._is_dear(indices) and not operators.ordinary and self._coarse is not None:
            return stage.solve_in_two_spaces(operators, self._coarse, indices, self._settings, progress)
        return stage.solve(operators, indices, self._row_length, self._settings, progress)

    def _look_for_subspace(self, indices: float, probe_columns: float, fits: bool = True) -> None:
        settings = self._settings
        timing = self._timing
        reduction = replace(settings.reduction, tolerance=min(settings.reduction.tolerance, self._budget.subspace))
        workload = Workload(self._steps, indices, probe_columns, fits)
        draw = whole_noise(timing, leading_modes(timing.full))
        self._subspace = find_subspace(timing, draw, reduction, workload, settings.progress)

    def _index_limit(self) -> tuple[int, Limit]:
        """The most indices that a set may have, and what sets that."""
        frames = self._settings.frames
        ordinary = bool(self._operators.ordinary)
        fixed = stepping_bytes(0, 0, self._row_length, frames, ordinary)
        each = stepping_bytes(1, 1, self._row_length, frames, ordinary) - fixed + index_set_bytes(1, _USUAL_DEGREE)
        require_memory(
            fixed + 2 * each,
            f"Even two coefficients at {frames:,} saved times",
            "Save fewer times, or use a coarser mesh.",
        )
        by_memory = max(int(min((self._room - fixed) / each, MOST_INDICES)), 2)
        seconds = patience(self._budget, self._timing.full, frames)
        by_work = max(int(min(seconds / self._index_seconds, MOST_INDICES)), _AFFORDABLE_INDICES)
        return (by_memory, Limit.MEMORY) if by_memory < by_work else (by_work, Limit.WORK)

    @property
    def _index_seconds(self) -> float:
        """What one more index costs on all stages, by the model."""
        sweeps = _ORDINARY_SWEEPS if self._operators.ordinary else 1
        return sweeps * self._steps * self._operators.space.column_seconds

    def _enlarge(self, threshold: float, lowest: float) -> tuple[float, Limit | None]:
        """Grow the set, in a subspace if that has become the better way. Returns the threshold used, and any limit."""
        most, cause = self._index_limit()
        threshold, limit = self._selection.enlarge(threshold, lowest, most)
        limit = cause if limit is Limit.WORK else limit
        count = len(self._selection.indices)
        held_back = limit in (Limit.MEMORY, Limit.WORK)
        worth_a_look = (
            count > _RECONSIDER_FACTOR * self._expected
            or (held_back and count > self._expected)
            or limit is Limit.MEMORY
        )
        if self._subspace is None and not self._settings.reduction.forced and worth_a_look:
            self._expected = count
            self._look_for_subspace(2.0 * count, 0.0, fits=limit is not Limit.MEMORY)
            if self._subspace is not None:
                for stage in self._stages:
                    stage.meter = None
                    stage.trial = None
                if held_back:
                    return self._enlarge(threshold, lowest)
        return threshold, limit

    def _unmeasured(self, stage: Stage) -> Array:
        """The fractions that the probes cannot see: the far terms of a series, and the subspace's error."""
        growth = max(self._selection.growth, np.finfo(float).eps)
        mean_degree = growth / -math.expm1(-growth)
        unseen = np.full(len(stage.positions), self._series_tail * mean_degree)
        if self._subspace is not None:
            unseen += self._subspace.errors[stage.positions] ** 2
        return unseen * stage.relevance.max(axis=1)

    def _first_probes(self) -> int:
        operators = self._operators
        if not len(operators.acting):
            return _GAUSSIAN_PROBES
        steps = sum(len(stage.grid) for stage in self._measured)
        seconds = Workload(steps, 0.0, _PROBE_COLUMNS).seconds(operators)
        return int(np.clip(_CHEAP_SECONDS / seconds, _FIRST_PROBES, _CHEAP_PROBES))

    def _try(self, stage: Stage, indices: IndexSet, progress: Progress) -> Trial:
        """Solve and measure a set, with more probes while only their interval is in the way."""
        settings = self._settings
        stage.trial = None
        truncation, coefficients = self._solve(stage, indices, progress)
        if stage.meter is None:
            stage.add_probes(self._operators, self._first_probes(), settings)
        assert stage.meter is not None
        while True:
            trial = stage.measure(self._operators, truncation, coefficients, progress)
            unseen = self._unmeasured(stage)
            trial = replace(
                trial, missing=np.minimum(trial.missing + unseen, 1), bound=np.minimum(trial.bound + unseen, 1)
            )
            undecided = trial.missing.max() <= self._aim(trial) and trial.bound.max() > self._budget.truncation
            if not undecided or stage.meter.probes >= self._most_probes(stage):
                if self._operators.ordinary:
                    trial = stage.with_bias(trial, self._operators, self._timing.ranges, settings.discretisation.space)
                stage.trial = trial
                return trial
            stage.add_probes(self._operators, stage.meter.probes, settings)

    def _most_probes(self, stage: Stage) -> float:
        each = Workload(len(stage.grid), 0.0, _PROBE_COLUMNS).seconds(self._operators)
        return np.clip(_PROBE_SECONDS / each, 4 * _FIRST_PROBES, _MOST_PROBES)

    def _aim(self, trial: Trial) -> float:
        """What the estimate must reach. Where indices are dear, more probes are the cheaper way to lower its bound."""
        dear = self._is_dear(trial.truncation.indices)
        return _DEAR_AIM * self._budget.truncation if dear else self._budget.truncation_aim

    def _passes(self, trial: Trial | None) -> bool:
        if trial is None:
            return False
        measured = trial.missing.max() <= self._aim(trial) and trial.bound.max() <= self._budget.truncation
        return bool(measured and trial.bias <= self._budget.bias)

    def _stages_keep_their_sets(self, indices: IndexSet) -> bool:
        """Whether a stage that has passed is spared this set.

        Its mean and its bias would move with an ordinary product.
        """
        return self._is_dear(indices) and not self._operators.ordinary

    def _failing(self, indices: IndexSet, most: float) -> list[Stage]:
        """Try a set on the stages that have not passed, the likeliest to fail first, until `most` have failed.

        Where a stage keeps the set that it passes with, the earliest come next, since they need the least.
        """
        progress = self._settings.progress
        waiting = [stage for stage in self._measured if not self._passes(stage.trial)]
        waiting.sort(
            key=lambda stage: (
                -1.0 if stage.trial is None else -1.0 - stage.trial.missing.max(),
                -len(stage.grid),
                -stage.positions[0],
            )
        )
        if self._stages_keep_their_sets(indices) and most < math.inf:
            waiting[1:] = sorted(waiting[1:], key=lambda stage: stage.positions[0])
        alone = len(self._stages) == 1
        if not alone:
            progress.stage(f"Stepping {len(indices):,} coefficients", len(waiting))
        failing = []
        for stage in waiting:
            if not self._is_current(stage, indices):
                self._try(stage, indices, progress if alone else Progress())
            if not self._passes(stage.trial):
                failing.append(stage)
            if len(failing) > _PILOT_STAGES or self._passes(stage.trial):
                stage.meter = None  # The probes of all stages would fill the memory.
            if len(failing) >= most:
                break
            if not alone:
                progress.tick()
        return failing

    def _search(self) -> tuple[IndexSet, Limit | None]:
        selection = self._selection
        pace = Pace(self._budget)
        threshold, limit = self._enlarge(pace.first_threshold, pace.first_lowest(len(selection.indices) > 1))
        worst = None
        while True:
            indices = selection.indices.trimmed()
            if self._operators.ordinary and worst is None:
                self._failing(indices, math.inf)  # Each stage needs a crude set to compare later ones with.
            pilots = self._failing(indices, _PILOT_STAGES)
            if not pilots:
                return indices, None
            if worst not in pilots:
                pace.restart()
            trials = [stage.trial for stage in pilots if stage.trial is not None]
            errors = [float(trial.missing.max()) for trial in trials]
            worst = pilots[int(np.argmax(errors))]
            selection.record(np.max([trial.energies for trial in trials], axis=0))
            floor = float(self._unmeasured(worst).max())
            most, cause = self._index_limit()
            if (limit is not None and len(indices) >= most / 2) or pace.has_stalled(len(indices), max(errors), floor):
                return indices, limit
            if pace.is_hopeless(most, self._index_seconds):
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
        self._failing(indices, math.inf)
        self._complete(indices)
        trials = [stage.trial for stage in self._stages if stage.trial is not None]
        missing = np.concatenate([trial.missing for trial in trials])
        bound = np.concatenate([trial.bound for trial in trials])
        series = settings.discretisation.assembly.term_count is None and settings.noises is None
        warnings = (
            [] if bound.max() <= self._budget.truncation else [self._shortfall(len(indices), missing, bound, limit)]
        )
        if (
            not warnings
            and limit is not Limit.NO_CANDIDATES
            and max(trial.bias for trial in trials) > 2 * self._budget.bias
        ):
            warnings.append(
                f"With {len(indices):,} coefficients, the mean or the variance still moves as more are added. The "
                "ordinary product with a short memory converges slowly in one expansion: use march."
            )
        return Outcome(
            timing=self._timing,
            operators=self._operators,
            indices=indices,
            noises=int(indices.variables[:, 0].max(initial=0)) + 1 if series else self._kept_terms,
            grids=[stage.grid for stage in self._stages for _ in stage.positions],
            modes=[modes for trial in trials for modes in trial.truncation.modes],
            coefficients=[rows for trial in trials for rows in trial.coefficients],
            grid_errors=self._grid_errors,
            adapted=any(stage.bases.has_adapted for stage in self._stages),
            truncation_errors=np.sqrt(missing),
            missing=[rows for trial in trials for rows in trial.rows],
            mean_shifts=self._mean_shifts(trials) if self._operators.ordinary else None,
            warnings=warnings,
        )

    def _complete(self, indices: IndexSet) -> None:
        """Give every stage the final set. Where fewer indices passed, their measured error is a bound."""
        progress = self._settings.progress
        waiting = [stage for stage in self._stages if not self._is_current(stage, indices)]
        if waiting:
            progress.stage(f"Stepping {len(indices):,} coefficients", len(waiting))
        for stage in waiting:
            if stage.trial is None:
                stage.trial = stage.unmeasured_trial(self._operators, *self._solve(stage, indices, Progress()))
            else:
                spared = self._stages_keep_their_sets(indices)
                truncation, coefficients = stage.padded(indices) if spared else self._solve(stage, indices, Progress())
                stage.trial = replace(stage.trial, truncation=truncation, coefficients=coefficients)
            progress.tick()

    def _mean_shifts(self, trials: list[Trial]) -> list[Array]:
        shifts = []
        for stage, trial in zip(self._stages, trials, strict=True):
            shifts += mean_shifts(
                self._operators.on(stage.grid), stage.saved_steps, [rows[0] for rows in trial.coefficients]
            )
        return shifts

    @staticmethod
    def _is_current(stage: Stage, indices: IndexSet) -> bool:
        return stage.trial is not None and stage.trial.truncation.indices is indices

    def _shortfall(self, count: int, missing: Array, bound: Array, limit: Limit | None) -> str:
        settings = self._settings
        worst = int(bound.argmax())
        given = [name for name in ("degree", "modes", "noises") if getattr(settings, name) is not None]
        if self._series_tail > self._budget.series_tail and settings.noises is None:
            remedy = (
                f"The series decays too slowly for its first {self._operators.term_count:,} terms to do. Raise tol. "
                "For noise that is a field in space, use one Term with space."
            )
        elif limit is Limit.MEMORY:
            remedy = "More do not fit in memory. Raise tol, save fewer times, use a coarser mesh, or use march."
        elif given:
            remedy = f"Raise or leave out {' and '.join(given)}, or raise tol."
        elif settings.time_basis != "auto":
            remedy = f"These {settings.time_basis} modes converge slowly. Leave time_basis out, or raise tol."
        elif limit is Limit.WORK:
            remedy = "More would take too long. Use march, which suits strong or rough noise, or raise tol."
        elif settings.grid is not None:
            remedy = "More coefficients no longer help. Leave steps out or raise them, raise tol, or use march."
        else:
            remedy = "More coefficients no longer help. Use march, which suits strong or rough noise, or raise tol."
        return (
            f"tol={self._budget.tol:g} was not reached: the relative error is {np.sqrt(missing[worst]):.3g} "
            f"(at most {np.sqrt(bound[worst]):.3g}) at t = {self._timing.times[worst + 1]:g}, "
            f"with {count:,} coefficients. {remedy}"
        )
