"""The time grids of one run: chosen and checked, or given and checked.

The mean has a grid of its own. The fluctuation has one for each saved time, or one for all where the modes span the
whole run or a march passes through it. That one is the finest of the others, less the short steps that they can do
without. A user's even grid is measured against the grids that would have been chosen.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from fechaos.discrete.budget import ErrorBudget
from fechaos.discrete.design import FADED, FADED_BESIDE_DATA, GridDesigner
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.dominance import Dominance
from fechaos.discrete.mean import Mean, MeanSolver
from fechaos.discrete.scales import Growth, fastest_rate, growth_of
from fechaos.discrete.series import least_terms
from fechaos.discrete.time_bases import GridNoises
from fechaos.noise.increments import increment_covariance
from fechaos.noise.processes import Custom
from fechaos.probes.grid_check import CheckedGrid, GridCheck, Windowing
from fechaos.probes.sensitivity import Functionals
from fechaos.stepping.grading import SHORTEST_STEP, Bisection, dyadic_below, finest_of, length_unit
from fechaos.stepping.grid import DAMPED_STEPS, TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.stepping.pathwise import PROBE_GROUP
from fechaos.stepping.scheme import SCHEMES
from fechaos.stepping.windows.layout import WindowLayout
from fechaos.support.progress import Progress
from fechaos.support.types import Array

_FASTEST_STEP = 0.5  # times 1 / λ for the fastest rate λ. Only steps this short damp what the long ones excite.
_WORTH_FITTING = 2.0  # e-folds over the run, from which the slowest mode's growth or decay is taken out exactly
_SURVEY_STEPS = 64  # over the run, for the probes that look for a subspace
_SURVEY_DEVIATION = 0.02  # of its squared swing, by which the drift may vary in such a step: ten steps a cycle,
_SURVEY_DEPTH = 32  # but no step is shorter than its distance from the end over this.
_RINGING = 4.0  # A step of this many decay times of the slowest mode only rings, unless it is damped.
_CHECKED_TIMES = 10  # saved times at which one grid for all is measured, if nothing varies in time
_PRUNING_RATIO = 4.0  # between the shortest steps that are tried, where the grading may stop early
_LIGHT_SECONDS = 0.5  # A check that would cost more, and more than the run, takes few probes and no noise.
_TYPICAL_STEPS = 60  # of a design, for judging costs before there is one
_LEAST_INCREMENT = 1e-9  # of a user's covariance. Steps a hundred times shorter then keep a few digits.
_REFERENCE_AIM = 0.004  # for the grids that a user's is measured against. Extrapolation leaves a fraction of that.
_THOROUGH_SECONDS = 1.5  # for checks of all degrees, by the cost model
_CHEAP_SECONDS = 0.3  # Grids whose check costs less than this in all are held to the next fraction of the aim.
_CHEAP_AIM = 0.3
_GIVEN_LIMIT = 0.01  # A user's own grid is reported when it is further off than this.


@dataclass
class GridErrors:
    """At each saved time after 0: the relative error of the variance, and that of the mean over its range."""

    variance: Array
    mean: Array
    faded: Array  # whether the variance there has faded too far below its earlier peak to be pursued
    checked: dict[int, CheckedGrid] = field(default_factory=dict)


class Timing:
    """For a problem's first `count` terms. `given` is the user's grid, if there is one."""

    def __init__(
        self,
        discretisation: Discretisation,
        count: int,
        budget: ErrorBudget,
        given: TimeGrid | None,
        progress: Progress,
    ) -> None:
        self.discretisation = discretisation
        self.budget = budget
        self.given = given
        self.times = discretisation.times
        self.unit = length_unit(self.times)
        self.reduced: Operators | None = None  # in the subspace, once one is found
        self._progress = progress
        operators = discretisation.operators(count)
        if given is None and self._can_fit(operators):
            self.growth = growth_of(discretisation, operators)
            rate = -self.growth.decay
            if abs(rate) * self.times[-1] > _WORTH_FITTING:
                operators = operators.with_growth_rate(rate)
                self.growth = self.growth.less(rate)
        self._with_mean = operators
        self.use_terms(count)

    def use_terms(self, count: int) -> None:
        """Take in more terms of a series. The grids stay those of the first ones, which are the strongest."""
        self.full = self.with_terms(count)
        self.noises = self.discretisation.noises(count)
        self.has_additive = any(term.additive for term in self.discretisation.assembly.first_terms(count))
        vars(self).pop("dominance", None)

    def noises_on(self, times: Array) -> GridNoises:
        return GridNoises(self.noises, times, self.full.ordinary)

    def with_terms(self, count: int) -> Operators:
        """The operators for the fluctuation, with another number of terms."""
        operators = self._with_mean
        if count != operators.term_count:
            operators = self.discretisation.operators(count)
        return operators.without_mean() if self._is_additive else operators

    @property
    def is_gaussian(self) -> bool:
        """Whether u is linear in the variables."""
        assembly = self.discretisation.assembly
        terms = assembly.first_terms(least_terms(assembly, self.full.term_count // 2))
        linear = all(len(index) <= 1 for index in assembly.data_indices)
        return linear and all(term.operator is None and set(term.additive) <= {()} for term in terms)

    @property
    def _is_additive(self) -> bool:
        """Whether all noise is additive, and so does not depend on the mean. Of a series, the assembled terms tell."""
        assembly = self.discretisation.assembly
        terms = assembly.first_terms(least_terms(assembly, self._with_mean.term_count))
        return all(term.operator is None for term in terms) and not assembly.data_indices

    @cached_property
    def growth(self) -> Growth:
        return growth_of(self.discretisation, self._with_mean)

    @property
    def decay(self) -> float:
        """The slowest rate at which a solution decays; negative where one grows."""
        return self.growth.decay

    def _can_fit(self, operators: Operators) -> bool:
        """Whether exp(−μ t) u obeys an equation of the same kind: there are no data, and no later terms to
        bring any.
        """
        homogeneous = not operators.source.indices and not operators.additive.indices
        all_terms = operators.term_count == self.discretisation.assembly.term_count
        return homogeneous and all_terms and operators.drift.weights is None

    def shortest(self, operators: Operators) -> float:
        """The step that resolves the fastest rate."""
        rate = max(fastest_rate(operators), 1 / self.times[-1])
        return dyadic_below(_FASTEST_STEP / rate, self.unit)

    @cached_property
    def means(self) -> list[Array]:
        """The unknowns at the saved times after 0."""
        if self.given is None:
            return self.chosen_mean.values
        return self._mean_solver(self._with_mean).on(self.given)

    @cached_property
    def ranges(self) -> Array:
        """Of each component of the solution without noise, up to each saved time after 0."""
        if self.given is None:
            ranges = self.chosen_mean.ranges
        else:
            ranges = self._mean_solver(self._with_mean).ranges_on(self.given)
        return ranges * np.exp(self._with_mean.growth_rate * self.times[1:, None]) + np.finfo(float).tiny

    @cached_property
    def chosen_mean(self) -> Mean:
        self._progress.stage("Solving for the mean", 1)
        on_mesh = self._mean_solver(self._with_mean)
        if self.reduced is not None and self.reduced.has_mean:
            # The subspace finds the grid, so that the full mesh is stepped only once.
            guide = self._mean_solver(self.reduced).to_accuracy(self._aim / 4)
            mean = on_mesh.guided_by(guide)
            if mean.errors.max() <= self._aim:
                return mean
        return on_mesh.to_accuracy(self._aim, polished=True)

    def _mean_solver(self, operators: Operators) -> MeanSolver:
        return MeanSolver(self.discretisation, operators, self.growth, self.shortest(operators))

    @cached_property
    def dominance(self) -> Dominance:
        span = min(self.times[-1], 1 / self.decay) if self.given is None and self.decay > 0 else self.times[-1]
        means = self.means if len(self.full.acting) else []
        return Dominance.of(self.discretisation, self.full.term_count, means, span)

    @cached_property
    def survey(self) -> TimeGrid:
        """A short grid through all saved times that shows every time scale, though none accurately."""
        if self.given is not None:
            return self.given
        shortest = self.shortest(self.full)
        longest = self.times[-1] / _SURVEY_STEPS
        graded = {self.times[-1]}
        for history in self.discretisation.all_histories(self.full.term_count):
            # Each pattern of the data shows its fastest response at the saved time where it is strongest.
            graded |= set(self.times[1:][np.abs(history.signal.at(self.times[1:])).argmax(axis=0)])

        def too_long(end: float, starts: Array, ends: Array, lengths: Array) -> Array:
            distance = np.minimum(starts, end - ends) if end in graded else starts
            return lengths > np.minimum(np.maximum(distance, shortest), longest)

        def moves(starts: Array, ends: Array, lengths: Array) -> Array:
            """A drift that is averaged over its cycles would not take the solution where it really goes."""
            found = np.zeros(len(lengths), bool)
            for history in self.discretisation.histories(self.discretisation.assembly.drift):
                found |= history.signal.deviations(starts, ends) > _SURVEY_DEVIATION * history.signal.swing
            return found & (lengths > np.maximum(longest, self.times[-1] - ends) / _SURVEY_DEPTH)

        parts = [
            Bisection(a, b, self.unit).refine(partial(too_long, b)).refine(moves).grid()
            for a, b in pairwise(self.times)
        ]
        return self._damped(TimeGrid.joined(parts))

    @property
    def typical_steps(self) -> int:
        """About the steps of all the saved times' own grids together."""
        return _TYPICAL_STEPS * (len(self.times) - 1)

    def check(self, operators: Operators, run_seconds: float = np.inf, seed: int = 0) -> GridCheck:
        """The check for `operators`, the full ones or their projection: a light one where it would outweigh the run."""
        operators = self._for_reference(operators)
        functionals = Functionals.of(self.full, operators, self.has_additive, seed=seed)
        check = GridCheck(operators, self.noises, functionals, seed=seed)
        if check.seconds(_TYPICAL_STEPS * len(self.some_positions(self.given is None))) <= max(
            _LIGHT_SECONDS, run_seconds
        ):
            return check
        functionals = Functionals.of(self.full, operators, self.has_additive, PROBE_GROUP, seed)
        return GridCheck(operators, self.noises, functionals, noisy=bool(operators.ordinary), seed=seed)

    def _for_reference(self, operators: Operators) -> Operators:
        """A user's grid is measured against the more accurate scheme, whichever it has itself."""
        return (
            operators if self.given is None or operators.scheme == SCHEMES[0] else replace(operators, scheme=SCHEMES[0])
        )

    @cached_property
    def designer(self) -> GridDesigner:
        return self._designer(self.chosen_mean)

    @property
    def _aim(self) -> float:
        return self.budget.time_grid_aim if self.given is None else _REFERENCE_AIM

    @property
    def _faded_level(self) -> float:
        return FADED_BESIDE_DATA if len(self.full.acting) and self.full.source.indices else FADED

    def _designer(self, mean: Mean) -> GridDesigner:
        return GridDesigner(
            self.discretisation,
            self._with_mean.term_count,
            self.growth,
            mean.load,
            self._aim,
            self._faded_level,
            self.budget.probe_mismatch,
        )

    def own_grids(self, check: GridCheck) -> Iterator[CheckedGrid]:
        """A checked grid for each saved time after 0.

        The first degree is checked at each. The higher ones are dear, so where they cannot be checked at all, a saved
        time takes over what the next one that can be needs.
        """
        shortest = self.shortest(check.operators)
        count = len(self.times) - 1
        designer = self.designer
        self._progress.stage("Choosing the time grids", count)
        seconds = check.seconds(_TYPICAL_STEPS)
        aim = _CHEAP_AIM * self._aim if count * seconds < _CHEAP_SECONDS else self._aim
        thorough = int(np.clip(_THOROUGH_SECONDS / seconds, 1, count)) if len(check.operators.acting) else count
        first_degree = check.without_noise()
        for before, position in pairwise(np.linspace(0, count, thorough + 1).round().astype(int)):
            checked = check.refined(designer.design(self.times[position], shortest), aim)
            for t in self.times[before + 1 : position]:
                light = first_degree.refined(designer.design(t, shortest), aim, least_halvings=checked.halvings)
                yield replace(light, error=max(light.error, min(checked.error, aim)) if light.relevance.any() else 0.0)
                self._progress.tick()
            yield checked
            self._progress.tick()

    def shared_grid(
        self, check: GridCheck, edges: Array, windowing: Windowing | None = None
    ) -> tuple[TimeGrid, GridErrors]:
        """One grid through all `edges`, among which are the saved times, and its errors."""
        errors = GridErrors(np.zeros(len(self.times) - 1), self.chosen_mean.errors, np.zeros(len(self.times) - 1, bool))
        grids = []
        if self.full.is_random:
            pruned = self._pruned_grids(check, windowing, errors)
            for position, t in enumerate(self.times[1:]):
                # A saved time that was not measured takes the more careful settings of its two neighbours.
                before = max(known for known in pruned if known <= position)
                after = min(known for known in pruned if known >= position)
                shortest = min(pruned[before], pruned[after])
                halvings = max(errors.checked[known].halvings for known in (before, after))
                errors.variance[position] = max(errors.variance[before], errors.variance[after])
                errors.faded[position] = errors.faded[before] and errors.faded[after]
                grids.append(self.designer.design(t, shortest).grid.split(2**halvings))
        return self._damped(finest_of(grids, edges, length_unit(edges))), errors

    def _pruned_grids(self, check: GridCheck, windowing: Windowing | None, errors: GridErrors) -> dict[int, float]:
        """For some saved times, the shortest step that the design needs. Their errors go into `errors`."""
        full_depth = self.shortest(check.operators)
        shortest = dyadic_below(self.times[-1], self.unit)
        aim = self.budget.time_grid_aim
        pruned = {}
        positions = self.some_positions()
        self._progress.stage("Choosing the time grid", len(positions))
        for position in positions:
            t = self.times[position + 1]
            checked = check.refined(self.designer.design(t, full_depth), aim, windowing)
            error = checked.error
            if self.has_additive:
                shortest = full_depth  # It excites the fastest modes, and a flux at one place shows them all.
            while shortest > full_depth:
                grid = self.designer.design(t, shortest).grid.split(2**checked.halvings)
                gap = check.error_of(grid, len(grid), checked, None if windowing is None else windowing(grid))
                if gap <= max(aim, checked.error):
                    error = gap
                    break
                shortest = max(min(shortest, grid.lengths[-1] * 2**checked.halvings * 2) / _PRUNING_RATIO, full_depth)
            pruned[position] = shortest
            shortest = min(shortest * _PRUNING_RATIO, dyadic_below(self.times[-1], self.unit))
            errors.variance[position] = error
            errors.faded[position] = is_faded(checked)
            errors.checked[position] = checked
            self._progress.tick()
        return pruned

    def given_errors(self, check: GridCheck, layout: WindowLayout | None = None, only: int | None = None) -> GridErrors:
        """The errors of the user's grid, with the windows of a march if it has any. `only` picks one saved time."""
        assert self.given is not None
        operators = check.operators
        solver = self._mean_solver(operators if operators.has_mean else self._for_reference(self._with_mean))
        reference = solver.to_accuracy(_REFERENCE_AIM)
        variance = np.zeros(len(self.times) - 1)
        mean = solver.gaps(self.means, reference.values, reference.ranges)
        errors = GridErrors(variance, mean, np.zeros(len(variance), bool))
        if not operators.is_random:
            return errors
        designer = self._designer(reference)
        saved_steps = self.given.steps_before(self.times[1:])
        positions = self.some_positions(all_if_varying=False) if only is None else [only]
        self._progress.stage("Checking the time grid", len(positions))
        for position in positions:
            design = designer.design(self.times[position + 1], self.shortest(operators))
            errors.checked[position] = checked = check.refined(design, _REFERENCE_AIM)
            variance[position] = check.error_of(
                self.given, saved_steps[position], checked, layout, self.discretisation.scheme
            )
            errors.faded[position] = is_faded(checked)
            self._progress.tick()
        everywhere = np.arange(len(variance))
        variance[:] = np.interp(everywhere, positions, variance[positions])
        errors.faded[:] = np.interp(everywhere, positions, errors.faded[positions]) > 0
        return errors

    def some_positions(self, all_if_varying: bool = True) -> list[int]:
        """Saved times after 0 that stand for all: more of the early ones, where things change most."""
        count = len(self.times) - 1
        if count <= _CHECKED_TIMES or (all_if_varying and self.discretisation.all_histories(self.full.term_count)):
            return list(range(count))
        early = np.geomspace(1, count, _CHECKED_TIMES - 3)
        return sorted({round(place) - 1 for place in (*early, *np.linspace(1, count, 5))})

    def _damped(self, grid: TimeGrid) -> TimeGrid:
        damped = (np.arange(len(grid)) < DAMPED_STEPS) | (grid.lengths * self.decay > _RINGING)
        return replace(grid, damped=damped)

    def findings(self, errors: GridErrors, remedy_if_given: str) -> tuple[list[str], list[str]]:
        """The warnings about the time grid, and notes that are only printed."""
        limit = self.budget.time_grid if self.given is None else _GIVEN_LIMIT
        grid = "The time grid" if self.given is None else f"The time grid of {len(self.given):,} even steps"
        remedy = remedy_if_given if self.given is not None else self._remedy()
        warnings = []
        for values, what in ((errors.variance, "the variance"), (errors.mean, "the mean's range")):
            worst = int(np.argmax(values))
            if not values[worst] <= limit:
                size = f"{100 * values[worst]:.2g} %" if values[worst] < 1 else "more than 100 %"
                warnings.append(f"{grid} is off by {size} of {what} at t = {self.times[worst + 1]:g}. {remedy}")
        warnings += self._lost_to_rounding()
        notes = []
        if errors.faded.any():
            notes.append(
                f"At t = {self.times[errors.faded.argmax() + 1]:g} the variance has faded below "
                f"{self._faded_level:g} of its "
                "earlier peak, and is accurate only beside that level."
            )
        return warnings, notes

    def _lost_to_rounding(self) -> list[str]:
        """A user's covariance gives increments as differences of its values, which no check of the steps can see."""
        custom = {noise for noise in self.noises if isinstance(noise, Custom)}
        if not custom or self.decay * self.times[-1] <= 1:
            return []
        times = np.array([0.0, self.times[-1] - 1 / self.decay, self.times[-1]])
        warnings = []
        for noise in custom:
            increments = increment_covariance(noise, times)
            if increments.diagonal()[1] < _LEAST_INCREMENT * increments.path_variance().max():
                warnings.append(
                    f"Over the time in which the solution forgets, the increments of {noise!r} are lost to rounding "
                    "beside its variance. Shorten the run, or use one of the built-in noises."
                )
        return warnings

    def _remedy(self) -> str:
        if self.shortest(self.full) < SHORTEST_STEP * self.times[-1]:
            return "The run spans more time scales than floats can hold. Shorten it, or use a coarser mesh."
        if self.discretisation.scheme == "euler":
            return "More steps would cost too much. Use the default scheme, or raise tol."
        return "More steps would cost too much. Shorten the run, save fewer times, or raise tol."


def is_faded(checked: CheckedGrid) -> bool:
    return bool(checked.variances.any() and not checked.relevance.any())
