"""Covariances on a periodic mesh, and in a geometry with a distance of its own.

With the periods as the columns of L, the sum over the images S(x, y) = Σ_n c(x, y + L n) is periodic. It is positive
semidefinite, since its Fourier coefficients are values of the spectrum of c; the nearest image alone is not.
The images raise the variance, so S is scaled back to that of c: by r(x) r(y), where r(x)² = c(x, x) / S(x, x).

The images next to the mesh are summed as they are. The sum of all others is smooth, and for a stationary c depends
on x − y alone, so it is a Chebyshev series wherever one is found to fit.
"""

from functools import partial
from itertools import product

import numpy as np
import skfem
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import ArrayLike
from scipy.linalg import null_space

from fechaos.fem.data.types import Covariance
from fechaos.fem.integration.geometry import Geometry, geometry_of
from fechaos.fem.random_fields.vecchia import SAME_VALUE, pairwise
from fechaos.mesh.periodic_mesh import opened
from fechaos.support.chunks import chunks
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.types import Array

_FAINT_IMAGE = 1e-11  # of the variance, for one image. All left out must pass for rounding in a factorisation,
_SERIES_ERROR = 1e-10  # and so must the error of the Chebyshev series.
_MOST_IMAGES = 150_000  # Finding that more are needed takes about a second.
_SERIES_SIZES = (10, 16, 24)  # Along each axis. A cube needs 16 at most, and a long box more.
_SERIES_PAYS_FROM = 8  # images
_TRIAL_PAIRS = 128  # pairs of points at which the kind of a covariance is tested
_PAIRS_AT_ONCE = 2**15  # Fewer than for one call, since the Chebyshev series holds many values for each.


