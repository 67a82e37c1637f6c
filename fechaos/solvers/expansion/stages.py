"""The stages of a solve with `tol`. Each is a time grid with the saved times that are computed on it.

By default every saved time is a stage of its own. A user's grid, cosines and `Expansion` data make one stage of all.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.discrete.coefficients import Truncation, expand, squared_norms
from fechaos.discrete.time_bases import TimeBases
from fechaos.linalg.sparse import SparseSpace
from fechaos.probes.chaos_sum import TruncatedExpansion
from fechaos.probes.grid_check import CheckedGrid, GridCheck
from fechaos.probes.meter import ROUNDING, ErrorMeter, MeanSquare, ProbeDesign, missing_fraction
from fechaos.probes.run_grids import GridErrors, design_between, is_faded, own_grids
from fechaos.probes.sampling import ImportanceLaw, NoiseSample, data_variables
from fechaos.probes.sensitivity import sensitivities
from fechaos.probes.subspace import Coarse
from fechaos.probes.timing import Timing
from fechaos.probes.variables import VariableRanking
from fechaos.solvers.expansion.settings import Settings
from fechaos.solvers.expansion.whole_run import whole_run_grid
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.support.progress import Progress
from fechaos.support.streams import Stream
from fechaos.support.types import Array

MOST_MODES = 256  # of one noise. Their Gram–Schmidt is cubic, and a set that needs more has too many pairs of them.
_RANKED_TIMES = 64  # saved times at which all those modes are ranked, at 20 ms each
_LAW_TIMES = 3  # of one stage whose laws its probes take turns with
_USUAL_MODES = 24  # are ranked at the others: with a basis for each saved time, later modes matter alike at all
_CRUDER = 2.5  # times as much must have been missing from a set that another is compared with
_NOTHING_MISSING = 1e-7  # A set that misses less than this has no bias to speak of.
_COSINE_MODES = 64  # for which a grid is made. More gain little, since cosines converge so slowly.


@dataclass(frozen=True)
class Trial:
    """An index set solved on a stage. The arrays have a row for each saved time, and speak of its worst component.

    `missing` is the fraction of the variance that the set lacks, `bound` the upper end of its 95 % interval, and
    `energies` the largest fraction that each index holds. `rows` are those of `Measurement.missing`.
    `bias` is the relative error that the ordinary product leaves in the variance or the mean, by extrapolation.
    """

    truncation: Truncation
    coefficients: list[Array]
    energies: Array
    missing: Array
    bound: Array
    rows: Array
    variances: Array  # by component
    bias: float = 0.0


@dataclass(frozen=True)
class Snapshot:
    """What an earlier set gave on a stage: the `missing` fractions, the `variances`, and the `means` on the mesh."""

    missing: Array
    variances: Array
    means: Array


@dataclass(eq=False)
class Stage:
    """`positions` number its saved times from the first after 0. `relevance` has a row for each, by component.

    One that lies `between` two landmarks is not measured, but takes its errors from them.
    """

    grid: TimeGrid
    positions: list[int]
    saved_steps: Array
    bases: TimeBases
    relevance: Array
    laws: list[ImportanceLaw] = field(default_factory=list)
    meter: ErrorMeter | None = None
    trial: Trial | None = None
    earlier: list[Snapshot] = field(default_factory=list)
    between: "tuple[Stage, Stage] | None" = None

    def solve(
        self, operators: Operators, indices: IndexSet, row_length: int, settings: Settings, progress: Progress
    ) -> tuple[Truncation, list[Array]]:
        truncation = self.truncation(indices)
        return truncation, expand(operators.on(self.grid), truncation, settings.workers, progress, row_length)

    def solve_in_two_spaces(
        self, operators: Operators, coarse: Coarse, indices: IndexSet, settings: Settings, progress: Progress
    ) -> tuple[Truncation, list[Array]]:
        """All indices in the coarse subspace, and then the few that hold nearly everything again in the fine one."""
        truncation, rough = self.solve(coarse.operators, indices, 0, settings, progress)
        energies = np.array([squared_norms(coarse.operators, rows[1:])[0] for rows in rough])
        shares = np.max(energies / (energies.sum(axis=1, keepdims=True) + np.finfo(float).tiny), axis=0)
        rising = 1 + np.argsort(shares)
        strong = rising[np.cumsum(shares[rising - 1]) > settings.budget.coarse_share]
        # The first degree is what points and fluxes far from the bulk of the variance see.
        refined = IndexSet.closure([indices.table[strong], indices.table[indices.degrees <= 1]], indices.variables)
        better = expand(operators.on(self.grid), truncation.restricted(refined), settings.workers, Progress())
        coefficients = [rows @ coarse.lift for rows in rough]
        for rows, own in zip(coefficients, better, strict=True):
            rows[indices.find(refined.keys)] = own
        return truncation, coefficients

    def truncation(self, indices: IndexSet) -> Truncation:
        return Truncation(indices, self.saved_steps, self.bases.for_each(indices.variables, self.saved_steps))

    def padded(self, indices: IndexSet) -> tuple[Truncation, list[Array]]:
        """Its trial as one of a larger set, with zeros for the indices that it did without."""
        assert self.trial is not None
        places = indices.rows_of(self.trial.truncation.indices)
        coefficients = [np.zeros((len(indices), rows.shape[1])) for rows in self.trial.coefficients]
        for rows, own in zip(coefficients, self.trial.coefficients, strict=True):
            rows[places] = own
        return self.truncation(indices), coefficients

    def add_probes(self, operators: Operators, count: int, settings: Settings) -> None:
        if self.meter is None:
            design = ProbeDesign([0, Stream.TRUNCATION], settings.budget.probe_accuracy, self.laws)
            cut = partial(NoiseSample.paths, operators=operators, bases=self.bases)
            system = operators.on(self.grid)
            self.meter = ErrorMeter(self.bases.noises, system, self.saved_steps, [cut], design, settings.workers)
        self.meter.add_probes(count)

    def measure(
        self, operators: Operators, truncation: Truncation, coefficients: list[Array], progress: Progress
    ) -> Trial:
        assert self.meter is not None
        energies = np.array([squared_norms(operators, rows) for rows in coefficients])
        rounding = ROUNDING * energies.sum(axis=2).max(axis=1, keepdims=True)
        energies[:, :, 0] = 0.0
        variance = energies.sum(axis=2)
        found = self.meter.measure(progress, TruncatedExpansion(truncation, coefficients, operators.size))
        error = MeanSquare.of(found.samples[:, 0])
        total = variance + error.value
        counts = np.where(total > rounding, self.relevance, 0.0)
        missing, bound = (
            np.max(counts * missing_fraction(part, variance), axis=1) for part in (error.value, error.high)
        )
        scales = counts / np.where(total > rounding, total, np.inf)
        largest = np.max(energies * scales[:, :, None], axis=(0, 1))
        rows = found.missing * np.sqrt(counts.max(axis=1))[:, None, None]
        return Trial(truncation, coefficients, largest, missing, bound, rows, variance)

    def unmeasured_trial(self, operators: Operators, truncation: Truncation, coefficients: list[Array]) -> Trial:
        """With the larger error of its landmarks, in the shape of the earlier one's, which has reached no new place."""
        assert self.between is not None
        before, after = (stage.trial for stage in self.between)
        assert before is not None
        assert after is not None
        worse = max(before, after, key=lambda trial: trial.bound.max())
        variances = squared_norms(operators, coefficients[0][1:]).sum(axis=1)[None]
        lacked = float(np.sum(before.missing * before.variances))
        scale = np.sqrt(np.sum(worse.missing * variances) / lacked) if lacked > 0 else 0.0
        return replace(
            worse, truncation=truncation, coefficients=coefficients, rows=scale * before.rows, variances=variances
        )

    def with_bias(self, trial: Trial, operators: Operators, ranges: Array, space: SparseSpace) -> Trial:
        """With the ordinary product, what is cut changes what is kept, by an amount that the probes cannot resolve.

        It falls at least as the root of what is missing. So the change since a set that missed much more bounds it.
        """
        components = space.components
        volume = space.mass.entries.sum() / space.component_count
        means = np.array([operators.on_mesh(rows[0, : operators.size]) for rows in trial.coefficients])
        now = Snapshot(trial.missing, trial.variances, means)
        cruder = [own for own in self.earlier if own.missing.max() >= _CRUDER * now.missing.max()]
        self.earlier.append(now)
        if now.missing.max() < _NOTHING_MISSING:
            return trial
        if not cruder:
            return replace(trial, bias=np.inf)
        before = cruder[-1]
        by_variance = (
            self.relevance * np.abs(now.variances - before.variances) / np.maximum(now.variances, np.finfo(float).tiny)
        )
        # The range is that of the solution without noise, which may not move at all.
        scales = ranges[self.positions][:, components] + np.ptp(means, axis=1, keepdims=True)
        scales += np.sqrt(now.variances / volume)[:, components]
        by_mean = np.abs(now.means - before.means) / scales
        change = max(by_variance.max(), by_mean.max())
        return replace(trial, bias=change / (np.sqrt(before.missing.max() / now.missing.max()) - 1))


