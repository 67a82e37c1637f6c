"""Which indices to add next, from the energies of those already solved and the importance of each variable."""

import numpy as np

from fechaos.chaos.growth import TooManyIndices, children, descendants
from fechaos.chaos.indices import Index, IndexSet, variable_grid
from fechaos.chaos.system import System
from fechaos.checks import Array

_FIRST_GROWTH = 0.2  # a guess at the mean degree, until degree 2 has been solved


class Selection:
    """A growing downward-closed set. `shares`, of shape (terms, modes), is the importance of each variable."""

    def __init__(self, system: System, shares: Array, degree: int) -> None:
        self._system, self._shares, self._degree = system, shares, degree
        self._variables = variable_grid(*shares.shape)
        acts = np.isin(np.arange(len(shares)), system.acting)
        acting = (shares * acts[:, None]).ravel()
        self._acting_shares = acting / (acting.sum() or 1.0)
        forced = [self._row(index) for index in system.data_indices if self._allows(index)]
        self.indices = IndexSet.closure(forced, self._variables)
        self._energies = np.zeros(len(self.indices))
        self.growth = _FIRST_GROWTH

    def _allows(self, index: Index) -> bool:
        return len(index) <= self._degree and all(np.all(np.less(pair, self._shares.shape)) for pair in index)

    def _row(self, index: Index) -> Array:
        return np.array([[term * self._shares.shape[1] + mode for term, mode in index]], np.int32).reshape(1, -1)

    def record(self, energies: Array) -> None:
        """Take each index's share of the variance, and fit how much one more variable adds to its parent's."""
        self._energies, gained, expected = energies, 0.0, 0.0
        for degree in range(2, len(self.indices.levels)):
            child, parent, variable, power = self.indices.parents(degree)
            acts = self._acting_shares[variable] > 0
            gained += energies[child[acts]] @ power[acts]
            expected += energies[parent] @ self._acting_shares[variable]
        if expected > 0:
            self.growth = gained / expected

    def grow(self, threshold: float, limit: int) -> bool:
        """Add what is predicted to hold `threshold` of the variance; say if there was any. May raise TooManyIndices."""
        gains, one = self.growth * self._acting_shares, np.ones(1)
        seeds = [children(self._row(()), one, self._shares.ravel(), threshold, limit)]
        seeds.append(children(self.indices.table[1:], self._energies[1:], gains, threshold, limit))
        for term, index in zip(self._system.additive.terms, self._system.additive.indices, strict=True):
            if index and self._allows(index):
                own = np.where(self._variables[:, 0] == term, self._shares.ravel(), 0.0)
                seeds.append(children(self._row(index), one, own, threshold, limit))
        added = descendants(self.indices, seeds, gains, threshold, self._degree, limit)
        if not any(map(len, added)):
            return False
        grown = IndexSet.closure([self.indices.table, *added], self._variables)
        if len(grown) > limit:
            raise TooManyIndices
        energies = np.zeros(len(grown))
        energies[grown.find(self.indices.keys)] = self._energies
        self.indices, self._energies = grown, energies
        return True
