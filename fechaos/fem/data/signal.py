"""A piecewise linear function of time with values in R^K, and its means and variances over intervals.

A stretch of time has a length w, a mean m and a scatter S = ∫ |c − m|² dt. On one straight piece that rises by d,
S = w |d|² / 12. Two stretches join as in the pairwise formula for a variance,

    m = m₁ + (m₂ − m₁) w₂ / (w₁ + w₂),    S = S₁ + S₂ + |m₂ − m₁|² w₁ w₂ / (w₁ + w₂),

which adds only positive terms. A binary tree holds the stretches of whole blocks of pieces, so an interval costs
O(K log n). Each mean is held as an offset from a value inside its stretch: nothing large is ever subtracted.
"""

import numba
import numpy as np
from numpy.typing import ArrayLike

from fechaos.linalg.simd.compile import kernel
from fechaos.support.chunks import chunks
from fechaos.support.types import Array

_LEAF = 8  # pieces in a leaf of the tree: it then takes half the memory of the values at most, and little more time
_LENGTH, _SCATTER, _MEAN = 0, 1, 2  # the layout of a stretch; the mean takes K places


class Signal:
    """Straight lines between `values` (n, K) at non-decreasing `times` (n,). A repeated time is a jump.

    At a jump the value is the later one, and outside the times it is the nearest one. `peak` is max |c|², `swing` is
    max |c − its average|², and `jumps` holds the times of the jumps.
    """

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        self.times = np.array(times, dtype=float)
        self.values = np.array(values, dtype=float, order="C")
        if self.times.ndim != 1 or self.values.ndim != 2 or not 0 < len(self.times) == len(self.values):
            raise ValueError("A signal takes times of shape (n,) and values of shape (n, K).")
        gaps = np.diff(self.times)
        if not (gaps >= 0).all():
            raise ValueError("The times of a signal must not decrease.")
        self._tree, self._origins = _build_tree(self.times, self.values)
        repeated = np.flatnonzero(gaps == 0)
        differs = (self.values[repeated] != self.values[repeated + 1]).any(axis=1)
        self.jumps: Array = np.unique(self.times[repeated[differs]])
        self.peak = self._farthest_from(0.0)
        self.swing = self._farthest_from(self.averages(self.times[:1], self.times[-1:]))

    def at(self, times: ArrayLike) -> Array:
        """The values at m times, shape (m, K)."""
        return self._moments(times, times)[0]

    def averages(self, starts: ArrayLike, ends: ArrayLike) -> Array:
        """The mean over each of m intervals, shape (m, K)."""
        return self._moments(starts, ends)[0]

    def deviations(self, starts: ArrayLike, ends: ArrayLike) -> Array:
        """The mean over each interval of |c − its average there|², shape (m,)."""
        return self._moments(starts, ends)[1]

    def _moments(self, starts: ArrayLike, ends: ArrayLike) -> tuple[Array, Array]:
        first = np.array(starts, dtype=float).ravel()
        last = np.array(ends, dtype=float).ravel()
        if len(first) != len(last):
            raise ValueError("Each interval needs a start and an end.")
        return _moments(self.times, self.values, self._tree, self._origins, first, last)

    def _farthest_from(self, centre: Array | float) -> float:
        offsets = (self.values[part] - centre for part in chunks(*self.values.shape))
        return max(float(np.einsum("ij,ij->i", offset, offset).max()) for offset in offsets)


