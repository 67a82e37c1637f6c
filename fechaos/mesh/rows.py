"""Sorting, matching and grouping the rows of integer arrays."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fechaos.support.types import Array


def row_keys(rows: Array) -> Array:
    """One integer for each row of non-negative integers, which orders the rows as a dictionary would."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Where each distinct row first stands, and which of them each row is, in dictionary order."""
    _, first, inverse = np.unique(row_keys(rows), return_index=True, return_inverse=True)
    return first, inverse


def rows_by_value(values: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct value, with the places where it stands."""
    order = np.argsort(values, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(values[order])) + 1) if len(order) else []:
        yield int(values[rows[0]]), rows


def has_repeats(rows: Array) -> Array:
    """Whether a row holds some value twice."""
    return np.asarray((np.diff(np.sort(rows, axis=1), axis=1) == 0).any(axis=1))


def sorted_set(values: Array) -> Array:
    """The distinct values in order. For large integer arrays this is several times as fast as `np.unique`."""
    ordered = np.sort(values, axis=None)
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) != 0]


def clusters(pairs: Array, count: int) -> Array:
    """The connected component of each of `count` items, which the columns of `pairs` link."""
    links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count, count))
    return connected_components(links, directed=False)[1]
