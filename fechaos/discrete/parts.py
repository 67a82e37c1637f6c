"""Assembled data as fixed parts with a weight for each substep.

A weight is the average of its coefficient over the substep, so no cycle or burst is lost between two samples. On a
user's own even grid, a function that is smooth on that grid is taken at one time of each step instead. That is of the
same order, and with it the scheme is exact for a solution that is linear in time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fechaos.fem.data.signal import Signal
from fechaos.fem.histories.history import History
from fechaos.stepping.operators import Combination, Weights
from fechaos.stepping.scheme import Steps
from fechaos.support.types import Array

_SMOOTH = 0.03  # of its swing: a function whose samples are this close to its averages has over seven steps a cycle


@dataclass(frozen=True)
class Parts:
    """Matrices or vectors over all degrees of freedom, with their weights and a bound on those. None stands for 1."""

    values: list[Any]
    largest: Array
    weights: Weights | None = None
    signal: Signal | None = None  # that the weights are taken from

    def map(self, linear: Callable[[Any], Any]) -> "Parts":
        return replace(self, values=[linear(value) for value in self.values])

    def over(self, steps: Steps, given: bool) -> Array:
        return np.ones((len(steps), len(self.values))) if self.weights is None else self.weights(steps, given)


def parts_of(
    constant: Any, histories: Sequence[History], weigh: Callable[[History, Steps, bool], Array]
) -> list[Parts]:
    fixed = [] if constant is None else [Parts([constant], np.ones(1))]
    varying = [
        Parts(history.values, np.abs(history.signal.values).max(axis=0), partial(weigh, history), history.signal)
        for history in histories
        if history.values
    ]
    return fixed + varying


def products(matrices: list[Parts], vectors: list[Parts]) -> list[Parts]:
    """Each of the matrices times each of the vectors."""
    return [_product(left, right) for left in matrices for right in vectors]


def _product(left: Parts, right: Parts) -> Parts:
    def weights(steps: Steps, given: bool) -> Array:
        return (left.over(steps, given)[:, :, None] * right.over(steps, given)[:, None]).reshape(len(steps), -1)

    values = [matrix @ vector for matrix in left.values for vector in right.values]
    constant = left.weights is None and right.weights is None
    return Parts(values, np.outer(left.largest, right.largest).ravel(), None if constant else weights)


def combination(sums: list[list[Parts]], stack: Callable[[list[Any]], Any]) -> Combination:
    """One matrix or vector for each list of parts. `stack` restricts values to the unknowns and holds them together."""
    merged = [_constants_added(parts) for parts in sums]
    flat = joined([part for parts in merged for part in parts])
    if flat.weights is None:
        return Combination.fixed(stack(flat.values))
    counts = np.array([sum(len(part.values) for part in parts) for parts in merged])
    return Combination(stack(flat.values), np.cumsum(counts) - counts, flat.largest, flat.weights)


def joined(parts: list[Parts]) -> Parts:
    """All their values, with their weights side by side."""

    def weights(steps: Steps, given: bool) -> Array:
        return np.hstack([part.over(steps, given) for part in parts])

    values, largest = [value for part in parts for value in part.values], [part.largest for part in parts]
    varies = any(part.weights is not None for part in parts)
    return Parts(values, np.concatenate([np.zeros(0), *largest]), weights if varies else None)


def _constants_added(parts: list[Parts]) -> list[Parts]:
    constants = [part.values[0] for part in parts if part.weights is None]
    fixed = [Parts([sum(constants[1:], constants[0])], np.ones(1))] if constants else []
    return fixed + [part for part in parts if part.weights is not None]


def at_stage(history: History, steps: Steps, given: bool) -> Array:
    """The weights for A and F."""
    if _is_sampled(history, steps, given):
        return history.sampled(steps.start + steps.theta * steps.length)
    return history.signal.averages(steps.start, steps.end)


def at_middle(history: History, steps: Steps, given: bool) -> Array:
    """The weights for B and G."""
    if _is_sampled(history, steps, given):
        return history.sampled(steps.start + steps.length / 2)
    return history.signal.averages(steps.start, steps.end)


def between_ends(history: History, steps: Steps, given: bool, *, stage: bool) -> Array:
    """The weights for Dirichlet values. A sampled one is taken as the unknowns are: linear over each substep."""
    if not _is_sampled(history, steps, given):
        return history.signal.averages(steps.start, steps.end)
    values = history.sampled(np.append(steps.start, steps.grid[-1]))
    return values[:-1] + (steps.theta[:, None] if stage else 0.5) * np.diff(values, axis=0)


def rate_of_change(history: History, steps: Steps, given: bool) -> Array:
    times = np.append(steps.start, steps.grid[-1])
    values = history.sampled(times) if _is_sampled(history, steps, given) else history.signal.at(times)
    return np.diff(values, axis=0) / steps.length[:, None]


def _is_sampled(history: History, steps: Steps, given: bool) -> bool:
    signal = history.signal
    if not given or history.exact or len(signal.jumps):
        return False
    gaps = signal.at(steps.start + steps.length / 2) - signal.averages(steps.start, steps.end)
    whole_run = signal.deviations(steps.grid[:1], steps.grid[-1:])[0]
    return bool(np.sum(gaps**2, axis=1).max() <= _SMOOTH**2 * min(signal.swing, 4 * whole_run))
