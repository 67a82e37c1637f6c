"""Probes: the deterministic equation that Σ u_α z^α / √α! solves, for complex z.

When z is standard complex Gaussian, E|v(z)|² = Σ |u_α|², so a few probes see every coefficient.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from fechaos.chaos.coupling import THREAD_SECONDS
from fechaos.chaos.indices import Index
from fechaos.chaos.system import System
from fechaos.checks import Array
from fechaos.linalg.kernels import finish_step
from fechaos.linalg.threads import Threads

PROBE_GROUP = 4  # probes come in multiples of this
_MOST_TERMS = 40
_NO_MIDDLES = np.zeros((0, 0))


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

    def __init__(self, system: System, drive: Drive, threads: Threads, start: Array | None = None) -> None:
        self._system, self._drive, self._threads = system, drive, threads
        self._source, self._additive = (drive.monomials(data.indices) for data in (system.source, system.additive))
        self._threaded = 2 * drive.count * system.space.column_seconds > THREAD_SECONDS
        groups = drive.count // PROBE_GROUP
        width = PROBE_GROUP * min(-(-groups // (threads.count if self._threaded else 1)), system.space.panel_width // 8)
        self._parts = [slice(first, min(first + width, drive.count)) for first in range(0, drive.count, width)]
        initial = drive.monomials(system.initial.indices)
        self.panels = [
            apply_real(system.initial.values[0], initial[:, part]) if start is None else start[:, part].copy()
            for part in self._parts
        ]
        self._stages = [np.empty_like(panel) for panel in self.panels]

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
        system, steps = self._system, self._system.steps
        theta, factor, noise = float(steps.theta[i]), system.factor(i), system.noise[i]
        source, additive = system.source.values[i], system.additive.values[i]
        increments = steps.share[i] * self._drive.increments[steps.owner[i]]

        def solved(rhs: Array) -> Array:
            factor.solve_panel(rhs.view(float))
            return rhs

        def with_noise(out: Array, values: Array, part: slice, scale: float, with_additive: bool = True) -> Array:
            if noise.count:
                noise.add_mixture(np.ascontiguousarray(scale * increments[system.acting, part]), values, out)
            if with_additive and additive.size:
                own = increments[list(system.additive.terms), part]
                out += apply_real(additive, scale * own * self._additive[:, part])
            return out

        def advance(item: tuple[slice, Array, Array]) -> None:
            part, values, stage = item
            system.space.mass_times(values.view(float), stage.view(float))
            if source.size:
                stage += apply_real(source, theta * steps.length[i] * self._source[:, part])
            solved(stage if terms else with_noise(stage, values, part, theta))
            middle = np.empty_like(values) if terms else _NO_MIDDLES
            finish_step(values.view(float), stage.view(float), theta, middle.view(float), 0)
            term, spare, first = middle, stage, 0.0
            for k in range(1, terms + 1):
                spare.fill(0.0)
                term, spare = solved(with_noise(spare, term, part, 1.0 / k, k == 1)), term
                values += term
                if accuracy:
                    sizes = np.einsum("ij,ij->j", term.view(float), term.view(float)).reshape(-1, 2).sum(axis=1)
                    first = sizes if k == 1 else first
                    if not noise.count or np.all(sizes <= accuracy**2 * first):
                        break

        items = list(zip(self._parts, self.panels, self._stages, strict=True))
        if self._threaded:
            self._threads.map(advance, items)
        else:
            for item in items:
                advance(item)
