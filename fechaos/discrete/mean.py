"""The mean: one solve without noise, on a grid of its own that is checked by halving.

Data enter a step by their averages. A mode of rate λ then errs, from a step of length h at the lag ℓ before a saved
time, by about λh exp(−λℓ) times what the data vary within that step. For every λ this is small once h is a fraction of
ℓ, so data need to be resolved only close to a saved time. Where the mean feeds the noise it must be right at all the
times that are remembered, and is recorded there.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.discrete import parts
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.overflow import require_finite
from fechaos.discrete.scales import Growth
from fechaos.fem.data.signal import Signal
from fechaos.linalg.costs import LONE_COLUMN, STEP_SECONDS
from fechaos.stepping.grading import Bisection, dyadic_below, length_unit
from fechaos.stepping.grid import DAMPED_STEPS, TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.stepping.scheme import Steps, richardson_factor
from fechaos.stepping.stepper import Stepper
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_LEAST_STEPS = 64  # over the run, before the halving. A smooth transient is then right at the first try.
_STEPS_A_LAG = 3  # A step is at most this many times shorter than its distance from the start or from a saved time.
_RESOLVED = 0.05  # A datum that varies within a step by this part of its standard deviation has 35 steps a cycle.
_FIRST_STEP = 1 / 32  # of the first saved time. What decays within a few such steps is gone by then.
_FASTEST_STEP = 0.25  # over the rate that the rows' sums give, which may be half the fastest
_END_HALVINGS = 5  # of the last step before it is damped, which makes that step's first-order error 32 times smaller
_GROWTH_A_STEP = 0.25  # keeps the implicit step far from its pole
_DECAY_A_STEP = 0.5  # of the slowest mode, while a transient lasts: its load is then right to a few per cent
_REMEMBERED = 10.0  # decay times, after which exp(−20) of a variance is left
_MOST_STEPS = 1 << 17  # before the halving: half a minute on a small mesh
_MOST_SECONDS = 20.0  # that halvings after the first may add, by the cost model
_CHEAP_SECONDS = 0.5  # A halving that costs less is made until the error is below the next fraction of the aim,
_CHEAP_AIM = 0.02  # so that a value near zero, such as a cycle's, is right beside its own size too.
_RANGE_SAMPLES = 64  # steps at which the range of the mean is looked at
_RANGE_BATCH = 16  # of those are taken to the mesh together, so that a subspace's basis is read less often
_EARLY_RANGE = 1e-3  # of the range over the whole run: the least that an early error is measured against
_LOAD_SAMPLES = 4  # random projections of the noise's load: enough to show when it changes
_LOAD_TERMS = 64  # that go into them. Those of a series beyond are weaker.

_MEAN_ONLY = IndexSet.full(0, 1, 0)


@dataclass(frozen=True)
class Mean:
    """The unknowns on the mesh at each saved time after 0, and their measured `errors` over the mean's range.

    `ranges` has a column for each component. `load` follows the size of Σ B_l u through the run, if there is any B.
    """

    values: list[Array]
    errors: Array
    ranges: Array
    grid: TimeGrid
    load: Signal | None


@dataclass(frozen=True)
class _Trajectory:
    values: list[Array]  # without the operators' growth rate
    ranges: Array
    load: Signal | None


class MeanSolver:
    """`growth` bounds that of a solution without data, and `shortest` is the step that resolves the fastest."""

    def __init__(self, discretisation: Discretisation, operators: Operators, growth: Growth, shortest: float) -> None:
        self._discretisation = discretisation
        self._operators = operators
        self._growth = growth
        self._decay = growth.decay
        self._times = discretisation.times
        self._unit = length_unit(self._times)
        self._shortest = shortest
        if len(discretisation.assembly.noisy.dofs):  # Their lag is the fastest rate, but the mean does not feel it.
            rate = max(discretisation.stated_rates.max(), 1 / self._times[-1])
            self._shortest = max(shortest, dyadic_below(_FASTEST_STEP / rate, self._unit))
        self._signals = [history.signal for history in discretisation.mean_histories()]
        self._disturbances = np.unique(np.concatenate([[0.0], *(signal.jumps for signal in self._signals)]))
        self._feeds_noise = len(operators.acting) > 0

    @property
    def step_seconds(self) -> float:
        space = self._operators.space
        factoring = 0.0 if self._operators.drift.weights is None else space.factor_seconds
        return STEP_SECONDS + LONE_COLUMN * space.column_seconds + factoring

    def on(self, grid: TimeGrid) -> list[Array]:
        """The unknowns on the mesh at the saved times, by a given grid."""
        return self._grown(self._follow(grid).values)

    def to_accuracy(self, aim: float, polished: bool = False) -> Mean:
        """The mean on a grid that is halved until its error is below `aim` of its range, or that costs too much.

        A `polished` one goes further while that is cheap.
        """
        intervals = [self._interval(start, end) for start, end in pairwise(self._times)]
        pieces = np.ones(len(intervals), dtype=int)
        step_seconds = self.step_seconds
        grid = TimeGrid.joined(intervals)
        affordable = max(4 * len(grid), _MOST_SECONDS / step_seconds / 3)
        coarse = self._follow(grid)
        while True:
            fine = self._follow(grid.split(2))
            # The finer of the two is the result, and its error is the part of the difference that is left.
            errors = (richardson_factor(self._operators.scheme) - 1) * self.gaps(
                coarse.values, fine.values, fine.ranges
            )
            cheap = polished and 4 * len(grid) * step_seconds < _CHEAP_SECONDS
            failing = np.flatnonzero(errors > (_CHEAP_AIM * aim if cheap else aim))
            if not len(failing) or 2 * len(grid) > affordable:
                return Mean(self._grown(fine.values), errors, self._grown_ranges(fine), grid, fine.load)
            # An error can come from any earlier time, but not from a later one.
            pieces[: failing[-1] + 1] *= 2
            grid = TimeGrid.joined([interval.split(count) for interval, count in zip(intervals, pieces, strict=True)])
            coarse = fine if failing[-1] == len(intervals) - 1 else self._follow(grid)

    def guided_by(self, guide: Mean) -> Mean:
        """The mean on the grid of a more accurate one from a subspace, with its errors measured against that."""
        found = self._follow(guide.grid)
        values, ranges = self._grown(found.values), self._grown_ranges(found)
        return replace(guide, values=values, errors=guide.errors + self.gaps(values, guide.values, ranges))

    def gaps(self, first: list[Array], second: list[Array], ranges: Array) -> Array:
        """The largest difference at each saved time, over the range of its component."""
        components = self._discretisation.space.components
        return np.array(
            [np.max(np.abs(a - b) / span[components]) for a, b, span in zip(first, second, ranges, strict=True)]
        )

    def _grown(self, values: list[Array]) -> list[Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            grown = [
                mean * np.exp(self._operators.growth_rate * t) for mean, t in zip(values, self._times[1:], strict=True)
            ]
        require_finite(grown[-1])
        return grown

    def _grown_ranges(self, found: _Trajectory) -> Array:
        with np.errstate(over="ignore", under="ignore"):
            return found.ranges * np.exp(self._operators.growth_rate * self._times[1:, None]) + np.finfo(float).tiny

    def _interval(self, start: float, end: float) -> TimeGrid:
        first_step = self._shortest if self._feeds_noise else max(self._shortest, _FIRST_STEP * self._times[1])
        longest = self._times[-1] / _LEAST_STEPS
        steps = Bisection(start, end, self._unit)
        steps.refine(
            lambda starts, _, lengths: lengths > np.clip(starts / _STEPS_A_LAG, first_step, max(longest, first_step))
        )
        steps.refine(lambda starts, ends, lengths: lengths > longest)
        most_steps = max(_MOST_STEPS * (end - start) / self._times[-1], _LEAST_STEPS)
        steps.refine(lambda starts, ends, _: self._growth.folds(starts, ends) > _GROWTH_A_STEP, _MOST_STEPS / 4)
        steps.refine(partial(self._unresolved, end, 0.0))
        if self._feeds_noise:
            remembered = _REMEMBERED / self._decay if self._decay > 0 else np.inf
            steps.refine(partial(self._unresolved, end, remembered), most_steps)
            steps.refine(partial(self._in_transient, end, remembered), most_steps)
        if self._signals:
            steps.grade_end(_END_HALVINGS, self._shortest)
        grid = steps.grid()
        damped = (np.arange(len(grid)) < DAMPED_STEPS) & (start == 0)
        # A jump or a kink sets stiff modes ringing, which only short or damped steps stop.
        damped[-1] |= bool(self._signals) and grid.lengths[-1] > self._shortest
        return replace(grid, damped=damped)

    def _unresolved(self, saved: float, remembered: float, starts: Array, ends: Array, lengths: Array) -> Array:
        lags = saved - ends
        close = (lengths > self._shortest) & ((lengths > lags / _STEPS_A_LAG) | (lags < remembered))
        varies = np.zeros(len(lags), bool)
        for signal in self._signals:
            so_far = signal.deviations([0.0], [saved])[0]
            varies[close] |= signal.deviations(starts[close], ends[close]) > _RESOLVED**2 * so_far
        return varies

    def _in_transient(self, saved: float, remembered: float, starts: Array, ends: Array, lengths: Array) -> Array:
        """Steps that are too long for what the start or a jump has set going."""
        since = starts - self._disturbances[np.searchsorted(self._disturbances, starts, side="right") - 1]
        allowed = np.clip(
            since / _STEPS_A_LAG, self._shortest, max(_DECAY_A_STEP * remembered / _REMEMBERED, self._shortest)
        )
        return (since < 2 * remembered) & (saved - ends < 2 * remembered) & (lengths > allowed)

    def _follow(self, grid: TimeGrid) -> _Trajectory:
        operators = self._operators
        system = replace(operators.without_noise(), growth_rate=0.0).on(grid)
        stepper = Stepper(system, _MEAN_ONLY)
        state = stepper.initial_state()
        vector = state[0, 0]
        projections = self._load_projections if self._feeds_noise else None
        ranges = _Ranges(self._discretisation, operators)
        ranges.add_whole(operators.on_mesh(vector), 0.0)
        stride = max(len(grid) // _RANGE_SAMPLES, 1)
        loads = [np.zeros(0) if projections is None else vector @ projections[0]]

        def after_step() -> None:
            # A lone column is stepped in place, so `vector` is current.
            loads.append(loads[0] if projections is None else vector @ projections[0])
            if len(loads) % stride == 0:
                ranges.add_passing(vector)

        values = []
        with np.errstate(over="ignore", invalid="ignore"):
            for t, (first, last) in zip(self._times[1:], pairwise(grid.steps_before(self._times)), strict=True):
                if operators.has_mean:
                    stepper.advance(state, np.zeros((last - first, 0)), first, tick=after_step)
                require_finite(vector)
                values.append(operators.on_mesh(vector).copy())
                ranges.add_whole(values[-1], t)
        load = None
        if projections is not None and operators.has_mean:
            load = self._load_signal(grid, np.array(loads), projections[1])
        rounding = np.finfo(float).eps * self._times[-1] / self._shortest
        return _Trajectory(values, ranges.so_far(rounding), load)

    @cached_property
    def _load_projections(self) -> tuple[Array, Array]:
        """P with Pᵀ u a few random projections of Σ ± B_l u: on this space's unknowns, and on all dofs."""
        discretisation = self._discretisation
        rng = np.random.default_rng([0, Stream.NOISE_LOAD])
        tests = rng.standard_normal((len(discretisation.order), _LOAD_SAMPLES)) / discretisation.space.root_volumes
        tests = discretisation.whole_vectors(tests)
        whole = np.zeros_like(tests)
        for term in discretisation.assembly.first_terms(min(self._operators.term_count, _LOAD_TERMS)):
            for part in discretisation.noise_parts(term):
                for matrix, largest in zip(part.values, part.largest, strict=True):
                    whole += largest * (matrix.T @ tests) * rng.choice([-1.0, 1.0], _LOAD_SAMPLES)
        ordered = whole[discretisation.order]
        vectors = self._operators.vectors
        return (ordered if vectors is None else vectors.T @ ordered), whole

    def _load_signal(self, grid: TimeGrid, at_ends: Array, projections: Array) -> Signal:
        """The load through the middles of the steps, where Crank–Nicolson does not ring."""
        steps = len(at_ends) - 1
        middles = (at_ends[:-1] + at_ends[1:]) / 2
        plain = Steps.over(TimeGrid(grid.times[: steps + 1], grid.lengths[:steps], grid.damped[:steps]), "euler")
        for part in self._discretisation.boundary_parts(partial(parts.between_ends, stage=False)):
            middles += part.over(plain, False) @ (np.array(part.values) @ projections)
        times = np.concatenate([[0.0], plain.start + plain.length / 2, plain.grid[-1:]])
        return Signal(np.maximum.accumulate(times), np.vstack([middles[0], middles, middles[-1]]))


