"""The leading eigenpairs of a covariance at many points.

They solve C M φ = λ φ, for the covariance matrix C of the points and the mass matrix M. With C ≈ F Fᵀ, the λ are the
eigenvalues of Fᵀ M F, and F times its unit eigenvectors are the √λ φ. For few points F is exact. For more it comes from
inducing points if a few predict the field, and else from each point's neighbours. Either is tested with rows of C.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh
from scipy.spatial import KDTree

from fechaos.fem.data.types import Covariance
from fechaos.fem.forms.coefficients import EIGENVALUE_ROUNDING
from fechaos.fem.random_fields import vecchia
from fechaos.fem.random_fields.nystrom import NystromFactor, evenly_by_chance
from fechaos.fem.random_fields.vecchia import CovarianceFactor, coarse_to_fine, covariance_block, pairwise
from fechaos.support.chunks import chunks
from fechaos.support.errors import MemoryLimitError, warn_accuracy
from fechaos.support.threads import Threads
from fechaos.support.types import Array

_MOST_MODE_VALUES = 250_000_000  # Points times trial modes. The iteration holds four such arrays.
_FIRST_TRY = 60  # modes. On a large mesh the cost grows with the count, and a smooth field needs no more.
_MOST_ITERATIONS = 60  # Only a flat spectrum needs more, and there any modes serve equally well.
_SPARE_MODES = 40  # Iterated beside a quarter more than are wanted: the gap to the first one left out sets the rate.
_CONVERGED = 3e-4  # The change of an eigenvalue in one iteration, well below the error of the factor.
_TEST_VALUES = 2e7  # Covariances evaluated to test the modes.
_TEST_POINTS = (512, 2048)  # The least and the most, for a sampling error of a few per cent of the residual.
_TEST_POINTS_AT_ONCE = 64  # Each takes a row of the covariance matrix.
_CERTAIN = 0.01  # A correction of an eigenvalue with a smaller standard error is always made,
_SIGNIFICANT = 3  # and so is one of this many standard errors.
_WEAK_MODE = 30  # The error of a mode that is this many times weaker than the first is discounted.
_WARNING_ERROR = 0.07  # In a mode: its square, the misplaced variance, is then half a per cent.
_MOST_INDUCING = 1536  # Their cost grows as the square, and would soon pass that of the neighbours.
_NYSTROM_SHARE = 2e-3  # The last eigenvalue is low by half of this, and the test mends all but a thirtieth of that.
_NYSTROM_ERROR = 5e-3  # In a mode. Inducing points that leave more have missed something.
_LEAST_EMPHASIS = 0.3  # Of the mean. With less, the few tests near an inducing point would weigh too much.


def enough_modes(
    points: Array,
    mass: sp.csr_matrix,
    covariance: Covariance,
    most: int,
    allowed: Callable[[Array, Array], Array],
    hopeless: float = 1.0,
) -> tuple[Array, bool]:
    """The fewest modes that leave out no more than `allowed(variance, modes)` at every point, and whether `most` do.

    No more are sought if a first try leaves out over the fraction `hopeless` of the variance.
    """
    size = points.shape[1]
    variance = pairwise(covariance, points, points)
    fitting = 4 * (_MOST_MODE_VALUES // size - _SPARE_MODES) // 5
    most = max(min(most, size, fitting), 1)
    for count in [most] if size <= vecchia.EXACT_POINTS or most <= _FIRST_TRY else [_FIRST_TRY, most]:
        modes = modes_at_points(points, mass, covariance, count)
        missing, limit = variance.copy(), allowed(variance, modes)
        for kept, mode in enumerate(modes.T, 1):
            missing -= mode**2
            if np.all(missing <= limit):
                return modes[:, :kept], True
        if modes.shape[1] < count or mass.diagonal() @ (missing - hopeless * variance) > 0:
            break
    return modes, False


def modes_at_points(points: Array, mass: sp.csr_matrix, covariance: Covariance, count: int) -> Array:
    """The columns √λ φ, where C mass φ = λ φ for the covariance matrix C of the points."""
    trial = count + count // 4 + _SPARE_MODES
    if trial * points.shape[1] > _MOST_MODE_VALUES:
        raise MemoryLimitError(
            f"{count} modes on {points.shape[1]} points need about {32e-9 * trial * points.shape[1]:.0f} GB, "
            f"and the limit is {32e-9 * _MOST_MODE_VALUES:.0f} GB. Lower count, or use a coarser mesh."
        )
    # On a line a few neighbours are cheap, and predict a point all but exactly.
    may_pay = points.shape[1] > vecchia.EXACT_POINTS and len(points) > 1
    with Threads():  # Between small products, the threads of BLAS would only spin.
        modes = _from_inducing_points(points, mass, covariance, count) if may_pay else None
    return _from_neighbours(points, mass, covariance, count, trial) if modes is None else modes


def _from_inducing_points(points: Array, mass: sp.csr_matrix, covariance: Covariance, count: int) -> Array | None:
    """The modes, or None if the covariance is too rough for so many."""
    order = KDTree(points.T).indices
    points, mass = points[:, order], mass[order][:, order]
    factor = NystromFactor(
        covariance, points, mass, min(_MOST_INDUCING, len(order) // 2, _MOST_MODE_VALUES // len(order))
    )
    if not factor.refine(count, _NYSTROM_SHARE):
        return None
    values, vectors = strongest(factor.gram, count)
    deviations = np.sqrt(np.abs(factor.left))
    emphasis = deviations / (deviations.mean() or 1.0) + _LEAST_EMPHASIS
    modes, error = _corrected(covariance, points, mass, values, factor.apply(vectors), emphasis)
    return modes[np.argsort(order)] if error <= _NYSTROM_ERROR else None


def _from_neighbours(points: Array, mass: sp.csr_matrix, covariance: Covariance, count: int, trial: int) -> Array:
    order = coarse_to_fine(points)
    points, mass = points[:, order], mass[order][:, order]
    factor = CovarianceFactor(covariance, points)
    if factor.is_exact:
        modes = factor.head @ strongest(factor.head.T @ (mass @ factor.head), count)[1]
        return modes[np.argsort(order)]
    values, modes = _iterate(factor, mass, count, min(trial, factor.width))
    modes, error = _corrected(covariance, points, mass, values, modes) if len(values) else (modes, 0.0)
    if error > _WARNING_ERROR:
        warn_accuracy(
            f"Some modes of this covariance are off by about {error:.0%}: on a large mesh each node is predicted from "
            "its neighbours, which suits it badly. "
            f"Compute the terms on a mesh of at most {vecchia.EXACT_POINTS} nodes."
        )
    return modes[np.argsort(order)]


def strongest(gram: Array, count: int, metric: Array | None = None) -> tuple[Array, Array]:
    """Up to `count` eigenvalues that are not negligible, falling, and their vectors."""
    size = len(gram)
    if size == 0:
        return np.zeros(0), gram
    values, vectors = eigh(gram, metric, subset_by_index=(size - count, size - 1) if 4 * count < size else None)
    kept = min(count, np.count_nonzero(values > EIGENVALUE_ROUNDING * values[-1]))
    return values[::-1][:kept], np.ascontiguousarray(vectors[:, ::-1][:, :kept])


def _iterate(factor: CovarianceFactor, mass: sp.csr_matrix, count: int, trial: int) -> tuple[Array, Array]:
    """Subspace iteration on Fᵀ mass F. A block finds repeated eigenvalues, which symmetric domains have."""
    vectors = np.random.default_rng(0).standard_normal((factor.width, trial))
    previous = np.zeros(trial)
    for iteration in range(_MOST_ITERATIONS + 1):
        fields = factor.apply(vectors)
        images = mass @ fields
        values, rotation = strongest(fields.T @ images, trial, vectors.T @ vectors)
        change = np.abs(values - previous[: len(values)])[:count]
        allowed = _CONVERGED * values[:count] + EIGENVALUE_ROUNDING * values[:1]
        if iteration == _MOST_ITERATIONS or np.all(change <= allowed):
            break
        # The shift centres the unwanted eigenvalues on zero, which nearly halves the number of iterations.
        images = factor.apply_transposed(images)
        vectors *= values[-1] / 2
        images -= vectors
        vectors, previous = images @ (rotation / values), values
    return values[:count], fields @ rotation[:, :count]


def _corrected(
    covariance: Covariance, points: Array, mass: sp.csr_matrix, values: Array, modes: Array, emphasis: Array | float = 1
) -> tuple[Array, float]:
    """Test the eigenvalue equation with the true covariance at some points, and mend the eigenvalues by it.

    Points are tested in proportion to `emphasis`. Returns the modes, and the largest relative error of their shapes.
    """
    density = emphasis * np.einsum("ij,ij,j->i", modes, modes, 1 / values)
    tests = int(np.clip(_TEST_VALUES / len(modes), *_TEST_POINTS))
    chosen = evenly_by_chance(np.abs(mass.diagonal()) * density, tests)
    weighted = mass @ modes
    parts = [chosen[part] for part in chunks(tests, 1, _TEST_POINTS_AT_ONCE)]
    images = np.vstack([covariance_block(covariance, points[:, part], points) @ weighted for part in parts])
    scale = density[chosen, None] ** -0.5
    found, residuals = scale * modes[chosen], scale * (images / values - modes[chosen])

    sizes = np.sum(found**2, axis=0) + np.finfo(float).tiny
    change = np.sum(found * residuals, axis=0) / sizes
    residuals -= change * found
    uncertainty = np.linalg.norm(found * residuals, axis=0) / sizes
    trusted = (uncertainty < _CERTAIN) | (np.abs(change) > _SIGNIFICANT * uncertainty)
    growth = np.maximum(1 + np.where(trusted, change, 0.0), 0.0)
    # The test magnifies a weak mode's error by the ratio of the eigenvalues, so such modes are discounted.
    error = np.max(
        np.linalg.norm(residuals, axis=0) / np.sqrt(sizes) * np.minimum(1.0, _WEAK_MODE * values / values[0])
    )
    order = np.argsort(-values * growth, kind="stable")
    return modes[:, order] * np.sqrt(growth[order]), float(error)
