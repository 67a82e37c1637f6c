"""Sparse index sets: the descendants of some indices whose predicted energy passes a threshold.

The energy of an index β is the squared norm of its coefficient. For commuting multipliers u is a Wick exponential, so
raising the power of the variable v to k multiplies the energy by gain_v / k, where gain_v is the energy of v alone
over that of the mean. The same rule serves as a prediction for other operators. A table has one index to a row, as
its sorted variables padded with −1.
"""

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.support.types import Array

# A child is listed once for each parent, and before the division by its power. So a list of candidates may be much
# longer than the set that it gives. One that is this many times the limit is refused before it is allocated.
_CANDIDATES_PER_INDEX = 16


class TooManyIndices(Exception):
    """A set would outgrow its limit."""


def children(table: Array, energies: Array, gains: Array, threshold: float, limit: int) -> tuple[Array, Array]:
    """The rows β + v with energy_β · gain_v / (the power of v in β + v) ≥ threshold, and those energies.

    That rule is exact for commuting multipliers.
    """
    ranked = np.argsort(-gains, kind="stable")
    with np.errstate(divide="ignore", over="ignore"):
        counts = np.searchsorted(-gains[ranked], -threshold / energies, side="right")
    if counts.sum() > _CANDIDATES_PER_INDEX * limit:
        raise TooManyIndices
    parent = np.repeat(np.arange(len(table)), counts)
    variable = ranked[np.arange(len(parent)) - np.repeat(np.cumsum(counts) - counts, counts)]
    powers = 1 + np.count_nonzero(table[parent] == variable[:, None], axis=1)
    predicted = energies[parent] * gains[variable] / powers
    kept = predicted >= threshold
    rows = np.column_stack([table[parent[kept]], variable[kept]]).astype(np.int32)
    rows.view(np.uint32).sort(axis=1)  # the padding, -1, goes last
    return rows, predicted[kept]


def new_indices(
    known: IndexSet, seeds: list[tuple[Array, Array]], degree: int, seen: Array | None = None
) -> tuple[Array, Array]:
    """The rows among `seeds` (rows, energies), up to `degree`, whose keys are not `seen` or by default `known`.

    Each comes once, with its highest energy, and the strongest come first.
    """
    width = max(rows.shape[1] for rows, _ in seeds)
    table = np.vstack([np.pad(rows, ((0, 0), (0, width - rows.shape[1])), constant_values=-1) for rows, _ in seeds])
    energies = np.concatenate([energies for _, energies in seeds])
    order = np.argsort(-energies, kind="stable")
    keys, first = np.unique(known.codes[table[order]].sum(axis=1), return_index=True)
    degrees = np.count_nonzero(table[order[first]] >= 0, axis=1)
    new = ~np.isin(keys, known.keys if seen is None else seen, assume_unique=True) & (degrees <= degree)
    chosen = order[np.sort(first[new])]
    return table[chosen, : degrees[new].max(initial=0)], energies[chosen]


def descendants(
    known: IndexSet, seeds: list[tuple[Array, Array]], gains: Array, threshold: float, degree: int, limit: int
) -> list[Array]:
    """Tables of new indices up to `degree`: those among `seeds` (rows, energies), and their descendants."""
    seen = known.keys
    found = []
    while any(len(rows) for rows, _ in seeds):
        table, energies = new_indices(known, seeds, degree, seen)
        found.append(table)
        seen = np.append(seen, known.codes[table].sum(axis=1))
        if len(seen) > limit:
            raise TooManyIndices
        seeds = [children(table, energies, gains, threshold, limit)]
    return found
