"""A value for each substep: an array of columns, or a stack of matrices. Schedules hold plain arrays, and pickle."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from fechaos.linalg.sparse import combined_columns
from fechaos.support.types import Array


class Listed:
    """One value for all substeps, or one for each."""

    def __init__(self, values: Sequence[Any], numbers: range | None = None) -> None:
        self.values = list(values)
        self._numbers = numbers or range(len(self.values))
        self.varying = len(self.values) > 1

    def __getitem__(self, substep: int) -> Any:
        return self.values[substep if self.varying else 0]

    def key(self, substep: int) -> Hashable:
        """The same for substeps whose values are the same."""
        return self._numbers[substep if self.varying else 0]

    def backwards(self) -> "Listed":
        return Listed(self.values[::-1], self._numbers[::-1])


class Weighted:
    """In substep i, value k is the sum of the `parts` from `firsts[k]` to the next of those, times `weights[i]`."""

    varying = True

    def __init__(self, parts: Any, firsts: Array, weights: Array) -> None:
        self.parts = parts
        self.firsts = firsts
        self.weights = weights
        self._latest: tuple[int, Any] = (-1, None)

    def __getitem__(self, substep: int) -> Any:
        latest, value = self._latest
        if latest != substep:
            if isinstance(self.parts, np.ndarray):
                value = combined_columns(self.parts, self.weights[substep], self.firsts)
            else:
                value = self.parts.combined(self.weights[substep], self.firsts)
            self._latest = (substep, value)
        return value

    def key(self, substep: int) -> Hashable:
        return self.weights[substep].tobytes()

    def backwards(self) -> "Weighted":
        return Weighted(self.parts, self.firsts, self.weights[::-1])


Schedule = Listed | Weighted
