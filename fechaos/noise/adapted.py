"""Functions of time made orthonormal in a noise's own covariance, so that their integrals dX are independent.

For functions P, the Cholesky factor C of Pᵀ D P gives the weights P C⁻ᵀ. Where that matrix is nearly singular,
Gram–Schmidt takes its place and skips each function that adds no more variance than rounding could. Rounding acts on
the terms p_i² D_ii of a function's own variance, so one that lives on very short steps is judged on their scale.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf, dtrtri

from fechaos.noise.structures import SINGULAR_SHARE, Increments
from fechaos.support.types import Array

_PATIENCE = 32  # After this many singular functions in a row, the covariance is taken to be used up.
_MILD = 100  # Coefficients below this magnify rounding so little that one pass is enough.


@dataclass(frozen=True)
class Modes:
    """Independent standard normal variables ξ of one noise. Both arrays have the shape (steps, modes).

    `integrals` is Cov(ΔX, ξ), and ξ = weights.T @ ΔX for a recorded path.
    """

    integrals: Array
    weights: Array

    def padded(self, count: int) -> "Modes":
        """The same with zero columns added, to make `count`."""
        if count == self.weights.shape[1]:
            return self
        missing = ((0, 0), (0, count - self.weights.shape[1]))
        return Modes(np.pad(self.integrals, missing), np.pad(self.weights, missing))


def adapted_modes(
    increments: Increments, family: Callable[[int], Array], count: int, known: Modes | None = None
) -> Modes:
    """The `known` modes, then Gram–Schmidt on a family of functions, until there are `count` or no more.

    `family(size)` gives its first functions as columns of unit length, with a row for each step that they cover.
    """
    steps = increments.grid.size - 1
    known = known or Modes(np.zeros((steps, 0)), np.zeros((steps, 0)))
    have = known.weights.shape[1]
    size = count
    if have == count:
        return known
    while True:
        functions = family(size)
        candidates = _candidates(increments, functions, known)
        gram = candidates.weights.T @ candidates.integrals
        mix = _inverse_factor(gram[:count, :count])
        used_up = False
        if mix is None:
            mix, used_up = _gram_schmidt(gram, count, _PATIENCE + have)
        if mix.shape[1] == count or used_up or size >= functions.shape[0]:
            break
        size = 2 * size + 2
    weights = candidates.weights[:, : len(mix)] @ mix
    if np.abs(mix).max(initial=0.0) < _MILD:
        return Modes(candidates.integrals[:, : len(mix)] @ mix, weights)
    return _polished(increments, weights)


def _candidates(increments: Increments, functions: Array, known: Modes) -> Modes:
    """The known modes and the functions, scaled so that rounding errors in their covariance are of one size."""
    weights = np.zeros((increments.grid.size - 1, functions.shape[1]))
    weights[: len(functions)] = functions
    integrals = increments.dot(weights)
    separate = increments.diagonal() @ weights**2
    together = np.einsum("ij,ij->j", weights, integrals)
    # Correlated steps add up their rounding errors. The functions so far show by how much.
    gain = np.maximum.accumulate(together / np.where(separate > 0, separate, np.inf))
    scale = np.sqrt(separate * np.maximum(gain, 1.0))
    scale[scale == 0] = 1.0
    return Modes(np.hstack([known.integrals, integrals / scale]), np.hstack([known.weights, weights / scale]))


def _inverse_factor(gram: Array) -> Array | None:
    """What Gram–Schmidt would give, in one factorisation, or None if `gram` is anywhere near singular."""
    factor, failed = dpotrf(gram)
    if failed:
        return None
    inverse = dtrtri(factor)[0]
    return inverse if np.abs(inverse).max() < _MILD else None


def _gram_schmidt(gram: Array, count: int, patience: int) -> tuple[Array, bool]:
    """Up to `count` columns that are orthonormal in `gram`, and whether `patience` in a row were singular."""
    size = gram.shape[0]
    gram = (gram + gram.T) / 2
    basis, images = np.zeros((2, min(count, size), size))
    live = misses = 0
    for index in range(size):
        vector = -images[:live, index] @ basis[:live]
        vector[index] = 1.0
        vector -= (images[:live] @ vector) @ basis[:live]
        image = gram @ vector
        variance = vector @ image
        misses += 1
        if variance > SINGULAR_SHARE * (vector @ vector):
            basis[live], images[live] = vector / np.sqrt(variance), image / np.sqrt(variance)
            live, misses = live + 1, 0
        if live == count or misses == patience:
            break
    return basis[:live].T, misses == patience


def _polished(increments: Increments, weights: Array) -> Modes:
    """Nearly orthonormal weights made so to rounding, by a second pass on fresh products with D."""
    integrals = increments.dot(weights)
    factor = np.linalg.cholesky(integrals.T @ weights)
    return Modes(*(solve_triangular(factor, array.T, lower=True).T for array in (integrals, weights)))
