"""The factorisation A = L D U with the pivots on the diagonal, block by block.

L and the transpose of U share one layout, and are one array if A is symmetric. A block with the unit triangle T on top
of the rows R ends up as T⁻¹ − I on top of −R T⁻¹, which turns its part of each sweep into a single product.

The method is left-looking and supernodal: each earlier block K that has rows in the block J is subtracted from it, as
L_K D_K U_KJ, and then J is eliminated. `sides` counts the triangles to compute: 1 if A is symmetric, else 2.
"""

from typing import Any, NamedTuple

import numpy as np

from fechaos.linalg.lu.analysis import WIDEST, Analysis, Blocks
from fechaos.linalg.simd.compile import kernel, kernel_part
from fechaos.linalg.simd.tiles import STRIP, add_strip, flush_subnormals, pointer, restore_subnormals
from fechaos.support.types import Array

_WORK_PER_CALL = 10**9  # multiplications between two chances for Ctrl-C
_ASYMMETRY = 4 * np.finfo(float).eps  # what rounding leaves in an assembled symmetric form


class Rows(NamedTuple):
    """A CSR matrix with sorted columns, no duplicates, and the types that the kernels take."""

    starts: Array
    columns: Array
    values: Array


class Factors(NamedTuple):
    """The entries of L, of the transpose of U, and of D."""

    lower: Array
    upper: Array
    pivots: Array


class _Scratch(NamedTuple):
    waiting: Array  # for each block, the first of the earlier blocks that must still be subtracted from it, or -1
    next_waiting: Array
    done_rows: Array  # for each block, the rows that it has been subtracted from
    place: Array  # where each row lies in the current block
    places: Array
    counting: Array  # 0, 1, 2, ...
    square: Array
    strip: Array


def factor(matrix: Rows, analysis: Analysis) -> Factors | None:
    """The factors, or None if an entry lies outside the analysed pattern. A zero pivot leaves NaN or infinity."""
    blocks = analysis.blocks
    size = analysis.size
    lower = np.zeros(analysis.triangle_entries)
    pivots = np.zeros(size)
    symmetric = _is_symmetric(*matrix, pivots)
    factors = Factors(lower, lower if symmetric else np.zeros(len(lower)), pivots)
    if not _copy_entries(*matrix, blocks, lower, factors.upper, symmetric):
        return None
    count = len(blocks.offset)
    waiting, next_waiting, done_rows = np.full((3, count), -1, np.int64)
    place, places = np.empty((2, size), np.int32)
    square, strip = np.zeros((2, WIDEST * WIDEST))
    scratch = _Scratch(
        waiting, next_waiting, done_rows, place, places, np.arange(WIDEST, dtype=np.int32), square, strip
    )
    block = 0
    while block < count:
        block = _factor_some(blocks, factors, 1 if symmetric else 2, scratch, block, _WORK_PER_CALL)
    return factors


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
def _is_symmetric(starts: Array, columns: Array, values: Array, scale: Array) -> bool:
    for row in range(len(scale)):
        diagonal = _find(pointer(columns, 0), starts[row], starts[row + 1], row)
        scale[row] = abs(values[diagonal]) ** 0.5 if diagonal >= 0 else 0.0
    for row in range(len(scale)):
        for entry in range(starts[row], starts[row + 1]):
            column = np.int64(columns[entry])
            mirror = _find(pointer(columns, 0), starts[column], starts[column + 1], row)
            if abs(values[entry] - (values[mirror] if mirror >= 0 else 0.0)) > _ASYMMETRY * scale[row] * scale[column]:
                return False
    return True


@kernel
def _copy_entries(
    starts: Array, columns: Array, values: Array, blocks: Blocks, lower: Array, upper: Array, symmetric: bool
) -> bool:
    first, row_start, rows, offset, owner = blocks
    for i in range(len(owner)):
        for entry in range(starts[i], starts[i + 1]):
            j = np.int64(columns[entry])
            if symmetric and j > i:
                break
            row, column = (i, j) if i >= j else (j, i)
            block = owner[column]
            found = _find(pointer(rows, 0), row_start[block], row_start[block + 1], int(row))
            if found < 0:
                return False
            width = first[block + 1] - first[block]
            place = offset[block] + (found - row_start[block]) * width + column - first[block]
            if i >= j:
                lower[place] = values[entry]
            if i <= j:
                upper[place] = values[entry]
    return True


@kernel_part
def _add_product(
    out: Any, out_rows: Any, count: int, left: Any, depth: int, right: Any, counting: Any, width: int, stride: int
) -> None:
    """out[out_rows[:count], :width] += left[:count, :depth] @ right[:depth, :width]."""
    for row in range(0, count, STRIP):
        weights = pointer(left, row * depth)
        add_strip(out, pointer(out_rows, row), count - row, weights, depth, 1, right, counting, depth, width, stride)


@kernel_part
def _multiply_rows(rows: Any, count: int, width: int, square: Any, copy: Any, counting: Any) -> None:
    """rows[:count] = rows[:count] @ square."""
    for start in range(0, count, WIDEST):
        part = pointer(rows, start * width)
        height = count - start if count - start < WIDEST else WIDEST
        for i in range(height * width):
            copy[i] = part[i]
            part[i] = 0.0
        _add_product(part, counting, height, copy, width, square, counting, width, width)


