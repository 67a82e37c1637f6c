"""A square root F of the covariance matrix of many points, C ≈ F Fᵀ, that is never dense.

The points are put in order from coarse to fine. The first are factored exactly. Each later one is its best
prediction from its nearest earlier points plus an independent remainder (Vecchia's approximation), so that the
fine scales of a rough covariance are kept.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial import KDTree

from fechaos.fem.data.functions import VALUES_PER_CALL
from fechaos.fem.data.matern import Matern, correlation
from fechaos.fem.data.types import Covariance
from fechaos.linalg.simd.compile import kernel
from fechaos.noise.structures import covariance_factor
from fechaos.support.chunks import chunks
from fechaos.support.errors import InputError
from fechaos.support.types import Array

EXACT_POINTS = 2500  # A dense factor of this many takes about a second.
_NEIGHBOURS = (16, 48, 70)  # By dimension: a few layers of points round the one predicted.
_DISTANCES_AT_ONCE = 2**14  # Without the checks a call is cheap, so these fit a nearer cache.
SAME_VALUE = 1e-6  # Two calls may differ by this, if the covariance is computed in single precision.
_NUGGETS = (1e-13, 1e-10, 1e-7)  # Of the largest variance: from the rounding of doubles to that of singles.
_KEY_BITS = 21  # For each coordinate of a box, so that three fit one integer.


def pairwise(covariance: Covariance, x: Array, y: Array) -> Array:
    """covariance(x[:, i], y[:, i]) for each i, checked."""
    values = _call(covariance, x, y)
    ends = [0, x.shape[1] // 3, -1]
    if np.any(np.abs(_call(covariance, x[:, ends], y[:, ends]) - values[ends]) > SAME_VALUE * np.abs(values[ends])):
        raise InputError(
            "covariance(x, y) mixes the points that it is given. It must give one value for each pair: "
            "write np.linalg.norm(x - y, axis=0), for example."
        )
    return values


def _call(covariance: Covariance, x: Array, y: Array) -> Array:
    try:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(covariance(x.copy(), y.copy()), (1, x.shape[1]))[0]
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"covariance(x, y) failed with {error!r}. It is called with arrays x[0], x[1], … of {len(x)} coordinates "
            "and many points, and must give one value for each: use NumPy's functions, and np.where for a choice."
        ) from error
    if values.dtype.kind not in "biuf":
        raise InputError(f"covariance(x, y) must give real numbers; got {values.dtype}.")
    if not np.isfinite(values).all():
        at = np.isfinite(values).argmin()
        raise InputError(f"covariance(x, y) is {values[at]} at x = {x[:, at]}, y = {y[:, at]}. It must be finite.")
    return values.astype(float)


def covariance_block(covariance: Covariance, x: Array, y: Array) -> Array:
    """The covariance of every point of x with every point of y."""
    block = np.empty((x.shape[1], y.shape[1]))
    if type(covariance) is Matern:  # It needs no checks, and no list of the pairs.
        first, second = np.array(x.T, float, order="C"), np.array(y, float, order="C")
        for part in chunks(len(block), y.shape[1], _DISTANCES_AT_ONCE):
            distances = _distances(first[part], second, 1 / covariance.length)
            np.multiply(covariance.std**2, correlation(covariance.smoothness, distances), out=block[part])
        return block
    for part in chunks(len(block), y.shape[1], VALUES_PER_CALL):
        pairs = x[:, part].repeat(y.shape[1], axis=1), np.tile(y, len(block[part]))
        block[part] = pairwise(covariance, *pairs).reshape(-1, y.shape[1])
    return block


@kernel
def _distances(rows: Array, columns: Array, scale: float) -> Array:
    """From points that are rows to points that are columns, times `scale`."""
    distances = np.zeros((len(rows), columns.shape[1]))
    for i in range(len(rows)):
        for axis in range(len(columns)):
            start = rows[i, axis]
            for j in range(columns.shape[1]):
                distances[i, j] += ((columns[axis, j] - start) * scale) ** 2
    return np.sqrt(distances)


def coarse_to_fine(points: Array) -> Array:
    """An order of the points in which every beginning is spread evenly, even on a graded mesh."""
    dim, count = points.shape
    if count <= EXACT_POINTS:
        return np.arange(count)
    shuffle = np.random.default_rng(0).permutation(count)
    places = (points[:, shuffle] - points.min(axis=1, keepdims=True)) / np.ptp(points, axis=1).max()
    level = np.full(count, np.inf)
    for boxes in 2 ** np.arange(1, _KEY_BITS - 1, 1 / dim):
        box, inside = np.divmod(places * boxes, 1)
        # Each box that holds no chosen point yet gives the one nearest its centre.
        preference = np.lexsort((np.sum((inside - 0.5) ** 2, axis=0), np.isinf(level)))
        keys = 2 ** (_KEY_BITS * np.arange(dim)) @ box.astype(np.int64)
        chosen = preference[np.unique(keys[preference], return_index=True)[1]]
        level[chosen] = np.minimum(level[chosen], boxes)
        if np.isfinite(level).all():
            break
    order = shuffle[np.argsort(level, kind="stable")]
    for batch in _batches(count):  # Neighbours in space become neighbours in memory.
        order[batch] = order[batch][KDTree(points[:, order[batch]].T).indices]
    return order


def _batches(count: int) -> Iterator[slice]:
    """The points after the exact ones, in runs that each add a quarter."""
    start = EXACT_POINTS
    while start < count:
        yield slice(start, min(start + start // 4, count))
        start += start // 4


def _earlier_neighbours(points: Array, batch: slice, count: int) -> Array:
    """For each point of the batch, the nearest of those before it."""
    rows = points.T
    old_distances, old = KDTree(rows[: batch.start]).query(rows[batch], count)
    new_distances, new = KDTree(rows[batch]).query(rows[batch], count // 2)
    new_distances[new >= np.arange(len(new))[:, None]] = np.inf
    nearest = np.argsort(np.hstack([old_distances, new_distances]), axis=1, kind="stable")[:, :count]
    return np.take_along_axis(np.hstack([old, batch.start + new]), nearest, axis=1)


def _predictions(covariance: Covariance, points: Array, groups: Array, largest: float) -> tuple[Array, Array]:
    """The weights that predict the last point of each group from the others, and the deviation that is left."""
    size = groups.shape[1]
    rows, columns = np.tril_indices(size)
    near = points[:, groups]
    x, y = (near.take(index, axis=2).reshape(len(points), -1) for index in (rows, columns))
    matrices = np.zeros((len(groups), size, size))
    matrices[:, rows, columns] = pairwise(covariance, x, y).reshape(len(groups), -1)
    # Close points of a smooth field are dependent to rounding, so a little is added to their variance.
    for nugget in _NUGGETS:
        try:
            factors = np.linalg.cholesky(matrices + nugget * (largest or 1.0) * np.eye(size))
        except np.linalg.LinAlgError:
            continue
        return _back_substitute(factors), factors[:, -1, -1] * (largest > 0)
    raise InputError(
        "covariance(x, y) is not positive semidefinite: it gives some combination of values at neighbouring nodes "
        "a negative variance. Check the formula and its parameters."
    )


@kernel
def _back_substitute(factors: Array) -> Array:
    weights = factors[:, -1, :-1].copy()
    for group in range(len(factors)):
        for i in range(weights.shape[1] - 1, -1, -1):
            weights[group, i] /= factors[group, i, i]
            for j in range(i):
                weights[group, j] -= weights[group, i] * factors[group, i, j]
    return weights


@kernel
def _predict(values: Array, neighbours: Array, weights: Array) -> None:
    first = len(values) - len(weights)
    for i in range(len(weights)):
        target = values[first + i]
        for j in range(weights.shape[1]):
            source, weight = values[neighbours[i, j]], weights[i, j]
            for column in range(len(target)):
                target[column] += weight * source[column]


@kernel
def _predict_transposed(values: Array, neighbours: Array, weights: Array) -> None:
    first = len(values) - len(weights)
    for i in range(len(weights) - 1, -1, -1):
        source = values[first + i]
        for j in range(weights.shape[1]):
            target, weight = values[neighbours[i, j]], weights[i, j]
            for column in range(len(target)):
                target[column] += weight * source[column]


class CovarianceFactor:
    """F for points in coarse-to-fine order. It has `width` columns, and is just `head` if `is_exact`."""

    def __init__(self, covariance: Covariance, points: Array) -> None:
        first = points[:, :EXACT_POINTS]
        self.head = covariance_factor(covariance_block(covariance, first, first), first.T, "covariance(x, y)")
        # A covariance that wraps round a periodic mesh knows which points are near.
        places = covariance.rolled_up(points) if hasattr(covariance, "rolled_up") else points
        found = [
            _earlier_neighbours(places, batch, _NEIGHBOURS[len(points) - 1]) for batch in _batches(points.shape[1])
        ]
        self._neighbours = np.vstack(found) if found else np.zeros((0, 1), np.intp)
        later, size = self._neighbours.shape
        self.is_exact, self.width = later == 0, self.head.shape[1] + later
        self._weights, self._deviations = np.empty((later, size)), np.empty((later, 1))
        largest = pairwise(covariance, points, points).max()
        groups = np.column_stack([self._neighbours, first.shape[1] + np.arange(later)])
        for part in chunks(later, size**2, VALUES_PER_CALL):
            self._weights[part], self._deviations[part, 0] = _predictions(covariance, points, groups[part], largest)

    def apply(self, columns: Array) -> Array:
        """F @ columns"""
        exact, rank = self.head.shape
        values = np.empty((exact + len(self._weights), columns.shape[1]))
        values[:exact] = self.head @ columns[:rank]
        np.multiply(self._deviations, columns[rank:], out=values[exact:])
        _predict(values, self._neighbours, self._weights)
        return values

    def apply_transposed(self, values: Array) -> Array:
        """Fᵀ @ values, which are overwritten."""
        exact, rank = self.head.shape
        _predict_transposed(values, self._neighbours, self._weights)
        values[exact - rank : exact] = self.head.T @ values[:exact]
        values[exact:] *= self._deviations
        return values[exact - rank :]

    def arrays(self) -> dict[str, Array]:
        """All that `from_arrays` needs."""
        later = {"neighbours": self._neighbours, "weights": self._weights, "deviations": self._deviations}
        return {"head": self.head, **later}

    @classmethod
    def from_arrays(cls, read: Callable[[str], Array]) -> "CovarianceFactor":
        factor = cls.__new__(cls)
        factor.head, neighbours = read("head"), read("neighbours")
        factor._neighbours, factor._weights, factor._deviations = neighbours, read("weights"), read("deviations")
        known = len(factor.head) + np.arange(len(neighbours))[:, None]
        if neighbours.shape != factor._weights.shape or np.any((neighbours < 0) | (neighbours >= known)):
            raise ValueError("the neighbours of a covariance are not earlier points")
        factor.is_exact, factor.width = not len(neighbours), factor.head.shape[1] + len(neighbours)
        return factor
