"""The operators of C du = (A u + F) dt + Σ (B_l u + G_l) ⋄ dX_l over the steps of a run."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fechaos.linalg.dense import DenseSpace, DenseStack
from fechaos.linalg.lowrank import orthonormalised
from fechaos.linalg.sparse import SparseSpace
from fechaos.stepping.schedule import Schedule
from fechaos.stepping.scheme import Steps
from fechaos.support.types import Array, Index

_FACTOR_CACHE_BYTES = 1 << 29  # Operators that vary in time would otherwise keep an LU for every step.
_OBJECT_BYTES = 1 << 14  # what Python's objects add to the smallest LU


@dataclass(frozen=True)
class Data:
    """Vectors, the columns of `values[substep]`, each the coefficient of one chaos index.

    For G, `terms` tells which noise each column goes with.
    """

    indices: tuple[Index, ...]
    values: Schedule
    terms: tuple[int, ...] = ()

    def with_values(self, values: Schedule) -> "Data":
        return Data(self.indices, values, self.terms)

    @staticmethod
    def none(size: int) -> "Data":
        return Data((), Schedule.of([np.zeros((size, 0))]))


@dataclass(frozen=True, eq=False)
class System:
    """`drift` holds A, and `noise` the B_l of the terms `acting`, as stacks that suit `space`."""

    steps: Steps
    space: SparseSpace | DenseSpace
    drift: Schedule
    noise: Schedule
    acting: Array
    term_count: int
    initial: Data
    source: Data
    additive: Data
    _factors: dict[tuple[int, int], Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def size(self) -> int:
        return self.space.size

    @property
    def varying(self) -> bool:
        """Whether an operator changes with time."""
        return self.drift.varying or self.noise.varying

    @property
    def data_indices(self) -> set[Index]:
        """Every index but the mean that the data have a coefficient for."""
        return {*self.initial.indices, *self.source.indices, *self.additive.indices} - {()}

    def factor(self, substep: int) -> Any:
        """The factors of C − θ h A. Steps of one length share them while A is constant."""
        weight = float(self.steps.theta[substep] * self.steps.length[substep])
        key = (substep if self.drift.varying else 0, self._weight_classes[substep])
        if key not in self._factors:
            held = len(self._factors) * (self.space.factor_bytes + _OBJECT_BYTES)
            if len(self._factors) > 1 and held > _FACTOR_CACHE_BYTES:
                self._factors.popitem()
            self._factors[key] = self.space.factor(self.drift[substep], weight)
        return self._factors[key]

    @cached_property
    def _weight_classes(self) -> list[int]:
        """Equal for steps whose θ h differ by rounding only."""
        weights = self.steps.theta * self.steps.length
        ordered = np.sort(weights)
        firsts = ordered[np.append(True, np.diff(ordered) > 8 * np.spacing(self.steps.grid[-1]))]
        return list(map(int, np.searchsorted(firsts, weights, side="right")))

    def projected(self, vectors: Array) -> tuple[Array, "System"]:
        """An L2-orthonormal basis V of the span of `vectors`, and the Galerkin system in it, divided by Vᵀ C V."""
        basis = orthonormalised(vectors, self.space.mass_times(vectors))
        capacity = basis.T @ self.space.capacity_times(basis)
        tests = basis @ np.linalg.inv(capacity).T

        def matrices(schedule: Schedule) -> Schedule:
            return schedule.map(lambda stack: DenseStack(stack.projected(tests, basis)))

        def loads(data: Data) -> Data:
            return data.with_values(data.values.map(lambda values: tests.T @ values))

        start = Schedule.of([tests.T @ self.space.capacity_times(self.initial.values[0])])
        return basis, replace(
            self,
            space=DenseSpace(basis.shape[1]),
            drift=matrices(self.drift),
            noise=matrices(self.noise),
            initial=self.initial.with_values(start),
            source=loads(self.source),
            additive=loads(self.additive),
        )

    def adjoint(self) -> "System":
        """The transposed operators, from the last substep to the first, with no data."""
        count, nothing = len(self.steps), Data.none(self.size)
        drift, noise = (
            part.map(lambda stack: stack.transposed()).backwards(count) for part in (self.drift, self.noise)
        )
        return System(
            self.steps.backwards(), self.space.adjoint, drift, noise, self.acting, self.term_count, *[nothing] * 3
        )

    def tabulated(self) -> "System":
        """The same system as plain arrays: it calls none of the user's functions, and can be pickled."""

        def table(schedule: Schedule) -> Schedule:
            return Schedule.of(schedule.values(len(self.steps)))

        return replace(
            self,
            drift=table(self.drift),
            noise=table(self.noise),
            initial=self.initial.with_values(table(self.initial.values)),
            source=self.source.with_values(table(self.source.values)),
            additive=self.additive.with_values(table(self.additive.values)),
        )

    @property
    def tabulated_bytes(self) -> int:
        schedules = (self.drift, self.noise, self.source.values, self.additive.values)
        return sum(part[0].nbytes * (len(self.steps) if part.varying else 1) for part in schedules)
