"""C du = A u dt + G R dξ from u = 0, on a time grid, by Crank–Nicolson.

ξ has an independent copy of one noise in each entry. A step of length h solves with S = C − h A / 2:

    u⁺ = S⁻¹ (2 C u + G R Δξ) − u.

No step is damped. For white noise and a constant A this keeps the stationary covariance exactly, whatever the steps,
and steps that shrink towards the end remove what the long ones leave ringing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from fechaos.linalg.sparse import SparseSpace, SparseStack, joint_pattern
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Combination, Loads, Operators
from fechaos.stepping.scheme import SCHEMES
from fechaos.stepping.system import System
from fechaos.support.types import Array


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


def operators_of(capacity: sp.csr_matrix, drifts: list[sp.csr_matrix], weights: Array | None = None) -> Operators:
    """Without noise or data. A is the sum of the `drifts`, in each step of one grid with that row of the `weights`."""
    unknowns, pattern = np.arange(capacity.shape[0]), joint_pattern([capacity, *drifts])
    stack = SparseStack.restricted([capacity], unknowns)
    space = SparseSpace(stack, stack, sp.csr_matrix(pattern + pattern.T))
    drift = Combination.fixed(SparseStack.restricted(drifts, unknowns))
    if weights is not None and (len(drifts) > 1 or (weights != 1).any()):
        drift = Combination(drift.parts, np.zeros(1, int), np.abs(weights).max(axis=0), lambda *_: weights)
    no_noise, no_loads = Combination.fixed(SparseStack.restricted([], unknowns)), Loads.none(len(unknowns))
    return Operators(SCHEMES[0], space, drift, no_noise, unknowns[:0], 0, no_loads, no_loads, no_loads)


def crank_nicolson(operators: Operators, grid: TimeGrid) -> System:
    """On a grid without damped steps, whichever scheme the operators have."""
    system = replace(operators, scheme=SCHEMES[0]).on(grid)
    return system.with_new_factors() if system.drift.varying else system


@dataclass(frozen=True, eq=False)
class FieldSystem:
    """In each step of the `system`, G is the sum of the `factors` with that row of their weights.

    `root` is R, or None for the identity. The orthonormal directions of ξ in `coupled` are left out.
    """

    system: System
    factors: list[sp.csr_matrix]
    factor_weights: Array
    root: Root | None
    coupled: Array | None = None

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def lengths(self) -> Array:
        return self.system.steps.length

    @property
    def width(self) -> int:
        """The number of entries of ξ."""
        return int(self.factors[0].shape[1]) if self.root is None else self.root.width

    @cached_property
    def coupled_loads(self) -> list[Array]:
        """What each of the `factors` would make of the directions that are left out."""
        if self.coupled is None:
            return [np.zeros((self.size, 0))] * len(self.factors)
        values = self.coupled if self.root is None else self.root.apply(self.coupled)
        return [factor @ values for factor in self.factors]

    def values(self, noise: Array) -> Array:
        """R noise"""
        noise = self._uncoupled(noise)
        return noise if self.root is None else self.root.apply(noise)

    def load(self, step: int, noise: Array) -> Array:
        """G R noise"""
        values = self.values(noise)
        return mixed([factor @ values for factor in self.factors], self.factor_weights[step])

    def load_transposed(self, step: int, columns: Array) -> Array:
        """Rᵀ Gᵀ columns"""
        values = mixed([factor.T @ columns for factor in self.factors], self.factor_weights[step])
        return self._uncoupled(
            values if self.root is None else self.root.apply_transposed(np.ascontiguousarray(values))
        )

    def _uncoupled(self, noise: Array) -> Array:
        return noise if self.coupled is None else noise - self.coupled @ (self.coupled.T @ noise)

    def forward(self, loads: Iterator[Array]) -> Iterator[Array]:
        """u after each step, given the load of each. The loads are overwritten."""
        state = None
        for step, load in enumerate(loads):
            panel = np.ascontiguousarray(load)
            if state is not None:
                panel += self._doubled @ state
            self.system.factor(step).solve_panel(panel)
            state = panel if state is None else np.subtract(panel, state, out=panel)
            yield state

    def backward(self, adjoint: System, tests: Array) -> Iterator[tuple[int, Array]]:
        """For each step from the last, the derivative of testsᵀ u at the end with respect to that step's load."""
        doubled = sp.csr_matrix(self._doubled.T)
        for step in reversed(range(len(self.lengths))):
            panel = np.array(tests, order="C")
            adjoint.factor(step).solve_panel(panel)
            tests = doubled @ panel - tests
            yield step, panel

    @cached_property
    def _doubled(self) -> sp.csr_matrix:
        assert isinstance(self.system.space, SparseSpace)
        return 2 * self.system.space.capacity.matrix()
