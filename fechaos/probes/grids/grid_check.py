"""The error of a time grid in the variance, measured by halving its steps.

Both grids get the same random functionals and the same noise, so that the difference of their sensitivities' variances
has next to no sampling error. The finer grid's noise has more detail. It is taken twice, with the two halves of each
step swapped, which cancels the part of the difference that is linear in that detail (antithetic variates). The
probes do not share the S-system's error in the high degrees, so the design's estimate of that is added.

Functionals weigh the whole domain, so `gauge_check` looks at each node and flux as well.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fechaos.discrete.design import Design, most_steps
from fechaos.discrete.time_bases import GridNoises
from fechaos.linalg import costs
from fechaos.noise.processes import Noise
from fechaos.probes.grids.gauge_check import GAUGE_PROBES, GaugeCheck, GaugeProbes
from fechaos.probes.grids.regridding import and_swapped, in_windows, joined, moved
from fechaos.probes.sampling import NoiseSample, data_variables
from fechaos.probes.sensitivity import SERIES_ORDER, Functionals, Sensitivity, sensitivities
from fechaos.stepping.grading import SHORTEST_STEP
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.stepping.pathwise import NoisePaths, complex_normals
from fechaos.stepping.scheme import richardson_factor
from fechaos.stepping.windows.layout import WindowLayout
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_PATH_SCALE = 0.7  # Milder probes give a steadier average, and weigh degree 2, which is counted twice, about rightly.
_SERIES_ERROR = 4e-6  # at most, for Σ z⁶ of the scaled paths' steps z. Cutting their series then costs 0.04 %.
_STANDARD_ERRORS = 1.5  # of a difference between grids that are put down to the probes' noise,
_MOST_EXPLAINED = 0.003  # but no more than this fraction, so that it cannot hide a real error.
_LOCAL_FACTOR = 3.0  # times the scatter among functionals is about the error at points on the foot of a front
_LOCAL_DOMINANCE = 2.0  # times the error over the domain, from which one at the gauges has a cause of its own
_ROUNDING = 1e-22  # of the mean's square. Derivatives in the noise magnify rounding, so this is above `ROUNDING`.
_OTHER_COMPONENT = 1e-24  # of the largest component's variance, which rounding carries into the others
_EXTRA_SECONDS = 20.0  # that halvings may add to a run, by the cost model
_GAUGE_SECONDS = 6.0  # for looking at the gauges at every saved time, and not just at those with a thorough check
_EXTRA_FACTOR = 8  # times the cost of the designs, if that is more
_LEAST_GAIN = 0.9  # Two halvings that leave more of the error than this have met something else than the grid,
_UNRESOLVED = 0.9  # unless the error is above this: a grid that misses nearly all shows no gain while it makes one.
_FINEST_STEP = SHORTEST_STEP / 64  # of the time: four floats

#: The windows that a march would lay over a grid.
Windowing = Callable[[TimeGrid], WindowLayout]


@dataclass(frozen=True)
class CheckedGrid:
    """A design for one saved time after some `halvings`, with the `sensitivity` on it and its relative `error`.

    `variances` are the best values for each group of functionals, and `by_probe` the finer grid's. `relevance` is 0 for
    those that have faded away or are mere rounding, whose errors do not count, and 1 for the others.
    """

    design: Design
    grid: TimeGrid
    halvings: int
    noises: GridNoises
    paths: NoisePaths
    sensitivity: Sensitivity
    error: float
    is_local: bool  # whether that error shows at single gauges only
    variances: Array
    by_probe: Array
    relevance: Array
    gauge_probes: GaugeProbes | None


class GridCheck:
    """Checks the grids of one saved time after another. Without `noisy` it looks at the first degree only.

    `higher` is a smaller subspace, with the functionals' starts in it, that finds what the higher degrees add.
    Without `gauges`, single nodes and fluxes are not looked at.
    """

    def __init__(
        self,
        operators: Operators,
        noises: Sequence[Noise],
        functionals: Functionals,
        gauges: GaugeCheck | None,
        noisy: bool = True,
        seed: int = 0,
        higher: tuple[Operators, Array] | None = None,
    ) -> None:
        self._higher = higher
        self.operators = operators
        self.functionals = functionals
        self._gauges = gauges
        self._noises = noises
        self._noisy = noisy and len(operators.acting) > 0
        self._seed = [seed, Stream.SENSITIVITY_NOISE]
        self._peaks = np.zeros(len(functionals.groups))
        self._halvings = 0
        self._seconds_left = _EXTRA_SECONDS

    def without_noise(self, gauge_steps: int = 0) -> "GridCheck":
        """The check of the first degree. It keeps the gauges if they are wanted for some steps, and can be afforded."""
        affordable = self._gauges is not None and 0 < gauge_steps * self._gauges.step_seconds < _GAUGE_SECONDS
        gauges = self._gauges if affordable else None
        return GridCheck(self.operators, self._noises, self.functionals, gauges, noisy=False, seed=self._seed[0])

    def seconds(self, steps: int) -> float:
        """What the check of a grid costs, by the model."""
        solves = 2 * (1 + SERIES_ORDER) if self._noisy else 1 + min(len(self.operators.acting), 1)
        columns = 2 * self.functionals.count * (5 if self._noisy else 3)
        operators = self.operators if self._higher is None else self._higher[0]
        column = operators.space.column_seconds
        if self._noisy:
            column += 2 * operators.noise.parts.entries.size * costs.FLOP_SECONDS
        at_gauges = 0.0 if self._gauges is None else self._gauges.step_seconds
        return steps * (solves * (3 * costs.STEP_SECONDS + columns * column) + at_gauges)

    def refined(
        self, design: Design, aim: float, windowing: Windowing | None = None, least_halvings: int = 0
    ) -> CheckedGrid:
        """The design, halved until its error is below `aim`, or until that costs too much or stops helping."""
        self._seconds_left += _EXTRA_FACTOR * self.seconds(len(design.grid))
        halvings = max(self._halvings, least_halvings)  # Neighbouring saved times need about the same.
        if design.faded or not self._affordable(design.grid, halvings):
            halvings = 0
        too_strong = design.trapezoid * design.usual_step**2 > 1  # for any grid
        tried: list[CheckedGrid] = []
        while True:
            checked = self._checked(design, halvings, windowing)
            self._seconds_left -= self.seconds(len(checked.grid))
            if not tried and checked.error > aim and checked.is_local:
                checked = self._shortened(checked, aim, windowing)
                design = checked.design
            stalled = len(tried) > 1 and _LEAST_GAIN * tried[-2].error < checked.error < _UNRESOLVED
            if self._noisy and tried and tried[-1].error < min(checked.error, _MOST_EXPLAINED):
                # The difference was already no more than the probes' own noise.
                checked = tried[-1]
                stalled = True
            if checked.error <= aim or stalled or too_strong or not self._affordable(design.grid, halvings + 1):
                self._halvings = 0 if stalled else max(halvings - int(4 * checked.error < aim), 0)
                self._peaks = np.maximum(self._peaks, checked.variances)
                return checked
            tried.append(checked)
            # A halving gains at most a factor of four.
            skip = checked.error > 4 * aim and self._affordable(design.grid, halvings + 2)
            halvings += 2 if skip else 1

    def _shortened(self, checked: CheckedGrid, aim: float, windowing: Windowing | None) -> CheckedGrid:
        """What a flow carries is late by the longest steps. Cutting just those costs far less than halving all."""
        pieces = 4 if checked.error > 4 * aim else 2
        design = checked.design.within(checked.design.longest_step / pieces)
        if not self._affordable(design.grid, checked.halvings):
            return checked
        shortened = self._checked(design, checked.halvings, windowing)
        self._seconds_left -= self.seconds(len(shortened.grid))
        return shortened if shortened.error < checked.error / 2 else checked

    def error_of(
        self,
        grid: TimeGrid,
        step: int,
        reference: CheckedGrid,
        layout: WindowLayout | None = None,
        scheme: str | None = None,
    ) -> float:
        """The relative error of any grid, after `step` of its steps, at the saved time of a checked one."""
        paths = moved(reference.paths, reference.grid, grid)
        noises = GridNoises(self._noises, grid.times, self.operators.ordinary)
        sensitivity = self._sensitivity(grid, noises, paths, step, layout, scheme)
        gap = self._gap(sensitivity.total, reference.by_probe, reference.variances, reference.relevance)
        if self._gauges is not None and reference.gauge_probes is not None:
            gap = max(gap, self._gauges.error_of(grid, step, reference.gauge_probes, layout, scheme))
        longest = np.max(grid.lengths[:step], where=~grid.damped[:step], initial=grid.lengths[step - 1])
        return gap + reference.relevance.max() * reference.design.trapezoid * longest**2

    def paths(self, noises: GridNoises, most_scale: float = 1.0) -> NoisePaths:
        """The probes' noise on a grid. The variables of random data need not fit it to show a grid's error."""
        count = self.functionals.count
        if self._noisy:
            scales = np.full(len(self._noises), min(_PATH_SCALE, most_scale))
            scales[list(self.operators.ordinary)] = 1.0  # Their square drives the mean, so it must be right.
            increments = scales[:, None] * NoiseSample(noises, count, self._seed, []).increments
        else:
            increments = np.zeros((len(noises.times) - 1, len(self._noises), count), complex)
        return self._with_data(increments)

    def _with_data(self, increments: Array) -> NoisePaths:
        pairs = data_variables(self.operators).numbers
        values = complex_normals(np.random.default_rng([*self._seed, 1]), len(pairs), increments.shape[2])
        return NoisePaths(increments, dict(zip(pairs, values, strict=True)))

    def _affordable(self, grid: TimeGrid, halvings: int) -> bool:
        steps = len(grid) * 2**halvings
        held = np.all(grid.lengths / 2 ** (halvings + 1) >= _FINEST_STEP * grid.times[1:])
        return bool(held and steps <= most_steps(self._noises) and self.seconds(steps) <= self._seconds_left)

    def _checked(self, design: Design, halvings: int, windowing: Windowing | None) -> CheckedGrid:
        functionals = self.functionals
        grid = design.grid.split(2**halvings)
        halved = grid.split(2)
        noises = GridNoises(self._noises, grid.times, self.operators.ordinary)
        fine_noises = GridNoises(self._noises, halved.times, self.operators.ordinary)
        sixth_powers = len(grid) * float(design.strength.over(design.usual_step / 2**halvings)) ** 3
        most_scale = (_SERIES_ERROR / max(sixth_powers, _SERIES_ERROR)) ** (1 / 6)
        fine_paths = self.paths(fine_noises, most_scale)
        paths = joined(fine_paths)
        layout = None if windowing is None else windowing(grid)
        coarse = self._sensitivity(grid, noises, paths, len(grid), layout)
        fine = self._sensitivity(
            halved, fine_noises, and_swapped(fine_paths) if self._noisy else fine_paths, len(halved)
        )

        rough = functionals.by_group(coarse.total)
        by_probe = fine.total.reshape(-1, functionals.count).mean(axis=0)
        better = functionals.by_group(by_probe)
        # Noises that do not commute make an error of the first order, as Euler's scheme does.
        factor = richardson_factor("euler" if self._noisy else self.operators.scheme)
        best = np.maximum(rough + factor * (better - rough), better / 2)
        floor = design.level * self._peaks + _ROUNDING * functionals.by_group(coarse.size)
        relevance = np.where(design.faded | (best <= floor + _OTHER_COMPONENT * best.max()), 0.0, 1.0)
        error = self._gap(coarse.total, by_probe, best, relevance)
        at_gauges, gauge_probes = 0.0, None
        if self._gauges is not None:
            whole = self._with_data(NoiseSample(fine_noises, GAUGE_PROBES, [*self._seed, 2], []).increments)
            # Under strong noise a few paths would carry all the variance. The ordinary product needs its true size.
            scale = 1.0 if self.operators.ordinary else min(most_scale, 1 / np.sqrt(max(design.log_variance, 1.0)))
            exact = partial(self._variances, (grid, halved), (noises, fine_noises), layout)
            at_gauges, gauge_probes = self._gauges.by_halving(
                grid, whole.scaled(np.array(scale)), layout, relevance[: functionals.components], exact
            )
        is_local = at_gauges > _LOCAL_DOMINANCE * error
        error = max(error, at_gauges) + relevance.max() * design.trapezoid * (design.usual_step / 2**halvings) ** 2
        return CheckedGrid(
            design, grid, halvings, noises, paths, coarse, error, is_local, best, by_probe, relevance, gauge_probes
        )

    def _variances(
        self, grids: Sequence[TimeGrid], noises: Sequence[GridNoises], layout: WindowLayout | None, starts: Array
    ) -> tuple[Array, Array]:
        """Of some functionals under additive noise: on a grid with its windows, and on a finer one."""
        found = []
        for grid, on_grid, windows in zip(grids, noises, (layout, None), strict=True):
            paths = self._with_data(np.zeros((len(grid), len(self._noises), starts.shape[1]), complex))
            found.append(self._sensitivity(grid, on_grid, paths, len(grid), windows, starts=starts).total)
        return found[0], found[1]

    def _sensitivity(
        self,
        grid: TimeGrid,
        noises: GridNoises,
        paths: NoisePaths,
        step: int,
        layout: WindowLayout | None = None,
        scheme: str | None = None,
        starts: Array | None = None,
    ) -> Sensitivity:
        """Of the check's functionals, unless other `starts` are given. They are repeated if there are more paths."""

        def about(paths: NoisePaths, operators: Operators, starts: Array) -> Sensitivity:
            if scheme not in (None, operators.scheme):
                operators = replace(operators, scheme=str(scheme))
            starts = np.tile(starts, paths.count // starts.shape[1])
            return next(sensitivities(operators, grid, noises, paths, starts, [step]))

        paths = in_windows(paths, layout)
        if self._higher is None:
            found = about(paths, self.operators, self.functionals.starts if starts is None else starts)
        else:
            silent = NoisePaths(np.zeros_like(paths.increments), paths.variables)
            found = about(silent, self.operators, self.functionals.starts)
            added = about(paths, *self._higher).slopes - about(silent, *self._higher).slopes
            found = found.with_slopes(found.slopes + added, noises)
        if layout is None:
            return found
        return found.with_slopes(layout.projected(found.slopes.swapaxes(0, 1)).swapaxes(0, 1), noises)

    def _gap(self, found: Array, finer: Array, best: Array, relevance: Array) -> float:
        """The largest relative difference among the groups that count, less what the probes' noise could explain."""
        functionals = self.functionals
        totals = functionals.by_group(found)
        gaps = np.abs(totals - best)
        ratios = np.divide(totals, functionals.by_group(finer), out=np.ones_like(totals), where=relevance > 0)
        with np.errstate(over="ignore"):
            scatter = np.sqrt(functionals.by_group((found - (ratios @ functionals.groups) * finer) ** 2))
        if self._noisy:
            gaps -= np.minimum(_STANDARD_ERRORS * scatter, _MOST_EXPLAINED * best)
        elif not len(self.operators.acting):
            # A front that arrives late changes the variance at points, and so each functional's, but not their sum.
            gaps = np.maximum(gaps, _LOCAL_FACTOR * scatter * np.sqrt(functionals.groups.sum(axis=1)))
        return float(np.max(gaps[relevance > 0] / best[relevance > 0], initial=0.0))
