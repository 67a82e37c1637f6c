"""The two sweeps that solve L D U x = b for a panel of right-hand sides, in place.

The forward sweep solves L y = b and divides by D, and the backward sweep solves U x = D⁻¹ y. In the form that `factor`
leaves, each block's part of either is one dense product, taken in strips of a few rows. A lone column has no width
to fill a vector, so it has sweeps of its own.

Neither the factor nor the panel fits in the cache, so each strip also fetches a little of both for later ones.
"""

from typing import Any

import numpy as np

from fechaos.linalg.lu.analysis import WIDEST
from fechaos.linalg.simd.compile import kernel, kernel_part
from fechaos.linalg.simd.lanes import LANES, load, multiply_add, repeat, store
from fechaos.linalg.simd.tiles import (
    STRIP,
    add_strip,
    flush_subnormals,
    lane_sum,
    pointer,
    prefetch,
    restore_subnormals,
)
from fechaos.support.types import Array

_CACHE_LINE = 8  # numbers in a cache line
# How far ahead to prefetch: far enough to hide the latency of memory, near enough not to be evicted before use.
_ENTRIES_AHEAD = 1024  # of the factor
_PANEL_ROWS_AHEAD = 128  # of the panel
_LONGEST_PASS = 3 * WIDEST // 2  # rows; a short remainder joins the pass before it, to save starting its strips


@kernel
def sweep(blocks: tuple[Array, ...], factors: tuple[Array, ...], panel: Array) -> None:
    """Overwrite the C-contiguous `panel` with the solution, given the parts of `Blocks` and of `Factors`."""
    first, row_start, rows, offset, _ = blocks
    lower, upper, pivots = factors
    x = pointer(panel, 0)
    width = panel.shape[1]
    mode = flush_subnormals()
    fetched: Any = np.int64(0)
    for b in range(len(offset)):
        columns = first[b + 1] - first[b]
        height = row_start[b + 1] - row_start[b]
        fetched = _forward(x, width, pointer(lower, offset[b]), pointer(rows, row_start[b]), columns, height, fetched)
        for row in range(first[b], first[b + 1]):
            values = pointer(x, row * width)
            scale = 1.0 / pivots[row]
            for i in range(width):
                values[i] *= scale
    for b in range(len(offset) - 1, -1, -1):
        columns = first[b + 1] - first[b]
        height = row_start[b + 1] - row_start[b]
        fetched = _backward(x, width, pointer(upper, offset[b]), pointer(rows, row_start[b]), columns, height, fetched)
    restore_subnormals(mode)


@kernel_part
def _forward(x: Any, width: int, block: Any, rows: Any, columns: int, height: int, fetched: int) -> int:
    """x[rows] += block @ x[rows[:columns]], from the bottom, so that no row changes before its last use.

    Returns the row up to which the panel has been fetched.
    """
    for row in range((height - 1) // STRIP * STRIP, -1, -STRIP):
        weights = pointer(block, row * columns)
        for i in range(0, STRIP * columns, _CACHE_LINE):
            prefetch(pointer(weights, -_ENTRIES_AHEAD - i))
        if fetched < rows[0] + _PANEL_ROWS_AHEAD:
            for i in range(0, STRIP // 2 * width, _CACHE_LINE):
                prefetch(pointer(x, fetched * width + i))
            fetched += STRIP // 2
        depth = columns if columns < row + STRIP else row + STRIP
        add_strip(x, pointer(rows, row), height - row, weights, columns, 1, x, rows, depth, width, width)
    return fetched


@kernel_part
def _backward(x: Any, width: int, block: Any, rows: Any, columns: int, height: int, fetched: int) -> int:
    """x[rows[:columns]] += block.T @ x[rows], by as many rows at a time as stay in the first-level cache.

    Returns the row down to which the panel has been fetched.
    """
    start = 0
    while start < height:
        end = height if height - start < _LONGEST_PASS else start + WIDEST
        for column in range(0, columns, STRIP):
            ahead = pointer(block, start * columns + column * (end - start) + _ENTRIES_AHEAD)
            for i in range(0, STRIP * (end - start), _CACHE_LINE):
                prefetch(pointer(ahead, i))
            if fetched > rows[0] - _PANEL_ROWS_AHEAD:
                for i in range(0, STRIP * width, _CACHE_LINE):
                    prefetch(pointer(x, fetched * width - i))
                fetched -= STRIP
            row = start if start > column else column
            weights = pointer(block, row * columns + column)
            sources = pointer(rows, row)
            depth = end - row
            add_strip(x, pointer(rows, column), columns - column, weights, 1, columns, x, sources, depth, width, width)
        start = end
    return fetched


@kernel
def sweep_column(blocks: tuple[Array, ...], factors: tuple[Array, ...], column: Array) -> None:
    """The same for a panel of one column, with vectors along the rows of each block.

    A row takes up to four. The last reads on into the next row, and those lanes meet zeros or are dropped.
    """
    first, row_start, rows, offset, _ = blocks
    lower, upper, pivots = factors
    x = pointer(column, 0)
    unknowns = np.empty(WIDEST)  # of the current block
    zero = repeat(0.0)
    mode = flush_subnormals()
    for b in range(len(offset)):
        start, columns, targets = first[b], first[b + 1] - first[b], pointer(rows, row_start[b])
        for j in range(0, WIDEST, LANES):
            store(unknowns, j, zero)
        for j in range(columns):
            unknowns[j] = x[start + j]
        x0, x1, x2, x3 = load(unknowns, 0), load(unknowns, LANES), load(unknowns, 2 * LANES), load(unknowns, 3 * LANES)
        for i in range(row_start[b + 1] - row_start[b] - 1, 0, -1):
            at = offset[b] + i * columns
            for j in range(0, WIDEST, _CACHE_LINE):
                prefetch(pointer(lower, at - _ENTRIES_AHEAD + j))
            total = multiply_add(zero, load(lower, at), x0)
            if columns > LANES:
                total = multiply_add(total, load(lower, at + LANES), x1)
            if columns > 2 * LANES:
                total = multiply_add(total, load(lower, at + 2 * LANES), x2)
                total = multiply_add(total, load(lower, at + 3 * LANES), x3)
            x[targets[i]] += lane_sum(total)
    for row in range(len(pivots)):
        x[row] /= pivots[row]
    for b in range(len(offset) - 1, -1, -1):
        start, columns, sources = first[b], first[b + 1] - first[b], pointer(rows, row_start[b])
        x0 = x1 = x2 = x3 = zero
        for i in range(1, row_start[b + 1] - row_start[b]):
            at = offset[b] + i * columns
            for j in range(0, WIDEST, _CACHE_LINE):
                prefetch(pointer(upper, at + _ENTRIES_AHEAD + j))
            source = repeat(x[sources[i]])
            x0 = multiply_add(x0, load(upper, at), source)
            if columns > LANES:
                x1 = multiply_add(x1, load(upper, at + LANES), source)
            if columns > 2 * LANES:
                x2 = multiply_add(x2, load(upper, at + 2 * LANES), source)
                x3 = multiply_add(x3, load(upper, at + 3 * LANES), source)
        for j, sums in enumerate((x0, x1, x2, x3)):
            store(unknowns, j * LANES, sums)
        for j in range(columns):
            x[start + j] += unknowns[j]
    restore_subnormals(mode)
