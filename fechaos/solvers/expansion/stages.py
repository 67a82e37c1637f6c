"""A stage of a solve with `tol`: a time grid with the saved times that are computed on it, and its trials."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.discrete.coefficients import Truncation, expand, squared_norms
from fechaos.discrete.gauges import Gauges
from fechaos.discrete.mean import Mean
from fechaos.discrete.run import Run
from fechaos.discrete.time_bases import TimeBases
from fechaos.probes.meter import ROUNDING, ErrorMeter, MeanSquare, ProbeDesign, chaos_sum_of, missing_fraction
from fechaos.probes.sampling import ImportanceLaw, NoiseSample
from fechaos.probes.subspace.coarse import Coarse
from fechaos.solvers.expansion.gauge_errors import GaugeErrors
from fechaos.solvers.expansion.model import Stepped
from fechaos.solvers.settings import Settings
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.support.progress import Progress
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_CRUDER = 2.5  # times as much must have been missing from a set that another is compared with
_NODE_ALLOWANCE = 2.0  # times the bias of the total variance that one node may have, as for the truncation
_NOTHING_MISSING = 1e-7  # A set that misses less than this has no bias to speak of.


@dataclass(frozen=True)
class Trial(Stepped):
    """An index set solved on a stage. The arrays have a row for each saved time, and speak of its worst component.

    `missing` is the fraction of the variance that the set lacks, `bound` the upper end of its 95 % interval, and
    `energies` the largest fraction that each index holds.
    `bias` is the relative error that the ordinary product leaves in the variance or the mean, by extrapolation.
    """

    rows: Array
    energies: Array
    missing: Array
    bound: Array
    variances: Array  # by component
    gauges: GaugeErrors
    bias: float = 0.0


@dataclass(frozen=True)
class Snapshot:
    """What an earlier set gave on a stage: the `missing` fractions, its variances, and the `means` on the mesh."""

    missing: Array
    variances: Array
    at_gauges: Array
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
        for rows, refined_rows in zip(coefficients, better, strict=True):
            rows[indices.find(refined.keys)] = refined_rows
        return truncation, coefficients

    def trial_of(self, indices: IndexSet) -> Trial | None:
        """Its latest trial, if that was of this very set."""
        return self.trial if self.trial is not None and self.trial.truncation.indices is indices else None

    def truncation(self, indices: IndexSet) -> Truncation:
        return Truncation(indices, self.saved_steps, self.bases.for_each(indices.variables, self.saved_steps))

    def padded(self, indices: IndexSet) -> tuple[Truncation, list[Array]]:
        """Its trial as one of a larger set, with zeros for the indices that it did without."""
        assert self.trial is not None
        places = indices.rows_of(self.trial.truncation.indices)
        coefficients = [np.zeros((len(indices), rows.shape[1])) for rows in self.trial.coefficients]
        for rows, solved in zip(coefficients, self.trial.coefficients, strict=True):
            rows[places] = solved
        return self.truncation(indices), coefficients

    def add_probes(self, operators: Operators, count: int, settings: Settings) -> None:
        if self.meter is None:
            design = ProbeDesign([0, Stream.TRUNCATION], settings.budget.probe_accuracy, self.laws)
            cut = partial(NoiseSample.paths, operators=operators, bases=self.bases)
            system = operators.on(self.grid)
            self.meter = ErrorMeter(self.bases.noises, system, self.saved_steps, [cut], design, settings.workers)
        self.meter.add_probes(count)

    def measure(
        self,
        operators: Operators,
        gauges: Gauges,
        truncation: Truncation,
        coefficients: list[Array],
        progress: Progress,
    ) -> Trial:
        assert self.meter is not None
        energies = np.array([squared_norms(operators, rows) for rows in coefficients])
        rounding = ROUNDING * energies.sum(axis=2).max(axis=1, keepdims=True)
        energies[:, :, 0] = 0.0
        variance = energies.sum(axis=2)
        expansion = chaos_sum_of(truncation, coefficients, operators.size)
        found = self.meter.measure(progress, expansion, partial(gauges.variances, operators))
        error = MeanSquare.of(found.samples[:, 0])
        total = variance + error.value
        counts = np.where(total > rounding, self.relevance, 0.0)
        missing, bound = (
            np.max(counts * missing_fraction(part, variance), axis=1) for part in (error.value, error.high)
        )
        scales = counts / np.where(total > rounding, total, np.inf)
        largest = np.max(energies * scales[:, :, None], axis=(0, 1))
        rows = found.missing * np.sqrt(counts.max(axis=1))[:, None, None]
        kept = np.array([gauges.variances(operators, block[1:]) for block in coefficients])
        at_gauges = GaugeErrors.of(gauges, kept, found.at_gauges, counts)
        return Trial(self.grid, truncation, coefficients, rows, largest, missing, bound, variance, at_gauges)

    def set_of_landmarks(self) -> IndexSet:
        """The larger of those that its landmarks were last tried with."""
        return max((stage.trial.truncation.indices for stage in self.between or () if stage.trial is not None), key=len)

    def unmeasured_trial(self, operators: Operators, truncation: Truncation, coefficients: list[Array]) -> Trial:
        """It takes the larger error of its two landmarks.

        The rows that tell where that error lies come from the earlier one. The later one's would put some at places
        that the noise has not yet reached.
        """
        assert self.between is not None
        before, after = (stage.trial for stage in self.between)
        assert before is not None
        assert after is not None
        worse = max(before, after, key=lambda trial: trial.bound.max())
        variances = squared_norms(operators, coefficients[0][1:]).sum(axis=1)[None]
        lacked = float(np.sum(before.missing * before.variances))
        scale = np.sqrt(np.sum(worse.missing * variances) / lacked) if lacked > 0 else 0.0
        at_gauges = max(before.gauges, after.gauges, key=lambda errors: errors.at_nodes.max())
        rows = scale * before.rows
        return replace(
            worse,
            grid=self.grid,
            truncation=truncation,
            coefficients=coefficients,
            rows=rows,
            variances=variances,
            gauges=at_gauges,
        )

    def with_bias(self, trial: Trial, operators: Operators, run: Run, mean: Mean) -> Trial:
        """With the ordinary product, what is cut changes what is kept, by an amount that the probes cannot resolve.

        It falls at least as the root of what is missing. So the change since a set that missed much more bounds it.
        """
        space, gauges = run.discretisation.space, run.gauges
        components = space.components
        volume = space.mass.entries.sum() / space.component_count
        means = np.array([operators.on_mesh(rows[0, : operators.size]) for rows in trial.coefficients])
        at_gauges = np.array([gauges.variances(operators, rows[1:]) for rows in trial.coefficients])
        now = Snapshot(trial.missing, trial.variances, at_gauges, means)
        cruder = [past for past in self.earlier if past.missing.max() >= _CRUDER * now.missing.max()]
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
        scales = mean.ranges[self.positions][:, components] + np.ptp(means, axis=1, keepdims=True)
        scales += np.sqrt(now.variances / volume)[:, components]
        by_mean = np.abs(now.means - before.means) / scales
        inverses = np.array([gauges.inverse_scales(*pair) for pair in zip(at_gauges, self.relevance, strict=True)])
        by_node = (np.abs(at_gauges - before.at_gauges) * inverses)[:, gauges.nodes] / _NODE_ALLOWANCE
        change = max(by_variance.max(), by_node.max(), by_mean.max())
        return replace(trial, bias=change / (np.sqrt(before.missing.max() / now.missing.max()) - 1))
