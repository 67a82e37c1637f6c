"""Writes the variables of saved times with grids of their own in terms of one path of the noise on a shared grid.

A saved time's variables are ξ = ∫ w dX, with w constant on each of its steps. Let A hold the averages of w over the
steps of the shared grid, and D the covariance of the increments ΔX there. Then Aᵀ ΔX has the covariance C = Aᵀ D A.
Where the shared grid contains the saved time's own, that is ξ itself and C = I. Where it was thinned, we take

    ξ = max(C, I)^(−1/2) Aᵀ ΔX + max(I − C, 0)^(1/2) z,

with max acting on eigenvalues, and z standard normal and private to the saved time. So ξ is always exactly standard
normal. The one approximation is that what the shared grid cannot see is independent between saved times.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fechaos.noise.increments import Increments, increment_covariance
from fechaos.noise.processes import Noise
from fechaos.results.sampling.grids import overlaps
from fechaos.results.sampling.time_modes import TimeModes
from fechaos.support.types import Array

# The high modes of a smooth noise rely on cancellation, which averaging can spoil. A mode that lifts an eigenvalue of
# C above this is left to the private normals with all later ones, since scaling it down would distort the earlier.
_SPOILED_VARIANCE = 2.0
_ROUNDING_VARIANCE = 1e-9  # A smaller shortfall is scaled away, as its root would turn rounding into noise.
_KEPT_COVARIANCES = 8  # Terms mostly share a few noises, and a dense covariance is too large to keep for hundreds.


@dataclass(frozen=True, eq=False)
class Loadings:
    """One term's variables at one saved time are `shared.T @ ΔX + private @ z`."""

    shared: Array  # (steps of the shared grid, variables)
    private: Array  # (variables, variables)


class SharedPath:
    """The noises of `time_modes` on one grid for all the saved `times`."""

    def __init__(self, time_modes: TimeModes, times: Array) -> None:
        self._time_modes = time_modes
        self.grid = time_modes.path_grid(times)
        self._covariances: dict[Noise, Increments] = {}

    def increments(self, term: int) -> Increments:
        """The covariance D of a term's noise."""
        assert self._time_modes.noises is not None
        noise = self._time_modes.noises[term]
        if isinstance(noise, Increments):
            return noise
        if noise not in self._covariances:
            if len(self._covariances) == _KEPT_COVARIANCES:
                self._covariances.popitem()
            self._covariances[noise] = increment_covariance(noise, self.grid)
        return self._covariances[noise]

    def averages(self, position: int) -> Array:
        """A for all variables of a saved time."""
        lengths = overlaps(self.grid, self._time_modes.grids[position])
        return lengths @ self._time_modes.modes[position].weights / np.diff(self.grid)[:, None]


def loadings(increments: Increments, averages: Sequence[Array]) -> list[Loadings]:
    """The loadings of one term's variables at some saved times, given A for each."""
    products = np.hsplit(increments.dot(np.hstack(averages)), len(averages))
    return [_standardised(average, average.T @ product) for average, product in zip(averages, products, strict=True)]


def _standardised(averages: Array, covariance: Array) -> Loadings:
    size = len(covariance)
    resolved = size
    values, vectors = np.linalg.eigh(covariance)
    while resolved > 1 and values[-1] > _SPOILED_VARIANCE:
        resolved -= 1
        values, vectors = np.linalg.eigh(covariance[:resolved, :resolved])
    short = values < 1 - _ROUNDING_VARIANCE
    scales = np.where(short, 1.0, values) ** -0.5
    shortfalls = np.where(short, 1 - values, 0.0)
    shared = np.zeros_like(averages)
    shared[:, :resolved] = averages[:, :resolved] @ (vectors * scales) @ vectors.T
    private = np.eye(size)
    private[:resolved, :resolved] = (vectors * np.sqrt(shortfalls)) @ vectors.T
    return Loadings(shared, private)
