"""The S-system window by window. Between windows the state is an expansion in the memory variables z alone."""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.chaos.rotation import symmetric_powers
from fechaos.noise.memory import Memory
from fechaos.stepping.stepper import Stepper
from fechaos.support.types import Array


@dataclass(frozen=True)
class Windows:
    """Window j spans the steps `window_steps[j]` to `window_steps[j + 1]`.

    With an index of `indices`, the set holds all others of the same degrees in the noises that have memory,
    so that a rotation stays inside it.
    """

    indices: IndexSet
    memories: list[Memory]
    window_steps: Array

    def __len__(self) -> int:
        return len(self.window_steps) - 1

    def steps(self, window: int) -> slice:
        return slice(self.window_steps[window], self.window_steps[window + 1])

    @cached_property
    def is_memory(self) -> Array:
        """For each variable, whether it is a z'."""
        return np.array([mode < self.memories[term].count for term, mode in self.indices.variables.numbers], dtype=bool)

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        table = self.indices.table
        in_memory = np.append(self.is_memory, False)[table]
        return np.where(in_memory, table, -1), np.where(in_memory, -1, table)

    @cached_property
    def forgotten_degrees(self) -> Array:
        """The degree in w of each index."""
        return (self._parts[1] >= 0).sum(axis=1)

    @cached_property
    def remembered(self) -> Array:
        """The rows of the indices in z' alone. They number the first axis of a state between windows."""
        return np.flatnonzero(self.forgotten_degrees == 0)

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """Each index as its part in z', numbered as in a state, and the row of its part in w."""
        in_memory, forgotten = (self.indices.find(self.indices.codes[part].sum(axis=1)) for part in self._parts)
        return np.searchsorted(self.remembered, in_memory), forgotten

    @cached_property
    def _patterns(self) -> list[tuple[slice, slice, list[tuple[int, int]]]]:
        """For each choice of degrees in the noises: its rows, its part of a state, and those (term, degree)."""
        terms = self.indices.sources_of_rows()
        bounds = [0, *(np.flatnonzero((terms[1:] != terms[:-1]).any(axis=1)) + 1), len(terms)]
        patterns = []
        for first, last in pairwise(bounds):
            part = slice(*np.searchsorted(self.remembered, [first, last]))
            if part.stop > part.start:
                present, degrees = np.unique(terms[first][terms[first] >= 0], return_counts=True)
                patterns.append((slice(first, last), part, list(zip(present.tolist(), degrees.tolist(), strict=True))))
        return patterns

    def cross(self, stepper: Stepper, window: int, state: Array, driven: int) -> Array:
        """From a state (z indices, copies, unknowns) at the start of a window, the expansion in (z', w) at its end."""
        degree = self.indices.table.shape[1]
        powers = {
            id(memory): symmetric_powers(memory.rotations[window, :, : memory.count], degree)
            for memory in {id(memory): memory for memory in self.memories if memory.count}.values()
        }
        expansion = np.zeros((len(self.indices), *state.shape[1:]))
        for rows, part, degrees in self._patterns:
            blocks: list[Array] = [np.ones((1, 1))] + [
                powers[id(self.memories[term])][power] for term, power in degrees
            ]
            old = state[part].reshape(part.stop - part.start, -1)
            new = expansion[rows].reshape(rows.stop - rows.start, -1)
            np.matmul(reduce(np.kron, blocks), old, out=new)
        steps = self.steps(window)
        integrals = np.hstack(
            [np.zeros((steps.stop - steps.start, 0)), *(memory.integrals[steps] for memory in self.memories)]
        )
        stepper.advance(expansion, integrals, steps.start, driven=driven)
        return expansion

    def first_state(self, starts: Array) -> Array:
        """The state at time 0, with a copy for each column of `starts`."""
        state = np.zeros((len(self.remembered), *starts.T.shape))
        state[0] = starts.T
        return state
