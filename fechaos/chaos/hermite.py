"""The chaos basis, and the monomials that it turns into under a probe."""

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.support.types import Array


def hermite(indices: IndexSet, xi: Array) -> Array:
    """ξ_α for every index, shape (indices, samples), from the variables `xi` of shape (variables, samples)."""
    return monomials(indices, xi, np.ones(len(xi), bool))


def monomials(indices: IndexSet, z: Array, real: Array | None = None) -> Array:
    """z^α / √α! for every index, shape (indices, samples), with Hermite's polynomials in the `real` variables."""
    factors = np.ones((indices.table.shape[1] + 1, *z.shape), np.result_type(z, float))
    for power in range(1, len(factors)):
        factors[power] = z * factors[power - 1]
        if power > 1 and real is not None:
            factors[power] -= np.sqrt(power - 1) * real[:, None] * factors[power - 2]
        factors[power] /= np.sqrt(power)
    return _products(indices, factors)


def _products(indices: IndexSet, factors: Array) -> Array:
    stem, variable, power = indices.stems
    values = np.ones((len(indices), factors.shape[2]), factors.dtype)
    for rows in indices.levels[1:]:
        np.multiply(values[stem[rows]], factors[power[rows], variable[rows]], out=values[rows])
    return values
