"""The sensitivity of the solution at a saved time to each increment of each noise, by adjoint probes.

For a random linear functional f, one sweep of the adjoint gives s_li = ∂f(v)/∂ΔX_li for all terms l and steps i at
once. With D_l the covariance of the increments, E Σ_l s_l* D_l s_l = Σ_α |α| |f(u_α)|². For additive noise that is the
variance of f(u), with no sampling of the noise. Otherwise it counts each degree as often as its order. Functionals that
are white in space give the L2 norm on average, and rough ones stand for fluxes.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fechaos.discrete.overflow import require_finite
from fechaos.discrete.scales import fastest_rate
from fechaos.discrete.time_bases import GridNoises
from fechaos.linalg.sparse import SparseSpace
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.stepping.pathwise import PROBE_GROUP, NoisePaths, Probes, apply_real, complex_normals
from fechaos.stepping.system import System
from fechaos.support.ram import available_bytes
from fechaos.support.streams import Stream
from fechaos.support.types import Array

PROBES = 16  # for each component. They give an importance to some tens of per cent, which is enough to rank by.
SERIES_ORDER = 2  # the lowest at which a step is of second order in the noise
_ORDINARY_ORDER = 4  # for real paths, which cannot be scaled down, and in which even orders shift the mean
_ROUGHNESS = 1e3  # of a rough functional at the fastest rate, beside its white part, which keeps it above rounding
_IMAGE_NUMBERS = 1 << 19  # of products B_l u held at once
_STATE_BYTES = 1 << 29  # of forward states held for the adjoint. Beyond that they are stepped again from checkpoints.


@dataclass(frozen=True)
class Functionals:
    """Where the adjoint probes start, shape (unknowns, probes), and masks of the probes in each group.

    There is a group of white functionals for each component, and with additive noise a rough one after those.
    """

    starts: Array
    groups: Array
    components: int

    @classmethod
    def of(
        cls, full: Operators, operators: Operators, rough: bool, probes: int = PROBES, seed: int = 0
    ) -> "Functionals":
        """For `operators`, which are the `full` ones or their projection."""
        space = full.space
        assert isinstance(space, SparseSpace)
        rng = np.random.default_rng([seed, Stream.SENSITIVITY_START])
        masks = [(space.components == component)[:, None] for component in range(space.component_count)]
        loads = [mask * space.root_volumes * complex_normals(rng, space.size, probes) for mask in masks]
        diagonal = space.capacity.matrix().diagonal()[:, None]
        if rough:
            drift = full.drift.parts.combined(full.drift.largest, full.drift.firsts).matrix()
            scale = _ROUGHNESS / (fastest_rate(full) or 1.0)
            count = max(probes // 2, PROBE_GROUP)
            for mask in masks:
                white = mask * space.root_volumes * complex_normals(rng, space.size, count)
                loads.append(white + mask * scale * (drift.T @ (white / diagonal)))
        group = np.repeat(np.arange(len(loads)), [load.shape[1] for load in loads])
        stacked = np.hstack(loads)
        starts = stacked / diagonal if operators.vectors is None else apply_real(operators.vectors.T, stacked)
        return cls(starts, group == np.arange(len(loads))[:, None], space.component_count)

    @property
    def count(self) -> int:
        return self.starts.shape[1]

    def by_group(self, values: Array) -> Array:
        """Sums over the probes of each group, along the last axis."""
        return values @ self.groups.T


@dataclass(frozen=True)
class Sensitivity:
    """At the time `grid[step]`: `slopes` s, shape (terms, steps, probes), and `by_term` s* D s, shape (terms, probes).

    For each probe, `from_data` is the variance, or a sample of it, that random data cause, and `size` is |f(v)|².
    """

    step: int
    slopes: Array
    by_term: Array
    from_data: Array
    size: Array

    @property
    def total(self) -> Array:
        return self.by_term.sum(axis=0) + self.from_data

    def with_slopes(self, slopes: Array, noises: GridNoises) -> "Sensitivity":
        return replace(self, slopes=slopes, by_term=_variances(slopes, noises))

    def term_shares(self, functionals: Functionals) -> Array:
        """Each term's largest share of any component."""
        by_group = functionals.by_group(self.by_term)[:, : functionals.components]
        totals = by_group.sum(axis=0)
        return np.max(by_group / np.where(totals > 0, totals, np.inf), axis=1)


def sensitivities(
    operators: Operators,
    grid: TimeGrid,
    noises: GridNoises,
    paths: NoisePaths,
    starts: Array,
    saved_steps: Sequence[int] | Array,
) -> Iterator[Sensitivity]:
    """At each saved time, about the given `paths`. The operators' growth rate is left out."""
    system = operators.on(grid)
    adjoint = operators.adjoint.on(grid).backwards()
    last = system.steps.before(max(saved_steps))
    order = 0
    if paths.increments.any():
        order = _ORDINARY_ORDER if operators.ordinary else SERIES_ORDER
    with np.errstate(over="ignore", invalid="ignore"):
        forward = _ForwardStates(system, paths, order, last) if len(system.acting) else None
        has_random_loads = any((*operators.source.indices, *operators.additive.indices))
        from_loads = _data_variances(system, paths, starts, saved_steps) if has_random_loads else None
    random_start = system.space.capacity_times(np.ascontiguousarray(system.start()[1]))
    for position, step in enumerate(saved_steps):
        backward = Probes(adjoint, NoisePaths(paths.increments), starts)
        with np.errstate(over="ignore", invalid="ignore"):
            slopes, size = _slopes(system, paths, backward, order, forward, int(step))
        require_finite(slopes)
        if from_loads is None:  # The adjoint has reached time 0, where it gives the variance from the start exactly.
            data = np.sum(np.abs(apply_real(random_start.T, backward.values)) ** 2, axis=0)
        else:
            data = from_loads[position]
        yield Sensitivity(int(step), slopes, _variances(slopes, noises), data, size)


