"""Tries the selected index set on the stages: solves it, measures what it misses, and says which stages fail."""

import math
from dataclasses import replace

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.discrete.mean import Mean
from fechaos.probes.subspace.reduction import Workload
from fechaos.solvers.expansion.selection import Selection
from fechaos.solvers.expansion.stages import Stage, Trial
from fechaos.solvers.expansion.workspace import Workspace
from fechaos.solvers.settings import Settings
from fechaos.support.progress import Progress
from fechaos.support.types import Array

PILOT_STAGES = 2  # A round ends when so many stages have failed.
_GAUSSIAN_PROBES = 16  # An additive noise is held far better than tol asks, so these only confirm it.
FIRST_PROBES = 24  # give the mean square to about a half, and are doubled where that decides nothing
_CHEAP_PROBES = 384  # Up to so many are used from the start, while they cost less than the next constant.
_CHEAP_SECONDS = 0.3
_GAUGE_PROBES = 96  # give the missing variance at one place to a quarter, even where high degrees cause it
_MOST_PROBES = 1536  # Their interval is a tenth wide, so more cannot change the verdict.
_PROBE_SECONDS = 0.5  # that the probes of one stage may cost before they are no longer doubled
_COSTLY_AIM = 0.75  # A costly set passes with this fraction of the budget, which a few hundred probes can confirm.
PROBE_COLUMNS = 8  # real columns that a probe costs: two parts, and about four solves a step


