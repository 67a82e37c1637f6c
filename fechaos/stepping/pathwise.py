"""The stepper of single paths, for probes.

The S-transform of the solution, v(z) = Σ u_α z^α / √α!, solves a deterministic equation: the SPDE with each dX_l
replaced by a path that is linear in z. One such solve is a probe. For standard complex Gaussian z,
E|v(z)|² = Σ |u_α|², so a few probes see every coefficient. The variables of a term with the ordinary product are
real instead, with Hermite polynomials for the powers: the probe is then a path of the solution, and the same holds.

The noise N of a step enters as a series on the system's own factors S: d_1 = S⁻¹ N (the noise-free middle), and
d_{k+1} = S⁻¹ N d_k / 2. Their plain sum would be the S-system's trapezoidal rule. Weighted by 2^(k−1) / k! they sum
like an exponential: the same to second order, but always convergent, and without that rule's error on rough increments.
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

PROBE_GROUP = 4  # Probes come in multiples of this, which fills a vector register.
_HIGHEST_ORDER = 40  # of the series: enough for a step in which the noise multiplies u by exp(10)


@dataclass(frozen=True)
class NoisePaths:
    """What stands in for the noise: increments (steps, terms, probes), and z of the variables that data use."""

    increments: Array
    variables: Mapping[tuple[int, int], Array] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return self.increments.shape[2]

    def scaled(self, scales: Array) -> "NoisePaths":
        return NoisePaths(self.increments * scales, {pair: z * scales for pair, z in self.variables.items()})

    def first(self, count: int) -> "NoisePaths":
        return NoisePaths(self.increments[:, :, :count], {pair: z[:count] for pair, z in self.variables.items()})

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
    """Many probes, stepped together in panels. They begin at `start`, by default the system's initial value."""

    def __init__(self, system: System, paths: NoisePaths, start: Array | None = None) -> None:
        self._system = system
        self._paths = paths
        self._source = paths.monomials(system.source.indices)
        self._additive = paths.monomials(system.additive.indices)
        self._additive_terms = np.array(system.additive.terms, dtype=np.intp)
        self._silent = not paths.increments.any()
        self._threads = Threads()
        self._threaded = 2 * paths.count * system.space.column_seconds > THREAD_SECONDS
        groups = math.ceil(paths.count / PROBE_GROUP / (self._threads.count if self._threaded else 1))
        width = PROBE_GROUP * min(groups, system.space.panel_width // (2 * PROBE_GROUP))
        self._parts = [slice(first, min(first + width, paths.count)) for first in range(0, paths.count, width)]
        # Kernels see a complex column as two real ones. A step takes two more arrays of each panel's shape.
        shapes = [(system.size, 2 * (part.stop - part.start)) for part in self._parts]
        self._reals = [[aligned_empty(shape) for _ in range(3)] for shape in shapes]
        self._panels = [values.view(complex) for values, _, _ in self._reals]
        if start is None:
            start = apply_real(system.initial.values[0], paths.monomials(system.initial.indices))
        for panel, part in zip(self._panels, self._parts, strict=True):
            panel[:] = start[:, part]

    @property
    def values(self) -> Array:
        """The probes now, without the system's `growth`, shape (unknowns, probes)."""
        return np.concatenate(self._panels, axis=1)

    def columns(self, first: int, last: int) -> Array:
        """A copy of some of `values`."""
        pairs = zip(self._panels, self._parts, strict=True)
        return np.concatenate(
            [panel[:, max(first - part.start, 0) : max(last - part.start, 0)] for panel, part in pairs], axis=1
        )

    def at(self, saved_substeps: list[int], accuracy: float) -> Iterator[Array]:
        """The values after each number of substeps."""
        done = 0
        for stop in saved_substeps:
            for substep in range(done, stop):
                self.step(substep, _HIGHEST_ORDER, accuracy)
            done = stop
            with np.errstate(over="ignore", invalid="ignore"):
                values = self.values * self._system.growth(0, stop)
            yield values

    def step(self, i: int, series_order: int, accuracy: float = 0.0) -> None:
        """Take substep i with the series up to `series_order`, or until a term is below `accuracy` of the first.

        At order 0 the noise is explicit, and costs no solve of its own.
        """
        system = self._system
        noise = None if self._silent else (system.noise[i], system.additive.values[i])
        advance = partial(self._advance, i, series_order, accuracy, system.factor(i), system.source.values[i], noise)
        if self._threaded:
            self._threads.map(advance, range(len(self._parts)))
        else:
            for panel in range(len(self._parts)):
                advance(panel)

    def _advance(self, i: int, order: int, accuracy: float, factor: Any, source: Array, noise: Any, panel: int) -> None:
        system, steps, part = self._system, self._system.steps, self._parts[panel]
        values, stage, middle = self._reals[panel]
        theta = steps.theta.item(i)
        system.space.capacity_times(values, stage)
        if source.size:
            stage += source @ (theta * steps.length.item(i) * self._source[:, part]).view(float)
        if noise is not None:
            matrices, additive = noise
            is_explicit = order == 0 or not matrices.count
            weight = steps.fraction.item(i) * (theta if is_explicit else 1.0)
            increments = weight * self._paths.increments[steps.grid_step.item(i), :, part]
            load: Array | float = 0.0
            if additive.size:
                load = additive @ (increments.take(self._additive_terms, axis=0) * self._additive[:, part]).view(float)
            if matrices.count:
                add_product = matrices.mixture(increments.take(system.acting, axis=0))
            if not is_explicit:
                factor.solve_panel(stage)
                finish_step(values, stage, theta, middle, 0)
                stage[:] = load
                _add_series(values, middle, stage, add_product, factor, order, accuracy)
                return
            if matrices.count:
                add_product(values, stage)
            if additive.size:
                stage += load
        factor.solve_panel(stage)
        finish_step(values, stage, theta, NO_MIDDLES, 0)


def _add_series(
    values: Array, previous: Array, term: Array, add_product: Any, factor: Any, order: int, accuracy: float
) -> None:
    """`previous` begins as the middle without noise, and `term` as the additive load. Both are overwritten."""
    for power in range(1, order + 1):
        add_product(previous, term)
        factor.solve_panel(term)
        squares = add_scaled(values, term, 1.0 / power)
        if power == order:
            return
        if accuracy:
            sizes = squares[::2] + squares[1::2]
            if power == 1:
                negligible = accuracy**2 * sizes
            if not np.count_nonzero(sizes > negligible):
                return
        previous, term = term, previous
        term.fill(0.0)
