"""Increments that depend on the past through one hidden variable, so that D acts by recursions on any grid.

Step i takes the hidden Y_i to Y_(i+1) = decay_i Y_i + w_i, and its increment is gain_i Y_i + feedthrough_i w_i + r_i,
with independent Y_i, w_i and r_i. For j > i the covariance D_ji is then gain_j decay_(j−1) … decay_(i+1) times
Cov(Y_(i+1), increment i). So D is semiseparable, and a product with it is two bidiagonal solves.
"""

import numpy as np
from scipy.linalg.lapack import dtbtrs

from fechaos.noise.structures import Increments, Semiseparable
from fechaos.support.types import Array

_SERIES_BELOW = 0.1  # Here four terms of the series and the cancelling formula both give about twelve digits.


def relaxed(rate: float, time: Array) -> Array:
    """∫ exp(−rate s) ds over (0, time)."""
    return -np.expm1(-rate * time) / rate


def _bridge_variance(x: Array) -> Array:
    """x − 2 tanh(x / 2), without cancellation for small x."""
    small = np.minimum(x, _SERIES_BELOW)
    series = small**3 * np.polyval([-31 / 362880, 17 / 20160, -1 / 120, 1 / 12], small**2)
    return np.where(x < _SERIES_BELOW, series, x - 2 * np.tanh(x / 2))


def exponential_variance(correlation_time: float, time: Array) -> Array:
    """The variance of the integral over `time` of exponentially correlated noise."""
    x = time / correlation_time
    return correlation_time * (_bridge_variance(x) - np.tanh(x / 2) * np.expm1(-x))


class Markov(Increments):
    """Increments in the state-space form above. The three variances are those of Y_i, w_i and r_i."""

    def __init__(
        self,
        grid: Array,
        path_variance: Array,
        *,
        decay: Array,
        gain: Array,
        feedthrough: Array,
        state_variance: Array,
        innovation_variance: Array,
        residual_variance: Array,
    ) -> None:
        super().__init__(
            grid, gain**2 * state_variance + feedthrough**2 * innovation_variance + residual_variance, path_variance
        )
        self._band = np.asfortranarray([np.ones_like(decay), -decay])
        self._gain = gain[:, None]
        self._feedthrough = feedthrough[:, None]
        after_with_increment = decay * gain * state_variance + feedthrough * innovation_variance
        self._cross_covariance = after_with_increment[:, None]
        self._initial_std = np.sqrt(state_variance[0])
        self._innovation_std = np.sqrt(innovation_variance)[:, None]
        self._residual_std = np.sqrt(residual_variance)[:, None]

    def form(self) -> Semiseparable:
        """The coefficients of the recursion."""
        return Semiseparable(self._diagonal, -self._band[1][:, None], self._gain, self._cross_covariance)

    def _states(self, start: Array | float, innovations: Array) -> Array:
        """The hidden variable before each step."""
        inputs = np.empty(innovations.shape, order="F")
        inputs[0] = start
        inputs[1:] = innovations[:-1]
        return self._recur(inputs, "N")

    def _recur(self, inputs: Array, transpose: str) -> Array:
        if inputs.size == 0:
            return inputs
        return dtbtrs(self._band, inputs, uplo="L", trans=transpose, diag="U", overwrite_b=True)[0]

    def dot(self, columns: Array) -> Array:
        columns = np.asfortranarray(columns)
        product = self._diagonal[:, None] * columns + self._gain * self._states(0.0, self._cross_covariance * columns)
        product[:-1] += self._cross_covariance[:-1] * self._recur(self._gain * columns, "T")[1:]
        return product

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        steps = self._diagonal.size
        normals = rng.standard_normal((count, 2 * steps + 1)).T
        innovations = self._innovation_std * normals[:steps]
        states = self._states(self._initial_std * normals[-1], innovations)
        return self._gain * states + self._feedthrough * innovations + self._residual_std * normals[steps:-1]


def ornstein_uhlenbeck_increments(rate: float, grid: Array, *, stationary: bool = False) -> Markov:
    """The increments of dX = −rate X dt + dW, from X(0) = 0 or the stationary law. The hidden variable is X."""
    widths = np.diff(grid)
    variance = np.full(grid.size, 0.5 / rate) if stationary else relaxed(2 * rate, grid)
    return Markov(
        grid,
        relaxed(rate, grid) if stationary else variance,
        decay=np.exp(-rate * widths),
        gain=np.expm1(-rate * widths),
        feedthrough=np.ones_like(widths),
        state_variance=variance[:-1],
        innovation_variance=relaxed(2 * rate, widths),
        residual_variance=np.zeros_like(widths),
    )


def exponential_increments(correlation_time: float, grid: Array, size: float = 1.0) -> Markov:
    """`size` times the integral of a stationary Ornstein–Uhlenbeck process, which is the hidden variable."""
    x = np.diff(grid) / correlation_time
    return Markov(
        grid,
        size**2 * exponential_variance(correlation_time, grid),
        decay=np.exp(-x),
        gain=-size * correlation_time * np.expm1(-x),
        feedthrough=size * correlation_time * np.tanh(x / 2),
        state_variance=np.full(x.size, 0.5 / correlation_time),
        innovation_variance=-np.expm1(-2 * x) / (2 * correlation_time),
        residual_variance=size**2 * correlation_time * _bridge_variance(x),
    )
