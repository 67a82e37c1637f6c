"""The two sweeps that solve L D U x = b for a panel of right-hand sides, in place."""

from typing import Any

from fechaos.checks import Array
from fechaos.linalg.analysis import WIDEST, Blocks
from fechaos.linalg.compile import kernel
from fechaos.linalg.factor import Factors
from fechaos.linalg.tiles import STRIP, add_strip, flush_subnormals, pointer, prefetch, restore_subnormals

_LINE = 8  # numbers in a cache line
_AHEAD = 1024  # how far ahead the factor is fetched


@kernel
def _forward(x: Any, width: int, block: Any, rows: Any, columns: int, height: int) -> None:
    """x[rows] += block @ x[rows[:columns]]. Going upwards, no row changes before its last use."""
    for row in range((height - 1) // STRIP * STRIP, -1, -STRIP):
        weights = pointer(block, row * columns)
        for i in range(0, STRIP * columns, _LINE):
            prefetch(pointer(weights, -i - _AHEAD))
        depth = columns if columns < row + STRIP else row + STRIP
        add_strip(x, pointer(rows, row), height - row, weights, columns, 1, x, rows, depth, width, width)


@kernel
def _backward(x: Any, width: int, block: Any, rows: Any, columns: int, height: int) -> None:
    """x[rows[:columns]] += block.T @ x[rows], a cacheful of rows at a time."""
    start = 0
    while start < height:
        end = height if height - start < 3 * WIDEST // 2 else start + WIDEST
        for column in range(0, columns, STRIP):
            ahead = pointer(block, start * columns + column * (end - start) + _AHEAD)
            for i in range(0, STRIP * (end - start), _LINE):
                prefetch(pointer(ahead, i))
            row = start if start > column else column
            weights, sources = pointer(block, row * columns + column), pointer(rows, row)
            add_strip(
                x, pointer(rows, column), columns - column, weights, 1, columns, x, sources, end - row, width, width
            )
        start = end


@kernel
def sweep(blocks: Blocks, factors: Factors, panel: Array) -> None:
    """Overwrite the C-contiguous `panel` with the solution."""
    first, row_start, rows, offset, _ = blocks
    lower, upper, pivots = factors
    x, width, mode = pointer(panel, 0), panel.shape[1], flush_subnormals()
    for b in range(len(offset)):
        columns, height = first[b + 1] - first[b], row_start[b + 1] - row_start[b]
        _forward(x, width, pointer(lower, offset[b]), pointer(rows, row_start[b]), columns, height)
        for row in range(first[b], first[b + 1]):
            values, scale = pointer(x, row * width), 1.0 / pivots[row]
            for i in range(width):
                values[i] *= scale
    for b in range(len(offset) - 1, -1, -1):
        columns, height = first[b + 1] - first[b], row_start[b + 1] - row_start[b]
        _backward(x, width, pointer(upper, offset[b]), pointer(rows, row_start[b]), columns, height)
    restore_subnormals(mode)
