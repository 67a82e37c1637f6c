"""The factors of C − θ h A that are kept for later steps."""

import uuid
from collections.abc import Hashable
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
        self._room: float | None = None

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return FactorCache, (self.token,)

    def find(self, key: Hashable) -> Any:
        return self._factors.get(key)

    def keep(self, made: dict[Hashable, Any], factor_bytes: int, varying: bool) -> None:
        """Add the new factors, in place of others if there is no room."""
        if self._room is None:
            self._room = _KEPT_FRACTION * available_bytes()
        room = min(self._room, _VARYING_BYTES) if varying else self._room
        most = min(max(int(room / (factor_bytes + _OBJECT_BYTES)), 2), _MOST_KEPT)
        # Sweeps go round in a cycle of lengths, so the latest entry is needed last. A varying drift has moved on.
        keys = list(self._factors)[:: 1 if varying else -1] if len(self._factors) + len(made) > most else []
        for key in keys[: len(self._factors) + len(made) - most]:
            self._factors.pop(key, None)
        self._factors.update(made)

    def clear(self) -> None:
        self._factors = {}
