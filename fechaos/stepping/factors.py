"""The factors of C − θ h A that are kept for later steps."""

import uuid
from collections.abc import Callable, Hashable
from typing import Any

from fechaos.support.ram import available_bytes

_KEPT_FRACTION = 0.25  # of the free memory. A graded grid has a dozen lengths, and each sweep needs them all again.
_VARYING_BYTES = 1 << 28  # A drift that varies has an LU for each step, which only the next few sweeps will use.
_OBJECT_BYTES = 1 << 14  # what Python's objects add to the smallest LU
_MOST_KEPT = 4096  # Steps of odd lengths are met once.


class FactorCache:
    """Shared by all systems with one drift. A pickled copy is empty, and has the same `token`."""

    def __init__(self, token: str | None = None) -> None:
        self.token = token or uuid.uuid4().hex
        self._factors: dict[Hashable, Any] = {}
        self._grid: object = None
        self._room: float | None = None

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return FactorCache, (self.token,)

    def get(self, key: Hashable, grid: object, factor_bytes: int, factor: Callable[[], Any]) -> Any:
        """The factors under `key`. For a drift that varies, keys hold for one `grid` only; else that is None."""
        if grid is not self._grid:
            self._factors = {}
            self._grid = grid
        factors = self._factors
        if (found := factors.get(key)) is not None:
            return found
        if self._room is None:
            self._room = _KEPT_FRACTION * available_bytes()
        room = self._room if grid is None else min(self._room, _VARYING_BYTES)
        held = len(factors) * (factor_bytes + _OBJECT_BYTES)
        # Sweeps go round in a cycle, so the latest entry is the one that is needed last.
        if len(factors) >= _MOST_KEPT or (len(factors) > 1 and held > room):
            factors.popitem()
        factors[key] = found = factor()
        return found

    def clear(self) -> None:
        self._factors = {}
