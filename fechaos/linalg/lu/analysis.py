"""The layout of the factors, found from the pattern alone.

It is the symbolic phase of a supernodal factorisation. Columns j and j + 1 of L have the same rows below j + 1 exactly
if j + 1 is the parent of j in the elimination tree and has one entry fewer. A run of such columns is a supernode, here
called a block, and is stored densely. Blocks are amalgamated, at the price of some zeros, where the sweeps gain by it.
"""

from typing import Any, NamedTuple

import numpy as np

from fechaos.linalg.lu.elimination import elimination_tree, graph_of
from fechaos.linalg.simd.compile import kernel, kernel_part
from fechaos.linalg.simd.tiles import STRIP, pointer
from fechaos.support.types import Array

WIDEST = 32  # columns in a block: their rows of a panel stay in the first-level cache
_STRIP_OVERHEAD = 6  # the cost of starting a strip, in steps of its inner loop


class Blocks(NamedTuple):
    """A triangular factor as dense blocks of adjacent columns.

    Block b has the columns `first[b]:first[b + 1]` and the rows `rows[row_start[b]:row_start[b + 1]]`, which rise and
    begin with those columns. Its entries lie row by row from `offset[b]`. The last block comes first in memory, so that
    each sweep moves through it in one direction.
    """

    first: Array
    row_start: Array
    rows: Array
    offset: Array
    owner: Array  # the block of each column


class Placement(NamedTuple):
    """Where the entries of a CSR pattern lie. −1 stands for one that is not stored."""

    places: Array  # of each entry, in its triangle of the factors
    mirrors: Array  # of its transpose, among the entries
    diagonals: Array  # of each row's diagonal, among the entries


class Analysis:
    """The symbolic work for an ordered matrix. It serves every matrix whose entries lie within `pattern`.

    `factor_entries`, `factor_bytes` and `factor_flops` are for both triangles. A symmetric matrix needs half.
    """

    def __init__(self, pattern: Any) -> None:
        graph = graph_of(pattern)
        parent, counts = elimination_tree(graph)
        self.size = len(parent)
        first = np.zeros(self.size + 1, np.int64)
        first = first[: _find_blocks(parent, counts, first) + 1].copy()
        widths = np.diff(first)
        last = first[1:] - 1
        heights = widths + counts[last] - 1
        row_start = np.concatenate([[0], np.cumsum(heights)])
        owner = np.repeat(np.arange(len(widths), dtype=np.int64), widths)
        entries = int(widths @ heights)
        rows = np.empty(row_start[-1], np.int32)
        parent_block = np.append(owner, -1)[parent[last]]
        _list_rows(*graph, owner, parent_block, row_start[:-1].copy(), np.full_like(last, -1), rows)
        self.blocks = Blocks(first, row_start, rows, entries - np.cumsum(widths * heights), owner)
        self.tallest = int(heights.max(initial=0))
        self.triangle_entries = entries + STRIP * WIDEST  # a strip may read past the last block
        self.factor_entries = 2 * self.triangle_entries
        self.factor_bytes = 8 * (self.factor_entries + self.size) + sum(array.nbytes for array in self.blocks)
        self.factor_flops = 2 * float(np.sum(np.square(counts, dtype=float)))
        self._latest: tuple[Array, Array, Placement | None] | None = None

    def placement(self, starts: Array, columns: Array) -> Placement | None:
        """For a pattern with sorted columns, or None if it has an entry outside the factors. The latest is kept."""
        latest = self._latest
        if latest is None or not (np.array_equal(latest[0], starts) and np.array_equal(latest[1], columns)):
            found = Placement(*(np.empty(count, np.int64) for count in (len(columns), len(columns), self.size)))
            self._latest = latest = starts, columns, found if _place(starts, columns, self.blocks, found) else None
        return latest[2]


@kernel_part
def _find(items: Any, start: int, end: int, item: int) -> int:
    """The place of `item` in the sorted `items[start:end]`, or -1."""
    count = end - start
    while count > 1:
        half = count >> 1
        start += half if items[start + half] <= item else 0
        count -= half
    return start if count > 0 and items[start] == item else -1


@kernel
def _place(starts: Array, columns: Array, blocks: Blocks, placement: Placement) -> bool:
    first, row_start, rows, offset, owner = blocks
    places, mirrors, diagonals = placement
    for i in range(len(owner)):
        diagonals[i] = _find(pointer(columns, 0), starts[i], starts[i + 1], i)
        for entry in range(starts[i], starts[i + 1]):
            j = np.int64(columns[entry])
            mirrors[entry] = _find(pointer(columns, 0), starts[j], starts[j + 1], i)
            if j < i and mirrors[entry] >= 0:
                places[entry] = places[mirrors[entry]]
                continue
            row, column = (i, j) if i >= j else (j, i)
            block = owner[column]
            found = _find(pointer(rows, 0), row_start[block], row_start[block + 1], int(row))
            if found < 0:
                return False
            width = first[block + 1] - first[block]
            places[entry] = offset[block] + (found - row_start[block]) * width + column - first[block]
    return True


@kernel_part
def _sweep_cost(width: Any, below: int) -> int:
    """The inner steps that both sweeps spend on a block."""
    forward = (width + below + STRIP - 1) // STRIP * (width + _STRIP_OVERHEAD)
    backward = (width + STRIP - 1) // STRIP * (width + below + _STRIP_OVERHEAD)
    return forward + backward + 2 * _STRIP_OVERHEAD


@kernel
def _find_blocks(parent: Array, counts: Array, first: Array) -> int:
    """Join runs of columns with the same rows, and join children to them where storing some zeros saves time."""
    blocks = end = np.int64(0)
    while end < len(parent):
        start = end
        end += 1
        while end < len(parent) and end - start < WIDEST:
            if parent[end - 1] != end or counts[end - 1] != counts[end] + 1:
                break
            end += 1
        below = counts[end - 1] - 1
        while blocks > 0 and parent[start - 1] < end and end - first[blocks - 1] <= WIDEST:
            child = first[blocks - 1]
            apart = _sweep_cost(start - child, counts[start - 1] - 1) + _sweep_cost(end - start, below)
            if _sweep_cost(end - child, below) > apart:
                break
            blocks -= 1
            start = child
        first[blocks] = start
        first[blocks + 1] = end
        blocks += 1
    return int(blocks)


@kernel
def _list_rows(
    starts: Array, neighbours: Array, owner: Array, parent: Array, free: Array, latest: Array, rows: Array
) -> None:
    """Add each row to its own block, and to those on the paths that lead there from its entries."""
    for row in range(len(owner)):
        block = owner[row]
        rows[free[block]] = row
        latest[block] = row
        free[block] += 1
        for entry in range(starts[row], starts[row + 1]):
            if neighbours[entry] < row:
                block = owner[neighbours[entry]]
                while latest[block] != row:
                    rows[free[block]] = row
                    latest[block] = row
                    free[block] += 1
                    block = parent[block]
