"""The time grid for the fluctuation at one saved time t, designed from scalar models.

A mode of rate λ responds to the noise at the lag ℓ before t by exp(−λℓ) y(t − ℓ), where y is the size of the noise's
load. That is smooth in log ℓ, so the steps shrink towards t in proportion to ℓ, down to the fastest rate. Where y
varies, they are halved until, for every λ, the part of the variance that lies in the variation of y within steps is
small. What the slowest mode has forgotten is crossed in a few long damped steps. So a grid has about a hundred steps
however long the run, and the cost is linear in the saved times. A design is only a first guess: it is then checked.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import exprel

from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.run import Run
from fechaos.discrete.scales import NoiseStrength
from fechaos.fem.data.signal import Signal
from fechaos.fem.forms.assembled import Assembled
from fechaos.noise.increments import increment_covariance
from fechaos.noise.processes import Custom, Noise
from fechaos.noise.structures import DENSE_LIMIT
from fechaos.stepping.grading import Bisection, Rule, length_unit
from fechaos.stepping.grid import DAMPED_STEPS, TimeGrid
from fechaos.support.types import Array

_FADED = 1e-20  # of its earlier peak. A variance below this is close to rounding, and is not pursued.
_FADED_BESIDE_DATA = 1e-8  # the same where it fades because the mean settles: its load is then a small difference
MOST_STEPS = 1 << 15  # for one saved time: a few seconds a sweep
_STEPS_A_LAG = 3  # gives every rate's variance to 0.02 % for white noise, and to 0.5 % for a Hurst index of 0.3
_LEAST_STEPS = 24  # over the remembered time: the rod's variance is then right to 0.02 %
_FORGOTTEN = 1e-7  # of the variance comes from before the long steps, so that even a thousandfold error there is small
_START_HALVINGS = 3  # of the first step before it is damped, which makes the damping's error 64 times smaller
_RATE_RATIO = 4.0  # between the model's rates. The weights exp(−2λℓ) of neighbours then overlap.
_MINOR_RATE = 1e-3  # of the typical load: a fast mode that sees less than this need not be right beside its own size
_STRONGEST_STEPS = 2048  # at most, for the strength of a multiplier: enough for a variance of exp(30) times the mean's
_GROWTH_A_STEP = 0.125  # e-folds, which keeps the implicit step far from its pole and errs by 0.3 % in each e-fold
_USEFUL_GAIN = 0.7  # of the probes' mismatch in one halving, which a Hurst index of 1/4 just reaches
_OUTLINE_PIECES = 128  # hold the last octave of such lags in half decay times
_START = 0  # stands for a random start among the identities of signals
_SPARE_STEPS = 16  # for the grading of the start. The last pass of a rule may double the steps.
_LARGEST_EXPONENT = 600.0  # that floats can take
_SHORTEST_BURST = 1e-9  # of the saved time. What is still within one such step is a jump, which no halving spreads.

#: How strongly a multiplier or its noise acts in each step, given (their starts, their ends).
Intensity = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Design:
    """`faded` tells whether the model puts the variance below `level` times its earlier peak.

    Steps of length h cost about `trapezoid` h² of the variance in the high degrees. The longest step that matters has
    the length `usual_step`.
    """

    grid: TimeGrid
    level: float
    faded: bool
    trapezoid: float
    usual_step: float
    strength: NoiseStrength
    log_variance: float  # of u, from the multipliers over the time that the solution remembers
    step_limit: float = np.inf  # that a check has set

    @property
    def longest_step(self) -> float:
        """Of those that are not damped, and so count."""
        return float(np.max(self.grid.lengths, where=~self.grid.damped, initial=self.grid.lengths[-1]))

    def within(self, longest: float) -> "Design":
        """With those steps halved until none is longer than this."""
        if longest >= self.step_limit:
            return self
        grid = self.grid.split(np.where(self.grid.damped, 1, self.grid.pieces_for(longest)))
        return replace(self, grid=grid, usual_step=min(self.usual_step, longest), step_limit=longest)


class GridDesigner:
    """For the fluctuation of a run. `load` follows what the mean feeds the noise."""

    def __init__(self, run: Run, load: Signal | None) -> None:
        discretisation, count = run.discretisation, run.leading.term_count
        terms = discretisation.assembly.first_terms(count)
        self.unit = length_unit(discretisation.times)
        self.strength = NoiseStrength.of(discretisation, count)
        self._most_steps = most_steps(discretisation.noises(count))
        self._level = faded_level(run)
        self._growth = run.growth
        self._decay = run.growth.decay
        self._aim = run.aim
        self._mismatch = run.budget.probe_mismatch
        self._load = load
        self._has_operators = any(term.operator is not None for term in terms)
        self._starts_random = bool(set(discretisation.assembly.initial) - {()})
        self._drift = _signals(discretisation, discretisation.assembly.drift)
        # For each operator and each additive part, the signals of its size: none if that is constant.
        self._operators = [_signals(discretisation, term.operator) for term in terms if term.operator is not None]
        self._intensities: list[Intensity] = [
            partial(_of_signal, signal) for signals in self._operators for signal in signals
        ]
        multiplying = dict.fromkeys(term.noise for term in terms if term.operator is not None)
        self._intensities += [partial(_of_noise, noise) for noise in multiplying if isinstance(noise, Custom)]
        self._additive = [_signals(discretisation, datum) for term in terms for datum in term.additive.values()]
        self._additive += [
            _signals(discretisation, datum) for index, datum in discretisation.assembly.source.items() if index
        ]

    def design(self, t: float, shortest: float) -> Design:
        """The grid for the saved time `t`, graded down to steps of the length `shortest`."""
        decay = self._variance_decay(t)
        steps = Bisection(0.0, t, self.unit)
        steps.refine(lambda _, ends, lengths: lengths > np.maximum(t - ends, shortest))
        outline = steps.grid()
        if decay > 0:
            # Within a step, the weight of the past must not change much beside the signal.
            close = (t - outline.times[1:]) * decay < -np.log(self._level)
            outline = outline.split(np.where(close, np.minimum(outline.pieces_for(0.5 / decay), _OUTLINE_PIECES), 1))
        sizes = [signal for signals in (*self._operators, *self._additive) for signal in signals]
        sizes += [] if self._load is None else [self._load]
        fadings = {id(signal): _fading(signal, outline, decay) for signal in sizes}
        if self._starts_random:
            fadings[_START] = float(np.exp(min(2 * max(decay, 0.0) * t, _LARGEST_EXPONENT)))
        faded = self._overall(fadings) * self._level > 1

        remembered = t
        if decay > 0:
            earlier = min(max(fadings.values(), default=1.0), 1 / self._level)
            remembered = min(t, np.log(earlier / _FORGOTTEN) / (2 * decay))
        span = min(t, 1 / decay) if decay > 0 else t
        log_variance = float(self.strength.over(span))
        trapezoid = _trapezoid_constant(log_variance) / span**2
        longest = remembered / _LEAST_STEPS
        if trapezoid > 0:
            longest = min(longest, max(np.sqrt(self._aim / 2 / trapezoid), span / _STRONGEST_STEPS))
            longest = self._matching_probes(longest, span)

        def too_long(starts: Array, ends: Array, lengths: Array) -> Array:
            lags = t - ends
            return (lags < remembered) & (lengths > np.minimum(np.maximum(lags / _STEPS_A_LAG, shortest), longest))

        steps.refine(too_long)
        steps.refine(lambda starts, ends, _: self._growth.folds(starts, ends) > _GROWTH_A_STEP, self._most_steps // 4)
        model = _ScalarModel(t, decay, shortest, self._aim, self._level)
        if not faded and (sizes or self._drift):
            steps.refine(model.rule(sizes, self._drift, remembered), self._most_steps // 2 - _SPARE_STEPS)
        if not faded:
            steps.refine(model.spreading(self._intensities, 2 * longest / min(remembered, span)), self._most_steps // 4)
        from_start = remembered == t and (self._has_operators or self._starts_random)
        if from_start:
            first = max(steps.grid().lengths[:DAMPED_STEPS].max() / 2**_START_HALVINGS, shortest)
            steps.refine(lambda starts, _, lengths: lengths > np.maximum(starts, first))
        grid = steps.grid()
        damped = t - grid.times[1:] >= remembered
        damped[:DAMPED_STEPS] |= from_start
        usual = float(grid.lengths[t - grid.times[1:] < span].max())
        return Design(replace(grid, damped=damped), self._level, faded, trapezoid, usual, self.strength, log_variance)

    def _matching_probes(self, length: float, span: float) -> float:
        """The length, halved while the mismatch is too large and that helps. For very rough noise it does not."""
        while length > span / _STRONGEST_STEPS:
            now, halved = self._mismatch_of(length, span), self._mismatch_of(length / 2, span)
            if now <= self._mismatch or halved > _USEFUL_GAIN * now:
                break
            length /= 2
        return length

    def _mismatch_of(self, length: float, span: float) -> float:
        """A step's noise z gives exp(z) in a probe, and z³ / 12 more in the S-system, with E|z³|² = 6 (Var z)³."""
        return float(span / length * self.strength.over(length) ** 3 / 24 * (1 + 1 / self.strength.over(span)))

    def _variance_decay(self, t: float) -> float:
        """Half the slowest rate of the variance, which multipliers slow down."""
        if self._decay <= 0:
            return self._decay
        span = min(t, 1 / self._decay)
        return max(self._decay - float(self.strength.over(span)) / span, 0.0)

    def _overall(self, fadings: dict[int, float]) -> float:
        """The variance has faded only as far as the last of its causes."""

        def least(data: list[list[Signal]]) -> float:
            return (
                min((fadings[id(signal)] for signals in data for signal in signals), default=np.inf)
                if all(data)
                else 1.0
            )

        from_mean = np.inf if self._load is None else max(fadings[id(self._load)], least(self._operators))
        return min(from_mean, least(self._additive), fadings.get(_START, np.inf))


