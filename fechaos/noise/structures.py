"""The covariance matrix D of a noise's increments: what every form of it offers, and the two plainest forms.

D_ij = E ΔX_i ΔX_j for the steps i and j of a grid. The solvers need only its diagonal, products with it and draws from
N(0, D). For Brownian motion D is diagonal. Any other D can be held as F Fᵀ, from a pivoted Cholesky factorisation.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from fechaos.support.errors import InputError
from fechaos.support.types import Array

#: The most time steps for which a full covariance matrix is formed. It then takes 200 MB.
DENSE_LIMIT = 5000
#: A direction with less than this share of the variance that it was computed from is rounding, and is dropped.
SINGULAR_SHARE = 1e-11

_NEGATIVE_THRESHOLD = 1e-9  # A negative variance within this fraction of the largest entry may be cancellation.
_VARIANCE_FLOOR = 1e-6  # Rows are scaled as if their variance were at least this fraction, not to magnify rounding.
_ASYMMETRY_THRESHOLD = 1e-7  # Of the scaled matrix. A formula that loses half of its digits stays below it.
# Where the factorisation stops, tried in turn. Pivoting on rounding errors magnifies them, so a formula that loses
# digits needs a coarser cut.
_PIVOT_CUTS = (1e-14, 1e-11, 1e-8)
_REMAINDER_SLACK = 100  # A semidefinite remainder has no entry above the cut. This leaves room for rounding.


class Semiseparable(NamedTuple):
    """D_ji = Σ_p gains_jp decays_(j−1)p … decays_(i+1)p crosses_ip for j > i. Those have the shape (steps, parts)."""

    diagonal: Array
    decays: Array
    gains: Array
    crosses: Array


class Increments(ABC):
    """The covariance D of the increments of X over the steps of `grid`."""

    def __init__(self, grid: Array, diagonal: Array, path_variance: Array) -> None:
        self.grid = grid
        self._diagonal = diagonal
        self._path_variance = path_variance

    def diagonal(self) -> Array:
        """The variance of each increment, shape (steps,)."""
        return self._diagonal.copy()

    def path_variance(self) -> Array:
        """Var(X(t) − X(0)) at each point of the grid, shape (steps + 1,)."""
        return self._path_variance.copy()

    @abstractmethod
    def dot(self, columns: Array) -> Array:
        """D @ columns, for real columns of shape (steps, k)."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Independent draws of the increments, shape (steps, count)."""


class Independent(Increments):
    """The increments of Brownian motion."""

    def __init__(self, grid: Array) -> None:
        super().__init__(grid, np.diff(grid), grid)

    def dot(self, columns: Array) -> Array:
        return self._diagonal[:, None] * columns

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return np.sqrt(self._diagonal)[:, None] * rng.standard_normal((count, self._diagonal.size)).T


class Factored(Increments):
    """Increments with D = factor @ factor.T, which rounding cannot make indefinite."""

    def __init__(self, grid: Array, factor: Array) -> None:
        path = np.cumsum(factor, axis=0)
        super().__init__(grid, np.einsum("ij,ij->i", factor, factor), np.append(0.0, np.einsum("ij,ij->i", path, path)))
        self.factor = factor

    def dot(self, columns: Array) -> Array:
        return self.factor @ (self.factor.T @ columns)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.factor @ rng.standard_normal((count, self.factor.shape[1])).T


def covariance_factor(
    covariance: Array, places: Array, name: str = "covariance(s, t)", floor: float = _VARIANCE_FLOOR
) -> Array:
    """F with F @ F.T = covariance, less the directions that are mere rounding. Refuses what is no covariance.

    `places` has the time or the point of each row, for the messages.
    Variances below `floor` times the largest entry are taken to carry the rounding errors of that size.
    """
    variances = covariance.diagonal()
    largest = np.abs(covariance).max()
    if largest == 0:
        return np.zeros((len(places), 0))
    if variances.min() < -_NEGATIVE_THRESHOLD * largest:
        at = variances.argmin()
        raise InputError(f"{name} gives the variance {variances[at]:g} at {places[at]}, but it cannot be negative.")
    scale = np.sqrt(np.maximum(variances, floor * largest))
    scaled = covariance / scale[:, None]
    scaled /= scale
    _require_symmetry(scaled, places, name)
    for cut in _PIVOT_CUTS:
        packed, pivots, rank, _ = dpstrf(scaled, tol=cut, lower=1)
        factor = np.tril(packed[:, :rank])[np.argsort(pivots)]
        rest = pivots[rank:] - 1
        remainder = np.abs(scaled[np.ix_(rest, rest)] - factor[rest] @ factor[rest].T).max(initial=0.0)
        if remainder <= _REMAINDER_SLACK * cut:
            return scale[:, None] * factor
    raise InputError(
        f"{name} is not positive semidefinite: it gives some combination of the noise's values a negative "
        "variance, so no noise has it. Check the formula and its parameters."
    )


def _require_symmetry(matrix: Array, places: Array, name: str) -> None:
    gap = matrix - matrix.T
    row, column = np.unravel_index(gap.argmax(), gap.shape)
    if gap[row, column] > _ASYMMETRY_THRESHOLD:
        raise InputError(
            f"{name} is not symmetric: it changes when {places[row]} and {places[column]} are swapped. "
            "It must hold for its arguments in either order."
        )
