"""Fractional Brownian motion: its kernel, and the covariance of its increments on small, uniform and long grids.

With the Hurst index H, E X(s) X(t) = (s^2H + t^2H − |t − s|^2H) / 2, so the covariance D of the increments is a second
difference of |t − s|^2H. On a short grid D is factored. On a uniform one it is a Toeplitz matrix, applied and sampled
by circulant embedding. On a long uneven one the power is written as a sum of exponentials, each a Markov noise.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft
from scipy.special import hyp2f1

from fechaos.noise.markov import exponential_increments, ornstein_uhlenbeck_increments
from fechaos.noise.structures import DENSE_LIMIT, Factored, Increments, Independent, covariance_factor
from fechaos.support.types import Array

_FEWEST_FOR_FFT = 256  # Below this many steps a dense factor is cheap, and it needs half the random numbers.
_GRID_ROUNDING = 1e-14  # Steps that differ by this fraction of the last time differ only by rounding.
_SPECTRUM_FLOOR = 1e-14  # Eigenvalues below this fraction of the largest are rounding, and are not divided by.
_SLOWEST_RATE = 1e-6  # Times 1 / the last time. Slower exponentials are linear on the grid, so one stands for all.
_FASTEST_RATE = 50  # Times 1 / the shortest step. Faster ones die within a step: exp(−50) is below rounding.
_LOG_RATE_STEP = 1 / 3  # The trapezoid rule's error is about exp(−π² / step).


def fractional_kernel(hurst: float, t: Array, s: Array) -> Array:
    """The K of X(t) = ∫ K(t, s) dW(s) over (0, t)."""
    scale = math.sqrt(2 * hurst * math.gamma(1.5 - hurst) / (math.gamma(hurst + 0.5) * math.gamma(2 - 2 * hurst)))
    return scale * (t - s) ** (hurst - 0.5) * hyp2f1(hurst - 0.5, 0.5 - hurst, hurst + 0.5, (s - t) / s)


def power_rise(power: float, base: Array, step: Array) -> Array:
    """(base + step)^power − base^power, without cancellation for a small step."""
    with np.errstate(all="ignore"):
        top = base + step
        return np.where(base > step, base**power * np.expm1(power * np.log1p(step / base)), top**power - base**power)


def _cross_covariance(hurst: float, gap: Array, first: Array, second: Array) -> Array:
    """The covariance of the increments over two steps, of widths `first` and `second`, that are `gap` apart."""
    short = np.minimum(first, second)
    long = np.maximum(first, second)
    return (power_rise(2 * hurst, gap + long, short) - power_rise(2 * hurst, gap, short)) / 2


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
    correlation = np.eye(steps)
    deviations = widths**hurst
    for i in range(1, steps):
        row = _cross_covariance(hurst, grid[i] - grid[1 : i + 1], widths[i], widths[:i])
        correlation[i, :i] = correlation[:i, i] = row / (deviations[i] * deviations[:i])
    return Factored(grid, deviations[:, None] * covariance_factor(correlation, grid[1:]))


class Stationary(Increments):
    """Fractional increments on a uniform grid, by circulant embedding.

    D is a corner of a circulant matrix, which is positive semidefinite for every Hurst index.
    """

    def __init__(self, hurst: float, grid: Array) -> None:
        steps = grid.size - 1
        variance = (grid[-1] / steps) ** (2 * hurst)
        super().__init__(grid, np.full(steps, variance), grid ** (2 * hurst))
        gaps = np.arange(fft.next_fast_len(steps, real=True), dtype=float)
        lags = np.append(1.0, _cross_covariance(hurst, gaps, np.ones(1), np.ones(1)))
        self._period = 2 * gaps.size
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


class Mixture(Increments):
    """Fractional increments on a long uneven grid, as a sum of independent Markov noises.

    About a hundred of them give the same law to 1e-11.
    A power of the lag is an integral of exponentials over the logarithm of their rate, taken by the trapezoid rule.
    """

    def __init__(self, hurst: float, grid: Array) -> None:
        widths = np.diff(grid)
        super().__init__(grid, widths ** (2 * hurst), grid ** (2 * hurst))
        self._hurst = hurst
        slowest = _SLOWEST_RATE / grid[-1]
        fastest = _FASTEST_RATE / widths.min()
        rates = np.exp(np.arange(math.log(slowest), math.log(fastest), _LOG_RATE_STEP))
        density = _LOG_RATE_STEP * 2 * hurst * abs(2 * hurst - 1) / math.gamma(2 - 2 * hurst)
        self._exponentials = [(density * rate ** (1 - 2 * hurst), rate) for rate in rates]
        # The lowest moment of the rate that matters at the slow end. It differs between the two kinds of part.
        order = 1 if hurst > 0.5 else 0
        self._exponentials += [
            self._lump(*self._exponentials[0], -1, order),
            self._lump(*self._exponentials[-1], 1, order - 2),
        ]

    def _lump(self, weight: float, rate: float, side: int, order: int) -> tuple[float, float]:
        """One exponential for all beyond (weight, rate) on one side, with the two moments of the rate that matter."""
        low, high = (1 / math.expm1(-side * _LOG_RATE_STEP * (k + 1 - 2 * self._hurst)) for k in (order, order + 1))
        return weight * low * (low / high) ** order, rate * high / low

    def _parts(self) -> Iterator[tuple[float, Increments]]:
        for weight, rate in self._exponentials:
            if self._hurst > 0.5:
                yield weight, exponential_increments(1 / rate, self.grid)
            else:
                yield weight, ornstein_uhlenbeck_increments(rate, self.grid, stationary=True)

    def dot(self, columns: Array) -> Array:
        return sum((weight * part.dot(columns) for weight, part in self._parts()), np.zeros(columns.shape))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        draws = (math.sqrt(weight) * part.sample(rng, count) for weight, part in self._parts())
        return sum(draws, np.zeros((self._diagonal.size, count)))
