"""Which indices to add next, from the energies of those already solved and the importance of each variable.

An index's energy is its fraction of the variance. Adding the variable v to a parent is predicted to multiply the energy
by gain_v over the new power of v, as it does for commuting multipliers. The gains are fitted to the solved indices, and
all descendants whose prediction passes a threshold are added.
"""

from enum import Enum, auto

import numpy as np

from fechaos.chaos.growth import TooManyIndices, children, descendants, new_indices
from fechaos.chaos.indices import IndexSet
from fechaos.chaos.variables import VariableTable
from fechaos.probes.sampling import data_variables
from fechaos.stepping.operators import Operators
from fechaos.support.types import Array, Index

_FIRST_GROWTH = 0.2  # a guess at the sum of the gains, until degree 2 has been solved
_NEW_DEGREES = 4  # in one round: further out, predictions are poor
_WIDEST_BAND = 8  # modes apart. The energy of a pair falls as the square of that distance.
_PRIOR_WEIGHT = 0.01  # of all energy: a variable that has met only slighter parents keeps most of its prior gain
_THRESHOLD_STEP = 1.5  # by which a threshold is raised when its set is too large
_THRESHOLD_RESOLUTION = 1.05  # Thresholds closer than this give about the same set.


class Limit(Enum):
    """What held a set back."""

    WORK = auto()
    MEMORY = auto()
    NO_CANDIDATES = auto()
    NO_GAIN = auto()


