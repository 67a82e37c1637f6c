"""The one driver that measures a truncation: it draws probes, steps them, and compares them.

A cut takes a draw of the whole noise to a part of it, such as the kept terms or the kept modes. A probe with that part
is the solution's conditional expectation given it. So for nested cuts the differences of successive probes are
orthogonal, and the mean square of each is what its cut costs. The truncated chaos sum can close the list.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.special import stdtrit

from fechaos.discrete.coefficients import Truncation, truncated_sum
from fechaos.discrete.overflow import require_finite
from fechaos.discrete.time_bases import GridNoises
from fechaos.probes.sampling import ImportanceLaw, NoiseSample
from fechaos.stepping.pathwise import PROBE_GROUP, NoisePaths, Probes, apply_real
from fechaos.stepping.system import System
from fechaos.stepping.workers import Workers
from fechaos.support.progress import Progress
from fechaos.support.ram import available_bytes
from fechaos.support.streams import Stream
from fechaos.support.types import Array

ROUNDING = 1e-26  # A mean square below this fraction of the mean's squared norm is mere rounding.
ROUGH_ACCURACY = 0.01  # of a step's noise, for a probe's series. What is cut is then too small to pass for an error.
_WIDEST_BATCH = 192  # probes: wider ones gain nothing, and leave workers too few tasks
_BATCH_BYTES = 1 << 28  # small beside the coefficients of any run that is short of memory
_WORKING_COPIES = 4  # of each probe, in the stepper and in the comparison
_SKETCH_ROWS = 16  # give a missing variance to 35 %, and its root to half that
_KEPT_FRACTION = 1 / 8  # of the free memory, for probes that the next measurement will need again

Cut = Callable[[NoiseSample], NoisePaths]
ChaosSum = Callable[[NoiseSample, int], Array]  # the truncated sum at the saved time in a position
GaugeVariances = Callable[[Array], Array]  # for rows in the space of the probes


@dataclass(frozen=True)
class MeanSquare:
    """The mean of samples along their last axis, with a 95 % interval."""

    value: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, samples: Array) -> "MeanSquare":
        count = samples.shape[-1]
        mean = samples.mean(axis=-1)
        scaled = samples / np.where(mean > 0, mean, 1.0)[..., None]
        # The samples are positive and skewed, so the interval is one for the logarithm of their mean.
        spread = np.exp(stdtrit(count - 1, 0.975) * scaled.std(axis=-1, ddof=1) / np.sqrt(count))
        return cls(mean, mean / spread, mean * spread)


def chaos_sum_of(
    truncation: Truncation, coefficients: list[Array], size: int, vectors: Array | None = None
) -> ChaosSum:
    """The first `size` columns of the `coefficients` count. `vectors` span a subspace that the probes are not in."""

    def at(sample: NoiseSample, position: int) -> Array:
        z = sample.values(truncation.indices.variables, truncation.modes[position])
        values = truncated_sum(truncation.indices, z, coefficients[position][:, :size], sample.ordinary)
        return values if vectors is None else apply_real(vectors, values)

    return at


def missing_fraction(error: Array, variance: Array) -> Array:
    """The fraction of the true variance that a truncation with this mean-square error lacks."""
    total = np.asarray(error + variance)
    return np.divide(error, total, out=np.zeros_like(total), where=total > 0)


def probe_norms(system: System, probes: Array) -> Array:
    """The squared L2 norms of complex columns, shape (components, probes)."""
    squares = system.space.squared_norms(np.ascontiguousarray(probes).view(float))
    return squares[:, ::2] + squares[:, 1::2]


def solve_probes(
    system: System, paths: Sequence[NoisePaths], saved_substeps: list[int], accuracy: float
) -> list[list[Array]]:
    """The probes for each of `paths` at each saved time."""
    with np.errstate(over="ignore", invalid="ignore"):
        return [list(Probes(system, cut).at(saved_substeps, accuracy)) for cut in paths]


@dataclass(frozen=True)
class ProbeDesign:
    """The random stream of the probes, where their series is cut, and the laws of their importance sampling."""

    seed: list[int]
    accuracy: float
    laws: list[ImportanceLaw] = field(default_factory=list)


@dataclass(frozen=True)
class Measurement:
    """The means of `samples`, shape (saved times, differences, components, probes), are the costs of the cuts.
    A last difference is that of all cuts together: their sum, except with the ordinary product.

    `missing`, shape (saved times, rows, unknowns), are random mixtures of the errors of all cuts together. The sum of
    their squares estimates the variance that is missing, at any point and for any functional. `at_gauges`, shape
    (saved times, gauges), is that variance from all the probes, and so with less scatter.
    """

    samples: Array
    missing: Array
    at_gauges: Array


class ErrorMeter:
    """Probes for nested `cuts`, the widest first. It keeps them while they fit, to measure one sum after another."""

    def __init__(
        self,
        noises: GridNoises,
        system: System,
        saved_steps: Sequence[int] | Array,
        cuts: Sequence[Cut],
        design: ProbeDesign,
        workers: Workers,
    ) -> None:
        self._noises = noises
        self._system = system
        self._saved_substeps = [system.steps.before(step) for step in saved_steps]
        self._cuts = cuts
        self._design = design
        self._workers = workers
        self._batch_sizes: list[int] = []
        self._kept: dict[int, list[list[Array]]] = {}
        self._room = _KEPT_FRACTION * available_bytes()

    @property
    def probes(self) -> int:
        return sum(self._batch_sizes)

    def add_probes(self, count: int) -> None:
        """Add at least `count` probes, in batches of bounded memory."""
        system = self._system
        copies = len(self._saved_substeps) * len(self._cuts) + _WORKING_COPIES
        probe_bytes = 16 * (len(system.steps) * system.term_count + copies * system.size)
        fitting = _BATCH_BYTES // probe_bytes // PROBE_GROUP * PROBE_GROUP
        size = int(np.clip(fitting, PROBE_GROUP, min(system.space.panel_width, _WIDEST_BATCH)))
        count = math.ceil(count / PROBE_GROUP) * PROBE_GROUP
        self._batch_sizes += [min(size, count - start) for start in range(0, count, size)]

    def measure(
        self, progress: Progress, chaos_sum: ChaosSum | None = None, gauges: GaugeVariances | None = None
    ) -> Measurement:
        samples = {}
        sketches: dict[int, list[Array]] = {}
        at_gauges: dict[int, list[Array]] = {}
        for batch, by_cut in self._batches(progress):
            sample = self._sample(batch)
            rng = np.random.default_rng([*self._design.seed, Stream.RESIDUAL_SKETCH, batch])
            mixture = rng.standard_normal((_SKETCH_ROWS, 2 * len(sample.weights))) / np.sqrt(_SKETCH_ROWS)
            weights = np.sqrt(np.repeat(sample.weights, 2) / self.probes)[:, None]
            norms, sketches[batch], at_gauges[batch] = [], [], []
            for position, values in enumerate(zip(*by_cut, strict=True)):
                nested = list(values) if chaos_sum is None else [*values, chaos_sum(sample, position)]
                require_finite(nested[0])
                by_difference = [probe_norms(self._system, wide - narrow) for wide, narrow in pairwise(nested)]
                errors = np.ascontiguousarray(nested[0] - nested[-1])
                norms.append(
                    [*by_difference, probe_norms(self._system, errors) if len(nested) > 2 else by_difference[0]]
                )
                rows = weights * errors.view(float).T
                sketches[batch].append(mixture @ rows)
                at_gauges[batch].append(np.zeros(0) if gauges is None else gauges(rows))
            samples[batch] = sample.weights * np.array(norms)
        batches = sorted(samples)  # Workers finish in any order, and the sums must not depend on that.
        return Measurement(
            np.concatenate([samples[batch] for batch in batches], axis=-1),
            np.sum([sketches[batch] for batch in batches], axis=0),
            np.sum([at_gauges[batch] for batch in batches], axis=0),
        )

    def _sample(self, batch: int) -> NoiseSample:
        design = self._design
        count = self._batch_sizes[batch]
        return NoiseSample(self._noises, count, [*design.seed, batch], design.laws)

    def _task(self, batch: int) -> tuple[list[NoisePaths], list[int], float]:
        sample = self._sample(batch)
        return [cut(sample) for cut in self._cuts], self._saved_substeps, self._design.accuracy

    def _batches(self, progress: Progress) -> Iterator[tuple[int, list[list[Array]]]]:
        yield from list(self._kept.items())
        missing = [batch for batch in range(len(self._batch_sizes)) if batch not in self._kept]
        if missing:
            progress.stage("Measuring the error", len(missing))
        for number, by_cut in self._workers.run(solve_probes, self._system, map(self._task, missing)):
            self._room -= sum(values.nbytes for by_time in by_cut for values in by_time)
            if self._room > 0:
                self._kept[missing[number]] = by_cut
            progress.tick()
            yield missing[number], by_cut
