"""Which indices to add next, from the energies of those already solved and the importance of each variable."""

import numpy as np

from fechaos.chaos.growth import TooManyIndices, children, descendants
from fechaos.chaos.indices import IndexSet, variable_grid
from fechaos.stepping.system import System
from fechaos.support.types import Array, Index

_FIRST_GROWTH = 0.2  # a guess at the mean degree, until degree 2 has been solved
_NEW_DEGREES = 4  # in one round: further out, predictions are poor
_WIDEST_BAND = 8


class Selection:
    """A growing downward-closed set. `shares`, of shape (terms, modes), is the importance of each variable."""

    def __init__(self, system: System, shares: Array, degree: int) -> None:
        self._system, self._shares, self._degree = system, shares, degree
        self._variables = variable_grid(*shares.shape)
        self.weigh(shares)
        forced = [self._row(index) for index in system.data_indices if self._allows(index)]
        self.indices = IndexSet.closure(forced, self._variables)
        self.growth = _FIRST_GROWTH
        self.held_back = False  # whether the last round stopped at its degree, with more to add at the same threshold
        self._energies = np.zeros(len(self.indices))
        self._gains = self.growth * self._acting_shares
        self._unexplained = np.zeros(shares.shape)

    def weigh(self, shares: Array) -> None:
        """Take in the importance at one more time."""
        self._shares = np.maximum(self._shares, shares)
        acting = (self._shares * np.isin(np.arange(len(shares)), self._system.acting)[:, None]).ravel()
        self._acting_shares = acting / (acting.sum() or 1.0)

    def _allows(self, index: Index) -> bool:
        return len(index) <= self._degree and all(np.all(np.less(pair, self._shares.shape)) for pair in index)

    def _row(self, index: Index) -> Array:
        return np.array([[term * self._shares.shape[1] + mode for term, mode in index]], np.int32).reshape(1, -1)

    def record(self, energies: Array) -> None:
        """Take each index's share of the variance, and fit what adding each variable does to a parent's."""
        self._energies = energies
        explained, gained, offered = np.zeros((3, len(self._variables)))
        for degree in range(1, len(self.indices.levels)):
            child, parent, variable, power = self.indices.parents(degree)
            held = np.bincount(variable, energies[child] * power, len(explained))
            explained += held
            if degree > 1:
                gained += held
                offered += np.bincount(variable, energies[parent], len(explained))
        acts = self._acting_shares > 0
        if (expected := offered @ self._acting_shares) > 0:
            self.growth = gained[acts].sum() / expected
        prior = self.growth * self._acting_shares
        # A variable that has met only slight parents keeps most of its prior.
        doubt = 0.01 * energies.sum()
        self._gains = acts * (gained + doubt * prior) / np.maximum(offered + doubt, 1e-300)
        unexplained = self._shares.ravel() - explained / (explained.sum() or 1.0)
        self._unexplained = np.maximum(unexplained, 0.0).reshape(self._shares.shape)

    def _close_pairs(self, threshold: float, limit: int) -> list[tuple[Array, Array]]:
        """Operators that do not commute put energy on pairs of nearly equal modes, far more than either mode has alone.

        Such pairs are where the importance goes that the solved indices do not explain.
        """
        left, modes = self._unexplained, self._shares.shape[1]
        acts = self._acting_shares.reshape(left.shape) > 0
        pairs = []
        for mode in np.flatnonzero(left.max(axis=0) >= threshold):
            distance = np.abs(np.arange(modes) - mode)
            nearness = np.where(distance <= _WIDEST_BAND, 1.0 / np.maximum(distance, 1) ** 2, 0.0)
            partners = (left * acts * nearness).ravel()
            rows = (np.arange(len(left)) * modes + mode)[:, None]
            pairs.append(children(rows, left[:, mode], partners / (partners.sum() or 1.0), threshold, limit))
        return pairs

    def grow(self, threshold: float, limit: int) -> bool:
        """Add what is predicted to hold `threshold` of the variance; say if there was any. May raise TooManyIndices."""
        one = np.ones(1)
        seeds = [
            children(self._row(()), one, self._shares.ravel(), threshold, limit),
            children(self.indices.table[1:], self._energies[1:], self._gains, threshold, limit),
            *self._close_pairs(threshold, limit),
        ]
        for term, index in zip(self._system.additive.terms, self._system.additive.indices, strict=True):
            if index and self._allows(index):
                own = np.where(self._variables[:, 0] == term, self._shares.ravel(), 0.0)
                seeds.append(children(self._row(index), one, own, threshold, limit))
        degree = min(self._degree, self.indices.table.shape[1] + _NEW_DEGREES)
        added = descendants(self.indices, seeds, self._gains, threshold, degree, limit)
        if not any(map(len, added)):
            return False
        grown = IndexSet.closure([self.indices.table, *added], self._variables)
        if len(grown) > limit:
            raise TooManyIndices
        energies = np.zeros(len(grown))
        energies[grown.find(self.indices.keys)] = self._energies
        self.indices, self._energies = grown, energies
        self.held_back = self._degree > grown.table.shape[1] == degree > _NEW_DEGREES
        return True

    def enlarge(self, threshold: float, lowest: float, limit: int) -> tuple[float, str | None]:
        """Grow at a threshold near the given one, to at most `limit` indices.

        Returns the threshold, and "full" if the limit held the growth back or "exhausted" if there is nothing to add.
        """
        barren, crowded = np.inf, 0.0
        while threshold > lowest and crowded < 1.0 and barren > 1.05 * crowded:
            try:
                if self.grow(threshold, limit):
                    return threshold, "full" if crowded else None
                barren = threshold
            except TooManyIndices:
                crowded = threshold
            threshold = crowded * 1.5 if barren == np.inf else np.sqrt(barren * crowded) or barren / 2
        return threshold, "full" if crowded else "exhausted"
