"""Damped integrals of a windowed noise, at rates λ across all the scales of the windows.

The past at a window's end t is S = ∫ exp(−λ(t − s)) dX(s) over s < t. It is the response of a mode that decays at the
rate λ, and its variance is what a memory must get right. The future is F = ∫ exp(−λ(s − t)) dX(s) over s > t, and a
memory is chosen to predict it. Each F is divided by its standard deviation, so that all scales of time count alike.
Both follow recursions over the windows: S ← ρ S + ℓ·Y forwards and F ← ρ F + f·Y backwards, with ρ = exp(−λ length).
"""

import math

import numpy as np
from scipy.special import exprel

from fechaos.noise.windowed import Windowed
from fechaos.support.types import Array

_RATE_RATIO = 2.5  # Errors are smooth in log λ, so between neighbouring rates they rise little.
_CHECKPOINT_GAP = 64  # One R in so many is kept, and the rest are found again. All of them could take gigabytes.


def _rates(lengths: Array) -> Array:
    """Zero, and from 1 / the whole run to 1 / the shortest window."""
    span = lengths.sum() / lengths.min()
    count = math.ceil(math.log(span) / math.log(_RATE_RATIO)) + 1
    return np.append(0.0, np.geomspace(1, span, count) / lengths.sum())


class _Damped:
    """What the recursions for S and F share. `distances` lead from each step to its window's t."""

    def __init__(self, windowed: Windowed, grid: Array, nodes: Array, shapes: Array, distances: Array) -> None:
        lengths = np.diff(grid[nodes])
        self._rates = rates = _rates(lengths)
        self.decays = np.exp(-np.outer(lengths, rates))
        means = np.exp(-np.outer(distances, rates)) * exprel(-np.outer(np.diff(grid), rates))
        # The weights of Y in the integral over each window, shape (windows, rates, modes), and its variance.
        self.loadings = np.stack([np.add.reduceat(means * shape[:, None], nodes[:-1]) for shape in shapes.T], axis=2)
        self._in_window = np.sum(self.loadings @ windowed.variances * self.loadings, axis=2)

    def _sizes(self, variances: Array) -> Array:
        """What to divide by. A noise that returns to its start, such as a bridge, is measured against one window."""
        sizes = np.maximum(variances, self._in_window)
        return np.where(sizes > 0, sizes, np.inf)


class Past(_Damped):
    """The true variances of S at the end of every window, to judge memories by."""

    def __init__(self, windowed: Windowed, grid: Array, nodes: Array, shapes: Array) -> None:
        to_end = np.repeat(grid[nodes[1:]], np.diff(nodes)) - grid[1:]
        super().__init__(windowed, grid, nodes, shapes, to_end)
        self.variances = np.empty_like(self.decays)
        variance = np.zeros(self._rates.size)
        with_state = np.zeros((self._rates.size, windowed.size))
        for window, (decay, loading) in enumerate(zip(self.decays, self.loadings, strict=True)):
            with_state *= decay[:, None]
            shared = np.vecdot(loading, with_state @ windowed.gains[window].T)
            with_state *= windowed.decays[window]
            with_state += loading @ windowed.crosses[window]
            variance = decay**2 * variance + 2 * shared + self._in_window[window]
            self.variances[window] = variance
        self.sizes = self._sizes(self.variances)


class ModelledPast:
    """The variances of S under a memory model, window by window, and their largest relative `error` so far."""

    def __init__(self, past: Past, count: int) -> None:
        self._past = past
        self._variance = np.zeros(past.decays.shape[1])
        self._with_memory = np.zeros((self._variance.size, count))
        self.error = 0.0

    def add(self, window: int, factor: Array, kept: Array) -> None:
        """Cross a window in which Y = factor @ (z, η) and the next z is kept @ (z, η)."""
        past = self._past
        count = len(kept)
        decay = past.decays[window]
        earlier = decay[:, None] * self._with_memory
        with_variables = past.loadings[window] @ factor
        shared = np.vecdot(with_variables[:, :count], earlier)
        self._variance = decay**2 * self._variance + 2 * shared + np.vecdot(with_variables, with_variables)
        with_variables[:, :count] += earlier
        self._with_memory = with_variables @ kept.T
        errors = np.abs(self._variance - past.variances[window]) / past.sizes[window]
        self.error = max(float(errors.max()), self.error)


class Future(_Damped):
    """The standardised F at the start of every window, as the matrix R with Cov(F, u) = R Cov(s, u) for the state s."""

    def __init__(self, windowed: Windowed, grid: Array, nodes: Array, shapes: Array) -> None:
        from_start = grid[:-1] - np.repeat(grid[nodes[:-1]], np.diff(nodes))
        super().__init__(windowed, grid, nodes, shapes, from_start)
        self._windowed = windowed
        lengths = np.diff(grid[nodes])
        variances = np.empty_like(self.decays)
        variance = np.zeros(self._rates.size)
        reader = np.zeros((self._rates.size, windowed.size))
        self._checkpoints = {len(lengths): reader}
        self._block: dict[int, Array] = {}
        for window in reversed(range(len(lengths))):
            decay = self.decays[window]
            shared = np.vecdot(self.loadings[window], reader @ windowed.crosses[window].T)
            variance = decay**2 * variance + 2 * decay * shared + self._in_window[window]
            variances[window] = variance
            reader = self._earlier(window, reader)
            if window % _CHECKPOINT_GAP == 0:
                self._checkpoints[window] = reader
        # Rates too fast for the next window all give the same F, which must not be counted many times.
        distinct = 1 / (1 + np.outer(lengths, self._rates))
        self._weights = distinct / np.sqrt(self._sizes(variances))

    def _earlier(self, window: int, reader: Array) -> Array:
        """The R of `window` from that of the next."""
        carried = self.decays[window, :, None] * reader * self._windowed.decays[window]
        return carried + self.loadings[window] @ self._windowed.gains[window]

    def _reader(self, window: int) -> Array:
        if window not in self._block:
            stop = min((window // _CHECKPOINT_GAP + 1) * _CHECKPOINT_GAP, len(self.decays))
            self._block = {stop: self._checkpoints[stop]}
            for earlier in reversed(range(window, stop)):
                self._block[earlier] = self._earlier(earlier, self._block[earlier + 1])
        return self._block[window]

    def covariance(self, window: int, with_state: Array) -> Array:
        """The covariance of the F that start at `window` with some variables, from that of the state."""
        return self._weights[window, :, None] * (self._reader(window) @ with_state)
