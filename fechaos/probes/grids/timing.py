"""What the time grids of one run are made from: its operators and time scales, its mean, a designer and a check.

The mean has a grid of its own. Those of the fluctuation are in `run_grids`.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fechaos.discrete.budget import ErrorBudget
from fechaos.discrete.design import FADED, FADED_BESIDE_DATA, GridDesigner
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.dominance import Dominance
from fechaos.discrete.gauges import Gauges
from fechaos.discrete.mean import Mean, MeanSolver
from fechaos.discrete.scales import Growth, fastest_rate, growth_of
from fechaos.discrete.series import least_terms
from fechaos.discrete.survey import survey_grid, unresolved
from fechaos.discrete.time_bases import GridNoises
from fechaos.noise.processes import Custom
from fechaos.probes.grids.gauge_check import GaugeCheck
from fechaos.probes.grids.grid_check import GridCheck
from fechaos.probes.sensitivity import Functionals
from fechaos.stepping.grading import damped_where_needed, dyadic_below, length_unit
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.stepping.pathwise import PROBE_GROUP
from fechaos.stepping.scheme import SCHEMES
from fechaos.support.progress import Progress
from fechaos.support.types import Array

_FASTEST_STEP = 0.5  # times 1 / λ for the fastest rate λ. Only steps this short damp what the long ones excite.
_WORTH_FITTING = 2.0  # e-folds over the run, from which the slowest mode's growth or decay is taken out exactly
_STEPS_A_SPAN = 64  # In so short a step a noise acts near its load, as it does early on and on a flux.
_CHECKED_TIMES = 10  # saved times at which one grid for all is measured, if nothing varies in time
_LANDMARK_RATIO = 1.3  # of neighbouring landmarks, at most. A missing fraction changes by about as much.
_LIGHT_SECONDS = 0.5  # A check that would cost more, and more than the run, takes few probes and no noise.
_DEAR_MEAN_SECONDS = 1.0  # for an LU in each step, from which the subspace's own mean is taken if it is good enough
_SURVEY_SAFETY = 10.0  # The subspace was built on the survey grid, and holds the mean less well on any other.
_SUBSPACE_DOUBT = 3.0  # times its error in the mean on a user's grid, which a finer grid may have instead
TYPICAL_STEPS = 60  # of a design, for judging costs before there is one
_REFERENCE_AIM = 0.004  # for the grids that a user's is measured against. Extrapolation leaves a fraction of that.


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
        self._surveyed_means: list[Array] | None = None
        self.progress = progress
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

    def use_subspace(self, reduced: Operators, surveyed_means: list[Array]) -> None:
        """Take in a subspace, and what its search found without noise on the full mesh."""
        self.reduced = reduced
        complete = reduced.has_mean and len(surveyed_means) == len(self.times) - 1
        self._surveyed_means = surveyed_means if complete else None

    def noises_on(self, times: Array) -> GridNoises:
        return GridNoises(self.noises, times, self.full.ordinary)

    def with_terms(self, count: int) -> Operators:
        """The operators for the fluctuation, with another number of terms."""
        operators = self._with_mean
        if count != operators.term_count:
            operators = self.discretisation.operators(count)
        return operators.without_mean() if self._is_additive else operators

    @property
    def has_derivatives(self) -> bool:
        """Whether a term has some. It then passes variance to fast modes and back, which only higher degrees show."""
        return not all(term.only_multiplies for term in self.discretisation.assembly.first_terms(self.full.term_count))

    @property
    def only_spreads(self) -> bool:
        """Whether the solution just diffuses, grows and decays: nothing carries it along, and no data vary in time.

        A user's own covariance may do anything at any time.
        """
        varies = bool(self.discretisation.all_histories(self.full.term_count))
        varies |= any(isinstance(noise, Custom) for noise in self.noises)
        return not varies and not self.has_derivatives and self.full.is_symmetric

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
    def finest(self) -> float:
        """That step for the fluctuation, in the subspace if there is one by the time it is asked for."""
        return self.shortest(self.reduced or self.full)

    @cached_property
    def means(self) -> list[Array]:
        """The unknowns at the saved times after 0."""
        if self.given is None:
            return self.chosen_mean.values
        return self._surveyed_means or self._mean_solver(self._with_mean).on(self.given)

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
        self.progress.stage("Solving for the mean", 1)
        on_mesh = self._mean_solver(self._with_mean)
        if self.reduced is not None and self.reduced.has_mean:
            # The subspace finds the grid, so that the full mesh is stepped only once.
            guide = self._mean_solver(self.reduced).to_accuracy(self.aim / 4)
            if self.full.drift.weights is not None and on_mesh.step_seconds * len(guide.grid) > _DEAR_MEAN_SECONDS:
                errors = guide.errors + _SURVEY_SAFETY * self._surveyed_gaps(on_mesh, guide)
                if errors.max() <= self.aim:
                    return replace(guide, errors=errors)
            mean = on_mesh.guided_by(guide)
            if mean.errors.max() <= self.aim:
                return mean
        return on_mesh.to_accuracy(self.aim, polished=True)

    def _surveyed_gaps(self, solver: MeanSolver, mean: Mean) -> Array:
        """The subspace's largest error in the mean up to each saved time, over its range, on the survey grid.

        That says nothing of other grids unless the survey follows all that varies.
        """
        starts, ends = self.survey.times[:-1], self.survey.times[1:]
        missed = unresolved(self.discretisation.mean_histories(), starts, ends).any()
        if missed or self._surveyed_means is None or self.reduced is None:
            return np.full(len(mean.errors), np.inf)
        in_subspace = self._mean_solver(self.reduced).on(self.survey)
        return np.maximum.accumulate(solver.gaps(in_subspace, self._surveyed_means, mean.ranges))

    def reference_mean(self) -> tuple[Mean, Array]:
        """A mean that is far more accurate than that on the user's grid, and the errors of the latter."""
        reduced = self.reduced if self.reduced is not None and self.reduced.has_mean else None
        solver = self._mean_solver(self._for_reference(reduced or self._with_mean))
        reference = solver.to_accuracy(_REFERENCE_AIM)
        errors = solver.gaps(self.means, reference.values, reference.ranges)
        if reduced is not None and errors.max() > _REFERENCE_AIM:
            # Beside a mean that hardly moves, the subspace's own error would pass for one of the grid.
            own = solver.gaps(self.means, self._mean_solver(reduced).on(self.survey), reference.ranges)
            errors = np.maximum(errors - _SUBSPACE_DOUBT * np.maximum.accumulate(own), 0.0)
        return reference, errors

    def _mean_solver(self, operators: Operators) -> MeanSolver:
        return MeanSolver(self.discretisation, operators, self.growth, self.shortest(operators))

    @cached_property
    def gauges(self) -> Gauges:
        return Gauges.of(self.discretisation)

    @cached_property
    def dominance(self) -> Dominance:
        span = min(self.times[-1], 1 / self.decay) if self.given is None and self.decay > 0 else self.times[-1]
        means = self.means if len(self.full.acting) else []
        # The survey and the mean have such steps too, so their LU serves.
        length = dyadic_below(min(self.times[1], span / _STEPS_A_SPAN), self.unit)
        step = TimeGrid.even(np.array([0.0, length if self.given is None else self.given.lengths[0]]))
        return Dominance.of(self.discretisation, self.full.on(step), means, span)

    @cached_property
    def surveyed(self) -> Array:
        """The saved times after 0 at which probes look around."""
        return self.times[1:] if self.given is not None else self.times[1:][self.landmarks()]

    @cached_property
    def survey(self) -> TimeGrid:
        """A short grid through the `surveyed` times that shows every time scale, though none accurately."""
        if self.given is not None:
            return self.given
        operators = self.full
        grid = survey_grid(
            self.discretisation,
            np.append(0.0, self.surveyed),
            operators.term_count,
            self.shortest(operators),
            self.only_spreads,
        )
        return damped_where_needed(grid, self.decay)

    @property
    def typical_steps(self) -> int:
        """About the steps of all the saved times' own grids together."""
        return TYPICAL_STEPS * (len(self.times) - 1)

    def check(
        self, operators: Operators, run_seconds: float = np.inf, seed: int = 0, coarse: Operators | None = None
    ) -> GridCheck:
        """The check for `operators`, the full ones or their projection: a light one where it would outweigh the run.

        A `coarse` subspace takes the higher degrees, and the first too unless fast modes or small regions matter.
        """
        gauges = None
        # On a user's grid one value may be far off, which takes a flow or data that vary to escape the functionals.
        if self.given is None or not self.only_spreads:
            # Derivatives need many coefficients, so further steps are never cheap there.
            steps = np.inf if self.has_derivatives else self.typical_steps
            gauges = GaugeCheck(self._for_reference(operators), self.gauges, self.aim, steps)
        if coarse is not None and not self.has_additive and not self.dominance.hidden.any():
            operators, coarse = coarse, None
        operators = self._for_reference(operators)
        functionals = Functionals.of(self.full, operators, self.has_additive, seed=seed)
        higher = None
        if coarse is not None:
            higher = self._for_reference(coarse), Functionals.of(self.full, coarse, self.has_additive, seed=seed).starts
        check = GridCheck(operators, self.noises, functionals, gauges, seed=seed, higher=higher)
        seconds = check.seconds(TYPICAL_STEPS * len(self.some_positions(self.given is None)))
        if self.has_derivatives or seconds <= max(_LIGHT_SECONDS, run_seconds):
            return check
        functionals = Functionals.of(self.full, operators, self.has_additive, PROBE_GROUP, seed)
        return GridCheck(operators, self.noises, functionals, gauges, noisy=bool(operators.ordinary), seed=seed)

    def _for_reference(self, operators: Operators) -> Operators:
        """A user's grid is measured against the more accurate scheme, whichever it has itself."""
        return (
            operators if self.given is None or operators.scheme == SCHEMES[0] else replace(operators, scheme=SCHEMES[0])
        )

    @cached_property
    def designer(self) -> GridDesigner:
        return self.designer_for(self.chosen_mean)

    @property
    def aim(self) -> float:
        return self.budget.time_grid_aim if self.given is None else _REFERENCE_AIM

    @property
    def faded_level(self) -> float:
        return FADED_BESIDE_DATA if len(self.full.acting) and self.full.source.indices else FADED

    def designer_for(self, mean: Mean) -> GridDesigner:
        return GridDesigner(
            self.discretisation,
            self._with_mean.term_count,
            self.growth,
            mean.load,
            self.aim,
            self.faded_level,
            self.budget.probe_mismatch,
        )

    def landmarks(self) -> list[int]:
        """The saved times after 0 between which the fluctuation changes so little that they can speak for the others.

        It changes smoothly with the logarithm of time, if it only spreads.
        """
        times = self.times[1:]
        if not self.only_spreads or self.full.space.component_count > 1:
            return list(range(len(times)))
        found = [len(times) - 1]
        while found[-1] > 0:
            found.append(min(int(np.searchsorted(times, times[found[-1]] / _LANDMARK_RATIO)), found[-1] - 1))
        return found[::-1] if 2 * len(found) < len(times) else list(range(len(times)))

    def some_positions(self, all_if_varying: bool = True) -> list[int]:
        """Saved times after 0 that stand for all: more of the early ones, where things change most."""
        count = len(self.times) - 1
        if count <= _CHECKED_TIMES or (all_if_varying and self.discretisation.all_histories(self.full.term_count)):
            return list(range(count))
        early = np.geomspace(1, count, _CHECKED_TIMES - 3)
        return sorted({round(place) - 1 for place in (*early, *np.linspace(1, count, 5))})
