"""C du = A u dt + G R dξ from u = 0, on a time grid, by Crank–Nicolson.

ξ has an independent copy of one noise in each entry. A step of length h solves with S = C − h A / 2:

    u⁺ = S⁻¹ (2 C u + G R Δξ) − u.

No step is damped. For white noise and a constant A this keeps the stationary covariance exactly, whatever the steps,
and steps that shrink towards the end remove what the long ones leave ringing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from fechaos.linalg.lu.block import Analysis, BlockLU
from fechaos.linalg.sparse import joint_pattern
from fechaos.linalg.symmetry import is_symmetric
from fechaos.support.types import Array

KEPT_FACTOR_BYTES = 1e9  # The LUs of further step lengths are computed whenever they are needed.


class Root(Protocol):
    """R, a square root of a covariance in space with `width` columns. `head` is its dense block."""

    head: Array
    width: int

    def apply(self, columns: Array) -> Array: ...

    def apply_transposed(self, values: Array) -> Array:
        """`values` are overwritten."""

    def arrays(self) -> dict[str, Array]: ...


def mixed(values: Sequence[Any], weights: Array) -> Any:
    """Σ weights[k] values[k]"""
    return sum((weight * value for weight, value in zip(weights[1:], values[1:], strict=True)), weights[0] * values[0])


@dataclass(eq=False)
class StepSolver:
    """The LUs of C − h A / 2, where A is a weighted sum of `drifts`."""

    capacity: sp.csr_matrix
    drifts: list[sp.csr_matrix]
    _kept: dict[tuple[float, bytes, bool], BlockLU] = field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return StepSolver, (self.capacity, self.drifts)

    @property
    def size(self) -> int:
        return int(self.capacity.shape[0])

    @cached_property
    def analysis(self) -> Analysis:
        pattern = joint_pattern([self.capacity, *self.drifts])
        return Analysis(sp.csr_matrix(pattern + pattern.T))

    @cached_property
    def is_symmetric(self) -> bool:
        return all(map(is_symmetric, [self.capacity, *self.drifts]))

    def factor(self, length: float, weights: Array, transposed: bool = False) -> BlockLU:
        transposed = transposed and not self.is_symmetric
        key = (float(length), weights.tobytes(), transposed)
        if key in self._kept:
            return self._kept[key]
        matrix = self.capacity - length / 2 * mixed(self.drifts, weights)
        factor = BlockLU(sp.csr_matrix(matrix.T) if transposed else matrix, self.analysis)
        if 8 * factor.entries * (len(self._kept) + 1) <= KEPT_FACTOR_BYTES:
            self._kept[key] = factor
        return factor

    def forget(self) -> None:
        self._kept.clear()


@dataclass(frozen=True, eq=False)
class FieldSystem:
    """In each step, A and G are the sums of `solver.drifts` and of `factors` with that row of their weights.

    `root` is R, or None for the identity.
    """

    solver: StepSolver
    factors: list[sp.csr_matrix]
    root: Root | None
    lengths: Array
    drift_weights: Array
    factor_weights: Array

    @property
    def size(self) -> int:
        return self.solver.size

    @property
    def width(self) -> int:
        """The number of entries of ξ."""
        return int(self.factors[0].shape[1]) if self.root is None else self.root.width

    def load(self, step: int, noise: Array) -> Array:
        """G R noise"""
        values = noise if self.root is None else self.root.apply(noise)
        return mixed([factor @ values for factor in self.factors], self.factor_weights[step])

    def load_transposed(self, step: int, columns: Array) -> Array:
        """Rᵀ Gᵀ columns"""
        values = mixed([factor.T @ columns for factor in self.factors], self.factor_weights[step])
        return values if self.root is None else self.root.apply_transposed(np.ascontiguousarray(values))

    def forward(self, loads: Iterator[Array]) -> Iterator[Array]:
        """u after each step, given the load of each. The loads are overwritten."""
        doubled = 2 * self.solver.capacity
        state = None
        for step, load in enumerate(loads):
            panel = np.ascontiguousarray(load)
            if state is not None:
                panel += doubled @ state
            self.solver.factor(self.lengths[step], self.drift_weights[step]).solve_panel(panel)
            state = panel if state is None else np.subtract(panel, state, out=panel)
            yield state

    def backward(self, tests: Array) -> Iterator[tuple[int, Array]]:
        """For each step from the last, the derivative of testsᵀ u at the end with respect to that step's load."""
        doubled = sp.csr_matrix(2 * self.solver.capacity.T)
        for step in reversed(range(len(self.lengths))):
            panel = np.array(tests, order="C")
            self.solver.factor(self.lengths[step], self.drift_weights[step], transposed=True).solve_panel(panel)
            tests = doubled @ panel - tests
            yield step, panel
