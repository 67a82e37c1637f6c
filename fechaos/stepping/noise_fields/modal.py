"""The covariance of u at the end of a `FieldSystem` whose C and A are symmetric and constant.

With A V = −C V Λ and Vᵀ C V = 1, mode i is the damped integral ∫ exp(−λ_i (t − s)) of its load. So P = V (Q ∘ F) Vᵀ,
where Q = Vᵀ G R Rᵀ Gᵀ V, and F_ij is the covariance of two such integrals of the noise. F comes from the averages of
the exponentials over the steps of a grid. If G varies, there is such a product for each pair of its parts.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import eigh
from scipy.special import exprel

from fechaos.linalg.roots import root_rows
from fechaos.linalg.sparse import SparseSpace
from fechaos.noise.structures import Increments
from fechaos.stepping.noise_fields.system import FieldSystem
from fechaos.stepping.operators import Operators
from fechaos.support.types import Array


class Eigenmodes:
    """The `rates` λ and the `vectors` V."""

    def __init__(self, operators: Operators) -> None:
        assert isinstance(operators.space, SparseSpace)
        stiffness, capacity = -operators.drift.parts.matrix(), operators.space.capacity.matrix()
        self.rates, self.vectors = eigh(
            stiffness.toarray(order="F"), capacity.toarray(order="F"), overwrite_a=True, overwrite_b=True
        )

    def load_covariances(self, field: FieldSystem) -> dict[tuple[int, int], Array]:
        """Q for each pair of the parts of G."""
        vectors, factors = self.vectors, field.factors
        pairs = list(combinations_with_replacement(range(len(factors)), 2))
        if field.root is None:
            found = {(i, j): vectors.T @ ((factors[i] @ factors[j].T) @ vectors) for i, j in pairs}
        else:
            roots = [field.root.apply_transposed(np.ascontiguousarray(factor.T @ vectors)) for factor in factors]
            found = {(i, j): roots[i].T @ roots[j] for i, j in pairs}
        coupled = [vectors.T @ loads for loads in field.coupled_loads]
        for i, j in pairs:
            found[i, j] -= coupled[i] @ coupled[j].T
        return found


class ModalCovariance:
    """For a system whose noise has these `increments` in time. `loads` are its `load_covariances`."""

    def __init__(
        self, field: FieldSystem, increments: Increments, modes: Eigenmodes, loads: dict[tuple[int, int], Array]
    ) -> None:
        self._modes = modes
        self._loads = loads
        lags = increments.grid[-1] - increments.grid[1:]
        averages = np.exp(-np.outer(lags, modes.rates)) * exprel(-np.outer(field.lengths, modes.rates))
        self._kernels = [weights[:, None] * averages for weights in field.factor_weights.T]
        self._weighted = [increments.dot(kernel) for kernel in self._kernels]

    def variances(self) -> Array:
        """The variance of each mode."""
        variances = np.zeros(len(self._modes.rates))
        for (i, j), load in self._loads.items():
            of_pair = load.diagonal() * np.einsum("ki,ki->i", self._kernels[i], self._weighted[j])
            variances += of_pair if i == j else 2 * of_pair
        return variances

    def rows(self) -> Array:
        """Rows R with Rᵀ R = P."""
        return root_rows(self._of_modes()) @ self._modes.vectors.T

    def _of_modes(self) -> Array:
        total = np.zeros((len(self._modes.rates),) * 2)
        for (i, j), load in self._loads.items():
            of_pair = self._kernels[i].T @ self._weighted[j]
            of_pair *= load
            total += of_pair
            if i != j:
                total += of_pair.T
        return total