@kernel_part
def _factor_square(lower: Any, upper: Any, pivots: Any, width: int, sides: int) -> None:
    """Factor the top square of a block, and leave T⁻¹ − I for each of its triangles T."""
    for i in range(width):
        for j in range(i + 1):
            for side in range(sides):
                own, other = (upper, lower) if side else (lower, upper)
                total = own[i * width + j]
                for p in range(j):
                    total -= own[i * width + p] * pivots[p] * other[j * width + p]
                own[i * width + j] = total / pivots[j] if j < i else total
        pivots[i] = lower[i * width + i]
    for side in range(sides):
        own = upper if side else lower
        for i in range(width):
            for j in range(i):
                total = own[i * width + j]
                for p in range(j + 1, i):
                    total += own[i * width + p] * own[p * width + j]
                own[i * width + j] = -total
            for j in range(i, width):
                own[i * width + j] = 0.0


@kernel_part
def _subtract_block(blocks: Blocks, factors: Factors, sides: int, scratch: _Scratch, source: int, target: int) -> int:
    """Subtract what the block `source` contributes to the block `target`. Returns the multiplications."""
    first, row_start, _, offset, _ = blocks
    depth = first[source + 1] - first[source]
    stride = first[target + 1] - first[target]
    done = scratch.done_rows[source]
    rows = pointer(blocks.rows, row_start[source] + done)
    count = row_start[source + 1] - row_start[source] - done
    place = pointer(scratch.place, 0)
    places = pointer(scratch.places, 0)
    square = pointer(scratch.square, 0)
    pivots = pointer(factors.pivots, first[source])
    counting = pointer(scratch.counting, 0)
    shared = 0  # the source's rows that are columns of the target
    for i in range(count):
        places[i] = place[rows[i]]
        shared += 1 if places[i] < stride else 0
    span = places[shared - 1] + 1 - places[0]
    for side in range(sides):
        own, other = (factors.upper, factors.lower) if side else (factors.lower, factors.upper)
        left = pointer(own, offset[source] + done * depth)
        right = pointer(other, offset[source] + done * depth)
        for i in range(depth * stride):
            square[i] = 0.0
        for i in range(shared):
            for p in range(depth):
                square[p * stride + places[i]] = -pivots[p] * right[i * depth + p]
        out = pointer(own, offset[target] + places[0])
        _add_product(out, places, count, left, depth, pointer(square, places[0]), counting, span, stride)
    scratch.done_rows[source] += shared
    return sides * count * depth * span


@kernel_part
def _eliminate_block(blocks: Blocks, factors: Factors, sides: int, scratch: _Scratch, block: int) -> None:
    """Turn a block, from which all earlier ones have been subtracted, into columns of L and rows of U."""
    width = blocks.first[block + 1] - blocks.first[block]
    below = blocks.row_start[block + 1] - blocks.row_start[block] - width
    lower = pointer(factors.lower, blocks.offset[block])
    upper = pointer(factors.upper, blocks.offset[block])
    pivots = pointer(factors.pivots, blocks.first[block])
    square = pointer(scratch.square, 0)
    _factor_square(lower, upper, pivots, width, sides)
    for side in range(sides):
        own, other = (upper, lower) if side else (lower, upper)
        for i in range(width):
            for j in range(width):
                square[i * width + j] = (1.0 if i == j else other[j * width + i]) / pivots[j]
        rows = pointer(own, width * width)
        _multiply_rows(rows, below, width, square, pointer(scratch.strip, 0), pointer(scratch.counting, 0))
    scratch.done_rows[block] = width


@kernel_part
def _pass_on(blocks: Blocks, factors: Factors, sides: int, scratch: _Scratch, block: int) -> None:
    """Queue a block at the next one that needs it. After the last, give it the form that the sweeps take."""
    row = blocks.row_start[block] + scratch.done_rows[block]
    if row < blocks.row_start[block + 1]:
        target = blocks.owner[blocks.rows[row]]
        scratch.next_waiting[block] = scratch.waiting[target]
        scratch.waiting[target] = block
        return
    width = blocks.first[block + 1] - blocks.first[block]
    square = pointer(scratch.square, 0)
    for side in range(sides):
        own = pointer(factors.upper if side else factors.lower, blocks.offset[block])
        for i in range(width):
            for j in range(width):
                square[i * width + j] = -1.0 if i == j else -own[i * width + j]
        rows = pointer(own, width * width)
        below = scratch.done_rows[block] - width
        _multiply_rows(rows, below, width, square, pointer(scratch.strip, 0), pointer(scratch.counting, 0))


@kernel
def _factor_some(blocks: Blocks, factors: Factors, sides: int, scratch: _Scratch, block: int, work: int) -> int:
    """Factor from `block` on, for about `work` multiplications. Returns the block at which to go on."""
    mode = flush_subnormals()
    while block < len(blocks.offset) and work > 0:
        for i in range(blocks.row_start[block + 1] - blocks.row_start[block]):
            scratch.place[blocks.rows[blocks.row_start[block] + i]] = i
        while scratch.waiting[block] >= 0:
            source = scratch.waiting[block]
            scratch.waiting[block] = scratch.next_waiting[source]
            work -= _subtract_block(blocks, factors, sides, scratch, source, block)
            _pass_on(blocks, factors, sides, scratch, source)
        _eliminate_block(blocks, factors, sides, scratch, block)
        _pass_on(blocks, factors, sides, scratch, block)
        block += 1
    restore_subnormals(mode)
    return block