# A kernel's sums may be reordered, which would add a small offset to a large value before that value is subtracted.
_in_order = numba.njit(fastmath=False, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_in_order
def _join(
    stretch: Array, length: float, scatter: float, values: Array, knot: int, origin: int, offset: Array, scale: float
) -> None:
    """Add to `stretch`, whose mean is an offset from values[origin], one with the mean values[knot] + scale offset."""
    if length <= 0:
        return
    weight = length / (stretch[_LENGTH] + length)
    distance = 0.0
    for k in range(values.shape[1]):
        step = values[knot, k] - values[origin, k] + scale * offset[k] - stretch[_MEAN + k]
        stretch[_MEAN + k] += weight * step
        distance += step * step
    stretch[_SCATTER] += scatter + distance * weight * stretch[_LENGTH]
    stretch[_LENGTH] += length


@_in_order
def _join_piece(
    stretch: Array, length: float, times: Array, values: Array, knot: int, towards: int, origin: int, rise: Array
) -> None:
    """Add the `length` of time next to `knot`, on the line to the knot `towards`. `rise` is work space."""
    if length <= 0:
        return
    fraction = 0.0 if towards == knot else length / abs(times[towards] - times[knot])
    squared = 0.0
    for k in range(len(rise)):
        rise[k] = values[towards, k] - values[knot, k]
        squared += rise[k] * rise[k]
    _join(stretch, length, length * squared * fraction**2 / 12, values, knot, origin, rise, fraction / 2)


@_in_order
def _join_pieces(stretch: Array, times: Array, values: Array, first: int, stop: int, origin: int, rise: Array) -> None:
    for knot in range(first, stop):
        _join_piece(stretch, times[knot + 1] - times[knot], times, values, knot, knot + 1, origin, rise)


@_in_order
def _join_node(stretch: Array, tree: Array, origins: Array, node: int, values: Array, origin: int) -> None:
    _join(stretch, tree[node, _LENGTH], tree[node, _SCATTER], values, origins[node], origin, tree[node, _MEAN:], 1.0)


@kernel
def _build_tree(times: Array, values: Array) -> tuple[Array, Array]:
    """Node i joins nodes 2i and 2i + 1, and the second half are the blocks. Means are offsets from the `origins`."""
    blocks = (len(times) - 1) // _LEAF
    tree = np.zeros((2 * blocks, _MEAN + values.shape[1]))
    origins = np.zeros(2 * blocks, np.int64)
    rise = np.empty(values.shape[1])
    for block in range(blocks):
        first = block * _LEAF
        origins[blocks + block] = first
        _join_pieces(tree[blocks + block], times, values, first, first + _LEAF, first, rise)
    for node in range(blocks - 1, 0, -1):
        origins[node] = origins[2 * node]
        for child in range(2 * node, 2 * node + 2):
            _join_node(tree[node], tree, origins, child, values, origins[node])
    return tree, origins


@_in_order
def _join_between(
    stretch: Array, times: Array, values: Array, tree: Array, origins: Array, first: int, last: int, rise: Array
) -> None:
    """Add everything from knot `first`, which is the origin, to knot `last`."""
    low = (first + _LEAF - 1) // _LEAF
    high = last // _LEAF
    if low >= high:
        _join_pieces(stretch, times, values, first, last, first, rise)
        return
    _join_pieces(stretch, times, values, first, low * _LEAF, first, rise)
    _join_pieces(stretch, times, values, high * _LEAF, last, first, rise)
    low += len(tree) // 2
    high += len(tree) // 2
    while low < high:
        if low % 2:
            _join_node(stretch, tree, origins, low, values, first)
        if high % 2:
            _join_node(stretch, tree, origins, high - 1, values, first)
        low = (low + 1) // 2
        high //= 2


@kernel
def _moments(
    times: Array, values: Array, tree: Array, origins: Array, starts: Array, ends: Array
) -> tuple[Array, Array]:
    count, size = values.shape
    means = np.empty((len(starts), size))
    deviations = np.zeros(len(starts))
    stretch = np.empty(_MEAN + size)
    rise = np.empty(size)
    for i in range(len(starts)):
        start = starts[i]
        end = ends[i]
        first = int(np.searchsorted(times, start, "right"))
        before = max(first - 1, 0)
        if first == count or not end > times[first]:  # within one piece
            after = min(first, count - 1)
            width = times[after] - times[before]
            position = (start - times[before]) / width if width > 0 else 0.0
            fraction = (end - start) / width if width > 0 else 0.0
            for k in range(size):
                change = values[after, k] - values[before, k]
                means[i, k] = values[before, k] + (position + fraction / 2) * change
                deviations[i] += (fraction * change) ** 2 / 12
            continue
        last = int(np.searchsorted(times, end, "right")) - 1
        stretch[:] = 0.0
        _join_piece(stretch, times[first] - start, times, values, first, before, first, rise)
        _join_between(stretch, times, values, tree, origins, first, last, rise)
        _join_piece(stretch, end - times[last], times, values, last, min(last + 1, count - 1), first, rise)
        for k in range(size):
            means[i, k] = values[first, k] + stretch[_MEAN + k]
        deviations[i] = stretch[_SCATTER] / stretch[_LENGTH]
    return means, deviations
