"""The proper orthogonal modes of many long snapshots, found from short sketches of them.

A sketch adds the entries of a vector, with random signs, into a few bins. That nearly keeps all lengths and angles in
any space of far fewer dimensions than bins. So the modes are found among the sketches. Of the snapshots themselves only
the mixtures that brought a new direction are stored, and the modes are put together from those.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from fechaos.linalg.lowrank import GrowingBasis
from fechaos.linalg.tall import tall_times
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_FIRST_BINS = 1536  # serve nearly every search to its end
_BINS_A_DIRECTION = 3  # keep lengths to about a factor of two at worst, and most of them to a tenth
_BINS_AN_ENTRY = 3  # With one, two shapes that are each a single node could cancel.
_FIRST_ROOM = 256  # rows. Those that stay unused take no memory.
_DEPENDENT = 1e-12  # Stored mixtures are not told apart below this.


class SketchedBasis:
    """Holds every block of snapshots, of `size` entries each, to within about `resolution`."""

    def __init__(self, size: int, resolution: float) -> None:
        self._size = size
        self._sketches = GrowingBasis(min(size, _FIRST_BINS), resolution)
        self._binning = _binning(min(size, _FIRST_BINS), size)
        self._room = np.empty((_FIRST_ROOM, size))
        self._stored = self._room[:0]
        self._stored_sketches = np.zeros((0, self._binning.shape[0]))

    @property
    def rank(self) -> int:
        return self._sketches.rank

    def tighten(self, factor: float) -> None:
        self._sketches.resolution /= factor

    def add(self, snapshots: Array, weights: Array, floors: Array) -> None:
        """Take in the columns, each scaled to the length of its weight, or as if it were as long as its floor."""
        sketches = np.ascontiguousarray((self._binning @ snapshots).T)
        lengths = np.maximum(np.linalg.norm(sketches, axis=1), floors)
        if not np.isfinite(lengths).all():
            raise OverflowError
        scales = np.divide(weights, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        mixtures = self._sketches.add(sketches * scales[:, None])
        self._store(mixtures * scales, snapshots, sketches)
        bins = self._binning.shape[0]
        if _BINS_A_DIRECTION * self.rank > bins and bins < self._size:
            self._use_more_bins(min(2 * bins, self._size))

    def leading(self, dropped: float) -> Array:
        """Nearly orthonormal columns, the strongest first, that leave out about the energy `dropped`."""
        return tall_times(self._stored.T, self._mixtures(self._sketches.leading(dropped)))

    def modes_needed(self, dropped: float) -> int:
        """How many columns `leading` gives."""
        return self._sketches.leading(dropped).shape[1]

    def _store(self, mixtures: Array, snapshots: Array, sketches: Array) -> None:
        first, last = len(self._stored), len(self._stored) + len(mixtures)
        if last > len(self._room):
            self._room = np.empty((2 * last, self._size))
            self._room[:first] = self._stored
        tall_times(snapshots, mixtures.T, out=self._room[first:last].T)
        self._stored = self._room[:last]
        self._stored_sketches = np.vstack([self._stored_sketches, mixtures @ sketches])

    def _mixtures(self, sketches: Array) -> Array:
        """Those of the stored rows that have these columns as their sketches."""
        if not sketches.size:
            return np.zeros((len(self._stored), 0))
        lengths = np.linalg.norm(self._stored_sketches, axis=1, keepdims=True)
        # Least squares with a slight penalty, which keeps nearly dependent rows from getting huge weights.
        penalised = np.hstack([self._stored_sketches / lengths, _DEPENDENT * np.eye(len(lengths))]).T
        padded = np.pad(sketches, ((0, len(lengths)), (0, 0)))
        turned, triangle = scipy.linalg.qr_multiply(penalised, padded.T, mode="right")
        return scipy.linalg.solve_triangular(triangle, turned.T) / lengths

    def _use_more_bins(self, bins: int) -> None:
        mixtures = self._mixtures(self._sketches.summary().T)
        self._binning = _binning(bins, self._size)
        self._stored_sketches = np.array([self._binning @ row for row in self._stored])
        self._sketches = GrowingBasis(bins, self._sketches.resolution)
        self._sketches.add(mixtures.T @ self._stored_sketches)


def _binning(bins: int, size: int) -> sp.csc_array:
    if bins == size:
        return sp.eye_array(size, format="csc")
    rng = np.random.default_rng([bins, Stream.SNAPSHOT_BINS])
    count = _BINS_AN_ENTRY * size
    signs = rng.choice([-1.0, 1.0], count) / np.sqrt(_BINS_AN_ENTRY)
    return sp.csc_array((signs, rng.integers(bins, size=count), np.arange(0, count + 1, _BINS_AN_ENTRY)), (bins, size))
