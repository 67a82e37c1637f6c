"""Which states of the probes the subspace is built from."""

import numpy as np

from fechaos.linalg.lowrank import GrowingBasis
from fechaos.stepping.pathwise import Probes
from fechaos.support.types import Array

_BLOCK = 48  # snapshots handed to the basis at once
_TIMES_PER_PROBE = 6
_WAITING_BYTES = 1 << 27
_MEAN_TIMES = 48
_MEAN_WEIGHT = 10.0  # the mean drives all else, so it is held more tightly
_INITIAL_WEIGHT = 1e3


class Snapshots:
    """Feeds a basis with fluctuations and changes of the mean, each scaled to one so that weak noise does not drown."""

    def __init__(self, basis: GrowingBasis, initial: Array) -> None:
        self.basis, self.count, self.finite = basis, 0, True
        self._size, self._filled = len(initial), 0
        self._blocks: list[Array] = []
        self._passes = 0
        for vector in initial.T:
            self._put(vector, _INITIAL_WEIGHT)

    def start(self, probes: Probes, count: int, saved_substeps: list[int]) -> None:
        """Begin a sweep of `count` probes, the first of which is the mean."""
        self._probes, self._count, self._saved_substeps = probes, count - 1, set(saved_substeps)
        self._last = saved_substeps[-1]
        self._due, self._next = 0.0, 0
        self._mean = probes.column(0).real.copy()
        self._passes += 1

    def take(self, done: int, everything: bool) -> None:
        """Look at the probes after `done` substeps: a few in turn, and more early on and at saved times."""
        self._due += self._count * (_TIMES_PER_PROBE / self._last + 0.25 / done**1.5)
        if done in self._saved_substeps:
            self._due += self._count / len(self._saved_substeps) ** 0.5
        wanted = self._count if everything else min(int(self._due), self._count)
        self._due %= 1.0
        stride = -(-self._last // _MEAN_TIMES)
        mean_due = (self._passes == 1 or stride > 1) and (done <= 8 or done % stride == self._passes % stride)
        if not (wanted or mean_due):
            return
        mean = self._probes.column(0).real.copy()
        if mean_due:
            # A change at the level of rounding is not scaled up.
            self._put(mean - self._mean, _MEAN_WEIGHT, floor=1e-6 * float(np.linalg.norm(mean)))
            self._mean = mean
        if done in self._saved_substeps and wanted:
            self._put(mean, _MEAN_WEIGHT)
        for _ in range(wanted):
            self._next = self._next % self._count + 1
            fluctuation = self._probes.column(self._next) - mean
            size = float(np.linalg.norm(fluctuation))
            self._put(fluctuation.real, 1.0, size)
            self._put(fluctuation.imag, 1.0, size)

    def _put(self, vector: Array, weight: float, floor: float = 0.0) -> None:
        size = max(float(np.linalg.norm(vector)), floor)
        self.finite &= bool(np.isfinite(size))
        if size == 0 or not self.finite:
            return
        if self._filled == 0:
            self._blocks.append(np.empty((_BLOCK, self._size)))
        np.multiply(vector, weight / size, out=self._blocks[-1][self._filled])
        self._filled, self.count = (self._filled + 1) % _BLOCK, self.count + 1
        # Those of a check are needed only if it fails, so they wait while there is room.
        waiting = self._passes > 1 and len(self._blocks) * self._blocks[0].nbytes < _WAITING_BYTES
        if self._filled == 0 and not waiting:
            self.flush()

    def flush(self) -> None:
        if self._filled:
            self._blocks[-1] = self._blocks[-1][: self._filled]
        while self._blocks:
            self.basis.add(self._blocks.pop(0))
        self._filled = 0
