"""Fractional Brownian motion: its kernel, and the covariance of its increments on small, uniform and long grids.

With the Hurst index H, E X(s) X(t) = (s^2H + t^2H − |t − s|^2H) / 2, so the covariance D of the increments is a second
difference of |t − s|^2H. On a short grid D is formed. On a uniform one it is a Toeplitz matrix, applied and sampled
by circulant embedding. On a long uneven one the power is written as a sum of exponentials, each a Markov noise.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.special import hyp2f1

from fechaos.linalg.simd.compile import kernel, kernel_part
from fechaos.noise.markov import exponential_increments, ornstein_uhlenbeck_increments
from fechaos.noise.structures import DENSE_LIMIT, Increments, Independent, Semiseparable, covariance_factor
from fechaos.support.types import Array

_FEWEST_FOR_FFT = 256  # Below this many steps a dense factor is cheap, and it needs half the random numbers.
_GRID_ROUNDING = 1e-14  # Steps that differ by this fraction of the last time differ only by rounding.
_SPECTRUM_FLOOR = 1e-14  # Eigenvalues below this fraction of the largest are rounding, and are not divided by.
_SLOWEST_RATE = 1e-6  # Times 1 / the last time. Slower exponentials are linear on the grid, so one stands for all.
_FASTEST_RATE = 50  # Times 1 / the shortest step. Faster ones die within a step: exp(−50) is below rounding.
_LOG_RATE_STEP = 1 / 3  # The trapezoid rule's error is about exp(−π² / step).
_COARSE_LOG_RATE_STEP = 0.6  # Good to about 1e-6, which is plenty for a memory that aims at 1e-3.


def fractional_kernel(hurst: float, t: Array, s: Array) -> Array:
    """The K of X(t) = ∫ K(t, s) dW(s) over (0, t)."""
    scale = math.sqrt(2 * hurst * math.gamma(1.5 - hurst) / (math.gamma(hurst + 0.5) * math.gamma(2 - 2 * hurst)))
    return scale * (t - s) ** (hurst - 0.5) * hyp2f1(hurst - 0.5, 0.5 - hurst, hurst + 0.5, (s - t) / s)


def power_rise(power: float, base: Array, step: Array) -> Array:
    """(base + step)^power − base^power, without cancellation for a small step."""
    with np.errstate(all="ignore"):
        top = base + step
        return np.where(base > step, base**power * np.expm1(power * np.log1p(step / base)), top**power - base**power)


@kernel_part
def _rise(power: float, base: float, step: float) -> float:
    """`power_rise` for numbers."""
    if base > step:
        return base**power * math.expm1(power * math.log1p(step / base))
    return (base + step) ** power - base**power


@kernel_part
def _cross_covariance(power: float, gap: float, first: float, second: float) -> float:
    """The covariance of the increments over two steps, of widths `first` and `second`, that are `gap` apart."""
    short = min(first, second)
    long = max(first, second)
    if long >= gap:
        return (_rise(power, gap + long, short) - _rise(power, gap, short)) / 2
    # For distant steps those rises cancel. With x and y the widths over the gap, write 1 + x + y as
    # (1 + x)(1 + y)(1 − overlap). Then both terms of the second difference are of the order x y, as it is.
    short_rise = math.expm1(power * math.log1p(short / gap))
    long_rise = math.expm1(power * math.log1p(long / gap))
    overlap = short / (gap + short) * (long / (gap + long))
    fall = math.expm1(power * math.log1p(-overlap))
    return gap**power * (short_rise * long_rise + (1 + short_rise) * (1 + long_rise) * fall) / 2


@kernel
def _fill_covariance(power: float, grid: Array, matrix: Array) -> None:
    for i in range(grid.size - 1):
        width = grid[i + 1] - grid[i]
        matrix[i, i] = width**power
        for j in range(i):
            matrix[i, j] = _cross_covariance(power, grid[i] - grid[j + 1], width, grid[j + 1] - grid[j])
            matrix[j, i] = matrix[i, j]


@kernel
def _fill_lags(power: float, lags: Array) -> None:
    """The covariances of unit steps that are 0, 1, 2, … apart."""
    lags[0] = 1.0
    for lag in range(1, lags.size):
        lags[lag] = _cross_covariance(power, lag - 1.0, 1.0, 1.0)


def fractional_increments(hurst: float, grid: Array) -> Increments:
    """The cheapest exact form of D for this grid."""
    if hurst == 0.5:
        return Independent(grid)
    steps = grid.size - 1
    widths = np.diff(grid)
    if steps >= _FEWEST_FOR_FFT and np.ptp(widths) <= _GRID_ROUNDING * grid[-1]:
        return Stationary(hurst, grid)
    if steps > DENSE_LIMIT:
        return Mixture(hurst, grid)
    return Pairwise(hurst, grid)


class Pairwise(Increments):
    """Fractional increments on a short grid. Each entry of D is right to rounding, however unequal the steps."""

    def __init__(self, hurst: float, grid: Array) -> None:
        self._matrix = np.empty((grid.size - 1, grid.size - 1))
        _fill_covariance(2 * hurst, grid, self._matrix)
        super().__init__(grid, self._matrix.diagonal(), grid ** (2 * hurst))

    @cached_property
    def factor(self) -> Array:
        """F with F @ F.T = D."""
        deviations = np.sqrt(self._diagonal)[:, None]
        return deviations * covariance_factor(self._matrix / deviations / deviations.T, self.grid[1:])

    def dot(self, columns: Array) -> Array:
        return self._matrix @ columns

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.factor @ rng.standard_normal((count, self.factor.shape[1])).T


class Stationary(Increments):
    """Fractional increments on a uniform grid, by circulant embedding.

    D is a corner of a circulant matrix, which is positive semidefinite for every Hurst index.
    """

    def __init__(self, hurst: float, grid: Array) -> None:
        steps = grid.size - 1
        variance = (grid[-1] / steps) ** (2 * hurst)
        super().__init__(grid, np.full(steps, variance), grid ** (2 * hurst))
        lags = np.empty(fft.next_fast_len(steps, real=True) + 1)
        _fill_lags(2 * hurst, lags)
        self._period = 2 * (lags.size - 1)
        self._spectrum = variance * np.maximum(fft.dct(lags, type=1), 0.0)

    def _filter(self, columns: Array, gains: Array) -> Array:
        waves = fft.rfft(columns.T, self._period)
        waves *= gains
        return fft.irfft(waves, self._period)[:, : self._diagonal.size].T

    def dot(self, columns: Array) -> Array:
        return self._filter(columns, self._spectrum)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self._filter(rng.standard_normal((count, self._period)).T, np.sqrt(self._spectrum))

    def rough_solve(self, columns: Array) -> Array:
        """An approximation of D⁻¹ @ columns, good as a preconditioner."""
        return self._filter(columns, 1 / np.maximum(self._spectrum, _SPECTRUM_FLOOR * self._spectrum.max()))


def _exponentials(hurst: float, grid: Array, log_step: float) -> tuple[Array, Array]:
    """The weights and the rates of the Markov noises whose sum is fractional on this grid.

    A power of the lag is an integral of exponentials over the logarithm of their rate, taken by the trapezoid rule.
    """
    slowest = _SLOWEST_RATE / grid[-1]
    fastest = _FASTEST_RATE / np.diff(grid).min()
    rates = np.exp(np.arange(math.log(slowest), math.log(fastest), log_step))
    density = log_step * 2 * hurst * abs(2 * hurst - 1) / math.gamma(2 - 2 * hurst)
    weights = density * rates ** (1 - 2 * hurst)

    def lump(end: int, side: int, order: int) -> tuple[float, float]:
        """One exponential for all beyond an end, with the moments `order` and `order + 1` of their rates."""
        low, high = (1 / math.expm1(-side * log_step * (k + 1 - 2 * hurst)) for k in (order, order + 1))
        return weights[end] * low * (low / high) ** order, rates[end] * high / low

    # The lowest moment of the rate that matters at the slow end. It differs between the two kinds of part.
    lowest = 1 if hurst > 0.5 else 0
    end_weights, end_rates = zip(lump(0, -1, lowest), lump(-1, 1, lowest - 2), strict=True)
    return np.append(weights, end_weights), np.append(rates, end_rates)


def _amplitudes(hurst: float, weights: Array, rates: Array) -> Array:
    """The c of each part: two steps have the covariance c (1 − exp(−rate h))(1 − exp(−rate h')) exp(−rate gap)."""
    return math.copysign(0.5, hurst - 0.5) * weights / rates


def fractional_form(hurst: float, grid: Array) -> Semiseparable:
    """D as a sum of as few Markov parts as a memory needs."""
    weights, rates = _exponentials(hurst, grid, _COARSE_LOG_RATE_STEP)
    amplitudes = _amplitudes(hurst, weights, rates)
    widths = np.diff(grid)
    exponents = -np.outer(widths, rates)
    gains = -np.expm1(exponents) * np.sqrt(np.abs(amplitudes))
    # The parts' own variances, and not the exact ones, keep D positive semidefinite.
    diagonal = sum(weight * part.diagonal() for weight, part in _parts(hurst, grid, weights, rates))
    return Semiseparable(np.asarray(diagonal), np.exp(exponents), gains, gains * np.sign(amplitudes))


def _parts(hurst: float, grid: Array, weights: Array, rates: Array) -> Iterator[tuple[float, Increments]]:
    for weight, rate in zip(weights, rates, strict=True):
        if hurst > 0.5:
            yield weight, exponential_increments(1 / rate, grid)
        else:
            yield weight, ornstein_uhlenbeck_increments(rate, grid, stationary=True)


@kernel
def _add_one_side(widths: Array, rates: Array, amplitudes: Array, columns: Array, way: int, product: Array) -> None:
    """Add to each step's row what the steps before it give, for `way` = 1, or those after it, for −1."""
    states = np.zeros((columns.shape[1], rates.size))
    shares = np.empty(rates.size)
    known_width = 0.0
    for passed in range(widths.size):
        step = passed if way == 1 else widths.size - 1 - passed
        if widths[step] != known_width:
            known_width = widths[step]
            for part in range(rates.size):
                shares[part] = -math.expm1(-rates[part] * known_width)
        for column in range(columns.shape[1]):
            value = columns[step, column]
            total = 0.0
            for part in range(rates.size):
                total += shares[part] * states[column, part]
                states[column, part] += shares[part] * (amplitudes[part] * value - states[column, part])
            product[step, column] += total


class Mixture(Increments):
    """Fractional increments on a long uneven grid, as a sum of independent Markov noises.

    About a hundred of them give the same law to 1e-11.
    """

    def __init__(self, hurst: float, grid: Array) -> None:
        self._widths = np.diff(grid)
        super().__init__(grid, self._widths ** (2 * hurst), grid ** (2 * hurst))
        self._hurst = hurst
        self._weights, self._rates = _exponentials(hurst, grid, _LOG_RATE_STEP)

    def dot(self, columns: Array) -> Array:
        columns = np.ascontiguousarray(columns, dtype=float)
        amplitudes = _amplitudes(self._hurst, self._weights, self._rates)
        product = self._diagonal[:, None] * columns
        for way in (1, -1):
            _add_one_side(self._widths, self._rates, amplitudes, columns, way, product)
        return product

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        parts = _parts(self._hurst, self.grid, self._weights, self._rates)
        draws = (math.sqrt(weight) * part.sample(rng, count) for weight, part in parts)
        return sum(draws, np.zeros((self._diagonal.size, count)))
