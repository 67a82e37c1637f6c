"""The factorisation A = L D U with the pivots on the diagonal, block by block.

L and the transpose of U share one layout, and are one array if A is symmetric. A block with the unit triangle T on top
of the rows R ends up as T⁻¹ − I on top of −R T⁻¹, which turns its part of each sweep into a single product.

The method is left-looking and supernodal: each earlier block K that has rows in the block J is subtracted from it, as
L_K D_K U_KJ, and then J is eliminated. `sides` counts the triangles to compute: 1 if A is symmetric, else 2.
"""

from typing import Any, NamedTuple

import numpy as np

from fechaos.linalg.lu.analysis import WIDEST, Analysis, Blocks, Placement
from fechaos.linalg.simd.compile import kernel, kernel_part
from fechaos.linalg.simd.lanes import LANES, aligned_empty, load, multiply_add, repeat, store
from fechaos.linalg.simd.tiles import STRIP, add_strip, flush_subnormals, pointer, pointers, restore_subnormals
from fechaos.support.ram import require_memory
from fechaos.support.types import Array

_WORK_PER_CALL = 10**9  # multiplications between two chances for Ctrl-C
_LARGE_FACTORS = 1 << 22  # entries, from which asking for the free memory costs nothing beside the work
_ASYMMETRY = 4 * np.finfo(float).eps  # One triangle then stands for both, which may add no more error than rounding.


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
    blocks, size = analysis.blocks, analysis.size
    placement = analysis.placement(matrix.starts, matrix.columns)
    if placement is None:
        return None
    sides = 1 if _is_symmetric(*matrix, placement, np.empty(size)) else 2
    entries = sides * analysis.triangle_entries
    if entries >= _LARGE_FACTORS:
        require_memory(8.0 * entries, f"The LU factors of {size:,} unknowns", "Use a coarser mesh.")
    triangles = list(np.zeros((sides, analysis.triangle_entries)))
    factors = Factors(triangles[0], triangles[-1], np.zeros(size))
    _copy_entries(*matrix, placement.places, factors.lower, factors.upper, sides == 1)
    waiting, next_waiting, done_rows = np.full((3, len(blocks.offset)), -1, np.int64)
    place, places = np.empty((2, size), np.int32)
    counting = np.arange(WIDEST, dtype=np.int32)
    room = aligned_empty((5, WIDEST, WIDEST))
    room[:] = 0.0
    scratch = _Scratch(waiting, next_waiting, done_rows, place, places, counting, room[0].ravel(), room[1].ravel())
    block = 0
    while block < len(blocks.offset):
        block = _factor_some(blocks, factors, sides, scratch, room[2:], block, _WORK_PER_CALL)
    return factors


@kernel
def _is_symmetric(starts: Array, columns: Array, values: Array, placement: Placement, scale: Array) -> bool:
    _, mirrors, diagonals = placement
    for row in range(len(scale)):
        scale[row] = abs(values[diagonals[row]]) ** 0.5 if diagonals[row] >= 0 else 0.0
    for row in range(len(scale)):
        for entry in range(starts[row], starts[row + 1]):
            mirrored = values[mirrors[entry]] if mirrors[entry] >= 0 else 0.0
            if abs(values[entry] - mirrored) > _ASYMMETRY * scale[row] * scale[columns[entry]]:
                return False
    return True


