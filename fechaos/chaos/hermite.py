"""The chaos basis, and the monomials that it turns into under a probe."""

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.support.types import Array


def hermite(indices: IndexSet, xi: Array) -> Array:
    """ξ_α for every index, shape (indices, samples), from the variables `xi` of shape (variables, samples)."""
    factors = np.ones((indices.table.shape[1] + 1, *xi.shape))
    for power in range(1, len(factors)):
        lower = np.sqrt(power - 1) * factors[power - 2] if power > 1 else 0.0
        factors[power] = (xi * factors[power - 1] - lower) / np.sqrt(power)
    return _products(indices, factors)


def monomials(indices: IndexSet, z: Array) -> Array:
    """z^α / √α! for every index, shape (indices, samples); `z` may be complex."""
    factors = np.ones((indices.table.shape[1] + 1, *z.shape), np.result_type(z, float))
    for power in range(1, len(factors)):
        factors[power] = z * factors[power - 1] / np.sqrt(power)
    return _products(indices, factors)


def _products(indices: IndexSet, factors: Array) -> Array:
    stem, variable, power = indices.stems
    values = np.ones((len(indices), factors.shape[2]), factors.dtype)
    for rows in indices.levels[1:]:
        np.multiply(values[stem[rows]], factors[power[rows], variable[rows]], out=values[rows])
    return values