def leading_modes(operators: Operators) -> int:
    """How many modes `Expansion` data refer to."""
    variables = data_variables(operators)
    return int(variables[variables[:, 0] < operators.term_count, 1].max(initial=-1)) + 1


def make_stages(
    settings: Settings, timing: Timing, operators: Operators, coarse: Coarse | None
) -> tuple[list[Stage], VariableRanking, GridErrors]:
    """The stages with their bases, the variables that they need, and the errors of their grids."""
    check = timing.check(operators, coarse=None if coarse is None else coarse.operators)
    leading = leading_modes(operators)
    modes = settings.modes or max(MOST_MODES, leading)
    ranking = VariableRanking(operators, check.functionals, timing.dominance, settings.budget, modes)
    if settings.grid is not None or leading or settings.time_basis == "cosine":
        stage, errors = _one_stage(settings, timing, check, ranking, _ranked(list(range(settings.frames))))
        return [stage], ranking, errors
    landmarks = timing.landmarks()
    ranked = _ranked(landmarks)
    errors = GridErrors(np.zeros(settings.frames), timing.chosen_mean.errors, np.zeros(settings.frames, bool))
    stages: dict[int, Stage] = {}

    def add_checked(position: int, checked: CheckedGrid) -> None:
        errors.variance[position] = checked.error
        errors.faded[position] = is_faded(checked)
        steps = len(checked.grid)
        bases = TimeBases(checked.noises, settings.time_basis)
        count = min(steps, modes if position in ranked or settings.time_basis != "auto" else _USUAL_MODES)
        laws = ranking.add(checked.sensitivity, bases, checked.relevance, count)
        relevance = checked.relevance[None, : check.functionals.components]
        stages[position] = Stage(checked.grid, [position], np.array([steps]), bases, relevance, laws)

    first_degree = check.without_noise()
    earlier: tuple[int, CheckedGrid] | None = None
    for last, after in zip(landmarks, own_grids(timing, check, landmarks), strict=True):
        add_checked(last, after)
        first, before = earlier or (last, after)
        neighbours = stages[first], stages[last]
        for position in range(first + 1, last):
            t = timing.times[position + 1]
            design, halvings = design_between(timing, t, before, after)
            if any(stage.bases.has_adapted or not stage.relevance.all() for stage in neighbours):
                add_checked(position, first_degree.refined(design, timing.aim, least_halvings=halvings))
            else:
                grid = design.grid.split(2**halvings)
                bases = TimeBases(timing.noises_on(grid.times), settings.time_basis)
                stages[position] = Stage(grid, [position], np.array([len(grid)]), bases, neighbours[1].relevance)
                stages[position].between = neighbours
            if not errors.faded[position]:
                errors.variance[position] = max(errors.variance[position], before.error, after.error)
        earlier = last, after
    return [stages[position] for position in range(settings.frames)], ranking, errors


