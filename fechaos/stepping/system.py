"""The operators of C du = (A u + F) dt + Σ (B_l u + G_l) ⋄ dX_l over the steps of one grid."""

from collections.abc import Hashable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fechaos.linalg.dense import DenseSpace
from fechaos.linalg.sparse import SparseSpace
from fechaos.stepping.factors import FactorCache
from fechaos.stepping.schedule import Schedule
from fechaos.stepping.scheme import Steps
from fechaos.support.threads import Threads
from fechaos.support.types import Array, Index

_AHEAD_SECONDS = 2e-3  # A quicker factorisation is mostly Python, which a second thread cannot share.
_AHEAD_STEPS = 4  # A graded grid has its next length within so many.


@dataclass(frozen=True)
class Data:
    """Vectors, the columns of `values[substep]`, each the coefficient of one chaos index.

    For G, `terms` tells which noise each column goes with.
    """

    indices: tuple[Index, ...]
    values: Schedule
    terms: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class System:
    """`drift` holds A, and `noise` the B_l of the terms `acting`, as stacks that suit `space`.

    The terms `ordinary` multiply u by the ordinary product, and the others by Wick's.
    With a `growth_rate` μ, the operators are those of exp(−μ t) u, and the steppers put that factor back.
    """

    steps: Steps
    space: SparseSpace | DenseSpace
    drift: Schedule
    noise: Schedule
    acting: Array
    term_count: int
    initial: Data
    source: Data
    additive: Data
    ordinary: tuple[int, ...] = ()
    growth_rate: float = 0.0
    factors: FactorCache = field(default_factory=FactorCache, repr=False)

    @property
    def size(self) -> int:
        return self.space.size

    def start(self) -> tuple[Array, Array]:
        """The initial mean, and as columns the other initial coefficients."""
        random = np.array([bool(index) for index in self.initial.indices], dtype=bool)
        return self.initial.values[0][:, ~random].sum(axis=1), self.initial.values[0][:, random]

    def factor(self, substep: int) -> Any:
        """The factors of C − θ h A. Steps of one length share them where A is the same."""
        found = self.factors.find(self._key(substep))
        if found is not None:
            return found
        # The other threads can meanwhile make the factors that later steps will lack.
        threads = Threads()
        ahead = threads.count if self.space.factor_seconds > _AHEAD_SECONDS else 1
        ahead = self.factors.make_room(ahead, self.space.factor_bytes, self.drift.varying)
        wanted = {self._key(substep): (self.drift[substep], self._weights[substep])}
        for later in range(substep + 1, min(substep + _AHEAD_STEPS, len(self.steps))):
            if len(wanted) < ahead and self.factors.find(self._key(later)) is None:
                wanted[self._key(later)] = self.drift[later], self._weights[later]
        with threads if len(wanted) > 1 else nullcontext():
            made = threads.map(lambda pair: self.space.factor(*pair), wanted.values())
        for key, factors in zip(wanted, made, strict=True):
            self.factors.keep(key, factors)
        return made[0]

    def _key(self, substep: int) -> Hashable:
        return self._weights[substep], self.drift.key(substep)

    @cached_property
    def _weights(self) -> list[float]:
        return (self.steps.theta * self.steps.length).tolist()

    def growth(self, first: int, last: int) -> float:
        """The factor that the operators leave out between two substeps. It is infinite where floats overflow."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.growth_rate * self.steps.length[first:last].sum()))

    def with_new_factors(self) -> "System":
        """With a cache of its own for many sweeps of this grid. Its LUs are freed with it."""
        return replace(self, factors=FactorCache(one_grid=True))

    def backwards(self) -> "System":
        """The same operators from the last substep to the first."""
        return replace(self, steps=self.steps.backwards(), drift=self.drift.backwards(), noise=self.noise.backwards())
