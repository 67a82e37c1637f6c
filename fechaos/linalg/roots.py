"""A square root of a covariance matrix that the library computed itself."""

import numpy as np
from scipy.linalg.lapack import dpstrf

from fechaos.support.types import Array

_CUT = 1e-10  # of each variance: what the rows may leave out of it
_FLOOR = 1e-12  # of the largest variance. A smaller one is mostly rounding, which scaling must not magnify.


def root_rows(covariance: Array, floor: float = _FLOOR) -> Array:
    """Rows R with Rᵀ R = covariance, by a pivoted Cholesky factorisation. The matrix is overwritten."""
    variances = covariance.diagonal()
    if not variances.max() > 0:
        return np.zeros((0, len(covariance)))
    scale = np.sqrt(np.maximum(variances, floor * variances.max()))
    covariance /= scale
    covariance /= scale[:, None]
    packed, pivots, rank, _ = dpstrf(covariance.T, tol=_CUT, lower=1, overwrite_a=1)
    rows = np.triu(packed.T[:rank]).take(np.argsort(pivots), axis=1)
    rows *= scale
    return rows
