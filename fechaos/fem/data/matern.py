"""The Matérn family of covariances in space."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.special import kv

from fechaos.support.checks import number_between
from fechaos.support.errors import InputError
from fechaos.support.types import Array

_SMOOTHEST = 1000  # The table costs a pass for each order, and this one is within 0.1 % of the limit math.inf.
# The table of the correlation against log z.
_LOG_START = -40.0  # below the rounding of any distance
_LOG_STEP = 2.0**-9  # a cubic spline's error is about step⁴
_LOG_STOP = 6.5  # e^(−z) underflows a little later


@dataclass(frozen=True)
class Matern:
    """The covariance std² 2^(1−ν) / Γ(ν) z^ν K_ν(z), where ν = smoothness and z = √(2ν) |x − y| / length.

    With d = |x − y|, smoothness 0.5 gives std² exp(−d / length), and `math.inf` gives std² exp(−d² / (2 length²)).

    `length` is in the units of the mesh. Rough fields and short lengths need many terms.

    Examples:
        >>> print(f"{Matern(length=2.0, smoothness=0.5, std=1.0)([0.0, 0.0], [0.0, 2.0]):.3f}")
        0.368
    """

    length: float
    smoothness: float
    std: float

    def __post_init__(self) -> None:
        if np.isscalar(self.length) and self.length == 0:
            raise InputError(
                "length must be above 0. A length of 0 is noise that is white in space, which has no covariance "
                "function. Write fechaos.Term(noise, additive=..., space='white')."
            )
        for name in ("length", "std"):
            object.__setattr__(self, name, number_between(name, getattr(self, name)))
        if not (isinstance(self.smoothness, float) and self.smoothness == math.inf):
            object.__setattr__(self, "smoothness", number_between("smoothness", self.smoothness))
            if self.smoothness > _SMOOTHEST:
                raise InputError(f"smoothness must be at most {_SMOOTHEST}, or math.inf; got {self.smoothness:g}.")

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The covariance of the points x and y, whose coordinates x[0], x[1], … broadcast."""
        x, y = np.atleast_1d(x, y)
        if len(x) != len(y):
            raise InputError(f"x has {len(x)} coordinates and y has {len(y)}. The coordinates are the first axis.")
        distance = np.sqrt(sum(((a - b) / self.length) ** 2 for a, b in zip(x, y, strict=True)))
        return self.std**2 * correlation(self.smoothness, distance)


def correlation(smoothness: float, distance: Array) -> Array:
    """Of a Matérn field, at distances in units of its length."""
    if smoothness == 0.5:
        return np.exp(-distance)
    if smoothness == math.inf:
        return np.exp(-(distance**2) / 2)
    z = np.minimum(math.sqrt(2 * smoothness) * distance, math.exp(_LOG_STOP))
    if smoothness == 1.5:
        return (1 + z) * np.exp(-z)
    if smoothness == 2.5:
        return (1 + z + z**2 / 3) * np.exp(-z)
    return _interpolated(smoothness, z)


def _interpolated(order: float, z: Array) -> Array:
    """The correlation from a spline in log z, since Bessel functions are slow."""
    pieces = _spline(order)
    position = (np.log(np.maximum(z, math.exp(_LOG_START))) - _LOG_START) / _LOG_STEP
    piece = np.fmin(position, pieces.shape[1] - 1).astype(np.intp)
    offset = position - piece
    value = pieces[0].take(piece)
    for row in pieces[1:]:
        value = value * offset + row.take(piece)
    return np.where(z == 0, 1.0, value)


@lru_cache(maxsize=8)
def _spline(order: float) -> Array:
    z = np.exp(np.arange(_LOG_START, _LOG_STOP + _LOG_STEP / 2, _LOG_STEP))
    # High orders overflow, so they are reached by a recurrence whose terms are all positive.
    rises = math.ceil(order) - 1
    base = order - rises
    lower, upper = (2 ** (1 - nu) / math.gamma(nu) * z**nu * kv(nu, z) for nu in (base, base + 1))
    for nu in base + 1 + np.arange(rises):
        lower, upper = upper, upper + z**2 / (4 * nu * (nu - 1)) * lower
    return CubicSpline(np.arange(z.size), lower).c
