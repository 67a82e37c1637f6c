"""A value for each substep: computed once if constant, else on demand."""

from collections.abc import Callable, Sequence
from typing import Any

_CACHE_BYTES = 1 << 28  # holds all steps of a small system, whose sweeps would otherwise be mostly assembly
_OBJECT_BYTES = 1 << 10  # what Python's objects add to the smallest value


class Schedule:
    """`schedule[i]` is an array or a stack of matrices. Early ones are kept, within a budget, for later sweeps."""

    def __init__(self, compute: Callable[[int], Any], varying: bool) -> None:
        self._compute, self.varying = compute, varying
        self._kept: dict[int, Any] = {}
        self._bytes = 0
        self._latest: tuple[int, Any] = (-1, None)

    @classmethod
    def of(cls, values: Sequence[Any]) -> "Schedule":
        """One value for all substeps, or one for each. Unlike other schedules, it can be pickled."""
        return cls(list(values).__getitem__, len(values) > 1)

    def __getitem__(self, substep: int) -> Any:
        substep = substep if self.varying else 0
        if substep in self._kept:
            return self._kept[substep]
        latest, value = self._latest
        if latest != substep:
            value = self._compute(substep)
            self._latest = (substep, value)
            if not self._kept or self._bytes < _CACHE_BYTES:
                self._kept[substep] = value
                self._bytes += value.nbytes + _OBJECT_BYTES
        return value

    def values(self, count: int) -> list[Any]:
        """What `Schedule.of` takes, for a run of `count` substeps."""
        return [self[substep] for substep in range(count if self.varying else 1)]

    def map(self, function: Callable[[Any], Any]) -> "Schedule":
        return Schedule(lambda substep: function(self[substep]), self.varying)

    def backwards(self, count: int) -> "Schedule":
        return Schedule(lambda substep: self[count - 1 - substep], self.varying)