def _ranked(positions: list[int]) -> set[int]:
    return {positions[place] for place in np.linspace(0, len(positions) - 1, _RANKED_TIMES).astype(int)}


def _one_stage(
    settings: Settings, timing: Timing, check: GridCheck, ranking: VariableRanking, ranked: set[int]
) -> tuple[Stage, GridErrors]:
    operators = check.operators
    leading = leading_modes(operators)
    grid, errors = whole_run_grid(timing, check, max(leading, _COSINE_MODES if settings.time_basis == "cosine" else 1))
    noises = timing.noises_on(grid.times)
    bases = TimeBases(noises, settings.time_basis, leading)
    saved_steps = grid.steps_before(timing.times[1:])
    relevance = np.ones((settings.frames, len(check.functionals.groups)))
    for position, checked in errors.checked.items():
        relevance[position] = checked.relevance
    relevance[errors.faded] = 0.0
    laws = []
    found = sensitivities(operators, grid, noises, check.paths(noises), check.functionals.starts, saved_steps)
    settings.progress.stage("Ranking the variables", settings.frames)
    for position, sensitivity in enumerate(found):
        count = len(grid) if position in ranked or not bases.may_adapt else _USUAL_MODES
        own = ranking.add(sensitivity, bases, relevance[position], min(count, len(grid)))
        laws += own if position in np.linspace(0, settings.frames - 1, _LAW_TIMES).astype(int) else []
        settings.progress.tick()
    positions = list(range(settings.frames))
    return Stage(grid, positions, saved_steps, bases, relevance[:, : check.functionals.components], laws), errors
