"""One datum that varies in time, as a sum of fixed values with coefficients that vary."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fechaos.fem.data.signal import Signal
from fechaos.support.types import Array


@dataclass(frozen=True, eq=False)
class History:
    """The datum Σ_k c_k(t) values[k] over a run. The Euclidean norm of c is the field's root mean square."""

    name: str
    values: list[Any]  # vectors or CSR matrices; before assembly, the field's shapes
    signal: Signal  # the c_k
    coefficients: Callable[[Array], Array]  # the c_k from the user's own function
    exact: bool  # It comes from `TimeSeries` alone.
    unresolved: bool = False  # It varies faster than the scan could follow.
    narrowest: float = 0.0  # A feature that lasts this fraction of the run is sure to have shown.

    def sampled(self, times: ArrayLike) -> Array:
        """The c_k from calling the user's function at m times of the run, shape (m, K)."""
        inside = np.clip(np.asarray(times, dtype=float).ravel(), self.signal.times[0], self.signal.times[-1])
        return self.coefficients(inside)

    def mapped(self, linear: Callable[[Any], Any]) -> "History":
        """The history of a linear function of this datum."""
        return replace(self, values=[linear(value) for value in self.values])


class LatestRun:
    """Finds histories for a run, and keeps those of the latest."""

    def __init__(self, find: Callable[[Array, float], list[History]]) -> None:
        self._find = find
        self._latest: tuple[tuple[bytes, float], list[History]] | None = None

    def __call__(self, saved_times: Array, t_end: float) -> list[History]:
        times = np.asarray(saved_times, dtype=float)
        key = (times.tobytes(), float(t_end))
        latest = self._latest
        if latest is None or latest[0] != key:
            latest = (key, self._find(times, float(t_end)))
            self._latest = latest
        return list(latest[1])