class _Ranges:
    """The least and the largest value of each component of the mean so far."""

    def __init__(self, discretisation: Discretisation, operators: Operators) -> None:
        self._discretisation = discretisation
        self._operators = operators
        self._waiting: list[Array] = []
        self._components = discretisation.components
        count = int(self._components.max()) + 1
        self._low = np.full(count, np.inf)
        self._high = np.full(count, -np.inf)
        self._at_saved_times: list[Array] = []

    def add_passing(self, coordinates: Array) -> None:
        self._waiting.append(coordinates.copy())
        if len(self._waiting) == _RANGE_BATCH:
            self._add_waiting()

    def _add_waiting(self) -> None:
        if self._waiting:
            self._add(self._operators.on_mesh(np.array(self._waiting).T), self._discretisation.space.components)
        self._waiting = []

    def _add(self, values: Array, components: Array) -> None:
        for component in range(len(self._low)):
            part = values if len(self._low) == 1 else values[components == component]
            self._low[component] = min(self._low[component], part.min(initial=np.inf))
            self._high[component] = max(self._high[component], part.max(initial=-np.inf))

    def add_whole(self, values: Array, t: float) -> None:
        self._add_waiting()
        self._add(self._discretisation.whole_mean(values, t), self._components)
        self._at_saved_times.append(self._high - self._low)

    def so_far(self, rounding: float) -> Array:
        """The range up to each saved time after 0, kept above what `rounding` does to the largest value."""
        level = np.maximum(np.abs(self._low), np.abs(self._high))
        # An error at the level of rounding must count as a small one.
        floor = _EARLY_RANGE * (self._high - self._low) + 1e4 * (rounding + 1e3 * np.finfo(float).eps) * level
        return np.array(self._at_saved_times[1:]) + floor + np.finfo(float).tiny
