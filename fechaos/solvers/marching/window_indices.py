"""The index set of a window of `march`: weighted by the strength of each noise, and closed under its rotations."""

import math
from collections import Counter

import numpy as np

from fechaos.chaos.growth import TooManyIndices, children, descendants
from fechaos.chaos.hermite import monomials
from fechaos.chaos.indices import IndexSet
from fechaos.chaos.variables import VariableTable
from fechaos.discrete.time_bases import GridNoises
from fechaos.linalg.sparse import SparseSpace
from fechaos.noise.memory import Memory
from fechaos.stepping.operators import Operators
from fechaos.support.errors import MemoryLimitError
from fechaos.support.types import Array

MOST_PATTERNS = 500_000  # With its columns, a window of more fills any memory.
_UNWEIGHTED_UP_TO = 4  # variables: their full set is small
_FIRST_THRESHOLD = 1e-6  # of the variance that a window adds, for one pattern
_NEGLIGIBLE = 2e-4  # of that variance, for all the patterns left out: as much as the compression may drop
_THRESHOLD_RATIO = 4  # from one try to the next
_HIGHER_MODE = 0.1  # of the strength of a white noise's first mode. The others act only through commutators.


def term_strengths(operators: Operators, noises: GridNoises, memories: list[Memory], window_steps: Array) -> Array:
    """About ‖B_l‖² times the variance of X_l that a window's variables hold, rather too large than too small."""
    assert isinstance(operators.space, SparseSpace)
    noise = operators.noise
    sizes = np.zeros(operators.term_count)
    if len(operators.acting):
        row_sums = np.add.reduceat(noise.parts.row_sums() * noise.largest, noise.firsts, axis=1)
        sizes[operators.acting] = np.max(row_sums / operators.space.capacity.row_sums(), axis=0)
    variances = np.zeros(operators.term_count)
    for term in operators.acting:
        variances[term] = np.max(np.sum(np.add.reduceat(memories[term].integrals, window_steps[:-1]) ** 2, axis=1))
        if memories[term].count:
            variances[term] += noises.increments(term).path_variance().max()
    return sizes**2 * variances


class WindowIndices:
    """Chosen first among groups of variables: each mode of a noise without memory, or all of a noise with memory."""

    def __init__(
        self, memories: list[Memory], strengths: Array, additive: list[bool], degree: int, strictness: float
    ) -> None:
        self._variables = VariableTable.of(
            (term, mode) for term, memory in enumerate(memories) for mode in range(memory.width)
        )
        terms, modes = self._variables.sources, self._variables.modes
        starts_group = (modes == 0) | np.array([not memories[term].count for term in terms], dtype=bool)
        self._group_of = np.cumsum(starts_group) - 1
        groups = self._variables[starts_group]
        gains = np.minimum(strengths[groups.sources], degree) * np.where(groups.modes > 0, _HIGHER_MODE, 1.0)
        if len(terms) <= _UNWEIGHTED_UP_TO:
            gains = np.where(gains > 0, float(degree), 0.0)
        try:
            self._patterns = _weighted(
                groups, gains, np.array(additive, dtype=bool)[groups.sources], degree, strictness
            )
        except TooManyIndices:
            raise MemoryLimitError(
                f"A window would need more than {MOST_PATTERNS:,} coefficients, and too much memory. "
                "Use more windows, or lower degree, modes or noises."
            ) from None
        sizes = np.bincount(self._group_of)
        self.count = (
            len(self._patterns)
            if np.all(sizes == 1)
            else sum(
                math.prod(
                    math.comb(sizes[group] + power - 1, power) for group, power in Counter(row).items() if group >= 0
                )
                for row in self._patterns.table.tolist()
            )
        )

    def build(self) -> IndexSet:
        """Every index whose groups make a chosen pattern."""
        first = np.searchsorted(self._group_of, np.arange(len(self._patterns.variables) + 1))
        table = self._patterns.table
        for column in range(table.shape[1]):
            group = table[:, column]
            previous = table[:, column - 1] if column else -1
            least = np.where(group >= 0, np.maximum(first[group], previous), -1)
            choices = np.where(group >= 0, first[group + 1] - least, 1)
            table = np.repeat(table, choices, axis=0)
            table[:, column] = np.arange(len(table)) - np.repeat(np.cumsum(choices) - choices - least, choices)
        return IndexSet.closure([table], self._variables)


def _weighted(groups: VariableTable, gains: Array, additive: Array, degree: int, strictness: float) -> IndexSet:
    """Patterns by their energy if the noises commuted, Π gain^α / α!, until those left out hold next to none."""
    mean = IndexSet.closure([], groups)
    strength = float(gains.sum())
    scale = min(strength, 1.0) or 1.0
    # Every variable is kept on its own. One with additive noise starts a family as strong as any.
    seeds = [
        children(
            mean.table,
            np.ones(1),
            np.maximum(gains, scale * np.maximum(additive, _FIRST_THRESHOLD)),
            0.0,
            MOST_PATTERNS,
        )
    ]
    whole = np.cumprod(strength / np.arange(1, degree + 1)).sum()
    threshold = _FIRST_THRESHOLD * scale
    while True:
        patterns = IndexSet.closure(descendants(mean, seeds, gains, threshold, degree, MOST_PATTERNS), groups)
        kept = np.sum(monomials(patterns, np.sqrt(gains)[:, None])[1:] ** 2)
        if whole - kept <= strictness * _NEGLIGIBLE * whole:
            return patterns
        threshold /= _THRESHOLD_RATIO
