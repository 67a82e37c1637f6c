"""The chaos coefficients at each saved time: in one piece here, or in shares on workers."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fechaos.chaos.hermite import monomials
from fechaos.chaos.indices import IndexSet
from fechaos.discrete.time_bases import Basis
from fechaos.linalg.lowrank import compressed_rows
from fechaos.stepping.stepper import Stepper
from fechaos.stepping.system import System
from fechaos.stepping.workers import Workers
from fechaos.support.errors import InputError
from fechaos.support.progress import Progress
from fechaos.support.types import Array

SHARE_BYTES = 1 << 30  # of coefficients in one worker's task
_NUMBERS_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class Plan:
    """An index set, and for each saved time after 0 its node of the grid and its basis."""

    indices: IndexSet
    nodes: Array
    bases: list[Basis]

    def restricted(self, indices: IndexSet) -> "Plan":
        return Plan(indices, self.nodes, self.bases)

    def segments(self) -> list[tuple[int, int, Basis]]:
        """(first step, last, basis) for each saved time: a run goes on while the basis stays the same."""
        starts = [0, *(node * (a is b) for node, a, b in zip(self.nodes, self.bases, self.bases[1:], strict=False))]
        return [
            (int(start), int(node), basis) for start, node, basis in zip(starts, self.nodes, self.bases, strict=True)
        ]


def truncated_sum(indices: IndexSet, z: Array, rows: Array, first_row: int = 0) -> Array:
    """Σ rows[α] z^α / √α!, shape (row length, probes), where `rows` are the coefficients from `first_row` on."""
    count = max(_NUMBERS_AT_ONCE // len(indices), 1)
    parts = []
    for start in range(0, z.shape[1], count):
        values = monomials(indices, z[:, start : start + count])
        used = np.ascontiguousarray(values[first_row : first_row + len(rows)]).view(float)
        parts.append(np.ascontiguousarray((used.T @ rows).T).view(complex))
    return np.hstack(parts)


def squared_norms(system: System, rows: Array) -> Array:
    """uᵀ M u for rows that begin with the unknowns."""
    count, norms = max(_NUMBERS_AT_ONCE // system.size, 1), np.empty(len(rows))
    for start in range(0, len(rows), count):
        panel = np.ascontiguousarray(rows[start : start + count, : system.size].T)
        norms[start : start + count] = np.einsum("ij,ij->j", panel, system.space.mass_times(panel))
    return norms


def _step(system: System, plan: Plan, row_length: int = 0, tick: Callable[[], None] | None = None) -> list[Array]:
    stepper = Stepper(system, plan.indices)
    saved: list[Array] = []
    for start, node, basis in plan.segments():
        state = saved[-1][:, None].copy() if start else stepper.initial_state(row_length)
        stepper.advance(state, basis.integrals.T[start:node], start, tick=tick)
        saved.append(state[:, 0])
        require_finite(state)
    return saved


def require_finite(state: Array) -> None:
    flat = state.reshape(-1)
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.isfinite(flat @ flat):
            raise InputError(
                "The solution has grown past the range of floating point. Check the signs of reaction and operator "
                "(an operator is added to du/dt), the strength of the noise, and the number of steps."
            )


def _step_share(system: System, plan: Plan, own: Array, moments: bool) -> list[Array]:
    saved = _step(system, plan)
    if moments:
        return [np.vstack([rows[:1], compressed_rows(rows[own[own > 0]])]) for rows in saved]
    return [rows[own] for rows in saved]


def split(indices: IndexSet, count: int) -> list[tuple[IndexSet, Array, Array]]:
    """Shares of about equal size, each with its ancestors: (the set, its own rows there, those rows in `indices`)."""
    is_leaf = np.ones(len(indices), bool)
    for degree in range(1, len(indices.levels)):
        is_leaf[indices.parents(degree)[1]] = False
    leaves = np.flatnonzero(is_leaf)
    shares, taken = [], np.zeros(len(indices), bool)
    for part in np.array_split(leaves, min(count, len(leaves))):
        share = IndexSet.closure([indices.table[part]], indices.variables)
        rows = indices.find(share.keys)
        own = np.flatnonzero(~taken[rows])
        taken[rows] = True
        shares.append((share, own, rows[own]))
    return shares


def expand(
    system: System, plan: Plan, workers: Workers, progress: Progress, row_length: int = 0, moments: bool = False
) -> list[Array]:
    """For each saved time the coefficients, shape (indices, unknowns or `row_length`).

    With `moments`, the rows after the mean are fewer, and keep only the covariance.
    """
    if not workers.remote and not moments:
        progress.stage(f"Stepping {len(plan.indices):,} coefficients", sum(b - a for a, b, _ in plan.segments()))
        return _step(system, plan, row_length, progress.tick)
    total = 8 * len(plan.indices) * len(plan.nodes) * system.size
    shares = split(plan.indices, workers.count * math.ceil(total / (SHARE_BYTES * workers.count)))
    progress.stage(f"Stepping {len(shares)} shares", len(shares))
    tasks = ((plan.restricted(share), own, moments) for share, own, _ in shares)
    width = max(row_length, system.size)
    saved = [np.zeros((1 if moments else len(plan.indices), width)) for _ in plan.nodes]
    for (_, _, places), result in zip(shares, workers.run_in_order(_step_share, system, tasks), strict=True):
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