class _ForwardStates:
    """The probes at the middle of each substep, which the adjoint asks for from the last to the first."""

    def __init__(self, system: System, paths: NoisePaths, order: int, last: int) -> None:
        self._system = system
        # Without noise or random data all probes are the same, and the fewest will do.
        self._alike = order == 0 and not paths.variables
        self._paths = paths = NoisePaths(paths.increments[:, :, :PROBE_GROUP]) if self._alike else paths
        self._images: dict[int, Array] = {}
        self._order = order
        self._last = last
        fitting = int(min(_STATE_BYTES, available_bytes() / 4)) // (16 * paths.count * system.size)
        self._stride = max(fitting, math.isqrt(last), 1)
        self._checkpoints: list[Array | None] = [None]
        for segment in range(math.ceil(last / self._stride)):
            self._checkpoints.append(self._load(segment))

    def __getitem__(self, substep: int) -> Array:
        segment, place = divmod(substep, self._stride)
        if segment != self._segment:
            self._load(segment)
        return self._middles[place]

    def pairings(self, substep: int, adjoint: Array) -> Array:
        """adjoint[:, p]ᵀ B_l (probe p) for each matrix."""
        noise = self._system.noise
        if not self._alike:
            return noise[substep].pairings(adjoint, self[substep])
        if substep not in self._images:
            # The matrices are read once for as many steps as they stay the same in, and as fit in the cache.
            count = 1 if noise.varying else max(_IMAGE_NUMBERS // (noise[substep].count * len(adjoint)), 1)
            substeps = range(substep, max(substep - count, -1), -1)
            means = np.column_stack([self[i][:, 0].real for i in substeps])
            self._images = dict(zip(substeps, noise[substep].images(means), strict=True))
        return apply_real(self._images[substep], adjoint)

    def _load(self, segment: int) -> Array:
        self._segment = segment
        self._middles: list[Array] = []
        probes = Probes(self._system, self._paths, self._checkpoints[segment])
        after = probes.values
        for substep in range(segment * self._stride, min((segment + 1) * self._stride, self._last)):
            middle = after
            probes.step(substep, self._order)
            after = probes.values
            middle = middle + after
            middle *= 0.5
            self._middles.append(middle[:, :1].copy() if self._alike else middle)
        return after


def _slopes(
    system: System, paths: NoisePaths, backward: Probes, order: int, forward: _ForwardStates | None, step: int
) -> tuple[Array, Array]:
    steps = system.steps
    count = steps.before(step)
    by_operator = np.zeros((count, len(system.acting), paths.count), complex)
    by_load = np.zeros((count, len(system.additive.terms), paths.count), complex)
    later = backward.values
    size = np.zeros(paths.count)
    if forward is not None:
        weighted = system.space.capacity_times(forward[count - 1].view(float)).view(complex)
        size = np.abs(np.sum(later * weighted, axis=0)) ** 2
    for i in reversed(range(count)):
        backward.step(len(steps) - 1 - i, order)
        earlier = backward.values
        stage = earlier if steps.theta[i] == 1 else 0.5 * (later + earlier)
        later = earlier
        if forward is not None:
            by_operator[i] = forward.pairings(i, stage)
        if by_load.size:
            by_load[i] = apply_real(system.additive.values[i].T, stage)
    by_substep = np.zeros((system.term_count, count, paths.count), complex)
    by_substep[system.acting] = by_operator.swapaxes(0, 1)
    by_load *= paths.monomials(system.additive.indices)
    for column, term in enumerate(system.additive.terms):
        by_substep[term] += by_load[:, column]
    by_substep *= steps.fraction[:count, None]
    slopes = np.zeros((system.term_count, len(steps.grid) - 1, paths.count), complex)
    slopes[:, :step] = np.add.reduceat(by_substep, np.searchsorted(steps.grid_step, np.arange(step)), axis=1)
    return slopes, size


def _data_variances(system: System, paths: NoisePaths, starts: Array, saved_steps: Sequence[int] | Array) -> Array:
    """|f(v) − f(mean)|² for probes with random data and no noise."""
    system = replace(system, growth_rate=0.0)
    silent = np.zeros_like(paths.increments)
    substeps = [system.steps.before(step) for step in saved_steps]
    random, plain = (
        Probes(system, path).at(substeps, 1.0) for path in (NoisePaths(silent, paths.variables), NoisePaths(silent))
    )
    changes = (
        system.space.capacity_times((a - b).view(float)).view(complex) for a, b in zip(random, plain, strict=True)
    )
    return np.array([np.abs(np.sum(starts * change, axis=0)) ** 2 for change in changes])


def _variances(slopes: Array, noises: GridNoises) -> Array:
    variances = np.zeros((len(slopes), slopes.shape[2]))
    for term, of_term in enumerate(slopes):
        parts = np.ascontiguousarray(of_term).view(float)
        squares = np.einsum("ij,ij->j", parts, noises.increments(term).dot(parts))
        variances[term] = np.maximum(squares[::2] + squares[1::2], 0.0)
    require_finite(variances, squared=False)
    return variances