def faded_level(run: Run) -> float:
    """The fraction of its earlier peak below which a variance is not pursued."""
    return _FADED_BESIDE_DATA if len(run.full.acting) and run.full.source.indices else _FADED


def most_steps(noises: Sequence[Noise]) -> int:
    """Of a saved time's grid, before the halving that checks it."""
    return DENSE_LIMIT // 2 if any(isinstance(noise, Custom) for noise in noises) else 2 * MOST_STEPS


def _trapezoid_constant(strength: float) -> float:
    """The relative error in the variance of exp(σ X) from n steps of the trapezoidal rule, times n².

    It overstates degree k by k (k − 1) (k − 2) / 12n², and the degrees have Poisson's law with the mean σ² Var X.
    """
    return min(strength, _LARGEST_EXPONENT) ** 3 / -np.expm1(-strength) / 6 if strength > 0 else 0.0


def _signals(discretisation: Discretisation, datum: Assembled | None) -> list[Signal]:
    return [history.signal for history in discretisation.histories(datum)]


def _weights(rates: Array, lags: Array, lengths: Array) -> Array:
    """∫ exp(−2λℓ) dℓ over each step, shape (rates, steps), up to a factor for each rate."""
    exponents = -2 * rates[:, None] * lags
    exponents -= exponents.max(axis=1, keepdims=True)
    return np.exp(exponents) * lengths * exprel(np.minimum(-2 * rates[:, None] * lengths, _LARGEST_EXPONENT))


