"""Which states of the probes the subspace is built from.

Each snapshot is scaled to length one, so that a weak noise does not drown beside the mean. The probes take turns, and
are looked at more often where the solution changes shape: at the start, where the steps change, and at saved times.
"""

import math

import numpy as np

from fechaos.linalg.lowrank import GrowingBasis
from fechaos.stepping.pathwise import Probes
from fechaos.support.types import Array

_BLOCK = 48  # snapshots handed to the basis at once, for the sake of BLAS
_TIMES_PER_PROBE = 6  # spread over the run. With fewer, the check fails more often than they save.
_EARLY_RATE = 0.25  # of the probes after the first step. It falls as the power 1.5, which adds 0.65 looks at each.
_GRADED_RATE = 0.5  # of the probes after a step of a new length, whose response has a shape of its own
_WAITING_BYTES = 1 << 27  # The snapshots of a check are needed only if it fails, so they wait while they fit in this.
_MEAN_TIMES = 48  # changes of the mean in one sweep; later sweeps take others
_MEAN_OPENING = 8  # steps after each of which the mean's change is taken, since rough data change shape fastest there
_MEAN_WEIGHT = 10.0  # The mean drives all else, so it is held more tightly.
_INITIAL_WEIGHT = 1e3  # and the initial value all but exactly
_MEAN_ROUNDING = 1e-6  # of the mean: a change below this is not scaled up


class Snapshots:
    """Feeds a basis with fluctuations and with changes of the mean, over one sweep after another."""

    def __init__(self, basis: GrowingBasis, initial: Array) -> None:
        self.basis = basis
        self.count = 0
        self.finite = True
        self._size = len(initial)
        self._filled = 0
        self._blocks: list[Array] = []
        self._sweeps = 0
        for vector in initial.T:
            self._put(vector, _INITIAL_WEIGHT)

    def start(self, probes: Probes, count: int, saved_substeps: list[int]) -> None:
        """Begin a sweep of `count` probes, the first of which has no noise."""
        self._probes = probes
        self._noisy = count - 1
        self._saved = set(saved_substeps)
        self._last = saved_substeps[-1]
        self._due = 0.0
        self._turn = 0
        self._mean = probes.column(0).real.copy()
        self._sweeps += 1

    def take(self, done: int, everything: bool, graded: bool) -> None:
        """Look at the probes after `done` substeps."""
        rate = _TIMES_PER_PROBE / self._last + _EARLY_RATE / done**1.5 + (_GRADED_RATE if graded else 0.0)
        self._due += self._noisy * rate
        if done in self._saved:
            self._due += self._noisy / len(self._saved) ** 0.5
        wanted = self._noisy if everything else min(int(self._due), self._noisy)
        self._due %= 1.0
        stride = math.ceil(self._last / _MEAN_TIMES)
        in_turn = graded or done <= _MEAN_OPENING or done % stride == self._sweeps % stride
        mean_due = (self._sweeps == 1 or stride > 1) and in_turn
        if not (wanted or mean_due):
            return
        mean = self._probes.column(0).real.copy()
        if mean_due:
            self._put(mean - self._mean, _MEAN_WEIGHT, floor=_MEAN_ROUNDING * float(np.linalg.norm(mean)))
            self._mean = mean
        if done in self._saved and wanted:
            self._put(mean, _MEAN_WEIGHT)
        for _ in range(wanted):
            self._turn = self._turn % self._noisy + 1
            fluctuation = self._probes.column(self._turn) - mean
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
        self._filled = (self._filled + 1) % _BLOCK
        self.count += 1
        waiting = self._sweeps > 1 and len(self._blocks) * self._blocks[0].nbytes < _WAITING_BYTES
        if self._filled == 0 and not waiting:
            self.flush()

    def flush(self) -> None:
        if self._filled:
            self._blocks[-1] = self._blocks[-1][: self._filled]
        while self._blocks:
            self.basis.add(self._blocks.pop(0))
        self._filled = 0
