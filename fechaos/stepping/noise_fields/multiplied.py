"""Sample paths of the fluctuation y of u about its mean, under white noises that multiply it.

C dy = A y dt + N(y) dW + (the loads of coloured noises), where N(y) dW sums the loads of `sites`. A step of length h
solves twice with S = C − h A / 2. For independent increments a and b, each of the variance h / 2,

    y* = S⁻¹ (2 C y + √2 N(y) a) − y,    y⁺ = S⁻¹ (2 C y + N(y) a + N(y*) b) − y.

The covariance of y⁺ is then a step of Crank–Nicolson with the average of the noise over its two ends. That is how the
closed second moment is stepped, and it keeps a stationary covariance exactly, whatever the steps.

Higher moments are of first order. If a step adds the fraction σ to the variance of y, n even pieces of it leave an
error of about √σ / n in the skewness. So each step of a grid that is graded towards the saved times is cut into
pieces in proportion to √σ.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fechaos.linalg import costs
from fechaos.linalg.simd.lanes import LANES
from fechaos.linalg.sparse import SparseSpace
from fechaos.stepping.noise_fields.sites import SiteNoise
from fechaos.stepping.noise_fields.stepped import HELD_NUMBERS, LEAST_PANEL, PANEL_NUMBERS
from fechaos.stepping.system import System
from fechaos.support.scales import FAINT_VARIANCE
from fechaos.support.types import Array

UNSETTLED = 0.01  # of a variance: a Gaussian start that keeps more of it has not been forgotten
PILOT_PATHS = 64  # They measure √σ to a tenth.
# At σ = 1. The most are taken that leave `_USUAL_PATHS` within `_QUICK_SECONDS` by the cost model, or else the fewest.
# Those leave a probability in the short tail off by a little more than the sampling error of so many paths.
_PIECES = (64, 32, 16)
_USUAL_PATHS, _QUICK_SECONDS = 10_000, 3.0
_WIDEST_PANEL = 2048  # paths. More would leave the threads too few batches.
_WORD_BITS = 64


@dataclass(frozen=True, eq=False)
class MultipliedPaths:
    """Saved time j comes after `ends[j]` steps, and `means` has the mean of u at the ends of all steps.

    A state holds the unknowns, and then dX/dt of the noises numbered in `direct`. `spread` takes it to all degrees of
    freedom, or `in_subspace` to the weights of a frame, and `gather` takes those back. Paths start as a Gaussian with
    the `start_rows` of the first frame.
    `bias` is the relative error that the steps were measured to leave in the variance. `unsettled` is the share of it
    that a start which is to be forgotten keeps to the end.
    """

    system: System
    noises: list[SiteNoise]
    means: Array
    ends: Array
    direct: list[int]
    spread: sp.csr_matrix
    gather: sp.csr_matrix
    start_rows: Array
    in_subspace: bool = False
    bias: float = 0.0
    unsettled: float = 0.0

    @property
    def lengths(self) -> Array:
        return self.system.steps.length

    @cached_property
    def capacity(self) -> sp.csr_matrix:
        assert isinstance(self.system.space, SparseSpace)
        return self.system.space.capacity.matrix()

    def with_new_factors(self) -> "MultipliedPaths":
        return replace(self, system=self.system.with_new_factors())

    @property
    def variables(self) -> int:
        """The length of a state."""
        return self.system.size + len(self.direct)

    @property
    def held_numbers(self) -> int:
        """For one path: the increments of the coloured noises, and the normal values that they are made of."""
        return 2 * len(self.lengths) * sum(noise.sites.width for noise in self.noises if noise.time_root is not None)

    @cached_property
    def at_once(self) -> int:
        """How many paths are stepped together."""
        panel = max(PANEL_NUMBERS // self.variables, LEAST_PANEL)
        panel = min(panel, _WIDEST_PANEL, HELD_NUMBERS // max(self.held_numbers, 1))
        return max(panel // LANES, 1) * LANES

    @property
    def step_seconds(self) -> float:
        """Roughly what one step of one path costs."""
        seconds = self.system.space.column_seconds + costs.ENTRY_SECONDS * self.capacity.nnz
        for noise in self.noises:
            sites, stages = noise.sites, 2 if noise.time_root is None else 1
            of_noise = costs.ENTRY_SECONDS * noise.entries + 3 * costs.STEP_SECONDS / 4 / self.at_once
            of_noise += 0.0 if sites.takes_signs and noise.time_root is None else costs.NORMAL_SECONDS * sites.width
            of_noise += 0.0 if sites.root is None else 2 * costs.FLOP_SECONDS * sites.root.head.size
            of_noise += 0.0 if noise.time_root is None else 2 * costs.FLOP_SECONDS * len(noise.time_root) * sites.width
            seconds += stages * of_noise
        return seconds

    def advanced(self, states: Array, position: int, generator: np.random.Generator) -> Array:
        """The paths at this saved time, from their `states` at the one before. Coloured noise allows only one."""
        states, size = np.array(states, order="C"), self.system.size
        coloured = {
            number: _increments(noise.time_root, noise.sites.width, states.shape[1], generator)
            for number, noise in enumerate(self.noises)
            if noise.time_root is not None
        }
        doubled, early, predicted = 2 * self.capacity, np.empty_like(states[:size]), np.empty_like(states)
        for step in range(self.ends[position - 1], self.ends[position]):
            loads = doubled @ states[:size]
            for number, increments in coloured.items():
                noise = self.noises[number]
                noise.add_load(loads, step, noise.sizes(step, self.means[step]), states, increments[step], 1.0)
            for row, number in enumerate(self.direct, size):
                states[row] = coloured[number][step, 0] / self.lengths[step]
            self._step(step, states, loads, early, predicted, generator)
        return states

    def pieces(self, probes: Array, watched: Array | sp.csr_matrix) -> Array:
        """Into how many each step must be cut. σ is measured on the states `probes`, at the rows of `watched`."""
        generator, size, probes = np.random.default_rng(0), self.system.size, np.ascontiguousarray(probes)
        variances = np.sum((watched @ probes) ** 2, axis=1)
        variances += FAINT_VARIANCE * variances.max() + np.finfo(float).tiny
        strengths = np.empty(len(self.lengths))
        for step, length in enumerate(self.lengths):
            added = np.zeros(probes.shape)
            for noise in self._white:
                normals = generator.standard_normal((noise.sites.width, probes.shape[1]))
                noise.add_load(added[:size], step, np.zeros(noise.sites.count), probes, normals, math.sqrt(length))
            self.system.factor(step).solve_panel(added[:size])
            strengths[step] = np.max(np.sum((watched @ added) ** 2, axis=1) / variances)
        choices = [np.maximum(np.ceil(most * np.sqrt(np.fmin(strengths, 1.0))), 1).astype(int) for most in _PIECES]
        affordable = _QUICK_SECONDS / (_USUAL_PATHS * self.step_seconds)
        return next((pieces for pieces in choices if pieces.sum() <= affordable), choices[-1])

    @cached_property
    def _white(self) -> list[SiteNoise]:
        return [noise for noise in self.noises if noise.time_root is None]

    def _step(
        self, step: int, states: Array, loads: Array, early: Array, predicted: Array, generator: np.random.Generator
    ) -> None:
        """In place. `loads` holds 2 C y and those of the coloured noises. `early` and `predicted` are room to work."""
        size = self.system.size
        factor = self.system.factor(step)
        early.fill(0.0)
        self._add_half(early, step, self.means[step], states, generator)
        loads += early
        predicted[size:] = states[size:]
        np.multiply(early, math.sqrt(2) - 1, out=predicted[:size])
        predicted[:size] += loads
        factor.solve_panel(predicted[:size])
        predicted[:size] -= states[:size]
        self._add_half(loads, step, self.means[step + 1], predicted, generator)
        factor.solve_panel(loads)
        np.subtract(loads, states[:size], out=states[:size])

    def _add_half(self, loads: Array, step: int, mean: Array, states: Array, generator: np.random.Generator) -> None:
        """Add N(states) times increments of half the step."""
        for noise in self._white:
            values = _drawn(noise, states.shape[1], generator)
            noise.add_load(loads, step, noise.sizes(step, mean), states, values, math.sqrt(self.lengths[step] / 2))


def _drawn(noise: SiteNoise, paths: int, generator: np.random.Generator) -> Array:
    if noise.sites.takes_signs:
        return generator.bit_generator.random_raw(noise.sites.width * paths // _WORD_BITS + 1).view(np.uint8)
    return generator.standard_normal((noise.sites.width, paths))


def _increments(time_root: Array, width: int, paths: int, generator: np.random.Generator) -> Array:
    """In the shape (steps, width, paths)."""
    return (time_root.T @ generator.standard_normal((len(time_root), width * paths))).reshape(-1, width, paths)
