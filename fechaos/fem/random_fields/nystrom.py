"""A square root F of a smooth covariance matrix, C ≈ F Fᵀ, from its columns at a few of the points.

F Fᵀ is the covariance of the field's best prediction from its values at these inducing points (Nyström's method). It
is a Cholesky factorisation that stops early. Each round draws candidates where most variance is left unpredicted, and
pivots among them, so the points follow the covariance whatever the mesh. What is left, C − F Fᵀ, is semidefinite.
So the eigenvalues of Fᵀ M F are too low, and all together by no more than the integral of the variance that is left.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh
from scipy.linalg.lapack import dpstrf, dtrtri

from fechaos.fem.data.types import Covariance
from fechaos.fem.random_fields.vecchia import covariance_block, pairwise
from fechaos.linalg.tall import inner_products, tall_times
from fechaos.support.chunks import chunks
from fechaos.support.types import Array

_ROUND = 64  # inducing points: enough for BLAS to run at full speed
_CANDIDATES = 4 * _ROUND  # More spread the inducing points hardly more evenly.
_LEAST_PIVOT = 1e-4  # of the largest variance that is left. A smaller one would magnify rounding at other points.
_EXHAUSTED = 1e-13  # of the largest variance: less is what rounding leaves of a covariance of low rank
_INCONSISTENT = 1e-9  # of the largest variance: a negative variance or an asymmetry that is more than rounding
_FEWEST = 8 * _ROUND  # So many cost about as much as the test of the modes,
_FREE_WORK = 4e9  # and so do these points × (inducing points)², which allow more on a small mesh.
_TRANSPOSED_AT_ONCE = 1 << 14  # numbers, which stay in the cache
_SETTLED = 3  # inducing points a mode, from which its eigenvalue is roughly known
_DECAY_ROUNDS = 3  # show at what power the variance that is left decays


def evenly_by_chance(chances: Array, count: int) -> Array:
    """Places drawn in proportion to `chances`, but evenly spaced in their sum rather than independent."""
    totals = np.cumsum(chances)
    return np.searchsorted(totals, totals[-1] * (np.arange(count) + 0.5) / count)


class NystromFactor:
    """F for up to `most` inducing points. `gram` is Fᵀ mass F, and `left` the variance at each point that F leaves out.

    Points that are near in their order should be near in space, so that the candidates are spread evenly.
    """

    def __init__(self, covariance: Covariance, points: Array, mass: sp.csr_matrix, most: int) -> None:
        self._covariance, self._points, self._mass, self._most = covariance, points, mass, most
        self._volumes = mass.diagonal() * (mass.sum() / mass.diagonal().sum())
        self.gram = np.zeros((0, 0))
        self.left = pairwise(covariance, points, points)
        self._largest = self.left.max()
        self._rows = np.empty((most, len(self.left)))  # of Fᵀ. Those that stay unused take no memory.
        self._history: list[tuple[int, float]] = []  # after each round: inducing points, and variance left for each

    def apply(self, columns: Array) -> Array:
        """F @ columns"""
        return tall_times(self._rows[: len(columns)].T, columns)

    def refine(self, count: int, share: float) -> bool:
        """Add inducing points until the variance left for each is `share` of eigenvalue `count`, or is rounding.

        Returns False if that would take too many, or if the covariance does not look like one.
        """
        known, wanted = 0, 0.0
        fewest = min(max(_FEWEST, math.sqrt(_FREE_WORK / len(self.left))), self._most)
        while self._largest > 0 and len(self.gram) + _ROUND <= self._most and self._add_round():
            if self.left.max() <= _EXHAUSTED * self._largest:
                return True
            if len(self._history) < _DECAY_ROUNDS:
                continue
            if known < count:  # An earlier eigenvalue stands in, so that a hopeless case is given up soon.
                known = min(count, max(len(self.gram) // _SETTLED, 1))
                wanted = share * eigvalsh(self.gram)[-known]
            if not self._is_in_reach(wanted):
                break
            if known == count and self._history[-1][1] <= wanted and len(self.gram) + _ROUND > fewest:
                return True
        return False

    def _is_in_reach(self, wanted: float) -> bool:
        """Whether the variance left falls so far, if it keeps to the power law of the latter half of the rounds."""
        (early_size, early), (size, left) = self._history[(len(self._history) - 1) // 2], self._history[-1]
        power = math.log(left / early) / math.log(size / early_size)
        return bool(left * (self._most / size) ** min(power, 0.0) <= wanted)

    def _add_round(self) -> bool:
        """Returns False if the covariance turns out asymmetric or indefinite, by more than rounding."""
        candidates = evenly_by_chance(self._volumes * np.maximum(self.left, 0.0), _CANDIDATES)
        candidates = np.union1d(candidates, [self.left.argmax()])
        start = len(self.gram)
        places, known = self._points[:, candidates], self._rows[:start, candidates]
        remainder = covariance_block(self._covariance, places, places) - known.T @ known
        least = max(_LEAST_PIVOT * self.left.max(), _EXHAUSTED / 2 * self._largest)
        triangle, order, rank, _ = dpstrf(remainder, tol=least)
        if rank == 0 or np.abs(remainder - remainder.T).max() > _INCONSISTENT * self._largest:
            return False
        size = min(rank, _ROUND)
        chosen, rows = order[:size] - 1, self._rows[: start + size]
        # The new columns of F are those of C, less what F has of them, divided by the triangle.
        rows[start:] = covariance_block(self._covariance, places[:, chosen], self._points)
        inverse = dtrtri(np.triu(triangle[:size, :size]))[0]
        block = self.apply(np.vstack([-known[:, chosen] @ inverse, inverse]))
        for part in chunks(len(block), size, _TRANSPOSED_AT_ONCE):
            rows[start:, part] = block[part].T
        products = inner_products(rows.T, self._mass @ block)
        self.gram = np.block([[self.gram, products[:-size]], [products.T]])
        self.left -= np.einsum("ij,ij->i", block, block)
        self._history.append((len(self.gram), self._volumes @ np.abs(self.left) / len(self.gram)))
        return bool(self.left.min() >= -_INCONSISTENT * self._largest)
