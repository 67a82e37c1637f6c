"""The compiled loops around the block solve. Panels are C-contiguous, with a column for each vector."""

import numpy as np

from fechaos.linalg.simd.compile import kernel
from fechaos.linalg.simd.lanes import LANES, complex_multiply_add, load, multiply_add, repeat, store
from fechaos.linalg.simd.tiles import flush_subnormals, pointer, prefetch, restore_subnormals
from fechaos.support.types import Array

FEW_MATRICES = 12  # With more, mixing them once for a step is quicker than applying each for every term of its series.
NO_MIDDLES = np.zeros((0, 0))
_SOURCE_ROWS_AHEAD = 32  # to prefetch: enough to hide the latency of memory


@kernel
def sparse_products(
    starts: Array, columns: Array, entries: Array, runs: Array, source: Array, out: Array, first: int, last: int
) -> None:
    """For each run (matrix, from, to, length): out[:, to:to+length] = matrix @ source[:, from:from+length].

    The matrices share a CSR pattern and are the columns of `entries`. Only rows first to last are filled.
    """
    mode = flush_subnormals()
    stride, count, flat, values = source.shape[1], entries.shape[1], entries.reshape(-1), source.reshape(-1)
    for row in range(first, last):
        low, high = starts[row], starts[row + 1]
        for run in range(len(runs)):
            matrix, origin, target, length = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
            if length < LANES:
                for offset in range(length):
                    total = 0.0
                    for entry in range(low, high):
                        place = columns[np.uint64(entry)] * stride + origin + offset
                        total += flat[np.uint64(entry * count + matrix)] * values[np.uint64(place)]
                    out[row, target + offset] = total
                continue
            for offset in range(0, min(length, 64) + LANES - 1, LANES):
                prefetch(pointer(source, (row + _SOURCE_ROWS_AHEAD) * stride + origin + offset))
            for tile in range(0, length, 2 * LANES):
                # The last tile overlaps the one before it. Unsigned indices spare Numba's test for negative ones.
                one, two = min(tile, length - LANES), min(tile + LANES, length - LANES)
                left, right = repeat(0.0), repeat(0.0)
                for entry in range(low, high):
                    weight = repeat(flat[np.uint64(entry * count + matrix)])
                    start = columns[np.uint64(entry)] * stride + origin
                    left = multiply_add(left, weight, load(source, start + one))
                    right = multiply_add(right, weight, load(source, start + two))
                store(out, row * out.shape[1] + target + one, left)
                store(out, row * out.shape[1] + target + two, right)
    restore_subnormals(mode)


@kernel
def add_sparse_mixture(
    starts: Array, columns: Array, entries: Array, weights: Array, source: Array, out: Array
) -> None:
    """out[:, p] += Σ_l weights[l, p] B_l source[:, p], all B_l in one pass, four at a time.

    The columns are complex, seen as real ones, and a multiple of eight. Rows of zeros pad `weights` to a multiple of 4.
    """
    mode = flush_subnormals()
    (size, width), count, flat = out.shape, entries.shape[1], entries.reshape(-1)
    for row in range(size):
        low, high = starts[row], starts[row + 1]
        for tile in range(0, width, LANES):
            prefetch(pointer(source, (row + _SOURCE_ROWS_AHEAD) * width + tile))
            total = load(out, row * width + tile)
            for matrix in range(0, count, 4):
                spare = count - 1 - matrix
                second, third, fourth = min(1, spare), min(2, spare), min(3, spare)
                a, b, c, d = repeat(0.0), repeat(0.0), repeat(0.0), repeat(0.0)
                for entry in range(low, high):
                    value, place = load(source, columns[np.uint64(entry)] * width + tile), entry * count + matrix
                    a = multiply_add(a, repeat(flat[np.uint64(place)]), value)
                    b = multiply_add(b, repeat(flat[np.uint64(place + second)]), value)
                    c = multiply_add(c, repeat(flat[np.uint64(place + third)]), value)
                    d = multiply_add(d, repeat(flat[np.uint64(place + fourth)]), value)
                total = complex_multiply_add(total, load(weights, matrix * width + tile), a)
                total = complex_multiply_add(total, load(weights, (matrix + 1) * width + tile), b)
                total = complex_multiply_add(total, load(weights, (matrix + 2) * width + tile), c)
                total = complex_multiply_add(total, load(weights, (matrix + 3) * width + tile), d)
            store(out, row * width + tile, total)
    restore_subnormals(mode)


@kernel
def add_mixed_product(starts: Array, columns: Array, mixed: Array, source: Array, out: Array) -> None:
    """`add_sparse_mixture` where the matrices were mixed beforehand: `mixed` has a row for each entry."""
    mode = flush_subnormals()
    size, width = out.shape
    for row in range(size):
        for tile in range(0, width, LANES):
            total = load(out, row * width + tile)
            for entry in range(starts[row], starts[row + 1]):
                value = load(source, columns[np.uint64(entry)] * width + tile)
                total = complex_multiply_add(total, load(mixed, entry * width + tile), value)
            store(out, row * width + tile, total)
    restore_subnormals(mode)