class Examiner:
    """`series_tail` is the fraction of the noise that lies in terms of a series which were never assembled."""

    def __init__(
        self,
        settings: Settings,
        workspace: Workspace,
        mean: Mean,
        stages: list[Stage],
        selection: Selection,
        series_tail: float,
    ) -> None:
        self._settings = settings
        self._budget = settings.budget
        self._workspace = workspace
        self._mean = mean
        self._stages = stages
        self._measured = [stage for stage in stages if stage.between is None]
        self._selection = selection
        self._series_tail = series_tail

    def unmeasured(self, stage: Stage) -> Array:
        """The fractions that the probes cannot see: the far terms of a series, and the subspace's error."""
        growth = max(self._selection.growth, np.finfo(float).eps)
        mean_degree = growth / -math.expm1(-growth)
        unseen = np.full(len(stage.positions), self._series_tail * mean_degree)
        if self._workspace.subspace is not None:
            unseen += self._workspace.subspace.errors[stage.positions] ** 2
        return unseen * stage.relevance.max(axis=1)

    def _first_probes(self) -> int:
        operators = self._workspace.operators
        if not len(operators.acting):
            return _GAUSSIAN_PROBES
        steps = sum(len(stage.grid) for stage in self._measured)
        seconds = Workload(steps, 0.0, PROBE_COLUMNS).seconds(operators)
        return int(np.clip(_CHEAP_SECONDS / seconds, FIRST_PROBES, _CHEAP_PROBES))

    def _try(self, stage: Stage, indices: IndexSet, progress: Progress) -> Trial:
        """Solve and measure a set, with more probes while only their interval is in the way."""
        settings, gauges = self._settings, self._workspace.run.gauges
        stage.trial = None
        truncation, coefficients = self._workspace.solve(stage, indices, progress)
        if stage.meter is None:
            stage.add_probes(self._workspace.operators, self._first_probes(), settings)
        assert stage.meter is not None
        while True:
            trial = stage.measure(self._workspace.operators, gauges, truncation, coefficients, progress)
            unseen = self.unmeasured(stage)
            trial = replace(
                trial, missing=np.minimum(trial.missing + unseen, 1), bound=np.minimum(trial.bound + unseen, 1)
            )
            if not self._needs_more_probes(stage, trial, stage.meter.probes):
                if self._workspace.operators.ordinary:
                    trial = stage.with_bias(trial, self._workspace.operators, self._workspace.run, self._mean)
                stage.trial = trial
                return trial
            stage.add_probes(self._workspace.operators, stage.meter.probes, settings)

    def _needs_more_probes(self, stage: Stage, trial: Trial, probes: int) -> bool:
        """Whether the set would pass but for the scatter of its probes."""
        if trial.missing.max() > self._aim(trial):
            return False
        if trial.bound.max() <= self._budget.truncation:
            # The worst of many gauges is the one that the scatter has raised most, and would be warned of.
            return bool(probes < _GAUGE_PROBES and trial.gauges.worst.max() > self._budget.gauge_limit)
        each = Workload(len(stage.grid), 0.0, PROBE_COLUMNS).seconds(self._workspace.operators)
        return bool(probes < np.clip(_PROBE_SECONDS / each, _GAUGE_PROBES, _MOST_PROBES))

    def _aim(self, trial: Trial) -> float:
        """What the estimate must reach. Where indices are costly, more probes lower its bound more cheaply."""
        costly = self._workspace.is_costly(trial.truncation.indices)
        return _COSTLY_AIM * self._budget.truncation if costly else self._budget.truncation_aim

    def _passes(self, trial: Trial | None, at_gauges: bool) -> bool:
        if trial is None:
            return False
        if at_gauges and trial.gauges.worst.max() > self._workspace.gauge_aim(trial.truncation.indices):
            return False
        measured = trial.missing.max() <= self._aim(trial) and trial.bound.max() <= self._budget.truncation
        return bool(measured and trial.bias <= self._budget.bias)

    def _stages_keep_their_sets(self, indices: IndexSet) -> bool:
        """Whether a stage that has passed is spared this set.

        Its mean and its bias would move with an ordinary product.
        """
        return self._workspace.is_costly(indices) and not self._workspace.operators.ordinary

    def start_again(self) -> None:
        """Forget all trials and probes, since the space has changed."""
        for stage in self._stages:
            stage.meter = stage.trial = None

    def failing(self, most: float, at_gauges: bool = False) -> dict[Stage, Trial]:
        """Try the set on the stages that have not passed, the likeliest to fail first, until `most` have failed.

        With `at_gauges`, a stage must pass at each node and flux too, and not just over the domain.
        Where a stage keeps the set that it passes with, the earliest come next, since they need the least.
        """
        indices, progress = self._selection.chosen, self._settings.progress

        def likelihood(stage: Stage) -> tuple[float, int, int]:
            trial = stage.trial
            error = 0.0 if trial is None else (trial.gauges.worst if at_gauges else trial.missing).max()
            return error, len(stage.grid), stage.positions[0]

        waiting = [stage for stage in self._measured if not self._passes(stage.trial, at_gauges)]
        waiting.sort(key=likelihood, reverse=True)
        if self._stages_keep_their_sets(indices) and most < math.inf:
            waiting[1:] = sorted(waiting[1:], key=lambda stage: stage.positions[0])
        alone = len(self._stages) == 1
        if not alone:
            progress.stage(f"Stepping {len(indices):,} coefficients", len(waiting))
        failing = {}
        for stage in waiting:
            trial = stage.trial_of(indices) or self._try(stage, indices, progress if alone else Progress())
            if not self._passes(trial, at_gauges):
                failing[stage] = trial
            if len(failing) > PILOT_STAGES or stage not in failing:
                stage.meter = None  # The probes of all stages would fill the memory.
            if len(failing) >= most:
                break
            if not alone:
                progress.tick()
        return failing

    def final_trials(self) -> list[Trial]:
        """Give every stage the final set. Where fewer indices passed, their measured error is a bound."""
        indices, progress = self._selection.chosen, self._settings.progress
        waiting = [stage for stage in self._stages if stage.trial_of(indices) is None]
        if waiting:
            progress.stage(f"Stepping {len(indices):,} coefficients", len(waiting))
        spared = self._stages_keep_their_sets(indices)
        # The landmarks come last, since the times between them ask which sets they passed with.
        for stage in sorted(waiting, key=lambda stage: stage.between is None):
            if stage.trial is None:
                solved = self._workspace.solve(stage, stage.set_of_landmarks() if spared else indices, Progress())
                stage.trial = stage.unmeasured_trial(self._workspace.operators, *solved)
            if stage.trial_of(indices) is None:
                truncation, rows = (
                    stage.padded(indices) if spared else self._workspace.solve(stage, indices, Progress())
                )
                stage.trial = replace(stage.trial, truncation=truncation, coefficients=rows)
            progress.tick()
        return [stage.trial for stage in self._stages if stage.trial is not None]