def _mean_squares(signal: Signal, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Of the signal over each step, and of its deviation from its average there."""
    deviations = signal.deviations(starts, ends)
    return np.sum(signal.averages(starts, ends) ** 2, axis=1) + deviations, deviations


def _of_signal(signal: Signal, starts: Array, ends: Array) -> Array:
    return _mean_squares(signal, starts, ends)[0]


def _of_noise(noise: Noise, starts: Array, ends: Array) -> Array:
    """The variance of each step's increment, over its length. The steps run from the last to the first."""
    return increment_covariance(noise, np.append(0.0, ends[::-1])).diagonal()[::-1] / (ends - starts)


def _fading(signal: Signal, grid: TimeGrid, decay: float) -> float:
    """The signal's largest mean square, over the one that the slowest mode remembers at the end of the grid."""
    squares, _ = _mean_squares(signal, grid.times[:-1], grid.times[1:])
    weights = _weights(np.array([max(decay, 0.0)]), grid.times[-1] - grid.times[1:], grid.lengths)[0]
    remembered = weights @ squares / weights.sum()
    return float(squares.max() / remembered) if remembered > _FADED**2 * squares.max() else np.inf


class _ScalarModel:
    """The variance at `t` of u' = −λ u + y dW/dt, for rates λ from `decay` up to those that `shortest` resolves."""

    def __init__(self, t: float, decay: float, shortest: float, aim: float, level: float) -> None:
        self._level = level
        self._t = t
        self._shortest = shortest
        self._aim = aim
        slowest = max(abs(decay), 1 / t)
        count = max(int(np.log(1 / (shortest * slowest)) / np.log(_RATE_RATIO)), 0)
        self._rates = np.append(decay, slowest * _RATE_RATIO ** np.arange(1, count + 1))

    def rule(self, sizes: list[Signal], drift: list[Signal], remembered: float) -> Rule:
        def too_long(starts: Array, ends: Array, lengths: Array) -> Array:
            weights = _weights(self._rates, self._t - ends, lengths)
            halved = np.zeros(len(lengths), bool)
            for signal in (*sizes, *drift):
                halved |= self._too_coarse(signal, weights, starts, ends, lengths)
            return halved & (self._t - ends < remembered) & (lengths > min(self._shortest, 1e-3 * self._t / MOST_STEPS))

        return too_long

    def spreading(self, intensities: list[Intensity], fraction: float) -> Rule:
        """No step may hold more than a `fraction` of a multiplier's effect, however short the time of its acting."""

        def too_long(starts: Array, ends: Array, lengths: Array) -> Array:
            weights = _weights(np.maximum(self._rates[:1], 0.0), self._t - ends, lengths)[0]
            halved = np.zeros(len(lengths), bool)
            for intensity in intensities:
                effects = weights * intensity(starts, ends)
                halved |= effects > fraction * effects.sum()
            return halved & (lengths > _SHORTEST_BURST * self._t)

        return too_long

    def _too_coarse(self, signal: Signal, weights: Array, starts: Array, ends: Array, lengths: Array) -> Array:
        squares, deviations = _mean_squares(signal, starts, ends)
        spans = weights.sum(axis=1)
        variances = weights @ squares
        variances += spans * (_MINOR_RATE * variances[0] / spans[0] + self._level * squares.max())
        if not variances.all():
            return np.zeros(len(lengths), bool)
        losses = weights * deviations / variances[:, None]
        # What a step's length does to the decay counts for all the variance that has come from before it.
        passing = np.cumsum((weights[0] * squares)[::-1])[::-1] / variances[0]
        losses[0] += passing * np.minimum(abs(self._rates[0]) * lengths, 2.0) ** 3 / 6
        failing = losses[losses.sum(axis=1) > self._aim]
        # Halve the steps that lose more than the average, in one pass all those of like loss.
        return (failing >= 0.5 * np.sum(failing**2, axis=1, keepdims=True) / failing.sum(axis=1, keepdims=True)).any(
            axis=0
        )
