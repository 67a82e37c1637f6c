"""Rewriting a chaos expansion in rotated variables."""

from functools import cache

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.support.types import Array


@cache
def _ladder(variables: int, degree: int) -> tuple[Array, Array, Array, Array]:
    """(child, parent, variable, √power) within the levels `degree` and the one below."""
    indices = IndexSet.full(degree, variables, 1)
    child, parent, variable, power = indices.parents(degree)
    lower, upper = indices.levels[-2:]
    return child - upper.start, parent - lower.start, variable, np.sqrt(power)


def symmetric_powers(embedding: Array, degree: int) -> list[Array]:
    """For z = embeddingᵀ v, with orthonormal columns: matrices T_k with ξ_α(z) = Σ_β T_k[β, α] ξ_β(v), for |α| = k.

    ξ_α is its parent raised once, and raising z_i is raising the v_j in the shares embedding[j, i].
    """
    powers = [np.ones((1, 1))]
    for k in range(1, degree + 1):
        old, old_parent, old_variable, old_root = _ladder(embedding.shape[1], k)
        new, new_parent, new_variable, new_root = _ladder(embedding.shape[0], k)
        one = np.flatnonzero(np.diff(old, prepend=-1))  # one parent for each old index
        raised = (
            new_root[:, None]
            * embedding[new_variable][:, old_variable[one]]
            * powers[-1][new_parent][:, old_parent[one]]
        )
        powers.append(np.add.reduceat(raised, np.flatnonzero(np.diff(new, prepend=-1))) / old_root[one])
    return powers
