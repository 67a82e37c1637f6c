"""Downward-closed sets of multi-indices, held as arrays."""

from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

import numpy as np

from fechaos.chaos.variables import VariableTable
from fechaos.support.types import Array


def multiplicities(table: Array) -> Array:
    """For each entry of sorted rows, how often its variable has occurred in the row so far; 0 for padding."""
    counts = (table >= 0).astype(np.int32)
    for column in range(1, table.shape[1]):
        counts[:, column] += counts[:, column - 1] * (
            (table[:, column] == table[:, column - 1]) & (table[:, column] >= 0)
        )
    return counts


def variable_codes(count: int) -> Array:
    """A random 64-bit code for each variable, and a last one of zero for padding.

    The key of an index is the sum of its codes, so adding or removing a variable is one addition.
    Among ten million indices two keys coincide with a probability of 3e-6, and `IndexSet` checks for that.
    """
    return np.append(np.random.default_rng(706).integers(0, 2**64, count, dtype=np.uint64), np.uint64(0))


class IndexSet:
    """Multi-indices in order of degree, the mean first.

    A row of `table` lists the `variables` of one index by their numbers, in rising order and padded with -1.
    """

    def __init__(self, table: Array, variables: VariableTable) -> None:
        self.table = np.ascontiguousarray(table, dtype=np.int32)
        self.variables = variables

    @classmethod
    def full(cls, degree: int, modes: int, noises: int) -> "IndexSet":
        """The paper's set: every index up to `degree` in `modes` modes of `noises` noises."""
        count = modes * noises
        levels = [np.zeros((1, 0), np.int32)]
        for _ in range(degree if count else 0):
            lower = levels[-1]
            least = lower[:, -1] if lower.shape[1] else np.zeros(1, np.int32)
            choices = count - least
            parent = np.repeat(np.arange(len(lower)), choices)
            appended = np.arange(len(parent)) - np.repeat(np.cumsum(choices) - choices - least, choices)
            levels.append(np.column_stack([lower[parent], appended.astype(np.int32)]))
        return cls._from_levels(levels, VariableTable.grid(noises, modes))

    @classmethod
    def closure(cls, tables: Iterable[Array], variables: VariableTable) -> "IndexSet":
        """The smallest downward-closed set that holds the padded rows of all `tables`."""
        parts = [(table, (table >= 0).sum(axis=1)) for table in tables]
        codes = variable_codes(len(variables))
        levels: list[Array] = []
        for degree in range(max((int(degrees.max(initial=0)) for _, degrees in parts), default=0), 0, -1):
            rows = [table[degrees == degree, :degree] for table, degrees in parts if table.shape[1] >= degree]
            if levels:
                rows += [np.delete(levels[-1], column, axis=1) for column in range(degree + 1)]
            stacked = np.concatenate(rows).astype(np.int32)
            level = stacked[np.unique(codes[stacked].sum(axis=1), return_index=True)[1]]
            levels.append(level[np.lexsort(level.T[::-1])])
        return cls._from_levels([np.zeros((1, 0), np.int32), *levels[::-1]], variables)

    @classmethod
    def _from_levels(cls, levels: list[Array], variables: VariableTable) -> "IndexSet":
        table = np.full((sum(map(len, levels)), len(levels) - 1), -1, np.int32)
        terms = np.unique(variables.sources, return_inverse=True)[1]
        terms = terms.astype(np.int16 if len(variables) < 2**15 else np.int32)
        start = 1
        for level in levels[1:]:
            # Indices of the same noises stay together: they share the products B_l u of their parents.
            table[start : start + len(level), : level.shape[1]] = level[np.lexsort(terms[level].T[::-1])]
            start += len(level)
        return cls(table, variables)

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def degrees(self) -> Array:
        """The degree of each index."""
        return (self.table >= 0).sum(axis=1)

    @cached_property
    def levels(self) -> list[slice]:
        """The rows of each degree."""
        bounds = np.searchsorted(self.degrees, np.arange(self.table.shape[1] + 2)).tolist()
        return [slice(start, stop) for start, stop in pairwise(bounds)]

    @cached_property
    def codes(self) -> Array:
        return variable_codes(len(self.variables))

    @cached_property
    def keys(self) -> Array:
        keys = np.zeros(len(self), np.uint64)
        for column in self.table.T:
            keys += self.codes[column]
        return keys

    @cached_property
    def _sorted_keys(self) -> tuple[Array, Array]:
        order = np.argsort(self.keys)
        keys = self.keys[order]
        if np.any(keys[1:] == keys[:-1]):
            raise ValueError("Two indices of the set have the same key.")
        return keys, order

    def find(self, keys: Array) -> Array:
        """The row that has each key, or -1."""
        known, rows = self._sorted_keys
        place = np.minimum(np.searchsorted(known, keys), len(known) - 1)
        return np.where(known[place] == keys, rows[place], -1)

    def position(self, index: Iterable[tuple[int, int]]) -> int | None:
        """The row of a characteristic set, given in any order, or None."""
        numbers = [self.variables.numbers.get((term, mode), -1) for term, mode in index]
        if -1 in numbers:
            return None
        row = int(self.find(self.codes[numbers].sum(keepdims=True))[0])
        return row if row >= 0 else None

    def rows_of(self, subset: "IndexSet") -> Array:
        """The row here of each index of a subset, whose variables may be fewer."""
        numbers = [self.variables.numbers[pair] for pair in subset.variables.numbers]
        return self.find(self.codes[[*numbers, -1]][subset.table].sum(axis=1))

    def as_lists(self) -> list[list[tuple[int, int]]]:
        """Every index as its characteristic set."""
        pairs = list(self.variables.numbers)
        return [[pairs[variable] for variable in row if variable >= 0] for row in self.table.tolist()]

    def sources_of_rows(self) -> Array:
        """`table` with each variable replaced by its source."""
        return np.append(self.variables.sources, -1)[self.table]

    def parents(self, degree: int) -> tuple[Array, Array, Array, Array]:
        """Each way to lower an index of `degree`: (its row, the parent's row, the variable, its power), by row."""
        rows = self.levels[degree]
        level = self.table[rows, :degree]
        last_of_its_kind = np.ones(level.shape, bool)
        last_of_its_kind[:, :-1] = level[:, :-1] != level[:, 1:]
        child, column = np.nonzero(last_of_its_kind)
        variable, power = level[child, column], multiplicities(level)[child, column]
        child = child + rows.start
        return child, self.find(self.keys[child] - self.codes[variable]), variable, power

    @cached_property
    def stems(self) -> tuple[Array, Array, Array]:
        """Each index as (the row without its last variable, that variable, its power); the mean's are zero."""
        stem, variable, power = np.zeros((3, len(self)), np.int64)
        for degree, rows in enumerate(self.levels[1:], 1):
            variable[rows] = self.table[rows, degree - 1]
            power[rows] = (self.table[rows] == variable[rows, None]).sum(axis=1)
            stem[rows] = self.find(self.keys[rows] - self.codes[variable[rows]] * power[rows].astype(np.uint64))
        return stem, variable, power

    def trimmed(self) -> "IndexSet":
        """The same indices, in the same order, without the modes above the last that occurs in each source."""
        sources, modes = np.unique(self.variables.sources, return_inverse=True)[1], self.variables.modes
        used = np.unique(self.table[self.table >= 0])
        last = np.full(sources.max(initial=0) + 1, -1)
        np.maximum.at(last, sources[used], modes[used])
        kept = modes <= last[sources]
        return IndexSet(np.append(np.cumsum(kept) - 1, -1)[self.table], self.variables[kept])
