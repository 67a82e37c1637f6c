"""Judge a factorisation by solving with it. Neither measure depends much on how rows and columns are scaled.

With s = |A| |x| + |b|, the componentwise backward error of x is max |b − A x| / s (Oettli and Prager). The ratio
max s / |b| estimates the condition number, and a few steps of inverse iteration sharpen it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fechaos.linalg.lu.factor import Rows
from fechaos.linalg.simd.compile import kernel
from fechaos.support.types import Array

_ITERATION_THRESHOLD = 1e8  # a first estimate of the condition number can be far too low, so one above this is refined
_SINGULAR_THRESHOLD = 0.1 / np.finfo(float).eps  # at this condition number a solution has at most one correct digit
# The Park–Miller generator. It runs inside a kernel and gives every machine the same right-hand sides.
_MULTIPLIER = 48271
_MODULUS = 2**31 - 1
_SIGN_BIT = 1024  # a middle bit of its state, which says nothing of the size that the top bits give


class Verdict(NamedTuple):
    """The outcome of test solves."""

    backward_error: float  # the largest relative change of an entry that would make them exact; infinite on overflow
    singular: bool


def judge(matrix: Rows, solve_panel: Callable[[Array], None]) -> Verdict:
    """Solve for one positive right-hand side and one with random signs."""
    size = len(matrix.starts) - 1
    rhs = np.empty((size, 2))
    _fill_test_panel(matrix.starts, matrix.values, rhs)
    first_error = None
    for limit in (_ITERATION_THRESHOLD, _ITERATION_THRESHOLD, _SINGULAR_THRESHOLD):
        solution = rhs.copy()
        solve_panel(solution)
        error, condition = _measure_and_iterate(*matrix, solution, rhs)
        first_error = error if first_error is None else first_error
        if condition < limit:
            return Verdict(first_error, singular=False)
    return Verdict(first_error or 0.0, singular=True)


@kernel
def _fill_test_panel(starts: Array, values: Array, rhs: Array) -> None:
    state = 1
    for row in range(len(rhs)):
        largest = 0.0
        for entry in range(starts[row], starts[row + 1]):
            largest = abs(values[entry]) if abs(values[entry]) > largest else largest
        state = state * _MULTIPLIER % _MODULUS
        rhs[row, 0] = largest**0.5 * (0.5 + state / 2**31)
        rhs[row, 1] = rhs[row, 0] if state & _SIGN_BIT else -rhs[row, 0]


@kernel
def _measure_and_iterate(starts: Array, columns: Array, values: Array, x: Array, rhs: Array) -> tuple[float, float]:
    """The largest |b − A x| / s and s / |b|, where s = |A| |x| + |b|.

    Then b becomes s with the signs of x. That is a step of inverse iteration, which brings out a null vector.
    """
    error = condition = 0.0
    for row in range(len(rhs)):
        for side in range(2):
            residual = rhs[row, side]
            size = abs(rhs[row, side])
            for entry in range(starts[row], starts[row + 1]):
                product = values[entry] * x[columns[entry], side]
                residual -= product
                size += abs(product)
            if not 0.0 < size < np.inf:
                return np.inf, np.inf
            error = abs(residual) / size if abs(residual) > error * size else error
            condition = size / abs(rhs[row, side]) if size > condition * abs(rhs[row, side]) else condition
            rhs[row, side] = size if x[row, side] >= 0 else -size
    return error, condition
