"""One run of a discretised problem: its operators, its time scales, and the saved times that checks look at.

Nothing here depends on what a solver finds later, such as a subspace or the mean. Those are handed on explicitly.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fechaos.discrete.budget import ErrorBudget
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.gauges import Gauges
from fechaos.discrete.mean import MeanSolver
from fechaos.discrete.scales import Growth, fastest_rate, growth_of
from fechaos.discrete.series import least_terms
from fechaos.discrete.survey import survey_grid
from fechaos.discrete.time_bases import GridNoises
from fechaos.noise.processes import Custom, Noise
from fechaos.stepping.grading import damped_where_needed, dyadic_below, length_unit
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.stepping.scheme import SCHEMES
from fechaos.support.progress import Progress
from fechaos.support.types import Array

TYPICAL_STEPS = 60  # of one saved time's grid, for judging costs before there is one
_FASTEST_STEP = 0.5  # times 1 / λ for the fastest rate λ. Only steps this short damp what the long ones excite.
_WORTH_FITTING = 2.0  # e-folds over the run, from which the slowest mode's growth or decay is taken out exactly
_CHECKED_TIMES = 10  # saved times at which one grid for all is measured, if nothing varies in time
_LANDMARK_RATIO = 1.3  # of neighbouring landmarks, at most. A missing fraction changes by about as much.
_REFERENCE_AIM = 0.004  # for the grids that a user's is measured against. Extrapolation leaves a fraction of that.


@dataclass(frozen=True, eq=False)
class Run:
    """With the problem's first `count` terms. `given` is the user's grid, if there is one.

    `leading` are the operators that the mean and the time grids are made from. Of a series they have only the first
    terms, which are the strongest.
    """

    discretisation: Discretisation
    count: int
    budget: ErrorBudget
    given: TimeGrid | None
    progress: Progress
    leading: Operators
    growth: Growth

    @classmethod
    def of(
        cls, discretisation: Discretisation, count: int, budget: ErrorBudget, given: TimeGrid | None, progress: Progress
    ) -> "Run":
        operators = discretisation.operators(count)
        growth = growth_of(discretisation, operators)
        # Without data, and without later terms to bring any, exp(−μ t) u obeys an equation of the same kind.
        homogeneous = not operators.source.indices and not operators.additive.indices
        homogeneous &= count == discretisation.assembly.term_count and operators.drift.weights is None
        if given is None and homogeneous and abs(growth.decay) * discretisation.times[-1] > _WORTH_FITTING:
            operators, growth = operators.with_growth_rate(-growth.decay), growth.less(-growth.decay)
        return cls(discretisation, count, budget, given, progress, operators, growth)

    def with_terms(self, count: int) -> "Run":
        return replace(self, count=count)

    @property
    def times(self) -> Array:
        """The saved times, from 0."""
        return self.discretisation.times

    @cached_property
    def full(self) -> Operators:
        """The operators of the fluctuation on the full mesh. They have a mean only if the noise depends on it."""
        assembly = self.discretisation.assembly
        operators = self.leading if self.count == self.leading.term_count else self.discretisation.operators(self.count)
        terms = assembly.first_terms(least_terms(assembly, self.leading.term_count))
        is_additive = all(term.operator is None for term in terms) and not assembly.data_indices
        return operators.without_mean() if is_additive else operators

    @cached_property
    def noises(self) -> list[Noise]:
        return self.discretisation.noises(self.count)

    def noises_on(self, times: Array) -> GridNoises:
        return GridNoises(self.noises, times, self.full.ordinary)

    @cached_property
    def has_additive(self) -> bool:
        return any(term.additive for term in self.discretisation.assembly.first_terms(self.count))

    @cached_property
    def has_derivatives(self) -> bool:
        """Whether a term has some. It then passes variance to fast modes and back, which only higher degrees show."""
        return not all(term.only_multiplies for term in self.discretisation.assembly.first_terms(self.count))

    @cached_property
    def varies(self) -> bool:
        """Whether any datum varies in time."""
        return bool(self.discretisation.all_histories(self.count))

    @property
    def only_spreads(self) -> bool:
        """Whether the solution just diffuses, grows and decays: nothing carries it along, and no data vary in time.

        A user's own covariance may do anything at any time.
        """
        is_custom = any(isinstance(noise, Custom) for noise in self.noises)
        return not (self.varies or is_custom or self.has_derivatives) and self.full.is_symmetric

    @property
    def is_gaussian(self) -> bool:
        """Whether u is linear in the variables."""
        assembly = self.discretisation.assembly
        terms = assembly.first_terms(least_terms(assembly, self.count // 2))
        linear = all(len(index) <= 1 for index in assembly.data_indices)
        return linear and all(term.operator is None and set(term.additive) <= {()} for term in terms)

    @cached_property
    def gauges(self) -> Gauges:
        return Gauges.of(self.discretisation)

    @property
    def aim(self) -> float:
        """For the error of a grid that is chosen: to be used, or for a user's grid to be measured against."""
        return self.budget.time_grid_aim if self.given is None else _REFERENCE_AIM

    def for_reference(self, operators: Operators) -> Operators:
        """A user's grid is measured against the more accurate scheme, whichever it has itself."""
        is_kept = self.given is None or operators.scheme == SCHEMES[0]
        return operators if is_kept else replace(operators, scheme=SCHEMES[0])

    def shortest(self, operators: Operators) -> float:
        """The step that resolves the fastest rate."""
        rate = max(fastest_rate(operators), 1 / self.times[-1])
        return dyadic_below(_FASTEST_STEP / rate, length_unit(self.times))

    def mean_solver(self, operators: Operators) -> MeanSolver:
        return MeanSolver(self.discretisation, operators, self.growth, self.shortest(operators))

    @property
    def typical_steps(self) -> int:
        """About the steps of all the saved times' own grids together."""
        return TYPICAL_STEPS * (len(self.times) - 1)

    @cached_property
    def surveyed(self) -> Array:
        """The saved times after 0 that the `survey` passes through."""
        return self.times[1:] if self.given is not None else self.times[1:][self.landmarks()]

    @cached_property
    def survey(self) -> TimeGrid:
        """A short grid that shows every time scale, though none accurately."""
        if self.given is not None:
            return self.given
        times, shortest = np.append(0.0, self.surveyed), self.shortest(self.leading)
        grid = survey_grid(self.discretisation, times, self.leading.term_count, shortest, self.only_spreads)
        return damped_where_needed(grid, self.growth.decay)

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
        if count <= _CHECKED_TIMES or (all_if_varying and self.varies):
            return list(range(count))
        early = np.geomspace(1, count, _CHECKED_TIMES - 3)
        return sorted({round(place) - 1 for place in (*early, *np.linspace(1, count, 5))})
