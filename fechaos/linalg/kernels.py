"""The compiled loops around the block solve. Panels are C-contiguous, with a column for each vector."""

import numpy as np

from fechaos.checks import Array
from fechaos.linalg.compile import kernel
from fechaos.linalg.lanes import LANES, complex_multiply_add, load, multiply_add, repeat, store
from fechaos.linalg.tiles import flush_subnormals, restore_subnormals

_ROWS_AT_ONCE = 64


@kernel
def sparse_products(
    starts: Array, columns: Array, entries: Array, runs: Array, source: Array, out: Array, first: int, last: int
) -> None:
    """For each run (matrix, from, to, length): out[:, to:to+length] = matrix @ source[:, from:from+length].

    The matrices share a CSR pattern and are the columns of `entries`. Only rows first to last are filled.
    """
    mode = flush_subnormals()
    stride = source.shape[1]
    for row in range(first, last):
        low, high = starts[row], starts[row + 1]
        for run in range(len(runs)):
            matrix, origin, target, length = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
            if length < LANES:
                for offset in range(length):
                    total = 0.0
                    for entry in range(low, high):
                        total += entries[entry, matrix] * source[columns[entry], origin + offset]
                    out[row, target + offset] = total
                continue
            for tile in range(0, length, 2 * LANES):
                # The last tile overlaps the one before it.
                one, two = min(tile, length - LANES), min(tile + LANES, length - LANES)
                left, right = repeat(0.0), repeat(0.0)
                for entry in range(low, high):
                    weight, start = repeat(entries[entry, matrix]), columns[entry] * stride + origin
                    left = multiply_add(left, weight, load(source, start + one))
                    right = multiply_add(right, weight, load(source, start + two))
                store(out, row * out.shape[1] + target + one, left)
                store(out, row * out.shape[1] + target + two, right)
    restore_subnormals(mode)


@kernel
def add_sparse_mixture(
    starts: Array, columns: Array, entries: Array, weights: Array, source: Array, out: Array
) -> None:
    """out[:, p] += Σ_l weights[l, p] B_l source[:, p], for complex columns seen as real ones, a multiple of eight."""
    mode = flush_subnormals()
    size, width = out.shape
    for first in range(0, size, _ROWS_AT_ONCE):
        last = min(first + _ROWS_AT_ONCE, size)
        base = starts[first]
        mixed = np.dot(entries[base : starts[last]], weights)
        for row in range(first, last):
            for tile in range(0, width, LANES):
                total = load(out, row * width + tile)
                for entry in range(starts[row], starts[row + 1]):
                    weight = load(mixed, (entry - base) * width + tile)
                    total = complex_multiply_add(total, weight, load(source, columns[entry] * width + tile))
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
