"""The table of the independent standard normal variables that a chaos is built on."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fechaos.support.types import Array

#: The source of a random start's variables. It sorts after every term, however many a series has.
START = 2**30


@dataclass(frozen=True, eq=False)
class VariableTable:
    """Variable v is number `modes[v]` of `sources[v]`. Both rise, and the modes of a source count from 0.

    A source is the number of a term, whose modes are functions of time, or `START`.
    """

    sources: Array
    modes: Array

    @classmethod
    def of(cls, pairs: Iterable[tuple[int, int]] | Array) -> "VariableTable":
        """From pairs (source, mode) in rising order."""
        table = np.array(pairs if isinstance(pairs, np.ndarray) else list(pairs), dtype=np.int64).reshape(-1, 2)
        return cls(table[:, 0], table[:, 1])

    @classmethod
    def grid(cls, terms: int, modes: int, start: int = 0) -> "VariableTable":
        """So many `modes` of each term, and then so many variables of a random `start`."""
        sources, numbers = np.divmod(np.arange(terms * modes), max(modes, 1))
        return cls(np.append(sources, np.full(start, START)), np.append(numbers, np.arange(start)))

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, chosen: Array) -> "VariableTable":
        return VariableTable(self.sources[chosen], self.modes[chosen])

    @property
    def of_start(self) -> Array:
        """Which variables belong to a random start, and so to no noise."""
        return self.sources == START

    @property
    def term_count(self) -> int:
        """Up to the last term that has a variable."""
        return int(self.sources.max(initial=-1, where=~self.of_start)) + 1

    @cached_property
    def numbers(self) -> dict[tuple[int, int], int]:
        """The number of the variable for each pair (source, mode), in order."""
        pairs = zip(self.sources.tolist(), self.modes.tolist(), strict=True)
        return {pair: number for number, pair in enumerate(pairs)}

    def by_source(self) -> dict[int, slice]:
        """The variables of each source that has any."""
        sources, firsts, counts = np.unique(self.sources, return_index=True, return_counts=True)
        return dict(zip(sources.tolist(), map(slice, firsts.tolist(), (firsts + counts).tolist()), strict=True))

    def belong_to(self, terms: Iterable[int]) -> Array:
        """Which variables are modes of these terms."""
        return np.isin(self.sources, list(terms))
