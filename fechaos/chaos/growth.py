"""Sparse index sets: the descendants of some indices whose predicted energy passes a threshold."""

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.support.types import Array


class TooManyIndices(Exception):
    """A set would outgrow its limit."""


def children(table: Array, energies: Array, gains: Array, threshold: float, limit: int) -> tuple[Array, Array]:
    """The rows β + v with energy_β · gain_v / (the power of v in β + v) ≥ threshold, and those energies.

    That rule is exact for commuting multipliers.
    """
    ranked = np.argsort(-gains, kind="stable")
    with np.errstate(divide="ignore", over="ignore"):
        counts = np.searchsorted(-gains[ranked], -threshold / energies, side="right")
    if counts.sum() > 16 * limit:
        raise TooManyIndices
    parent = np.repeat(np.arange(len(table)), counts)
    variable = ranked[np.arange(len(parent)) - np.repeat(np.cumsum(counts) - counts, counts)]
    predicted = energies[parent] * gains[variable] / (1 + (table[parent] == variable[:, None]).sum(axis=1))
    kept = predicted >= threshold
    rows = np.column_stack([table[parent[kept]], variable[kept]]).astype(np.int32)
    rows.view(np.uint32).sort(axis=1)  # the padding, -1, goes last
    return rows, predicted[kept]


def descendants(
    known: IndexSet, seeds: list[tuple[Array, Array]], gains: Array, threshold: float, degree: int, limit: int
) -> list[Array]:
    """Tables of new indices up to `degree`: those among `seeds` (rows, energies), and their offspring."""
    width = max(rows.shape[1] for rows, _ in seeds)
    table = np.vstack([np.pad(rows, ((0, 0), (0, width - rows.shape[1])), constant_values=-1) for rows, _ in seeds])
    energies, seen, found = np.concatenate([energies for _, energies in seeds]), known.keys, []
    while len(table):
        order = np.argsort(-energies, kind="stable")
        keys, first = np.unique(known.codes[table[order]].sum(axis=1), return_index=True)
        new = ~np.isin(keys, seen, assume_unique=True) & ((table[order[first]] >= 0).sum(axis=1) <= degree)
        table, energies = table[order[first[new]]], energies[order[first[new]]]
        table = table[:, : (table >= 0).sum(axis=1).max(initial=0)]
        found.append(table)
        seen = np.append(seen, keys[new])
        if len(seen) > limit:
            raise TooManyIndices
        table, energies = children(table, energies, gains, threshold, limit)
    return found
