"""C du = (A u + F) dt + Σ (B_l u + G_l) ⋄ dX_l before any time grid is chosen.

Whatever varies in time is a sum of fixed parts with weights that vary. So the parts are restricted, projected and
transposed once, and a grid costs only its weights.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from fechaos.linalg.dense import DenseSpace, DenseStack
from fechaos.linalg.lowrank import orthonormalised
from fechaos.linalg.sparse import SparseSpace, SparseStack
from fechaos.linalg.symmetry import SYMMETRY
from fechaos.linalg.tall import tall_times
from fechaos.stepping.factors import FactorCache
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.schedule import Listed, Schedule, Weighted
from fechaos.stepping.scheme import Steps
from fechaos.stepping.system import Data, System
from fechaos.support.types import Array, Index

_LOST_DECAY = 1e-4  # A rate that is off by this over the duration changes the solution by as much.

#: The weight of each part in each substep, shape (substeps, parts), given the steps and whether the user gave them.
Weights = Callable[[Steps, bool], Array]


@dataclass(frozen=True)
class Combination:
    """Matrices or vectors. Number k is the weighted sum of the `parts` from `firsts[k]` to the next of those.

    `parts` is a stack of matrices, or an array of columns. With no `weights`, each part is one of them as it stands.
    `largest` bounds the size of each weight.
    """

    parts: Any
    firsts: Array
    largest: Array
    weights: Weights | None = None

    @classmethod
    def fixed(cls, parts: Any) -> "Combination":
        count = parts.shape[1] if isinstance(parts, np.ndarray) else parts.count
        return cls(parts, np.arange(count), np.ones(count))

    def map(self, linear: Callable[[Any], Any]) -> "Combination":
        return replace(self, parts=linear(self.parts))

    def over(self, steps: Steps, given: bool) -> Schedule:
        if self.weights is None:
            return Listed([self.parts])
        return Weighted(self.parts, self.firsts, self.weights(steps, given))


@dataclass(frozen=True)
class Loads:
    """Vectors, each the coefficient of one chaos index. For G, `terms` tells which noise each goes with."""

    indices: tuple[Index, ...]
    values: Combination
    terms: tuple[int, ...] = ()

    @classmethod
    def none(cls, size: int) -> "Loads":
        return cls((), Combination.fixed(np.zeros((size, 0))))

    def map(self, linear: Callable[[Array], Array]) -> "Loads":
        return replace(self, values=self.values.map(linear))

    def over(self, steps: Steps, given: bool) -> Data:
        return Data(self.indices, self.values.over(steps, given), self.terms)


@dataclass(frozen=True, eq=False)
class Operators:
    """`drift` is A, and `noise` the B_l of the terms `acting`. In a subspace, `vectors` are its basis on the mesh.

    The terms `ordinary` multiply u by the ordinary product. With a `growth_rate` μ, they are the operators of exp(−μ t)
    u.
    """

    scheme: str
    space: SparseSpace | DenseSpace
    drift: Combination
    noise: Combination
    acting: Array
    term_count: int
    initial: Loads
    source: Loads
    additive: Loads
    ordinary: tuple[int, ...] = ()
    growth_rate: float = 0.0
    vectors: Array | None = None
    factors: FactorCache = field(default_factory=FactorCache, repr=False)

    @property
    def size(self) -> int:
        return self.space.size

    @property
    def data_indices(self) -> set[Index]:
        """Every index but the mean that the data have a coefficient for."""
        return {*self.initial.indices, *self.source.indices, *self.additive.indices} - {()}

    @property
    def is_random(self) -> bool:
        return self.term_count > 0 or bool(self.data_indices)

    @property
    def has_mean(self) -> bool:
        return () in self.initial.indices or () in self.source.indices

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether C and A are, so that nothing flows."""
        space = self.space
        components = space.components if isinstance(space, SparseSpace) else None
        return space.adjoint is space and bool(self.drift.parts.is_symmetric(components))

    def on(self, grid: TimeGrid) -> System:
        steps = Steps.over(grid, self.scheme)
        drift, noise = (part.over(steps, grid.given) for part in (self.drift, self.noise))
        initial, source, additive = (
            part.over(steps, grid.given) for part in (self.initial, self.source, self.additive)
        )
        return System(
            steps=steps,
            space=self.space,
            drift=drift,
            noise=noise,
            acting=self.acting,
            term_count=self.term_count,
            initial=initial,
            source=source,
            additive=additive,
            ordinary=self.ordinary,
            growth_rate=self.growth_rate,
            factors=self.factors,
        )

    def on_mesh(self, coordinates: Array) -> Array:
        """The unknowns of the full mesh, for columns or a vector of this space's."""
        return coordinates if self.vectors is None else self.vectors @ coordinates

    def without_noise(self) -> "Operators":
        no_matrices: SparseStack | DenseStack = SparseStack.restricted([], np.arange(self.size))
        if self.vectors is not None:
            no_matrices = DenseStack(np.zeros((0, self.size, self.size)))
        noise = Combination.fixed(no_matrices)
        return replace(
            self, noise=noise, acting=self.acting[:0], ordinary=(), term_count=0, additive=Loads.none(self.size)
        )

    def without_mean(self) -> "Operators":
        """The same fluctuation about a mean of zero, where the mean does not feed it and data are not random."""
        if len(self.acting) or self.data_indices:
            return self
        return replace(self, initial=Loads.none(self.size), source=Loads.none(self.size))

    def without_start(self, indices: set[Index]) -> "Operators":
        """With the initial value's coefficients of these indices left out."""
        if not indices:
            return self
        kept = [index not in indices for index in self.initial.indices]
        values = Combination.fixed(self.initial.values.parts[:, kept])
        return replace(self, initial=Loads(tuple(compress(self.initial.indices, kept)), values))

    def with_growth_rate(self, rate: float) -> "Operators":
        """The operators of exp(−rate t) u. The drift must be constant, on the full mesh, and F and G zero."""
        assert isinstance(self.space, SparseSpace)
        shifted = self.drift.parts.matrix() - rate * self.space.capacity.matrix()
        drift = Combination.fixed(SparseStack.restricted([shifted], np.arange(self.size)))
        return replace(self, drift=drift, growth_rate=rate, factors=FactorCache())

    def projected(self, vectors: Array) -> "Operators":
        """Galerkin's equations, divided by Vᵀ C V, in an L2-orthonormal basis V of the span of `vectors`.

        Any first few of V span what the first few `vectors` do.
        """
        space = self.space
        assert isinstance(space, SparseSpace)
        basis = orthonormalised(vectors, space.mass_times(vectors))
        subspace = space.subspace(basis)
        tests = basis if subspace.gram is None else tall_times(basis, np.linalg.inv(subspace.gram).T)
        initial = self.initial.map(lambda columns: space.capacity_times(columns))
        return replace(self, initial=initial)._tested(subspace, tests, basis, basis)

    def _within(self, coordinates: Array, vectors: Array, diagonal: bool = False) -> "Operators":
        """From a subspace to the part that these orthonormal columns span, which are `vectors` on the mesh."""
        space = self.space
        assert isinstance(space, DenseSpace)
        subspace = space.subspace(coordinates, diagonal)
        tests = coordinates
        if space.gram is not None:
            tests = space.gram.T @ coordinates @ np.linalg.inv(coordinates.T @ space.gram @ coordinates).T
        return self._tested(subspace, tests, coordinates, vectors)

    def leading(self, rank: int) -> "Operators":
        """In the first vectors of a subspace."""
        assert self.vectors is not None
        return self if rank == self.size else self._within(np.eye(self.size, rank), self.vectors[:, :rank].copy())

    def diagonalised(self, duration: float) -> "Operators":
        """A subspace in the eigenvectors of its drift, if that is constant and symmetric. A solve is then a scaling.

        Asymmetry and the rounding of the largest rate are lost, so neither may matter over the `duration` of the run.
        """
        if self.drift.weights is not None:
            return self
        drift = self.drift.parts.entries[0]
        largest, skew = np.abs(drift).max(), np.abs(drift - drift.T).max()
        if skew > SYMMETRY * largest or (skew + np.finfo(float).eps * largest) * duration > _LOST_DECAY:
            return self
        assert self.vectors is not None
        rates, vectors = np.linalg.eigh(drift)
        turned = self._within(vectors, tall_times(self.vectors, vectors), diagonal=not len(self.acting))
        return replace(turned, drift=Combination.fixed(DenseStack(np.diag(rates)[None])))

    def _tested(self, space: DenseSpace, tests: Array, trials: Array, vectors: Array) -> "Operators":
        return replace(
            self,
            space=space,
            drift=self.drift.map(lambda stack: DenseStack(stack.projected(tests, trials))),
            noise=self.noise.map(lambda stack: DenseStack(stack.projected(tests, trials))),
            initial=self.initial.map(lambda columns: tests.T @ columns),
            source=self.source.map(lambda columns: tests.T @ columns),
            additive=self.additive.map(lambda columns: tests.T @ columns),
            vectors=vectors,
            factors=FactorCache(),
        )

    @cached_property
    def adjoint(self) -> "Operators":
        """The transposed operators, with no data. A symmetric problem shares its factors with them."""
        nothing = Loads.none(self.size)
        return replace(
            self,
            space=self.space.adjoint,
            drift=self.drift.map(lambda stack: stack.transposed()),
            noise=self.noise.map(lambda stack: stack.transposed()),
            initial=nothing,
            source=nothing,
            additive=nothing,
            factors=self.factors if self.is_symmetric else FactorCache(),
        )
