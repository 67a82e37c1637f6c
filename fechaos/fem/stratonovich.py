"""White noise with the ordinary product, as an Itô equation: A gains ½ B C⁻¹ B, and F gains ½ B C⁻¹ G.

C⁻¹ is dense, and A must stay sparse. With the diagonal D = B_ii / C_ii, and the remainders E = B − C D and E' = B − D
C,

    B C⁻¹ B = D B + B D − D C D + E' C⁻¹ E.

For a multiplier the remainders are small, so the last part is below the error of the mesh. It is formed with a sparse
Z ≈ C⁻¹, from the lumped capacity and as many Newton–Schulz steps, Z ← Z (2 − C Z), as keep it small. That is exact on
small meshes, and of second order for linear elements on any mesh.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fechaos.fem.assembled import Assembled
from fechaos.fem.histories.history import History, LatestRun
from fechaos.fem.histories.product import product_history
from fechaos.support.types import Array

_MOST_ENTRIES = 60_000  # of Z. The products with more take seconds, and fill the LU factors.
_NEGLIGIBLE = 1e-9  # of the diagonal of Z, which falls by a factor of 2 to 4 from node to node
_MOST_STEPS = 12  # square the error each, which is enough for any element
_CONSISTENT = 1e-6  # Z C must keep a constant to this, or the drift would be wrong on every mesh.


class StratonovichDrift:
    """For the `capacity` C on the `free` degrees of freedom. B and G are over all of them."""

    def __init__(self, capacity: sp.csr_matrix, free: Array) -> None:
        self._free = free
        self._spread = sp.identity(capacity.shape[0], format="csr")[:, free]
        self._capacity = capacity[free][:, free]
        self._inverse = _sparse_inverse(self._capacity, abs(capacity[free]) @ np.ones(capacity.shape[0]))
        self._residual = sp.identity(len(free)) - self._inverse @ self._capacity
        inner = np.isclose(self._capacity @ np.ones(len(free)), capacity[free] @ np.ones(capacity.shape[0]), atol=0.0)
        self._on_constants = np.abs(self._residual @ np.ones(len(free)))[inner]

    @property
    def error(self) -> float:
        """A bound on the relative error of Z, which it reaches only for the fastest modes."""
        return min(float(abs(self._residual).sum(axis=1).max()), 1.0)

    @property
    def is_consistent(self) -> bool:
        """Whether Z serves for operators with derivatives too."""
        return not len(self._on_constants) or bool(np.median(self._on_constants) < _CONSISTENT)

    def matrix(self, operator: Assembled, only_multiplies: bool) -> Assembled:
        """½ B C⁻¹ B"""
        remainder = not only_multiplies or self.error < _CONSISTENT
        return _bilinear(operator, operator, lambda left, right: self._squared(left, right, remainder))

    def load(self, operator: Assembled, additive: Assembled) -> Assembled:
        """½ B C⁻¹ G"""
        return _bilinear(
            operator, additive, lambda left, right: left @ (self._spread @ self._solve(right[self._free])) / 2
        )

    @cached_property
    def _factor(self) -> Any:
        return splu(self._capacity.tocsc())

    def _solve(self, load: Array) -> Array:
        return self._factor.solve(load)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factor"}

    def _squared(self, left: sp.csr_matrix, right: sp.csr_matrix, remainder: bool) -> sp.csr_matrix:
        free, capacity = self._free, self._capacity
        left, right = left[free][:, free], right[free]
        left_diagonal = sp.diags(left.diagonal() / capacity.diagonal())
        right_diagonal = sp.diags(right[:, free].diagonal() / capacity.diagonal()) @ self._spread.T
        left_rest = left - left_diagonal @ capacity
        product = left_diagonal @ right + left_rest @ right_diagonal
        if remainder:
            product += left_rest @ (self._inverse @ (right - capacity @ right_diagonal))
        return sp.csr_matrix(self._spread @ product / 2)


def _sparse_inverse(capacity: sp.csr_matrix, lumped: Array) -> sp.csr_matrix:
    inverse = sp.diags(1 / lumped, format="csr")
    for _ in range(_MOST_STEPS if capacity.nnz <= _MOST_ENTRIES / 2 else 0):
        better = 2 * inverse - inverse @ capacity @ inverse
        rows = np.repeat(np.arange(better.shape[0]), np.diff(better.indptr))
        better.data[np.abs(better.data) < _NEGLIGIBLE * np.abs(better.diagonal())[rows]] = 0.0
        better.eliminate_zeros()
        if better.nnz > _MOST_ENTRIES:
            break
        inverse = better
    return inverse


def _bilinear(first: Assembled, second: Assembled, pair: Callable[[Any, Any], Any]) -> Assembled:
    """A bilinear function of two data, either of which may vary in time."""
    constant = None if first.constant is None or second.constant is None else pair(first.constant, second.constant)
    if not (first.varying or second.varying):
        return Assembled.fixed(constant)

    def histories(saved_times: Array, t_end: float) -> list[History]:
        lefts, rights = (
            [own for own in datum.histories(saved_times, t_end) if own.values] for datum in (first, second)
        )
        found = [_paired(left, right, pair, saved_times) for left in lefts for right in rights]
        if second.constant is not None:
            found += [left.mapped(lambda value: pair(value, second.constant)) for left in lefts]
        if first.constant is not None:
            found += [right.mapped(lambda value: pair(first.constant, value)) for right in rights]
        return found

    return Assembled(lambda t: pair(first.at(t), second.at(t)), constant, (LatestRun(histories),))


def _paired(left: History, right: History, pair: Callable[[Any, Any], Any], saved_times: Array) -> History:
    """The products of the coefficients are found with unit vectors standing for the values."""
    rows = replace(left, values=list(np.eye(len(left.values))[:, :, None]))
    columns = replace(right, values=list(np.eye(len(right.values))[:, None, :]))

    def assembled(shape: Array) -> Any:
        mixtures = [sum(weight * value for weight, value in zip(row, right.values, strict=True)) for row in shape]
        return sum(pair(value, mixture) for value, mixture in zip(left.values, mixtures, strict=True))

    return product_history(rows, columns, saved_times).mapped(assembled)