@kernel
def dense_products(matrices: Array, runs: Array, source: Array, out: Array) -> None:
    """`sparse_products` for dense matrices: one matrix product for all the runs of each."""
    first = 0
    while first < len(runs):
        last = first
        while last + 1 < len(runs) and runs[last + 1, 0] == runs[first, 0]:
            last += 1
        start, stop = runs[first, 2], runs[last, 2] + runs[last, 3]
        packed = np.empty((len(source), stop - start))
        for row in range(len(source)):
            for run in range(first, last + 1):
                origin, target = source[row, runs[run, 1] :], packed[row, runs[run, 2] - start :]
                for offset in range(runs[run, 3]):
                    target[offset] = origin[offset]
        product = np.dot(matrices[runs[first, 0]], packed)
        for row in range(len(source)):
            target = out[row, start:]
            for offset in range(stop - start):
                target[offset] = product[row, offset]
        first = last + 1


@kernel
def add_weighted_blocks(blocks: Array, weights: Array, out: Array) -> None:
    """out[i, p] += Σ_l weights[l, p] blocks[l, i, p]"""
    for block in range(len(blocks)):
        for row in range(out.shape[0]):
            for column in range(out.shape[1]):
                out[row, column] += weights[block, column] * blocks[block, row, column]


@kernel
def add_dense_mixed_product(mixed: Array, source: Array, out: Array) -> None:
    """out[:, p] += (mixed[2 p] + i mixed[2 p + 1]) source[:, p]"""
    for probe in range(source.shape[1]):
        x, y = source[:, probe].real.copy(), source[:, probe].imag.copy()
        for row in range(len(out)):
            a, b = mixed[2 * probe, row], mixed[2 * probe + 1, row]
            real = imaginary = 0.0
            for column in range(len(x)):
                real += a[column] * x[column] - b[column] * y[column]
                imaginary += a[column] * y[column] + b[column] * x[column]
            out[row, probe] += complex(real, imaginary)


@kernel
def paired_blocks(blocks: Array, left: Array) -> Array:
    """Σ_i left[i, p] blocks[l, i, p], shape (blocks, columns)."""
    sums = np.zeros((len(blocks), left.shape[1]), left.dtype)
    for block in range(len(blocks)):
        for row in range(left.shape[0]):
            for column in range(left.shape[1]):
                sums[block, column] += left[row, column] * blocks[block, row, column]
    return sums


@kernel
def add_columns(out: Array, targets: Array, source: Array, origins: Array, weights: Array, length: int) -> None:
    """out[:, target:target+length] += weight * source[:, origin:origin+length], for each edge."""
    mode = flush_subnormals()
    size, row = len(out), 0
    if length == 1:
        while row + 4 <= size:
            for edge in range(len(weights)):
                target, origin, weight = np.uint64(targets[edge]), np.uint64(origins[edge]), weights[edge]
                for offset in range(4):
                    out[np.uint64(row + offset), target] += weight * source[np.uint64(row + offset), origin]
            row += 4
    whole = length - length % LANES
    for rest in range(row, size):
        for edge in range(len(weights)):
            to, start = rest * out.shape[1] + targets[edge], rest * source.shape[1] + origins[edge]
            factor = repeat(weights[edge])
            for tile in range(0, whole, LANES):
                store(out, to + tile, multiply_add(load(out, to + tile), factor, load(source, start + tile)))
            for offset in range(whole, length):
                out[rest, targets[edge] + offset] += weights[edge] * source[rest, origins[edge] + offset]
    restore_subnormals(mode)


@kernel
def finish_step(state: Array, stage: Array, theta: float, middles: Array, column: int) -> None:
    """Extrapolate `state` through `stage`, its value a share `theta` into the step.

    The mean of the old and the new state goes into `middles` from `column` on, unless that has no rows.
    """
    mode = flush_subnormals()
    reach = 1.0 / theta
    if len(middles):
        for row in range(len(state)):
            middle = middles[row, column:]
            for j in range(state.shape[1]):
                middle[j] = state[row, j] + 0.5 * reach * (stage[row, j] - state[row, j])
    old, new = state.reshape(-1), stage.reshape(-1)
    for i in range(len(old)):
        old[i] = reach * new[i] + (1.0 - reach) * old[i]
    restore_subnormals(mode)


@kernel
def add_scaled(total: Array, term: Array, factor: float) -> Array:
    """Scale `term`, add it to `total`, and return the squared length of its columns, a multiple of eight."""
    size, width = term.shape
    squares, scale = np.zeros(width), repeat(factor)
    for row in range(size):
        for tile in range(0, width, LANES):
            place, value = row * width + tile, load(term, row * width + tile)
            scaled = multiply_add(repeat(0.0), scale, value)
            store(term, place, scaled)
            store(total, place, multiply_add(load(total, place), scale, value))
            store(squares, tile, multiply_add(load(squares, tile), scaled, scaled))
    return squares
