"""From an assembled problem to the operators on its free degrees of freedom, and back to whole fields."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fechaos.fem.assembly import AssembledTerm, Assembly
from fechaos.fem.forms import Assembled
from fechaos.linalg.lu.ordering import nested_dissection
from fechaos.linalg.sparse import SparseSpace, SparseStack, joint_pattern
from fechaos.noise.increments import Increments, increment_covariance
from fechaos.noise.processes import Noise
from fechaos.stepping.schedule import Schedule
from fechaos.stepping.scheme import Steps
from fechaos.stepping.system import Data, System
from fechaos.support.ram import require_memory
from fechaos.support.types import Array, Index

PROBE_BYTES = 3 * 16 * 16  # for each noise and step: a few copies of the increments of 16 complex probes
Load = tuple[Callable[[int], Array], bool]  # a whole vector for each substep, and whether it varies


def _constant(vector: Array) -> Callable[[int], Array]:
    return lambda substep: vector


def _at_times(piece: Assembled, time: Callable[[int], float]) -> Load:
    return lambda substep: piece.at(time(substep)), piece.varying


class Discretisation:
    """A problem on a time grid. The unknowns are the free degrees of freedom `order`, in the order of the LU.

    The Dirichlet values g move to the right-hand side: A g − M g' joins F, and B_l g joins G_l.
    """

    def __init__(self, assembly: Assembly, grid: Array, scheme: str) -> None:
        self.assembly, self.grid, self.scheme = assembly, grid, scheme
        self.steps = Steps.over(grid, scheme)
        self.dofs = int(assembly.mass.shape[0])
        self._increments: dict[Noise, Increments] = {}
        self._lifted = assembly.lift.varying or bool(assembly.lift.at(0.0).any())

    def increments(self, term: int) -> Increments:
        """The covariance of the increments of a term's noise."""
        noise = self.assembly.first_terms(term + 1)[term].noise
        if noise not in self._increments:
            self._increments[noise] = increment_covariance(noise, self.grid)
        return self._increments[noise]

    @cached_property
    def _ordered(self) -> tuple[Array, SparseSpace]:
        assembly = self.assembly
        pattern = joint_pattern([assembly.mass, assembly.drift.at(self.steps.stage_time(0))])
        order = assembly.free[nested_dissection(pattern[assembly.free][:, assembly.free])]
        mass = SparseStack.restricted([assembly.mass], order)
        return order, SparseSpace(mass, mass, pattern[order][:, order])

    @property
    def order(self) -> Array:
        return self._ordered[0]

    def system(self, count: int) -> System:
        """The operators and data with the first `count` terms."""
        assembly, steps, (order, space) = self.assembly, self.steps, self._ordered
        require_memory(
            2.0 * space.factor_bytes + count * (16.0 * assembly.mass.nnz + PROBE_BYTES * len(steps)),
            f"The LU factors and {count:,} noises on {space.size:,} unknowns and {len(self.grid) - 1:,} steps",
            "Use a coarser mesh, or fewer noises or steps.",
        )
        terms = assembly.first_terms(count)
        operators = {number: term.operator for number, term in enumerate(terms) if term.operator is not None}
        drift = Schedule(
            lambda i: SparseStack.restricted([assembly.drift.at(steps.stage_time(i))], order), assembly.drift.varying
        )
        noise = Schedule(
            lambda i: SparseStack.restricted([piece.at(steps.middle(i)) for piece in operators.values()], order),
            any(piece.varying for piece in operators.values()),
        )
        initial = [(index, (_constant(vector), False)) for index, vector in assembly.initial.items()]
        additive = [(number, entry) for number, term in enumerate(terms) for entry in self._additive_loads(term)]
        return System(
            steps,
            space,
            drift,
            noise,
            np.array(list(operators), dtype=np.int64),
            count,
            self._data(initial),
            self._data(self._source_loads()),
            self._data([entry for _, entry in additive], [number for number, _ in additive]),
        )

    def _data(self, entries: list[tuple[Index, Load]], terms: list[int] | None = None) -> Data:
        """Loads as columns, without those that are always zero."""
        kept = [k for k, (_, (load, varying)) in enumerate(entries) if varying or load(0)[self.order].any()]
        loads = [entries[k][1] for k in kept]

        def columns(i: int) -> Array:
            return np.array([load(i)[self.order] for load, _ in loads]).reshape(len(loads), len(self.order)).T.copy()

        values = Schedule(columns, any(varying for _, varying in loads))
        return Data(tuple(entries[k][0] for k in kept), values, tuple(terms[k] for k in kept) if terms else ())

    def _lift_ends(self, i: int) -> tuple[Array, Array]:
        start = float(self.steps.start[i])
        return self.assembly.lift.at(start), self.assembly.lift.at(start + float(self.steps.length[i]))

    def _source_loads(self) -> list[tuple[Index, Load]]:
        assembly, steps = self.assembly, self.steps

        def from_boundary(i: int) -> Array:
            old, new = self._lift_ends(i)
            stage = old + steps.theta[i] * (new - old)
            return assembly.drift.at(steps.stage_time(i)) @ stage - assembly.mass @ (new - old) / steps.length[i]

        loads = [(index, _at_times(piece, steps.stage_time)) for index, piece in assembly.source.items()]
        if self._lifted:
            loads.append(((), (from_boundary, assembly.lift.varying or assembly.drift.varying)))
        return loads

    def _additive_loads(self, term: AssembledTerm) -> list[tuple[Index, Load]]:
        steps, operator = self.steps, term.operator
        loads = [(index, _at_times(piece, steps.middle)) for index, piece in term.additive.items()]
        if self._lifted and operator is not None:
            varying = operator.varying or self.assembly.lift.varying
            loads.append(((), (lambda i: operator.at(steps.middle(i)) @ np.add(*self._lift_ends(i)) / 2, varying)))
        return loads

    def whole_mean(self, values: Array, t: float) -> Array:
        """The mean over all degrees of freedom, from its unknowns."""
        mean = self.assembly.lift.at(float(t)).copy()
        mean[self.order] = values
        return mean

    def whole_vectors(self, vectors: Array) -> Array:
        """Columns over all degrees of freedom, zero at the fixed ones."""
        whole = np.zeros((self.dofs, vectors.shape[1]))
        whole[self.order] = vectors
        return whole

    def spread_rows(self, rows: Array) -> Array:
        """In place: rows of whole length that begin with the unknowns become whole fields."""
        source = np.zeros(self.dofs, np.intp)
        source[self.order] = np.arange(len(self.order))
        count = max(1, (1 << 16) // self.dofs)
        for start in range(0, len(rows), count):
            block = rows[start : start + count]
            block[:] = block.take(source, axis=1)
            block[:, self.assembly.fixed] = 0.0
        return rows
