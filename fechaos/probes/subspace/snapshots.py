"""Which states of the probes the subspace is built from.

Each snapshot is scaled to length one, so that a weak noise does not drown beside the mean.
"""

import numpy as np

from fechaos.linalg.sketch import SketchedBasis
from fechaos.support.types import Array

_BLOCK = 48  # snapshots handed to the basis at once, for the sake of BLAS
_MEAN_WEIGHT = 10.0  # The mean drives all else, so it is held more tightly.
_INITIAL_WEIGHT = 1e3  # and the initial value all but exactly
_MEAN_ROUNDING = 1e-6  # of the mean: a change below this is not scaled up
_PROBE_ROUNDING = 1e-10  # the same for a probe's difference from the mean


class Snapshots:
    """Feeds a basis with fluctuations and with changes of the mean. Raises OverflowError if they are not finite."""

    def __init__(self, basis: SketchedBasis, initial: Array) -> None:
        self.basis = basis
        self.count = 0
        self._block = np.empty((len(initial), _BLOCK))
        self._weights = np.zeros(_BLOCK)
        self._floors = np.zeros(_BLOCK)
        self._filled = 0
        self._put(initial, _INITIAL_WEIGHT, 0.0)

    def take_mean(self, mean: Array, earlier: Array | None = None) -> None:
        """The mean itself, or its change since an `earlier` one."""
        vector = mean if earlier is None else mean - earlier
        self._put(vector[:, None], _MEAN_WEIGHT, _MEAN_ROUNDING * float(np.linalg.norm(mean)))

    def take_fluctuations(self, probes: Array, mean: Array) -> None:
        """Complex columns, which are overwritten. Only their real parts hold the mean, and so its rounding."""
        probes -= mean[:, None]
        floors = np.tile([_PROBE_ROUNDING * float(np.linalg.norm(mean)), 0.0], probes.shape[1])
        self._put(probes.view(float), 1.0, floors)

    def _put(self, columns: Array, weight: float, floors: Array | float) -> None:
        floors = np.broadcast_to(floors, columns.shape[1])
        done = 0
        while done < columns.shape[1]:
            count = min(columns.shape[1] - done, _BLOCK - self._filled)
            places = slice(self._filled, self._filled + count)
            self._block[:, places] = columns[:, done : done + count]
            self._weights[places] = weight
            self._floors[places] = floors[done : done + count]
            self._filled += count
            done += count
            if self._filled == _BLOCK:
                self.flush()
        self.count += done

    def flush(self) -> None:
        if filled := self._filled:
            self.basis.add(self._block[:, :filled], self._weights[:filled], self._floors[:filled])
        self._filled = 0
