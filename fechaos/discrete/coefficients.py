"""The chaos coefficients at each saved time: in one piece here, or in partitions on workers.

A coefficient needs only its ancestors. So a partition is some of the highest indices with all their ancestors, and can
be stepped alone, at the price of stepping common ancestors more than once. With the ordinary product
each coefficient needs all others, so there is one partition.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from fechaos.chaos.hermite import monomials
from fechaos.chaos.indices import IndexSet
from fechaos.discrete.overflow import require_finite
from fechaos.linalg.lowrank import compressed_rows
from fechaos.noise.modes import Modes
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.stepping.stepper import Stepper
from fechaos.stepping.system import System
from fechaos.stepping.workers import Workers
from fechaos.support.chunks import chunks
from fechaos.support.progress import Progress
from fechaos.support.types import Array

PARTITION_BYTES = 1 << 30  # of coefficients in one task: any worker has room for that, and a message can carry it


@dataclass(frozen=True)
class Truncation:
    """An index set, and for each saved time after 0 the number of steps before it and the modes of its variables."""

    indices: IndexSet
    saved_steps: Array
    modes: list[Modes]

    def restricted(self, indices: IndexSet) -> "Truncation":
        return Truncation(indices, self.saved_steps, self.modes)

    def first_steps(self) -> list[int]:
        """Where the stepping to each saved time begins: at the time before if that has the same modes, else at 0."""
        firsts = [0]
        for position in range(1, len(self.modes)):
            goes_on = self.modes[position] is self.modes[position - 1]
            firsts.append(int(self.saved_steps[position - 1]) if goes_on else 0)
        return firsts


def truncated_sum(indices: IndexSet, z: Array, rows: Array, ordinary: tuple[int, ...], first_row: int = 0) -> Array:
    """Σ rows[α] z^α / √α!, shape (row length, probes), where `rows` are the coefficients from `first_row` on."""
    real = indices.variables.belong_to(ordinary) if ordinary else None
    parts = []
    for part in chunks(z.shape[1], 2 * len(indices)):
        values = monomials(indices, z[:, part], real)
        used = np.ascontiguousarray(values[first_row : first_row + len(rows)]).view(float)
        parts.append(np.ascontiguousarray((used.T @ rows).T).view(complex))
    return np.hstack(parts)


def squared_norms(system: System | Operators, rows: Array) -> Array:
    """The squared L2 norms of rows that begin with the unknowns, shape (components, rows)."""
    norms = np.empty((system.space.component_count, len(rows)))
    for part in chunks(len(rows), system.size):
        norms[:, part] = system.space.squared_norms(np.ascontiguousarray(rows[part, : system.size].T))
    return norms


def _step(
    system: System, truncation: Truncation, row_length: int = 0, tick: Callable[[], None] | None = None
) -> list[Array]:
    stepper = Stepper(system, truncation.indices)
    saved: list[Array] = []
    for first, last, modes in zip(truncation.first_steps(), truncation.saved_steps, truncation.modes, strict=True):
        state = saved[-1][:, None].copy() if first else stepper.initial_state(row_length)
        stepper.advance(state, modes.integrals[first:last], first, tick=tick)
        saved.append(state[:, 0])
        require_finite(state)
    return saved


def mean_shifts(
    operators: Operators, grid: TimeGrid, saved_steps: Array, means: Sequence[Array]
) -> Iterator[Array | float]:
    """What an ordinary product adds to the mean on the mesh: the `means`, less the solution without noise."""
    if not operators.ordinary:
        return repeat(0.0, len(saved_steps))
    nothing = Modes(*np.zeros((2, len(grid), 0)))
    plain = _step(operators.on(grid), Truncation(IndexSet.full(0, 1, 0), saved_steps, [nothing] * len(saved_steps)))
    return (operators.on_mesh(mean[: operators.size] - rows[0]) for mean, rows in zip(means, plain, strict=True))


def _step_partition(system: System, truncation: Truncation, assigned: Array, moments: bool) -> list[Array]:
    saved = _step(system, truncation)
    if moments:
        return [np.vstack([rows[:1], compressed_rows(rows[assigned[assigned > 0]])]) for rows in saved]
    return [rows[assigned] for rows in saved]


def split(indices: IndexSet, count: int) -> list[tuple[IndexSet, Array, Array]]:
    """Partitions of about equal size: (the set with its ancestors, its own rows there, those rows in `indices`)."""
    is_leaf = np.ones(len(indices), bool)
    for degree in range(1, len(indices.levels)):
        is_leaf[indices.parents(degree)[1]] = False
    leaves = np.flatnonzero(is_leaf)
    partitions = []
    taken = np.zeros(len(indices), bool)
    for part in np.array_split(leaves, min(count, len(leaves))):
        partition = IndexSet.closure([indices.table[part]], indices.variables)
        rows = indices.find(partition.keys)
        assigned = np.flatnonzero(~taken[rows])
        taken[rows] = True
        partitions.append((partition, assigned, rows[assigned]))
    return partitions


def expand(
    system: System,
    truncation: Truncation,
    workers: Workers,
    progress: Progress,
    row_length: int = 0,
    moments: bool = False,
) -> list[Array]:
    """For each saved time the coefficients, shape (indices, unknowns or `row_length`).

    With `moments`, the rows after the mean are fewer, and keep only the covariance.
    """
    count = len(truncation.indices)
    if not workers.remote and not moments:
        steps = int(truncation.saved_steps.sum()) - sum(truncation.first_steps())
        progress.stage(f"Stepping {count:,} coefficients", steps)
        return _step(system, truncation, row_length, progress.tick)
    total_bytes = 8 * count * len(truncation.saved_steps) * system.size
    tasks_wanted = workers.count * math.ceil(total_bytes / (PARTITION_BYTES * workers.count))
    partitions = split(truncation.indices, 1 if system.ordinary else tasks_wanted)
    progress.stage(f"Stepping {len(partitions)} partitions", len(partitions))
    tasks = ((truncation.restricted(partition), assigned, moments) for partition, assigned, _ in partitions)
    width = max(row_length, system.size)
    saved = [np.zeros((1 if moments else count, width)) for _ in truncation.saved_steps]
    for (_, _, places), result in zip(partitions, workers.run_in_order(_step_partition, system, tasks), strict=True):
        for position, part in enumerate(result):
            if moments:
                saved[position] = _merged(saved[position], part)
            else:
                saved[position][places, : system.size] = part
        progress.tick()
    return saved


def _merged(rows: Array, part: Array) -> Array:
    part = np.pad(part, ((0, 0), (0, rows.shape[1] - part.shape[1])))
    return np.vstack([part[:1], compressed_rows(np.vstack([rows[1:], part[1:]]))])
