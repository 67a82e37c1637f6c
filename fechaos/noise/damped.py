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
_BLOCK = 64  # One R in so many is kept, and the rest are found again. All of them could take gigabytes.


def _rates(lengths: Array) -> Array:
    """Zero, and from 1 / the whole run to 1 / the shortest window."""
    span = lengths.sum() / lengths.min()
    count = math.ceil(math.log(span) / math.log(_RATE_RATIO)) + 1
    return np.append(0.0, np.geomspace(1, span, count) / lengths.sum())


def _loadings(rates: Array, distances: Array, widths: Array, nodes: Array, shapes: Array) -> Array:
    """The weights of Y in the integral of exp(−λ distance) dX over each window, shape (windows, rates, modes)."""
    means = np.exp(-np.outer(distances, rates)) * exprel(-np.outer(widths, rates))
    return np.stack([np.add.reduceat(means * shape[:, None], nodes[:-1]) for shape in shapes.T], axis=2)


def _own_variances(loadings: Array, windowed: Windowed) -> Array:
    return np.sum(loadings @ windowed.variances * loadings, axis=2)


class Past:
    """The true variances of S at the end of every window, to judge memories by."""

    def __init__(self, windowed: Windowed, grid: Array, nodes: Array, shapes: Array) -> None:
        lengths = np.diff(grid[nodes])
        rates = _rates(lengths)
        to_end = np.repeat(grid[nodes[1:]], np.diff(nodes)) - grid[1:]
        self.decays = np.exp(-np.outer(lengths, rates))
        self.loadings = _loadings(rates, to_end, np.diff(grid), nodes, shapes)
        self.own = _own_variances(self.loadings, windowed)
        self.variances = np.empty_like(self.own)
        variance = np.zeros(rates.size)
        with_state = np.zeros((rates.size, windowed.size))
        for window, (decay, loading) in enumerate(zip(self.decays, self.loadings, strict=True)):
            with_state *= decay[:, None]
            shared = np.vecdot(loading, with_state @ windowed.gains[window].T)
            with_state *= windowed.decays[window]
            with_state += loading @ windowed.crosses[window]
            variance = decay**2 * variance + 2 * shared + self.own[window]
            self.variances[window] = variance
        # A noise that returns to its start, such as a bridge, is measured against its last window.
        sizes = np.maximum(self.variances, self.own)
        self.sizes = np.where(sizes > 0, sizes, np.inf)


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


class Future:
    """The standardised F at the start of every window, as the matrix R with Cov(F, u) = R Cov(s, u) for the state s."""

    def __init__(self, windowed: Windowed, grid: Array, nodes: Array, shapes: Array) -> None:
        lengths = np.diff(grid[nodes])
        rates = _rates(lengths)
        from_start = grid[:-1] - np.repeat(grid[nodes[:-1]], np.diff(nodes))
        self._windowed = windowed
        self._decays = np.exp(-np.outer(lengths, rates))
        self._loadings = _loadings(rates, from_start, np.diff(grid), nodes, shapes)
        own = _own_variances(self._loadings, windowed)
        variances = np.empty_like(own)
        variance = np.zeros(rates.size)
        reader = np.zeros((rates.size, windowed.size))
        self._checkpoints = {len(lengths): reader}
        self._block: dict[int, Array] = {}
        for window in reversed(range(len(lengths))):
            decay = self._decays[window]
            shared = np.vecdot(self._loadings[window], reader @ windowed.crosses[window].T)
            variance = decay**2 * variance + 2 * decay * shared + own[window]
            variances[window] = variance
            reader = self._earlier(window, reader)
            if window % _BLOCK == 0:
                self._checkpoints[window] = reader
        sizes = np.maximum(variances, own)
        # Rates too fast for the next window all give the same F, which must not be counted many times.
        distinct = 1 / (1 + np.outer(lengths, rates))
        self._weights = distinct / np.sqrt(np.where(sizes > 0, sizes, np.inf))

    def _earlier(self, window: int, reader: Array) -> Array:
        """The R of `window` from that of the next."""
        carried = self._decays[window, :, None] * reader * self._windowed.decays[window]
        return carried + self._loadings[window] @ self._windowed.gains[window]

    def _reader(self, window: int) -> Array:
        if window not in self._block:
            stop = min((window // _BLOCK + 1) * _BLOCK, len(self._decays))
            self._block = {stop: self._checkpoints[stop]}
            for earlier in reversed(range(window, stop)):
                self._block[earlier] = self._earlier(earlier, self._block[earlier + 1])
        return self._block[window]

    def covariance(self, window: int, with_state: Array) -> Array:
        """The covariance of the F that start at `window` with some variables, from that of the state."""
        return self._weights[window, :, None] * (self._reader(window) @ with_state)
