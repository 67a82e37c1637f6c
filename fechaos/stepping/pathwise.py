"""Probes: the deterministic equation that Σ u_α z^α / √α! solves, for complex z.

When z is standard complex Gaussian, E|v(z)|² = Σ |u_α|², so a few probes see every coefficient.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from fechaos.linalg.costs import THREAD_SECONDS
from fechaos.linalg.simd.kernels import NO_MIDDLES, add_scaled, finish_step
from fechaos.linalg.simd.lanes import aligned_empty
from fechaos.stepping.system import System
from fechaos.support.threads import Threads
from fechaos.support.types import Array, Index

PROBE_GROUP = 4  # probes come in multiples of this
_MOST_TERMS = 40


@dataclass(frozen=True)
class Drive:
    """What stands in for the noise: increments (steps, terms, probes), and z of the (term, mode) that data use."""

    increments: Array
    variables: Mapping[tuple[int, int], Array] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return self.increments.shape[2]

    def scaled(self, scales: Array) -> "Drive":
        return Drive(self.increments * scales, {pair: z * scales for pair, z in self.variables.items()})

    def monomials(self, indices: tuple[Index, ...]) -> Array:
        """z^α / √α!, shape (indices, probes). A variable that is not given is zero."""
        values = np.ones((len(indices), self.count), complex)
        for row, index in enumerate(indices):
            for pair, power in Counter(index).items():
                values[row] *= self.variables.get(pair, 0.0) ** power / math.sqrt(math.factorial(power))
        return values


def complex_normals(rng: np.random.Generator, *shape: int) -> Array:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def apply_real(matrix: Array, columns: Array) -> Array:
    """A real matrix times complex columns."""
    return (matrix @ np.ascontiguousarray(columns).view(float)).view(complex)


class Probes:
    """Many probes, stepped together on the system's own factors.

    The noise N of a step enters as a series: d_1 = S⁻¹ N (the noise-free middle), and d_{k+1} = S⁻¹ N d_k / 2.
    Their plain sum would be the S-system's trapezoidal rule. Weighted by 2^(k−1) / k! they sum like an exponential:
    the same to second order, but always convergent, and without that rule's error on rough increments.
    """

    def __init__(self, system: System, drive: Drive, start: Array | None = None) -> None:
        self._system, self._drive = system, drive
        self._source, self._additive = (drive.monomials(data.indices) for data in (system.source, system.additive))
        self._threads = Threads()
        self._threaded = 2 * drive.count * system.space.column_seconds > THREAD_SECONDS
        groups = drive.count // PROBE_GROUP
        width = PROBE_GROUP * min(
            -(-groups // (self._threads.count if self._threaded else 1)), system.space.panel_width // 8
        )
        self._parts = [slice(first, min(first + width, drive.count)) for first in range(0, drive.count, width)]
        initial = drive.monomials(system.initial.indices)
        values = apply_real(system.initial.values[0], initial) if start is None else start
        self.panels, self._stages, self._middles = (
            [aligned_empty((system.size, 2 * (part.stop - part.start))).view(complex) for part in self._parts]
            for _ in range(3)
        )
        for panel, part in zip(self.panels, self._parts, strict=True):
            panel[:] = values[:, part]

    @property
    def values(self) -> Array:
        """The probes now, shape (unknowns, probes)."""
        return np.hstack(self.panels)

    def column(self, probe: int) -> Array:
        panel, column = divmod(probe, self._parts[0].stop)
        return self.panels[panel][:, column]

    def at(self, stops: list[int], accuracy: float) -> Iterator[Array]:
        """The values after each number of substeps in `stops`."""
        done = 0
        for stop in stops:
            for substep in range(done, stop):
                self.step(substep, _MOST_TERMS, accuracy)
            done = stop
            yield self.values

    def step(self, i: int, terms: int, accuracy: float = 0.0) -> None:
        """Take substep i with so many terms of the series, or until one is below `accuracy` of the first.

        With no terms the noise is explicit, and costs no solve of its own.
        """
        system = self._system
        operators = system.factor(i), system.noise[i], system.source.values[i], system.additive.values[i]
        advance = partial(self._advance, i, terms, accuracy, operators)
        if self._threaded:
            self._threads.map(advance, range(len(self._parts)))
        else:
            for panel in range(len(self._parts)):
                advance(panel)

    def _advance(
        self, i: int, terms: int, accuracy: float, operators: tuple[Any, Any, Array, Array], panel: int
    ) -> None:
        system, steps, part = self._system, self._system.steps, self._parts[panel]
        factor, noise, source, additive = operators
        values, stage, middle = self.panels[panel], self._stages[panel], self._middles[panel]
        theta = float(steps.theta[i])
        increments = steps.share[i] * (1.0 if terms else theta) * self._drive.increments[steps.owner[i], :, part]
        add_product = noise.mixture(np.ascontiguousarray(increments[system.acting])) if noise.count else None

        def add_noise(state: Array, out: Array) -> None:
            if add_product is not None:
                add_product(state, out)
            if additive.size:
                out += apply_real(additive, increments[list(system.additive.terms)] * self._additive[:, part])

        system.space.capacity_times(values.view(float), stage.view(float))
        if source.size:
            stage += apply_real(source, theta * steps.length[i] * self._source[:, part])
        if not terms:
            add_noise(values, stage)
        factor.solve_panel(stage.view(float))
        finish_step(values.view(float), stage.view(float), theta, middle.view(float) if terms else NO_MIDDLES, 0)
        before, term, first = middle, stage, np.zeros(0)
        for k in range(1, terms + 1 if add_product else min(terms, 1) + 1):
            term.fill(0.0)
            (add_product if add_product and k > 1 else add_noise)(before, term)
            factor.solve_panel(term.view(float))
            sizes = add_scaled(values.view(float), term.view(float), 1.0 / k).reshape(-1, 2).sum(axis=1)
            first = sizes if k == 1 else first
            if np.all(sizes <= accuracy**2 * first):
                break
            before, term = term, before