@kernel
def _copy_entries(
    starts: Array, columns: Array, values: Array, places: Array, lower: Array, upper: Array, symmetric: bool
) -> None:
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            if columns[entry] <= row:
                lower[places[entry]] = values[entry]
            elif not symmetric:
                upper[places[entry]] = values[entry]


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
def _factor_square(lower: Any, upper: Any, pivots: Any, width: int, sides: int, squares: Array) -> None:
    """Factor the top square of a block, and leave T⁻¹ − I for each of its triangles T.

    Step k subtracts a multiple of one line from each later row. Beyond column k that eliminates, and before it that
    builds the inverse. The work is on copies with rows of whole vectors, whose entries above the diagonal mean nothing.
    `squares` has one for each side, and a third for the lines.
    """
    for side in range(sides):
        triangle = upper if side else lower
        for i in range(width):
            for j in range(i + 1):
                squares[side, i, j] = triangle[i * width + j]
    for k in range(width):
        pivots[k] = squares[0, k, k]
        for side in range(sides):
            for j in range(width):
                squares[2, side, j] = squares[side, k, j] if j < k else squares[sides - 1 - side, j, k]
        for side in range(sides):
            for i in range(k + 1, width):
                multiple = -squares[side, i, k] / pivots[k]
                for j in range(0, i + 1, LANES):
                    at, line = (side * WIDEST + i) * WIDEST + j, load(squares, (2 * WIDEST + side) * WIDEST + j)
                    store(squares, at, multiply_add(load(squares, at), repeat(multiple), line))
                squares[side, i, k] = multiple
    for side in range(sides):
        triangle = upper if side else lower
        for i in range(width):
            for j in range(width):
                triangle[i * width + j] = squares[side, i, j] if j < i else 0.0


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
        triangle, other = (factors.upper, factors.lower) if side else (factors.lower, factors.upper)
        left = pointer(triangle, offset[source] + done * depth)
        right = pointer(other, offset[source] + done * depth)
        for i in range(depth * stride):
            square[i] = 0.0
        for i in range(shared):
            for p in range(depth):
                square[p * stride + places[i]] = -pivots[p] * right[i * depth + p]
        out = pointer(triangle, offset[target] + places[0])
        _add_product(out, places, count, left, depth, pointer(square, places[0]), counting, span, stride)
    scratch.done_rows[source] += shared
    return sides * count * depth * span


@kernel_part
def _eliminate_block(
    blocks: Blocks, factors: Factors, sides: int, scratch: _Scratch, squares: Array, block: int
) -> None:
    """Turn a block, from which all earlier ones have been subtracted, into columns of L and rows of U."""
    width = blocks.first[block + 1] - blocks.first[block]
    below = blocks.row_start[block + 1] - blocks.row_start[block] - width
    lower = pointer(factors.lower, blocks.offset[block])
    upper = pointer(factors.upper, blocks.offset[block])
    pivots = pointer(factors.pivots, blocks.first[block])
    square = pointer(scratch.square, 0)
    _factor_square(lower, upper, pivots, width, sides, squares)
    for side in range(sides):
        triangle, other = (upper, lower) if side else (lower, upper)
        for i in range(width):
            for j in range(width):
                square[i * width + j] = (1.0 if i == j else other[j * width + i]) / pivots[j]
        rows = pointer(triangle, width * width)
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
        triangle = pointer(factors.upper if side else factors.lower, blocks.offset[block])
        for i in range(width):
            for j in range(width):
                square[i * width + j] = -1.0 if i == j else -triangle[i * width + j]
        rows = pointer(triangle, width * width)
        below = scratch.done_rows[block] - width
        _multiply_rows(rows, below, width, square, pointer(scratch.strip, 0), pointer(scratch.counting, 0))


@kernel
def _factor_some(
    blocks: Blocks, factors: Factors, sides: int, scratch: _Scratch, squares: Array, block: int, work: int
) -> int:
    """Factor from `block` on, for about `work` multiplications. Returns the block at which to go on."""
    shared = pointers(blocks), pointers(factors), sides, pointers(scratch)
    mode = flush_subnormals()
    while block < len(blocks.offset) and work > 0:
        for i in range(blocks.row_start[block + 1] - blocks.row_start[block]):
            scratch.place[blocks.rows[blocks.row_start[block] + i]] = i
        while scratch.waiting[block] >= 0:
            source = scratch.waiting[block]
            scratch.waiting[block] = scratch.next_waiting[source]
            work -= _subtract_block(*shared, source, block)
            _pass_on(*shared, source)
        _eliminate_block(*shared, squares, block)
        _pass_on(*shared, block)
        block += 1
    restore_subnormals(mode)
    return block
