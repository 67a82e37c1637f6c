"""A square root of a covariance matrix that the library computed itself, by a pivoted Cholesky factorisation.

The matrix is scaled to a unit diagonal first, so that small variances keep their digits. One below `floor` times the
largest is mostly rounding, which scaling must not magnify, and is scaled as if it were that large. The factorisation
stops when what is left of each scaled variance is below `cut`.
"""

import numpy as np
from scipy.linalg import get_lapack_funcs

from fechaos.support.types import Array

_STEPPED_CUT, _STEPPED_FLOOR = 1e-10, 1e-12  # for a covariance from time steps, whose own error is far larger
_SOLVED_CUT = 1e-14  # of a variance: what is left of it below this is rounding
SOLVED_FLOOR = 1e-8  # A triangular solve leaves rounding in proportion to the largest variance.


def root_rows(covariance: Array, floor: float = _STEPPED_FLOOR, cut: float = _STEPPED_CUT) -> Array:
    """Few rows R with Rᴴ R = covariance. The matrix is overwritten."""
    variances = covariance.diagonal().real
    if not variances.max() > 0:
        return np.zeros((0, len(covariance)), covariance.dtype)
    scales = np.sqrt(np.maximum(variances, floor * variances.max()))
    divisors = np.where(scales > 0, scales, np.inf)
    covariance /= divisors
    covariance /= divisors[:, None]
    (factorise,) = get_lapack_funcs(("pstrf",), (covariance,))
    packed, pivots, rank, _ = factorise(covariance.T, tol=cut, lower=True, overwrite_a=True)
    rows = np.triu(packed.T[:rank]).take(np.argsort(pivots), axis=1)
    rows *= scales
    return rows


def covariance_root(covariance: Array, floor: float = SOLVED_FLOOR) -> Array:
    """Z with few columns and Z Zᴴ = covariance, to rounding. The matrix is kept."""
    return root_rows(np.array(covariance.T, order="C"), floor, _SOLVED_CUT).T
