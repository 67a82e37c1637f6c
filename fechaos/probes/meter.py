"""The truncation error, measured: probes with the whole noise, less the truncated sum at their variables."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from fechaos.discrete.coefficients import Plan, truncated_sum
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.time_bases import TimeBases
from fechaos.probes.sampling import Ensemble, Tilt
from fechaos.stepping.pathwise import PROBE_GROUP, Drive, Probes, apply_real
from fechaos.stepping.system import System
from fechaos.stepping.workers import Workers
from fechaos.support.progress import Progress
from fechaos.support.ram import available_bytes
from fechaos.support.types import Array

ROUNDING = 1e-26  # a mean square below this share of the mean's squared norm is mere rounding
_WIDEST_BATCH, _BATCH_BYTES = 192, 1 << 28


@dataclass(frozen=True)
class MeanSquare:
    """The mean of samples along their last axis, with a 95 % interval."""

    value: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, samples: Array) -> "MeanSquare":
        count, mean = samples.shape[-1], samples.mean(axis=-1)
        scaled = samples / np.where(mean > 0, mean, 1.0)[..., None]
        # The samples are positive and skewed, so the interval is one for the logarithm of their mean.
        spread = np.exp(stdtrit(count - 1, 0.975) * scaled.std(axis=-1, ddof=1) / np.sqrt(count))
        return cls(mean, mean / spread, mean * spread)


def missing_share(error: Array, variance: Array) -> Array:
    """The share of the true variance that a truncation with this mean-square error lacks."""
    total = np.asarray(error + variance)
    return np.divide(error, total, out=np.zeros_like(total), where=total > 0)


def probe_norms(system: System, probes: Array) -> Array:
    """The squared mass norm of each complex column."""
    parts = np.ascontiguousarray(probes).view(float)
    return np.einsum("ij,ij->j", parts, system.space.mass_times(parts)).reshape(-1, 2).sum(axis=1)


def solve_probes(system: System, drive: Drive, stops: list[int], accuracy: float) -> list[Array]:
    return list(Probes(system, drive).at(stops, accuracy))


def batch_sizes(system: System, count: int, saved: int = 1) -> list[int]:
    """`count` probes in batches of bounded memory."""
    each = 16 * (len(system.steps) * system.term_count + (saved + 4) * system.size)
    widest = min(system.space.panel_width, _WIDEST_BATCH)
    size = int(np.clip(_BATCH_BYTES // each // PROBE_GROUP * PROBE_GROUP, PROBE_GROUP, widest))
    count = -(-count // PROBE_GROUP) * PROBE_GROUP
    return [min(size, count - start) for start in range(0, count, size)]


class ErrorMeter:
    """Measures one expansion after another against the same probes, which it keeps while they fit."""

    def __init__(
        self,
        run: Discretisation,
        system: System,
        bases: TimeBases,
        nodes: Array,
        tilts: list[Tilt],
        accuracy: float,
        workers: Workers,
    ) -> None:
        self._run, self._system, self._bases, self._tilts = run, system, bases, tilts
        self._stops = [system.steps.before(node) for node in nodes]
        self._accuracy, self._workers = accuracy, workers
        self._sizes: list[int] = []
        self._kept: dict[int, list[Array]] = {}
        self._room = available_bytes() / 8

    @property
    def probes(self) -> int:
        return sum(self._sizes)

    def add_probes(self, count: int) -> None:
        self._sizes += batch_sizes(self._system, count, len(self._stops))

    def _ensemble(self, batch: int) -> Ensemble:
        return Ensemble(self._run, self._system.term_count, self._sizes[batch], [0, 3, batch], self._tilts)

    def _batches(self, progress: Progress) -> Iterator[tuple[int, list[Array]]]:
        yield from list(self._kept.items())
        missing = [batch for batch in range(len(self._sizes)) if batch not in self._kept]
        if missing:
            progress.stage("Measuring the error", len(missing))
        tasks = ((self._ensemble(b).drive(self._system, self._bases), self._stops, self._accuracy) for b in missing)
        for number, values in self._workers.run(solve_probes, self._system, tasks):
            self._room -= sum(value.nbytes for value in values)
            if self._room > 0:
                self._kept[missing[number]] = values
            progress.tick()
            yield missing[number], values

    def measure(
        self, plan: Plan, coefficients: list[Array], progress: Progress, vectors: Array | None = None
    ) -> MeanSquare:
        """E‖u − its truncation‖² at each saved time. `vectors` span a subspace that only the coefficients are in."""
        indices, samples = plan.indices, {}
        size = self._system.size if vectors is None else vectors.shape[1]
        for batch, values in self._batches(progress):
            ensemble, rows = self._ensemble(batch), []
            for basis, exact, known in zip(plan.bases, values, coefficients, strict=True):
                truncated = truncated_sum(indices, ensemble.values(indices.variables, basis), known[:, :size])
                truncated = truncated if vectors is None else apply_real(vectors, truncated)
                rows.append(ensemble.weights * probe_norms(self._system, exact - truncated))
            samples[batch] = np.array(rows)
        return MeanSquare.of(np.hstack([samples[batch] for batch in sorted(samples)]))
