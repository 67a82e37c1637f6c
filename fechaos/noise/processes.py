"""The noises: Gaussian processes X with mean zero, whose increments dX drive the equation."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh

from fechaos.noise.fractional import fractional_increments, power_rise
from fechaos.noise.functions import TimeFunction, evaluate
from fechaos.noise.markov import exponential_increments, exponential_variance, ornstein_uhlenbeck_increments, relaxed
from fechaos.noise.rounding import increment_factor, nearest_factor
from fechaos.noise.structures import DENSE_LIMIT, Factored, Increments, Independent, covariance_factor
from fechaos.noise.volterra import kernel_covariance
from fechaos.support.checks import number_between
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.types import Array

_EARLY = 1e-9  # of the run: shorter than any time scale of a noise that the run can follow
_WHITE_GAIN = 1.99  # Twice the time doubles the variance of white noise.


class Noise(ABC):
    """A Gaussian process X with mean zero. Noises are immutable, and equal when their parameters are."""

    def covariance(self, s: Any, t: Any) -> Any:
        """E X(s) X(t), for times or arrays of times that broadcast."""
        try:
            s, t = np.broadcast_arrays(np.asarray(s, dtype=float), np.asarray(t, dtype=float))
        except (TypeError, ValueError) as error:
            raise InputError(f"s and t must be times, or arrays of times that broadcast: {error}") from error
        if not np.all((s >= 0) & (t >= 0) & np.isfinite(s + t)):
            raise InputError("s and t must be finite and not negative: a noise starts at time 0.")
        return np.asarray(self._covariance(s, t))[()]

    @abstractmethod
    def _covariance(self, s: Array, t: Array) -> Array: ...

    @abstractmethod
    def _increments(self, grid: Array) -> Increments: ...

    @abstractmethod
    def _operator_norm_squared(self, t_end: float) -> float | None:
        """A bound on Var ∫ f dX / ∫ f² dt over (0, t_end), which is ‖K‖², or None if there is none."""


@dataclass(frozen=True)
class White(Noise):
    """White noise: X is Brownian motion, and the equation is Itô's.

    Examples:
        >>> float(White().covariance(2.0, 3.0))
        2.0
    """

    def _covariance(self, s: Array, t: Array) -> Array:
        return np.minimum(s, t)

    def _increments(self, grid: Array) -> Increments:
        return Independent(grid)

    def _operator_norm_squared(self, t_end: float) -> float:
        return 1.0


@dataclass(frozen=True)
class OrnsteinUhlenbeck(Noise):
    """X itself is an Ornstein–Uhlenbeck process: dX = −rate X dt + dW, X(0) = 0.

    For a forcing dX/dt that is such a process, use `Exponential`.

    Examples:
        >>> print(f"{OrnsteinUhlenbeck(2.0).covariance(50.0, 50.0):.2f}")
        0.25
    """

    rate: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", number_between("rate", self.rate))

    def _covariance(self, s: Array, t: Array) -> Array:
        return np.exp(-self.rate * np.abs(t - s)) * relaxed(2 * self.rate, np.minimum(s, t))

    def _increments(self, grid: Array) -> Increments:
        return ornstein_uhlenbeck_increments(self.rate, grid)

    def _operator_norm_squared(self, t_end: float) -> float:
        return 1.0


@dataclass(frozen=True)
class Fractional(Noise):
    """X is fractional Brownian motion, with Var X(t) = t^(2 hurst) and 0 < hurst < 1.

    Increments persist for hurst > 1/2, and reverse for hurst < 1/2.

    Examples:
        >>> print(f"{Fractional(0.75).covariance(4.0, 4.0):.1f}")
        8.0
    """

    hurst: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "hurst", number_between("hurst", self.hurst, 0.0, 1.0))

    def _covariance(self, s: Array, t: Array) -> Array:
        early = np.minimum(s, t)
        return (early ** (2 * self.hurst) + power_rise(2 * self.hurst, np.abs(t - s), early)) / 2

    def _increments(self, grid: Array) -> Increments:
        return fractional_increments(self.hurst, grid)

    def _operator_norm_squared(self, t_end: float) -> float | None:
        return 2 * self.hurst * t_end ** (2 * self.hurst - 1) if self.hurst >= 0.5 else None


def is_white(noise: Noise) -> bool:
    return noise in (White(), Fractional(0.5))


def is_rough(noise: Noise, t_end: float) -> bool:
    """Whether Var X(t) starts as a lower power of t than that of white noise."""
    early = _EARLY * t_end
    return bool(noise.covariance(2 * early, 2 * early) < _WHITE_GAIN * noise.covariance(early, early))


@dataclass(frozen=True)
class Exponential(Noise):
    """Coloured noise: dX/dt is stationary, with covariance exp(−|t − s| / θ) / 2θ for θ = correlation_time.

    Examples:
        >>> print(f"{Exponential(0.5).covariance(10.0, 10.0):.1f}")
        9.5
    """

    correlation_time: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "correlation_time", number_between("correlation_time", self.correlation_time))

    def _covariance(self, s: Array, t: Array) -> Array:
        theta, early = self.correlation_time, np.minimum(s, t)
        carried = theta / 2 * np.expm1(-early / theta) * np.expm1(-np.abs(t - s) / theta)
        return exponential_variance(theta, early) + carried

    def _increments(self, grid: Array) -> Increments:
        return exponential_increments(self.correlation_time, grid)

    def _operator_norm_squared(self, t_end: float) -> float:
        # Schur's test: the largest integral of the covariance of dX/dt over one of its times.
        return -math.expm1(-t_end / (2 * self.correlation_time))


@dataclass(frozen=True)
class Fluctuation(Noise):
    """dX/dt is stationary, with covariance std² exp(−|t − s| / correlation_time): a quantity that fluctuates.

    `std` is in the units of the quantity, and `correlation_time` in those of the run.

    Examples:
        >>> print(f"{Fluctuation(std=3.0, correlation_time=0.5).covariance(10.0, 10.0):.1f}")
        85.5
    """

    std: float
    correlation_time: float

    def __post_init__(self) -> None:
        for name in ("std", "correlation_time"):
            object.__setattr__(self, name, number_between(name, getattr(self, name)))

    @property
    def _intensity(self) -> float:
        """The ratio of its covariance to that of `Exponential`."""
        return 2 * self.correlation_time * self.std**2

    def _covariance(self, s: Array, t: Array) -> Array:
        return self._intensity * Exponential(self.correlation_time)._covariance(s, t)

    def _increments(self, grid: Array) -> Increments:
        return exponential_increments(self.correlation_time, grid, math.sqrt(self._intensity))

    def _operator_norm_squared(self, t_end: float) -> float:
        return self._intensity * Exponential(self.correlation_time)._operator_norm_squared(t_end)


@dataclass(frozen=True)
class Frozen(Noise):
    """X = t ξ for one standard normal ξ, so that dX/dt is an uncertain constant.

    Examples:
        >>> float(Frozen().covariance(2.0, 3.0))
        6.0
    """

    def _covariance(self, s: Array, t: Array) -> Array:
        return s * t

    def _increments(self, grid: Array) -> Increments:
        return Factored(grid, np.diff(grid)[:, None])

    def _operator_norm_squared(self, t_end: float) -> float:
        return t_end  # (∫ f dt)² ≤ t_end ∫ f² dt


def forcing_time(noise: Noise) -> float | None:
    """The correlation time of dX/dt, or None unless dX/dt is known to have a variance."""
    if isinstance(noise, Exponential | Fluctuation):
        return noise.correlation_time
    return math.inf if isinstance(noise, Frozen) else None


@dataclass(frozen=True, repr=False)
class Custom(Noise):
    """A noise given by a user's function, known to us only through its covariance matrix on a grid."""

    _function: TimeFunction

    def _keep(self, name: str, function: TimeFunction) -> None:
        if not callable(function):
            raise InputError(f"{name} must be a function of two times; got {function!r}.")
        object.__setattr__(self, "_function", function)

    def __hash__(self) -> int:
        return hash(type(self))  # The function may be an object that has no hash.

    def __repr__(self) -> str:
        return f"{type(self).__name__}({getattr(self._function, '__name__', type(self._function).__name__)})"

    @abstractmethod
    def _matrix(self, grid: Array) -> Array:
        """The covariance of X at increasing times that start from 0."""

    @abstractmethod
    def _rough_factor(self, matrix: Array, grid: Array) -> Array:
        """F with F @ F.T near `matrix`, for a covariance of X on the grid that `covariance_factor` has refused."""

    def _require_few(self, steps: int) -> None:
        if steps > DENSE_LIMIT:
            raise InputError(
                f"{self!r} needs its full covariance matrix, so it takes at most {DENSE_LIMIT} time steps; got "
                f"{steps}. Use fewer, or a named noise such as White, Fractional or Fluctuation, which take any."
            )

    def _increments(self, grid: Array) -> Factored:
        self._require_few(grid.size - 1)
        matrix = self._matrix(grid)
        try:
            path_factor = covariance_factor(matrix, grid)
        except InputError:
            path_factor = self._rough_factor(matrix, grid)
        increments = Factored(grid, increment_factor(grid, matrix, path_factor))
        if increments.path_variance().max() < 1e-10 * matrix[0, 0]:
            warn_accuracy(
                f"{self!r} hardly changes over (0, {grid[-1]:g}), so its increments are lost to rounding. "
                "Give the covariance of X(t) − X(0) instead."
            )
        return increments

    def _operator_norm_squared(self, t_end: float) -> float | None:
        """Extrapolated from three grids, with a margin. No finite number of values could prove it."""
        factor = self._increments(np.linspace(0.0, t_end, 513)).factor
        norms, roughness = [], []
        for steps in (128, 256, 512):
            coarse = factor.reshape(steps, 512 // steps, factor.shape[1]).sum(axis=1)
            norms.append(eigvalsh(coarse @ coarse.T)[-1] * steps / t_end)
            # Differences of neighbouring increments show a rough part even under a much larger smooth one.
            roughness.append(np.sum(np.diff(coarse, axis=0) ** 2, axis=1).max() * steps / t_end)
        smooth_enough = roughness[-1] <= 1e-8 * norms[-1] or _limit(*roughness) is not None
        return _limit(*norms) if smooth_enough else None


def _limit(coarse: float, middle: float, fine: float) -> float | None:
    """A value above the limit of a sequence whose rises shrink geometrically, or None if they do not."""
    rise = fine - middle
    if rise <= 1e-9 * fine:
        return float(fine * (1 + 1e-8))
    return float(fine + 6 * rise) if rise <= 0.75 * (middle - coarse) else None


class Gaussian(Custom):
    """Any Gaussian process, given by `covariance(s, t)` = E X(s) X(t). Only its increments matter.

    The function is much quicker if it takes arrays. A run may have at most 5,000 time steps.

    Examples:
        >>> bridge = Gaussian(lambda s, t: np.minimum(s, t) - s * t)
        >>> print(f"{bridge.covariance(0.5, 0.5):.2f}")
        0.25
    """

    def __init__(self, covariance: TimeFunction) -> None:
        self._keep("covariance", covariance)

    def _covariance(self, s: Array, t: Array) -> Array:
        return evaluate("covariance", self._function, s, t)

    def _matrix(self, grid: Array) -> Array:
        blocks = np.array_split(grid, 1 + grid.size**2 // 2**20)
        return np.vstack([self._covariance(block[:, None], grid) for block in blocks])

    def _rough_factor(self, matrix: Array, grid: Array) -> Array:
        # A formula whose terms cancel near time 0 has as much rounding in its small values as in its large ones.
        return covariance_factor(matrix, grid, floor=1.0)


class Volterra(Custom):
    """X(t) = ∫ kernel(t, s) dW(s) over (0, t). The kernel may be singular at s = 0 and at s = t.

    The function is much quicker if it takes arrays. A run may have at most 5,000 time steps.

    Examples:
        >>> integrated = Volterra(lambda t, s: t - s)
        >>> print(f"{integrated.covariance(3.0, 3.0):.1f}")
        9.0
    """

    def __init__(self, kernel: TimeFunction) -> None:
        self._keep("kernel", kernel)

    def _covariance(self, s: Array, t: Array) -> Array:
        grid = np.union1d(0.0, [s, t])
        self._require_few(grid.size - 1)
        return self._matrix(grid)[np.searchsorted(grid, s), np.searchsorted(grid, t)]

    def _matrix(self, grid: Array) -> Array:
        if grid.size == 1:
            return np.zeros((1, 1))
        return np.pad(kernel_covariance(self._function, grid[1:]), (1, 0))

    def _rough_factor(self, matrix: Array, grid: Array) -> Array:
        # Every kernel gives a covariance, so only the quadrature's error can have spoilt this one.
        return nearest_factor(matrix)


# Users hold noises, so what only the solvers need of one is reached through functions and not through its methods.


def increments_of(noise: Noise, grid: Array) -> Increments:
    return noise._increments(grid)


def operator_norm_squared(noise: Noise, t_end: float) -> float | None:
    return noise._operator_norm_squared(t_end)


def kernel_of(noise: Volterra) -> TimeFunction:
    return noise._function
