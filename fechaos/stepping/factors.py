"""The factors of C − θ h A that are kept for later steps."""

import uuid
from collections.abc import Hashable
from typing import Any

from fechaos.support.ram import available_bytes

_KEPT_FRACTION = 0.25  # of the free memory. A graded grid has a dozen lengths, and each sweep needs them all again.
_VARYING_BYTES = 1 << 26  # A drift that varies has an LU for each step. This holds those of a grid in a subspace.
_TWO_FACTORS = 2.5  # times the size of one must be free for a second to be kept in any case
_OBJECT_BYTES = 1 << 14  # what Python's objects add to the smallest LU
_MOST_KEPT = 4096  # Steps of odd lengths are met once.


class FactorCache:
    """Shared by all systems with one drift. A pickled copy is empty, and has the same `token`.

    A drift that varies seldom needs an LU again, unless the cache serves `one_grid` that is swept many times.
    """

    def __init__(self, token: str | None = None, one_grid: bool = False) -> None:
        self._one_grid = one_grid
        self.token = token or uuid.uuid4().hex
        self._factors: dict[Hashable, Any] = {}
        self._room: float | None = None

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return FactorCache, (self.token,)

    def find(self, key: Hashable) -> Any:
        return self._factors.get(key)

    def make_room(self, count: int, factor_bytes: int, varying: bool) -> int:
        """Drop factors for up to `count` new ones, before those are made. Returns how many may be."""
        if self._room is None:
            self._room = _KEPT_FRACTION * available_bytes()
        varying &= not self._one_grid
        room = min(self._room, _VARYING_BYTES) if varying else self._room
        least = 2 if _TWO_FACTORS * factor_bytes < self._room / _KEPT_FRACTION else 1
        most = min(max(int(room / (factor_bytes + _OBJECT_BYTES)), least), _MOST_KEPT)
        count = min(count, most)
        if (surplus := len(self._factors) + count - most) > 0:
            # Sweeps go round in a cycle of lengths, so the latest entry is needed last. A varying drift has moved on.
            for key in list(self._factors)[:: 1 if varying else -1][:surplus]:
                self._factors.pop(key, None)
        return count

    def keep(self, key: Hashable, factors: Any) -> None:
        self._factors[key] = factors
