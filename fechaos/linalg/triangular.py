"""A matrix of decay rates Λ that is diagonal or upper triangular, and its Lyapunov equation Λ P + P Λᴴ = Q.

The triangular equation is split in halves until the blocks are small, so that most of the work is matrix products.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import fractional_matrix_power, get_lapack_funcs, solve_triangular

from fechaos.linalg.roots import SOLVED_FLOOR, covariance_root
from fechaos.support.types import Array

_SYLVESTER_BLOCK = 48  # LAPACK's Sylvester solver works entry by entry, and is quick only this far.


@dataclass(frozen=True, eq=False)
class Rates:
    """`entries` is the real diagonal of Λ, or all of a complex upper triangular Λ."""

    entries: Array
    _powers: dict[float, Array] = field(default_factory=dict, repr=False)

    @property
    def is_diagonal(self) -> bool:
        return self.entries.ndim == 1

    @property
    def eigenvalues(self) -> Array:
        return self.entries if self.is_diagonal else self.entries.diagonal()

    def power_times(self, power: float, columns: Array) -> Array:
        if power == 0:
            return columns
        if self.is_diagonal:
            return self.entries[:, None] ** power * columns
        if power not in self._powers:
            self._powers[power] = fractional_matrix_power(self.entries, power)
        return self._powers[power] @ columns

    def solve(self, shift: complex, columns: Array, transposed: bool = False) -> Array:
        """(shift + Λ)⁻¹ columns"""
        if self.is_diagonal:
            return columns / (shift + self.entries[:, None])
        shifted = self.entries.copy()
        np.fill_diagonal(shifted, shift + self.eigenvalues)
        return solve_triangular(shifted, columns, trans=int(transposed), check_finite=False)

    def lyapunov(self, right: Array) -> Array:
        if self.is_diagonal:
            return right / np.add.outer(self.entries, self.entries)
        return _sylvester(self.entries, self.entries, right.astype(complex))

    def root(self, covariance: Array) -> Array:
        """Z with Z Zᴴ = covariance and few columns, for a covariance that came from `lyapunov`."""
        return covariance_root(covariance, 0.0 if self.is_diagonal else SOLVED_FLOOR)


def _sylvester(first: Array, second: Array, right: Array) -> Array:
    """X with first X + X secondᴴ = right."""
    rows, columns = right.shape
    if max(rows, columns) <= _SYLVESTER_BLOCK:
        (solve,) = get_lapack_funcs(("trsyl",), (first, second, right))
        solution, scale, _ = solve(first, second, right, tranb="C")
        return solution / scale
    if rows < columns:
        return _sylvester(second, first, right.conj().T).conj().T
    half = rows // 2
    lower = _sylvester(first[half:, half:], second, right[half:])
    upper = _sylvester(first[:half, :half], second, right[:half] - first[:half, half:] @ lower)
    return np.vstack([upper, lower])
