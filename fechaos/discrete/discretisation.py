"""From an assembled problem to the operators on its free degrees of freedom, and back to whole fields."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from fechaos.discrete import parts
from fechaos.discrete.parts import Parts
from fechaos.fem.assembly import AssembledTerm, Assembly
from fechaos.fem.forms.assembled import Assembled
from fechaos.fem.histories.history import History
from fechaos.linalg.lu.ordering import nested_dissection
from fechaos.linalg.sparse import SparseSpace, SparseStack, joint_pattern
from fechaos.noise.processes import Noise, is_rough
from fechaos.stepping.factors import FactorCache
from fechaos.stepping.grading import SHORTEST_STEP
from fechaos.stepping.operators import Loads, Operators
from fechaos.stepping.scheme import Steps
from fechaos.support.chunks import chunks
from fechaos.support.errors import InputError
from fechaos.support.ram import require_memory
from fechaos.support.types import Array, Index

_CACHED_NUMBERS = 1 << 16  # Rows are spread in blocks that stay in the cache.
_LAG = 2e-3  # of the shortest time that matters: about the part of a variance that noisy Dirichlet values lose
_LEAST_LAG = 16 * SHORTEST_STEP  # of the run. Steps must get down to an eighth of the lag, or those values ring.


class Discretisation:
    """A problem over one run, with the saved `times` from 0. The unknowns are the free degrees of freedom `order`.

    The Dirichlet values g move to the right-hand side: A g − C g' joins F, and B_l g joins G_l. What noise adds
    to them is an unknown, whose rows get the lag of `NoisyValues` here.
    """

    def __init__(self, assembly: Assembly, times: Array, t_end: float, scheme: str) -> None:
        self.assembly = assembly
        self.times = times
        self.t_end = t_end
        self.scheme = scheme
        self.dofs = int(assembly.mass.shape[0])
        components = assembly.builder.components
        self.components = np.zeros(self.dofs, np.intp) if components is None else components
        self._factors = FactorCache()

    def with_assembly(self, assembly: Assembly) -> "Discretisation":
        """The same run of a related equation. If that has the same drift and unknowns, it shares their LUs."""
        other = Discretisation(assembly, self.times, self.t_end, self.scheme)
        if assembly.drift is self.assembly.drift and assembly.free is self.assembly.free:
            other._factors, other._ordered = self._factors, self._ordered
        return other

    @cached_property
    def without_noise(self) -> "Discretisation":
        """With no terms, so that every Dirichlet value is fixed. Noise fields and stationary states are built on it."""
        return self.with_assembly(self.assembly.with_terms([]))

    def noises(self, count: int) -> list[Noise]:
        return [term.noise for term in self.assembly.first_terms(count)]

    def histories(self, *data: Assembled | None) -> list[History]:
        """All that varies in time in some of the assembly's matrices or vectors."""
        found = [history for datum in data if datum is not None for history in datum.histories(self.times, self.t_end)]
        return [history for history in found if history.values]

    def mean_histories(self) -> list[History]:
        """What varies in the equation without noise."""
        assembly = self.assembly
        return self.histories(assembly.drift, assembly.lift, *assembly.source.values())

    def all_histories(self, count: int) -> list[History]:
        terms = self.assembly.first_terms(count)
        return self.mean_histories() + self.histories(
            *(datum for term in terms for datum in (term.operator, *term.additive.values()))
        )

    @cached_property
    def _ordered(self) -> tuple[Array, SparseSpace]:
        assembly = self.assembly
        pattern = joint_pattern([assembly.mass, *(matrix for part in self._drift for matrix in part.values)])
        order = assembly.free[nested_dissection(pattern[assembly.free][:, assembly.free])]
        mass = SparseStack.restricted([assembly.mass], order)
        capacity = mass if assembly.capacity is assembly.mass else SparseStack.restricted([assembly.capacity], order)
        return order, SparseSpace(capacity, mass, pattern[order][:, order], self.components[order])

    @property
    def order(self) -> Array:
        return self._ordered[0]

    @property
    def space(self) -> SparseSpace:
        return self._ordered[1]

    def operators(self, count: int) -> Operators:
        """The operators and data with the first `count` terms."""
        assembly = self.assembly
        # The least that a run needs: one symmetric LU. Each large one asks again before it is made.
        require_memory(
            self.space.factor_bytes / 2 + 16.0 * count * assembly.mass.nnz,
            f"The LU factors and {count:,} noises on {self.space.size:,} unknowns",
            "Use a coarser mesh, or fewer noises.",
        )
        terms = assembly.first_terms(count)
        by_term = {number: self.noise_parts(term) for number, term in enumerate(terms)}
        acting = [number for number, found in by_term.items() if found]
        initial = [(index, [Parts([vector], np.ones(1))]) for index, vector in assembly.initial.items()]
        additive = [(number, load) for number, term in enumerate(terms) for load in self._additive(term)]
        matrices = partial(SparseStack.restricted, kept=self.order)
        return Operators(
            scheme=self.scheme,
            space=self.space,
            drift=parts.combination([self._drift], matrices),
            noise=parts.combination([by_term[number] for number in acting], matrices),
            acting=np.array(acting, dtype=np.int64),
            term_count=count,
            initial=self._loads(initial),
            source=self._loads(self._source()),
            additive=self._loads([load for _, load in additive], [number for number, _ in additive]),
            ordinary=self._ordinary(terms, acting),
            factors=self._factors,
        )

    def _ordinary(self, terms: list[AssembledTerm], acting: list[int]) -> tuple[int, ...]:
        """The terms whose ordinary product is left to the stepper."""
        ordinary = tuple(number for number in acting if terms[number].ordinary and not terms[number].stratonovich)
        if not all(terms[number].only_multiplies for number in acting):
            for number in ordinary:
                if is_rough(terms[number].noise, self.t_end):
                    raise InputError(
                        f"{terms[number].noise!r} is rougher than white noise, so its ordinary product is sure to have "
                        "a limit only beside multipliers. Leave out transports and operators, or use a smoother noise."
                    )
        return ordinary

    def noise_parts(self, term: AssembledTerm) -> list[Parts]:
        return self._parts(term.operator, parts.at_middle)

    def additive_parts(self, term: AssembledTerm) -> list[Parts]:
        """Those of the term's own additive data, for all chaos indices."""
        return [part for load in term.additive.values() for part in self._noise_load(load)]

    def in_time(self, datum: Assembled) -> Parts:
        """A matrix or a vector as values with a weight in each step. There is at least one."""
        found = self._parts(datum, parts.at_middle)
        if len(found) > 1:  # A function of time has a constant part that is zero.
            found = [part for part in found if part.weights is not None or abs(part.values[0]).max() > 0]
        return parts.joined(found or [Parts([0.0 * datum.at(0.0)], np.ones(1))])

    def boundary_parts(self, weigh: Callable[[History, Steps, bool], Array]) -> list[Parts]:
        """The Dirichlet values, or nothing where they are all zero."""
        return [part for part in self._parts(self.assembly.lift, weigh) if any(map(np.any, part.values))]

    def _parts(self, datum: Assembled | None, weigh: Callable[[History, Steps, bool], Array]) -> list[Parts]:
        return [] if datum is None else parts.parts_of(datum.constant, self.histories(datum), weigh)

    @cached_property
    def _stated_drift(self) -> list[Parts]:
        return self._parts(self.assembly.drift, parts.at_stage) or [Parts([0.0 * self.assembly.mass], np.ones(1))]

    @cached_property
    def _drift(self) -> list[Parts]:
        noisy = self.assembly.noisy
        if not len(noisy.dofs):
            return self._stated_drift
        return [*self._stated_drift, Parts([sp.diags(-noisy.weights / self._lag, format="csr")], np.ones(1))]

    @cached_property
    def stated_rates(self) -> Array:
        """Roughly the fastest rate at each free degree of freedom, without the lag of noisy Dirichlet values."""
        assembly = self.assembly
        ones = np.ones(self.dofs)
        sums = np.zeros(self.dofs)
        for part in self._stated_drift:
            sums += part.largest @ np.array([abs(matrix) @ ones for matrix in part.values])
        return sums[assembly.free] / np.abs(assembly.capacity.diagonal()[assembly.free])

    @property
    def _lag(self) -> float:
        """ε of the noisy Dirichlet values."""
        return self.lag_share * self._shortest_time

    @property
    def lag_share(self) -> float:
        """ε over the shortest time that matters. It is above its aim only where floats hold no shorter steps."""
        return max(_LAG, _LEAST_LAG * self.t_end / self._shortest_time)

    @cached_property
    def _shortest_time(self) -> float:
        """Of the noise in Dirichlet values, the fastest mode, and the first saved time."""
        first = np.min(self.times[self.times > 0], initial=self.t_end)
        return 1 / float(max(self.stated_rates.max(), 1 / self.assembly.noisy.correlation_time, 1 / first))

    def _noise_load(self, load: Assembled) -> list[Parts]:
        found = self._parts(load, parts.at_middle)
        if not len(self.assembly.noisy.dofs):
            return found
        scale = np.where(self.assembly.noisy.weights > 0, 1 / self._lag, 1.0)
        return [part.map(lambda vector: scale * vector) for part in found]

    def _source(self) -> list[tuple[Index, list[Parts]]]:
        assembly = self.assembly
        sums = {index: self._parts(load, parts.at_stage) for index, load in assembly.source.items()}
        held = parts.products(self._stated_drift, self.boundary_parts(partial(parts.between_ends, stage=True)))
        moving = [part for part in self.boundary_parts(parts.rate_of_change) if part.weights is not None]
        capacity = assembly.noisy.cleared(Assembled.fixed(assembly.capacity)).constant
        sums[()] = sums.get((), []) + held + [part.map(lambda g: -(capacity @ g)) for part in moving]
        return list(sums.items())

    def _additive(self, term: AssembledTerm) -> list[tuple[Index, list[Parts]]]:
        sums = {index: self._noise_load(load) for index, load in term.additive.items()}
        held = parts.products(self.noise_parts(term), self.boundary_parts(partial(parts.between_ends, stage=False)))
        sums[()] = sums.get((), []) + held
        return list(sums.items())

    def _loads(self, sums: list[tuple[Index, list[Parts]]], terms: list[int] | None = None) -> Loads:
        """The sums as columns, without those that are zero on the unknowns."""
        order = self.order

        def columns(vectors: list[Any]) -> Array:
            return np.array([vector[order] for vector in vectors]).reshape(len(vectors), len(order)).T.copy()

        acting = [[part for part in summed if columns(part.values).any()] for _, summed in sums]
        kept = [number for number, summed in enumerate(acting) if summed]
        values = parts.combination([acting[number] for number in kept], columns)
        return Loads(tuple(sums[k][0] for k in kept), values, tuple(terms[k] for k in kept) if terms else ())

    def whole_mean(self, values: Array, t: float) -> Array:
        """The mean over all degrees of freedom, from its unknowns."""
        lift, noisy = self.assembly.lift.at(float(t)), self.assembly.noisy.dofs
        mean = lift.copy()
        mean[self.order] = values
        mean[noisy] = lift[noisy]
        return mean

    def whole_vectors(self, vectors: Array) -> Array:
        """Columns over all degrees of freedom, zero at the fixed ones."""
        whole = np.zeros((self.dofs, vectors.shape[1]))
        whole[self.order] = vectors
        return whole

    def spread_rows(self, rows: Array) -> Array:
        """Rows that begin with the unknowns as whole fields: in place, if they are long enough."""
        spare = self.dofs - rows.shape[1]
        rows = np.ascontiguousarray(np.pad(rows, ((0, 0), (0, spare))) if spare else rows)
        source = np.zeros(self.dofs, np.intp)
        source[self.order] = np.arange(len(self.order))
        for part in chunks(len(rows), self.dofs, _CACHED_NUMBERS):
            block = rows[part]
            block[:] = block.take(source, axis=1)
            block[:, self.assembly.fixed] = 0.0
        return rows
