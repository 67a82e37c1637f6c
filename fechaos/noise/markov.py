"""Increments that depend on the past through one hidden variable, so that D acts by recursions on any grid."""

import numpy as np
from scipy.linalg.lapack import dtbtrs

from fechaos.noise.structures import Increments
from fechaos.support.types import Array


def relaxed(rate: float, time: Array) -> Array:
    """∫ exp(−rate s) ds over (0, time)."""
    return -np.expm1(-rate * time) / rate


def _bridge_variance(x: Array) -> Array:
    """x − 2 tanh(x / 2), without cancellation for small x."""
    small = np.minimum(x, 0.1)
    series = small**3 * np.polyval([-31 / 362880, 17 / 20160, -1 / 120, 1 / 12], small**2)
    return np.where(x < 0.1, series, x - 2 * np.tanh(x / 2))


def exponential_variance(correlation_time: float, time: Array) -> Array:
    """The variance of the integral over `time` of exponentially correlated noise."""
    x = time / correlation_time
    return correlation_time * (_bridge_variance(x) - np.tanh(x / 2) * np.expm1(-x))


class Markov(Increments):
    """Step i takes the hidden Y to decay Y + w, and its increment is gain Y + share w + r.

    Y, w and r are independent, with the variances `state`, `kick` and `rest`.
    """

    def __init__(
        self,
        grid: Array,
        path_variance: Array,
        *,
        decay: Array,
        gain: Array,
        share: Array,
        state: Array,
        kick: Array,
        rest: Array,
    ) -> None:
        super().__init__(grid, gain**2 * state + share**2 * kick + rest, path_variance)
        self._band = np.asfortranarray([np.ones_like(decay), -decay])
        self._gain, self._share = gain[:, None], share[:, None]
        self._imprint = (decay * gain * state + share * kick)[:, None]  # Cov(Y after the step, its increment)
        self._start, self._kick, self._rest = np.sqrt(state[0]), np.sqrt(kick)[:, None], np.sqrt(rest)[:, None]

    def _states(self, start: Array | float, kicks: Array) -> Array:
        """Y before each step."""
        inputs = np.empty(kicks.shape, order="F")
        inputs[0], inputs[1:] = start, kicks[:-1]
        return self._recur(inputs, "N")

    def _recur(self, inputs: Array, transpose: str) -> Array:
        if inputs.size == 0:
            return inputs
        return dtbtrs(self._band, inputs, uplo="L", trans=transpose, diag="U", overwrite_b=True)[0]

    def dot(self, columns: Array) -> Array:
        columns = np.asfortranarray(columns)
        product = self._diagonal[:, None] * columns + self._gain * self._states(0.0, self._imprint * columns)
        product[:-1] += self._imprint[:-1] * self._recur(self._gain * columns, "T")[1:]
        return product

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        steps = self._diagonal.size
        normals = rng.standard_normal((count, 2 * steps + 1)).T
        kicks = self._kick * normals[:steps]
        states = self._states(self._start * normals[-1], kicks)
        return self._gain * states + self._share * kicks + self._rest * normals[steps:-1]


def ornstein_uhlenbeck_increments(rate: float, grid: Array, *, stationary: bool = False) -> Markov:
    """dX = −rate X dt + dW, from X(0) = 0 or from the stationary law. The hidden variable is X."""
    widths = np.diff(grid)
    variance = np.full(grid.size, 0.5 / rate) if stationary else relaxed(2 * rate, grid)
    return Markov(
        grid,
        relaxed(rate, grid) if stationary else variance,
        decay=np.exp(-rate * widths),
        gain=np.expm1(-rate * widths),
        share=np.ones_like(widths),
        state=variance[:-1],
        kick=relaxed(2 * rate, widths),
        rest=np.zeros_like(widths),
    )


def exponential_increments(correlation_time: float, grid: Array) -> Markov:
    """The integral of a stationary Ornstein–Uhlenbeck process. The hidden variable is dX/dt."""
    x = np.diff(grid) / correlation_time
    return Markov(
        grid,
        exponential_variance(correlation_time, grid),
        decay=np.exp(-x),
        gain=-correlation_time * np.expm1(-x),
        share=correlation_time * np.tanh(x / 2),
        state=np.full(x.size, 0.5 / correlation_time),
        kick=-np.expm1(-2 * x) / (2 * correlation_time),
        rest=correlation_time * _bridge_variance(x),
    )
