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

from fechaos.discrete.design import Design
from fechaos.probes.grids.grid_check import CheckedGrid, GridCheck, Windowing
from fechaos.probes.grids.timing import TYPICAL_STEPS, Timing
from fechaos.stepping.grading import damped_where_needed, dyadic_below, finest_of, length_unit
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.windows.layout import WindowLayout
from fechaos.support.types import Array

_PRUNING_RATIO = 4.0  # between the shortest steps that are tried, where the grading may stop early
_THOROUGH_SECONDS = 1.5  # for checks of all degrees, by the cost model, where noise has derivatives
_MULTIPLIER_SECONDS = 0.4  # the same for multipliers, whose degrees all ask about as much of a grid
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


def is_faded(checked: CheckedGrid) -> bool:
    return bool(checked.variances.any() and not checked.relevance.any())


def own_grids(timing: Timing, check: GridCheck, positions: list[int]) -> Iterator[CheckedGrid]:
    """A checked grid for each of these saved times after 0."""
    times = timing.times[1:][positions]
    aim = timing.aim
    if (len(timing.times) - 1) * check.seconds(TYPICAL_STEPS) < _CHEAP_SECONDS:
        aim *= _CHEAP_AIM
    return _checked_grids(timing, check, times, aim, sparing=len(check.operators.acting) > 0)


def design_between(timing: Timing, t: float, before: CheckedGrid, after: CheckedGrid) -> tuple[Design, int]:
    """For a time between two landmarks, with its halvings: as many as the first had, and to the second's steps."""
    design = timing.designer.design(t, timing.finest).within(min(before.design.step_limit, after.design.step_limit))
    head_start = max(round(math.log2(after.design.usual_step / design.usual_step)), 0)
    return design, max(before.halvings, after.halvings - head_start)


def _checked_grids(
    timing: Timing, check: GridCheck, times: Array, aim: float, sparing: bool, windowing: Windowing | None = None
) -> Iterator[CheckedGrid]:
    """The first degree is checked at each of the `times`.

    The higher ones are dear. With `sparing` they are checked at only as many as can be afforded, and each of the others
    takes over what the next of those needs.
    """
    shortest = timing.finest
    count = len(times)
    designer = timing.designer
    timing.progress.stage("Choosing the time grids", count)
    seconds = _THOROUGH_SECONDS if timing.has_derivatives else _MULTIPLIER_SECONDS
    thorough = int(np.clip(seconds / check.seconds(TYPICAL_STEPS), 1, count)) if sparing else count
    # Among many saved times, the gauges change little from one to the next unless data vary.
    varies = bool(timing.discretisation.all_histories(timing.full.term_count))
    at_gauges = varies or (count <= _FEW_TIMES and not timing.only_spreads)
    first_degree = check.without_noise(count * TYPICAL_STEPS if at_gauges else 0)
    for first, last in pairwise(np.linspace(0, count, thorough + 1).round().astype(int)):
        checked = check.refined(designer.design(times[last - 1], shortest), aim, windowing)
        for t in times[first : last - 1]:
            light = first_degree.refined(
                designer.design(t, shortest).within(checked.design.step_limit), aim, windowing, checked.halvings
            )
            yield replace(light, error=max(light.error, min(checked.error, aim)) if light.relevance.any() else 0.0)
            timing.progress.tick()
        yield checked
        timing.progress.tick()


def shared_grid(
    timing: Timing, check: GridCheck, edges: Array, windowing: Windowing | None = None
) -> tuple[TimeGrid, GridErrors]:
    """One grid through all `edges`, among which are the saved times, and its errors."""
    errors = GridErrors(
        np.zeros(len(timing.times) - 1), timing.chosen_mean.errors, np.zeros(len(timing.times) - 1, bool)
    )
    grids = []
    if timing.full.is_random:
        pruned = _pruned_grids(timing, check, windowing, errors)
        for position, t in enumerate(timing.times[1:]):
            # A saved time that was not measured takes the more careful settings of its two neighbours.
            before = max(known for known in pruned if known <= position)
            after = min(known for known in pruned if known >= position)
            shortest = min(pruned[before], pruned[after])
            halvings = max(errors.checked[known].halvings for known in (before, after))
            errors.variance[position] = max(errors.variance[before], errors.variance[after])
            errors.faded[position] = errors.faded[before] and errors.faded[after]
            limit = min(errors.checked[known].design.step_limit for known in (before, after))
            grids.append(timing.designer.design(t, shortest).within(limit).grid.split(2**halvings))
    return damped_where_needed(finest_of(grids, edges, length_unit(edges)), timing.decay), errors


def _pruned_grids(
    timing: Timing, check: GridCheck, windowing: Windowing | None, errors: GridErrors
) -> dict[int, float]:
    """For some saved times, the shortest step that the design needs. Their errors go into `errors`."""
    full_depth = timing.finest
    shortest = dyadic_below(timing.times[-1], timing.unit)
    aim = timing.budget.time_grid_aim
    pruned = {}
    positions = timing.some_positions()
    found = _checked_grids(timing, check, timing.times[1:][positions], aim, timing.has_derivatives, windowing)
    for position, checked in zip(positions, found, strict=True):
        t = timing.times[position + 1]
        error = checked.error
        if timing.has_additive or timing.has_derivatives:
            shortest = full_depth  # Such noise excites the fastest modes, and a flux at one place shows them all.
        while shortest > full_depth:
            grid = timing.designer.design(t, shortest).within(checked.design.step_limit).grid.split(2**checked.halvings)
            gap = check.error_of(grid, len(grid), checked, None if windowing is None else windowing(grid))
            if gap <= max(aim, checked.error):
                error = gap
                break
            shortest = max(min(shortest, grid.lengths[-1] * 2**checked.halvings * 2) / _PRUNING_RATIO, full_depth)
        pruned[position] = shortest
        shortest = min(shortest * _PRUNING_RATIO, dyadic_below(timing.times[-1], timing.unit))
        errors.variance[position] = error
        errors.faded[position] = is_faded(checked)
        errors.checked[position] = checked
    return pruned


def given_errors(
    timing: Timing, check: GridCheck, layout: WindowLayout | None = None, only: int | None = None
) -> GridErrors:
    """The errors of the user's grid, with the windows of a march if it has any. `only` picks one saved time."""
    assert timing.given is not None
    operators = check.operators
    reference, mean = timing.reference_mean()
    variance = np.zeros(len(timing.times) - 1)
    errors = GridErrors(variance, mean, np.zeros(len(variance), bool))
    if not operators.is_random:
        return errors
    designer = timing.designer_for(reference)
    saved_steps = timing.given.steps_before(timing.times[1:])
    positions = timing.some_positions(all_if_varying=False) if only is None else [only]
    timing.progress.stage("Checking the time grid", len(positions))
    for position in positions:
        design = designer.design(timing.times[position + 1], timing.finest)
        errors.checked[position] = checked = check.refined(design, timing.aim)
        variance[position] = check.error_of(
            timing.given, saved_steps[position], checked, layout, timing.discretisation.scheme
        )
        errors.faded[position] = is_faded(checked)
        timing.progress.tick()
    everywhere = np.arange(len(variance))
    variance[:] = np.interp(everywhere, positions, variance[positions])
    errors.faded[:] = np.interp(everywhere, positions, errors.faded[positions]) > 0
    return errors