def covariance_on(basis: skfem.CellBasis, covariance: Covariance) -> Covariance:
    """The covariance to use on `basis`: between its geometry's positions, and summed over any periodic images."""
    if isinstance(covariance, Wrapped):
        return covariance
    geometry, nodes = geometry_of(basis), basis.mesh.doflocs
    if geometry.positions(nodes) is not nodes:
        covariance = partial(_between_positions, geometry, covariance)
    periods = geometry.periods(basis.mesh)
    if periods is None:
        return _unwrapped(covariance, "the sides of the mesh are not shifted copies of each other")
    if periods.size == 0:
        return covariance
    x, y = _trial_pairs(basis)
    values = pairwise(covariance, x, y)
    variance = np.abs(pairwise(covariance, x, x)).max()

    def keeps_values(first: Array, second: Array) -> bool:
        try:
            return bool(np.abs(pairwise(covariance, first, second) - values).max() <= SAME_VALUE * variance)
        except InputError:  # It is not defined outside the mesh.
            return False

    periods = periods[:, [not keeps_values(x, y + shift[:, None]) for shift in periods.T]]
    if periods.size == 0:
        return covariance
    if not all(keeps_values(x + shift[:, None], y + shift[:, None]) for shift in periods.T):
        return _unwrapped(covariance, "it changes when both points are shifted by a period")
    images = _images(covariance, periods, x[:, x.shape[1] // 2], variance)
    if images is None:
        return _unwrapped(covariance, "it has not died away after many periods")
    return Wrapped(covariance, periods, images, opened(basis.mesh).doflocs, (x, y))


def _between_positions(geometry: Geometry, covariance: Covariance, x: Array, y: Array) -> ArrayLike:
    return covariance(geometry.positions(x), geometry.positions(y))


def _unwrapped(covariance: Covariance, cause: str) -> Covariance:
    warn_accuracy(
        f"The covariance cannot be summed over the images of this periodic mesh: {cause}. It is used as it is, so "
        "the field jumps at the seam. Give one that is periodic itself, or a shorter one that depends on x − y."
    )
    return covariance


def _trial_pairs(basis: skfem.CellBasis) -> tuple[Array, Array]:
    """Points all over the mesh. The partners are the same points, others in the same cells, and any others."""
    random = np.random.default_rng(0)
    cells = random.integers(basis.mesh.nelements, size=_TRIAL_PAIRS)
    corners = basis.mapping.F(basis.mesh.refdom.p, tind=cells)
    x, near = (
        np.einsum("aec,ec->ae", corners, random.dirichlet(np.ones(corners.shape[2]), _TRIAL_PAIRS)) for _ in "xy"
    )
    return np.tile(x, 3), np.hstack([x, near, np.roll(near, 1, axis=1)])


def _lattice(reach: Array) -> Array:
    """All columns of integers up to `reach` in size."""
    return np.array(np.meshgrid(*[np.arange(-count, count + 1) for count in reach])).reshape(len(reach), -1)


def _images(covariance: Covariance, periods: Array, point: Array, variance: float) -> Array | None:
    """The n of the images that matter, or None if there are too many."""
    lengths = np.linalg.norm(periods, axis=0)
    offsets = periods @ _lattice(np.ones(len(lengths), int)) / 2
    radius = 2 * lengths.min()
    while True:
        reach = np.maximum(np.ceil(radius / lengths), 2).astype(int)
        if np.prod(2 * reach + 1.0) > _MOST_IMAGES:
            return None
        images = _lattice(reach)
        places = point[:, None] + periods @ images
        here = np.broadcast_to(point[:, None], places.shape)
        sizes = np.max([np.abs(pairwise(covariance, here, places + offset[:, None])) for offset in offsets.T], axis=0)
        matter = sizes > _FAINT_IMAGE * variance
        if not (np.abs(images[:, matter]) == reach[:, None]).any():
            return images[:, matter | (np.abs(images) <= 1).all(axis=0)]
        radius *= 1.5


class Wrapped:
    """`covariance` summed over the `images`, for a mesh with these `nodes`. `trials` are pairs of points in it."""

    def __init__(
        self, covariance: Covariance, periods: Array, images: Array, nodes: Array, trials: tuple[Array, Array]
    ) -> None:
        self._covariance, self._periods, self._duals = covariance, periods, np.linalg.pinv(periods)
        self._across = null_space(periods.T).T
        # Coordinates in which x − y lies in [−1, 1] for the nearest image of y.
        self._to_box = np.vstack([2 * self._duals, self._across / np.ptp(self._across @ nodes, axis=1)[:, None]])
        lengths = np.linalg.norm(periods, axis=0)[:, None]
        is_far = ((np.abs(images) - 0.5) * lengths > lengths.max()).any(axis=0)
        self._series = self._fitted(periods @ images[:, is_far], *trials) if is_far.sum() > _SERIES_PAYS_FROM else None
        self._shifts = periods @ (images if self._series is None else images[:, ~is_far])
        scales = self._scale(trials[0][:, :_TRIAL_PAIRS])
        self._factor = float(scales[0] ** 2) if np.ptp(scales) <= _SERIES_ERROR * scales.max() else None

    def __call__(self, x: Array, y: Array) -> Array:
        """The covariance of the points x and y, whose coordinates x[0], x[1], … broadcast."""
        x, y = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
        shape = x.shape[1:]
        x, y = x.reshape(len(x), -1), y.reshape(len(y), -1)
        factor = self._scale(x) * self._scale(y) if self._factor is None else self._factor
        return (factor * self._sum(x, y)).reshape(shape)

    def rolled_up(self, points: Array) -> Array:
        """The points with each period bent into a circle, so that neighbours across a seam are near."""
        angles = 2 * np.pi * self._duals @ points
        radii = 1 / (2 * np.pi * np.linalg.norm(self._duals, axis=1, keepdims=True))
        return np.vstack([radii * np.cos(angles), radii * np.sin(angles), self._across @ points])

    def _scale(self, x: Array) -> Array:
        summed = self._sum(x, x)
        return np.sqrt(np.abs(pairwise(self._covariance, x, x) / np.where(summed == 0, np.inf, summed)))

    def _nearest(self, x: Array, y: Array) -> Array:
        return y + self._periods @ np.round(self._duals @ (x - y))

    def _sum(self, x: Array, y: Array) -> Array:
        total = np.empty(x.shape[1])
        for part in chunks(len(total), 1, _PAIRS_AT_ONCE):
            first, second = x[:, part], self._nearest(x[:, part], y[:, part])
            total[part] = self._over(self._shifts, first, second)
            if self._series is not None:
                total[part] += _chebyshev(self._series, self._to_box @ (first - second))
        return total

    def _over(self, shifts: Array, x: Array, y: Array) -> Array:
        total = np.zeros(x.shape[1])
        for part in chunks(shifts.shape[1], len(total), _PAIRS_AT_ONCE):
            images = y[:, None] + shifts[:, part, None]
            values = pairwise(self._covariance, np.tile(x, images.shape[1]), images.reshape(len(y), -1))
            total += values.reshape(-1, len(total)).sum(axis=0)
        return total

    def _fitted(self, shifts: Array, x: Array, y: Array) -> Array | None:
        """The Chebyshev coefficients of the sum over `shifts`, if some size gives it at the pairs x, y."""
        y = self._nearest(x, y)
        wanted = self._over(shifts, x, y)
        allowed = _SERIES_ERROR * (np.abs(wanted).max() + np.abs(pairwise(self._covariance, x, x)).max())
        for size in _SERIES_SIZES:
            ticks = chebpts1(size)
            differences = np.linalg.solve(self._to_box, np.array(list(product(ticks, repeat=len(x)))).T)
            here = np.broadcast_to(x[:, :1], differences.shape)
            try:
                series = self._over(shifts, here, here - differences).reshape((size,) * len(x))
            except InputError:  # It is not defined beside the mesh.
                return None
            for _ in x:
                series = np.tensordot(series, np.linalg.inv(chebvander(ticks, size - 1)), (0, 1))
            if np.abs(_chebyshev(series, self._to_box @ (x - y)) - wanted).max() <= allowed:
                return series
        return None


def _chebyshev(series: Array, places: Array) -> Array:
    """A tensor Chebyshev series at the columns of `places`."""
    first, *others = (chebvander(row, len(series) - 1).T for row in places)
    values = np.tensordot(series, first, (0, 0))
    for polynomials in others:
        values = np.einsum("k...n,kn->...n", values, polynomials)
    return values
