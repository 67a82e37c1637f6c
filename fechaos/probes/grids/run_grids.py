"""The time grids of the fluctuation, with their errors.

There is one for each saved time, or one for all where the modes span the whole run or a march passes through it. That
one is the finest of the others, less the short steps that they can do without. A user's even grid is measured against
the grids that would have been chosen.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from fechaos.discrete.design import Design, GridDesigner
from fechaos.discrete.mean import Mean
from fechaos.discrete.run import TYPICAL_STEPS, Run
from fechaos.probes.grids.grid_check import CheckedGrid, GridCheck, Windowing
from fechaos.stepping.grading import damped_where_needed, dyadic_below, finest_of, length_unit
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.stepping.windows.layout import WindowLayout
from fechaos.support.types import Array

_PRUNING_RATIO = 4.0  # between the shortest steps that are tried, where the grading may stop early
_THOROUGH_SECONDS = 1.5  # for checks of all degrees, by the cost model, where noise has derivatives
_MULTIPLIER_SECONDS = 0.4  # the same for multipliers, whose degrees all ask about as much of a grid
_LEAST_STEPS = 100  # of one grid for the whole run. A recorded noise is then followed closely, at little cost.
_STEPS_A_MODE = 4  # The highest mode of the whole run then has eight steps a cycle.
_FEW_TIMES = 12  # So few saved times may each catch a front in another place.
_CHEAP_SECONDS = 0.3  # Grids whose check costs less than this in all are held to the next fraction of the aim.
_CHEAP_AIM = 0.3


@dataclass
class GridErrors:
    """At each saved time after 0: the relative error of the variance, and that of the mean over its range."""

    variance: Array
    mean: Array
    faded: Array  # whether the variance there has faded too far below its earlier peak to be pursued
    checked: dict[int, CheckedGrid] = field(default_factory=dict)

    def record(self, position: int, checked: CheckedGrid, error: float) -> None:
        self.variance[position] = error
        self.faded[position] = checked.variances.any() and not checked.relevance.any()


def least_steps(modes: int) -> int:
    """Of a chosen grid whose `modes` span the whole run."""
    return max(_LEAST_STEPS, _STEPS_A_MODE * modes)


class RunGrids:
    """For a run with this `mean`, whose fluctuation is stepped with `operators`."""

    def __init__(self, run: Run, mean: Mean, operators: Operators, check: GridCheck) -> None:
        self.run = run
        self.mean = mean
        self.check = check
        self._shortest = run.shortest(operators)
        self._designer = GridDesigner(run, mean.load)

    def no_errors(self) -> GridErrors:
        """With the mean's alone."""
        count = len(self.mean.errors)
        return GridErrors(np.zeros(count), self.mean.errors, np.zeros(count, bool))

    def design(self, position: int) -> Design:
        """For a saved time after 0, graded down to the fastest rate."""
        return self._designer.design(self.run.times[position + 1], self._shortest)

    def one_for_each(self, positions: list[int]) -> Iterator[CheckedGrid]:
        """A checked grid for each of these saved times after 0."""
        run = self.run
        is_cheap = (len(run.times) - 1) * self.check.seconds(TYPICAL_STEPS) < _CHEAP_SECONDS
        aim = _CHEAP_AIM * run.aim if is_cheap else run.aim
        return self._checked(positions, aim, sparing=len(self.check.operators.acting) > 0)

    def between(self, position: int, before: CheckedGrid, after: CheckedGrid) -> tuple[Design, int]:
        """For a time between two landmarks, with its halvings: as many as the first had, and to the second's steps."""
        design = self.design(position).within(min(before.design.step_limit, after.design.step_limit))
        head_start = max(round(math.log2(after.design.usual_step / design.usual_step)), 0)
        return design, max(before.halvings, after.halvings - head_start)

    def _checked(
        self, positions: list[int], aim: float, sparing: bool, windowing: Windowing | None = None
    ) -> Iterator[CheckedGrid]:
        """The first degree is checked at each saved time.

        The higher ones are costly. With `sparing` they are checked at only as many as can be afforded, and each of the
        others takes over what the next of those needs.
        """
        run, check, count = self.run, self.check, len(positions)
        run.progress.stage("Choosing the time grids", count)
        seconds = _THOROUGH_SECONDS if run.has_derivatives else _MULTIPLIER_SECONDS
        thorough = int(np.clip(seconds / check.seconds(TYPICAL_STEPS), 1, count)) if sparing else count
        # Among many saved times, the gauges change little from one to the next unless data vary.
        at_gauges = run.varies or (count <= _FEW_TIMES and not run.only_spreads)
        first_degree = check.without_noise(count * TYPICAL_STEPS if at_gauges else 0)
        for first, last in pairwise(np.linspace(0, count, thorough + 1).round().astype(int)):
            checked = check.refined(self.design(positions[last - 1]), aim, windowing)
            for position in positions[first : last - 1]:
                design = self.design(position).within(checked.design.step_limit)
                light = first_degree.refined(design, aim, windowing, checked.halvings)
                yield replace(light, error=max(light.error, min(checked.error, aim)) if light.relevance.any() else 0.0)
                run.progress.tick()
            yield checked
            run.progress.tick()

    def one_for_all(self, edges: Array, windowing: Windowing | None = None) -> tuple[TimeGrid, GridErrors]:
        """One grid through all `edges`, among which are the saved times, and its errors."""
        errors, grids = self.no_errors(), []
        if self.run.full.is_random:
            pruned = self._pruned(windowing, errors)
            for position, t in enumerate(self.run.times[1:]):
                # A saved time that was not measured takes the more careful settings of its two neighbours.
                before = max(known for known in pruned if known <= position)
                after = min(known for known in pruned if known >= position)
                shortest = min(pruned[before], pruned[after])
                halvings = max(errors.checked[known].halvings for known in (before, after))
                errors.variance[position] = max(errors.variance[before], errors.variance[after])
                errors.faded[position] = errors.faded[before] and errors.faded[after]
                limit = min(errors.checked[known].design.step_limit for known in (before, after))
                grids.append(self._designer.design(t, shortest).within(limit).grid.split(2**halvings))
        return damped_where_needed(finest_of(grids, edges, length_unit(edges)), self.run.growth.decay), errors

    def for_whole_run(self, modes: int) -> tuple[TimeGrid, GridErrors]:
        """The user's grid, or one that serves every saved time and `modes` that span the run; and its errors."""
        if self.run.given is not None:
            return self.run.given, self.given_errors()
        t_end = self.run.discretisation.t_end
        grid, errors = self.one_for_all(np.union1d(self.run.times, t_end))
        return grid.no_longer_than(t_end / least_steps(modes)), errors

    def _pruned(self, windowing: Windowing | None, errors: GridErrors) -> dict[int, float]:
        """For some saved times, the shortest step that the design needs. Their errors go into `errors`."""
        run, positions = self.run, self.run.some_positions()
        shortest = longest = dyadic_below(run.times[-1], length_unit(run.times))
        found = self._checked(positions, run.aim, run.has_derivatives, windowing)
        pruned = {}
        for position, checked in zip(positions, found, strict=True):
            error = checked.error
            if run.has_additive or run.has_derivatives:
                shortest = self._shortest  # Such noise excites the fastest modes, and a flux shows them all.
            while shortest > self._shortest:
                design = self._designer.design(run.times[position + 1], shortest).within(checked.design.step_limit)
                grid = design.grid.split(2**checked.halvings)
                gap = self.check.error_of(grid, len(grid), checked, None if windowing is None else windowing(grid))
                if gap <= max(run.aim, checked.error):
                    error = gap
                    break
                shortest = max(min(shortest, 2 * design.grid.lengths[-1]) / _PRUNING_RATIO, self._shortest)
            pruned[position] = shortest
            shortest = min(shortest * _PRUNING_RATIO, longest)
            errors.checked[position] = checked
            errors.record(position, checked, error)
        return pruned

    def given_errors(self, layout: WindowLayout | None = None, only: int | None = None) -> GridErrors:
        """The errors of the user's grid, with the windows of a march if it has any. `only` picks one saved time."""
        run, errors = self.run, self.no_errors()
        assert run.given is not None
        if not self.check.operators.is_random:
            return errors
        saved_steps = run.given.steps_before(run.times[1:])
        positions = run.some_positions(all_if_varying=False) if only is None else [only]
        run.progress.stage("Checking the time grid", len(positions))
        for position in positions:
            errors.checked[position] = checked = self.check.refined(self.design(position), run.aim)
            error = self.check.error_of(run.given, saved_steps[position], checked, layout, run.discretisation.scheme)
            errors.record(position, checked, error)
            run.progress.tick()
        everywhere = np.arange(len(errors.variance))
        errors.variance[:] = np.interp(everywhere, positions, errors.variance[positions])
        errors.faded[:] = np.interp(everywhere, positions, errors.faded[positions]) > 0
        return errors