class Selection:
    """A growing downward-closed set. `importance` has the shape (terms, modes).

    It starts with the indices of random data, and with the first `required[l]` modes of each term l.
    `chosen` is the set so far, in the variables that it uses, and `threshold` the last that it grew at.
    """

    def __init__(self, operators: Operators, importance: Array, required: Array, degree: int) -> None:
        self._operators = operators
        self._degree = degree
        self._shape = terms, modes = importance.shape
        start = int(data_variables(operators).of_start.sum())
        self._variables = variables = VariableTable.grid(terms, modes, start)
        self.rank_by(importance)
        forced = [self._row(index) for index in operators.data_indices if self._allows(index)]
        if degree > 0:
            forced.append(np.flatnonzero(np.arange(modes) < required[:, None])[:, None])
        self._indices = IndexSet.closure(forced, variables)
        self.chosen = self._indices.trimmed()
        self.threshold = 1.0
        self.growth = _FIRST_GROWTH
        self.held_back = False  # whether the last round stopped at its degree, with more to add at the same threshold
        self._energies = np.zeros(len(self._indices))
        self._gains = self.growth * self._acting_importance
        self._unexplained = np.zeros(len(variables))

    def rank_by(self, importance: Array) -> None:
        """Take the importance of the first terms and modes in another norm. The next energies must be in that too."""
        terms, modes = np.minimum(importance.shape, self._shape)
        self._importance = np.zeros(len(self._variables))
        self._by_term(self._importance)[:terms, :modes] = importance[:terms, :modes]
        acting = self._importance * self._variables.belong_to(self._operators.acting)
        self._acting_importance = acting / (acting.sum() or 1.0)

    def _by_term(self, values: Array) -> Array:
        """The values of the noises' variables, as a view in the shape (terms, modes)."""
        return values[: self._shape[0] * self._shape[1]].reshape(self._shape)

    def _allows(self, index: Index) -> bool:
        return len(index) <= self._degree and all(pair in self._variables.numbers for pair in index)

    def _row(self, index: Index) -> Array:
        return np.array([[self._variables.numbers[pair] for pair in index]], np.int32).reshape(1, -1)

    def record(self, energies: Array) -> None:
        """Take each index's energy, and fit the gains."""
        self._energies = energies
        explained, gained, offered = np.zeros((3, len(self._variables)))
        for degree in range(1, len(self._indices.levels)):
            child, parent, variable, power = self._indices.parents(degree)
            held = np.bincount(variable, energies[child] * power, len(explained))
            explained += held
            if degree > 1:
                gained += held
                offered += np.bincount(variable, energies[parent], len(explained))
        acts = self._acting_importance > 0
        if (expected := offered @ self._acting_importance) > 0:
            self.growth = gained[acts].sum() / expected
        prior = self.growth * self._acting_importance
        weight = _PRIOR_WEIGHT * energies.sum()
        self._gains = np.where(acts, gained + weight * prior, 0.0) / np.maximum(offered + weight, np.finfo(float).tiny)
        self._unexplained = np.maximum(self._importance - explained / (explained.sum() or 1.0), 0.0)

    def _close_pairs(self, threshold: float, limit: int) -> list[tuple[Array, Array]]:
        """Operators that do not commute put energy on pairs of nearly equal modes, far more than either mode has alone.

        Such pairs are where the importance goes that the solved indices do not explain.
        """
        left = self._by_term(self._unexplained)
        modes = left.shape[1]
        acts = self._by_term(self._acting_importance) > 0
        pairs = []
        for mode in np.flatnonzero(left.max(axis=0, initial=0.0) >= threshold):
            distance = np.abs(np.arange(modes) - mode)
            nearness = np.where(distance <= _WIDEST_BAND, 1.0 / np.maximum(distance, 1) ** 2, 0.0)
            partners = (left * acts * nearness).ravel()
            rows = (np.arange(len(left)) * modes + mode)[:, None]
            pairs.append(children(rows, left[:, mode], partners / (partners.sum() or 1.0), threshold, limit))
        return pairs

    def _candidates(self, threshold: float, limit: int) -> list[tuple[Array, Array]]:
        """Tables of indices one variable beyond the set, with predicted energies of `threshold` or more."""
        one = np.ones(1)
        additive = self._operators.additive
        seeds = [
            children(self._row(()), one, self._importance, threshold, limit),
            children(self._indices.table[1:], self._energies[1:], self._gains, threshold, limit),
            *self._close_pairs(threshold, limit),
        ]
        for term, index in zip(additive.terms, additive.indices, strict=True):
            if index and self._allows(index):
                of_term = np.where(self._variables.sources == term, self._importance, 0.0)
                seeds.append(children(self._row(index), one, of_term, threshold, limit))
        return seeds

    def _grow(self, threshold: float, limit: int) -> bool:
        """Add what is predicted to hold `threshold` of the variance; say if there was any. May raise TooManyIndices."""
        degree = min(self._degree, self._indices.table.shape[1] + _NEW_DEGREES)
        added = descendants(self._indices, self._candidates(threshold, limit), self._gains, threshold, degree, limit)
        if not any(map(len, added)):
            return False
        grown = IndexSet.closure([self._indices.table, *added], self._variables)
        if len(grown) > limit:
            raise TooManyIndices
        self._take(grown)
        self.held_back = grown.table.shape[1] == degree and _NEW_DEGREES < degree < self._degree
        return True

    def add_best(self, count: int, threshold: float, limit: int) -> None:
        """Add up to `count` of the best candidates above `threshold`, with their parents but not their descendants."""
        while True:
            try:
                best, _ = new_indices(self._indices, self._candidates(threshold, limit), self._degree)
                break
            except TooManyIndices:
                threshold *= _THRESHOLD_STEP
        if len(best):
            self._take(IndexSet.closure([self._indices.table, best[:count]], self._variables))

    def _take(self, grown: IndexSet) -> None:
        energies = np.zeros(len(grown))
        energies[grown.find(self._indices.keys)] = self._energies
        self._indices, self.chosen = grown, grown.trimmed()
        self._energies = energies

    def enlarge(self, threshold: float, lowest: float, most: int, cause: Limit) -> Limit | None:
        """Grow at a threshold near the given one, to the `most` indices that a `cause` allows.

        Returns what held the set back.
        """
        upper = np.inf  # the lowest threshold known to add nothing
        lower = 0.0  # the highest known to add too much
        has_grown = False
        while threshold > lowest and lower < 1.0 and upper > _THRESHOLD_RESOLUTION * lower:
            try:
                if has_grown := self._grow(threshold, most):
                    break
                upper = threshold
            except TooManyIndices:
                lower = threshold
            if upper == np.inf:
                threshold = _THRESHOLD_STEP * lower
            elif lower == 0:
                threshold = upper / 2
            else:
                threshold = float(np.sqrt(upper * lower))
        self.threshold = threshold
        return cause if lower else None if has_grown else Limit.NO_CANDIDATES
