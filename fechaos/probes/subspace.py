"""A small subspace that holds all chaos coefficients: found with probes, and checked with fresh ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fechaos.linalg.costs import FLOP_SECONDS
from fechaos.linalg.dense import DenseSpace
from fechaos.linalg.lowrank import GrowingBasis
from fechaos.probes.snapshots import Snapshots
from fechaos.stepping.pathwise import NoisePaths, Probes, apply_real
from fechaos.stepping.system import System
from fechaos.support.checks import number_between
from fechaos.support.errors import InputError
from fechaos.support.progress import Progress
from fechaos.support.ram import available_bytes
from fechaos.support.types import Array

DEFAULT_TOLERANCE = 1e-3
LEAST_RANK = 8  # assumed when asking whether a run can fit at all
_PROBES_BY_PASS = (16, 8, 16, 16, 32, 32, 64, 64, 128)
_SCALES = (0.3, 1.6)  # of the probes: small ones show the low degrees, and large ones the high
_OPENING_STEPS, _FEW_STEPS = 2, 12
_SAFETY = 0.3  # of the tolerance: a check has few probes
_MOST_RANK = 1500

DrawPaths = Callable[[int, int], NoisePaths]  # (probes, seed)


@dataclass(frozen=True)
class Subspace:
    """`means` are those of the full mesh at the saved times, and `errors` the relative ones measured there."""

    vectors: Array
    system: System
    means: list[Array]
    errors: Array


@dataclass(frozen=True)
class Reduction:
    """What the argument `reduce` asks for."""

    allowed: bool
    forced: bool = False
    tolerance: float = DEFAULT_TOLERANCE

    @classmethod
    def of(cls, reduce: Any) -> "Reduction":
        if isinstance(reduce, bool | np.bool_):
            return cls(bool(reduce), bool(reduce))
        if isinstance(reduce, str) or reduce is None:
            if reduce != "auto":
                raise InputError(f"reduce must be 'auto', False, or a tolerance between 0 and 1; got {reduce!r}.")
            return cls(True)
        return cls(True, True, number_between("reduce", reduce, 0.0, 1.0))


@dataclass(frozen=True)
class Workload:
    """The vectors that a run steps, on average: chaos coefficients, and probes, which feel every noise operator."""

    coefficients: float
    probes: float = 0.0
    fits: bool = True  # on the full mesh

    def seconds(self, system: System, rank: int | None = None) -> float:
        """A fixed model of the time on the full mesh, or in a subspace with its projection."""
        noise, steps = system.noise[0], len(system.steps)
        space, entries = (
            (system.space, noise.entries.size) if rank is None else (DenseSpace(rank), noise.count * rank**2)
        )
        stepping = (self.coefficients + self.probes) * space.column_seconds + self.probes * entries * FLOP_SECONDS
        projecting = 2 * (noise.count * (steps if system.varying else 1) + 40) * system.size * (rank or 0) ** 2
        return steps * stepping + projecting * FLOP_SECONDS


def largest_rank(system: System, reduction: Reduction, workload: Workload) -> int:
    """The largest rank that pays and fits; 0 where no subspace is worth looking for."""
    if not reduction.allowed or system.term_count == 0:
        return 0
    rank = int(min(system.size, _MOST_RANK, available_bytes() / (64 * system.size)))
    if reduction.forced or not workload.fits:
        return rank
    full = workload.seconds(system)
    if full < 0.2 or workload.coefficients + workload.probes < 12 * _PROBES_BY_PASS[0]:
        return 0
    while rank > 0 and (rank > system.size / 2 or workload.seconds(system, rank) > full / 2):
        rank = int(0.9 * rank)
    return rank


def find_subspace(
    system: System,
    draw: DrawPaths,
    saved_substeps: list[int],
    reduction: Reduction,
    workload: Workload,
    progress: Progress,
    keep_means: bool = True,
) -> Subspace | None:
    """A subspace in which fresh probes meet the tolerance after each number of substeps in `stops`, or None."""
    most_rank = largest_rank(system, reduction, workload)
    if most_rank == 0:
        return None
    accuracy = reduction.tolerance / 60
    basis = GrowingBasis(system.size, accuracy)
    snapshots = Snapshots(basis, system.initial.values[0])
    budget = np.inf if reduction.forced or not workload.fits else workload.seconds(system)
    trial: tuple[Array, System] | None = None
    earlier = np.inf
    for number, count in enumerate(_PROBES_BY_PASS):
        budget -= Workload(0, 2 * count).seconds(system)
        if budget < 0 and number > 1:
            break
        progress.stage("Checking the subspace" if trial else "Finding the subspace", saved_substeps[-1])
        # The first probe has no noise: it is the mean.
        paths = draw(count, number).scaled(np.append(0.0, np.geomspace(*_SCALES, count - 1)))
        findings = _Pass(system, paths, saved_substeps, trial, reduction.tolerance).run(
            snapshots, most_rank, progress, keep_means
        )
        if findings is None:
            break
        means, errors, passed = findings
        if trial is not None and passed:
            return Subspace(*trial, means, errors)
        if number > 2 and errors.max() > max(0.5 * earlier, 30 * reduction.tolerance):
            break  # far off, and not closing in
        earlier = errors.max()
        basis.resolution = accuracy = accuracy / (1.5 if trial else 1.0)
        snapshots.flush()
        vectors = basis.leading(accuracy**2 * snapshots.count)
        if not 0 < vectors.shape[1] <= most_rank:
            break
        trial = system.projected(vectors)
    return None


class _Pass:
    """One sweep of probes over the full mesh, beside the same probes in the subspace on trial."""

    def __init__(
        self,
        system: System,
        paths: NoisePaths,
        saved_substeps: list[int],
        trial: tuple[Array, System] | None,
        tolerance: float,
    ) -> None:
        self._full = Probes(system, paths)
        self._reduced = None if trial is None else (trial[0], Probes(trial[1], paths))
        self._saved_substeps, self._tolerance, self._count, self._space = (
            saved_substeps,
            tolerance,
            paths.count,
            system.space,
        )

    def run(
        self, snapshots: Snapshots, most_rank: int, progress: Progress, keep_means: bool
    ) -> tuple[list[Array], Array, bool] | None:
        """(the means, the errors, whether all pass), or None if the rank outgrows its use."""
        means, errors, passed = [], [], True
        saved = set(self._saved_substeps)
        snapshots.start(self._full, self._count, self._saved_substeps)
        for substep in range(self._saved_substeps[-1]):
            terms = self._series_terms(substep)
            self._full.step(substep, terms)
            if self._reduced is not None:
                self._reduced[1].step(substep, terms)
            fails = False
            if substep + 1 in saved:
                if keep_means:
                    means.append(self._full.column(0).real.copy())
                worst, error = self._compare()
                errors.append(error)
                fails = not worst <= _SAFETY * self._tolerance
                passed &= not fails
            snapshots.take(substep + 1, everything=fails)
            if snapshots.basis.rank > 2 * most_rank + 32 or not snapshots.finite:
                return None
            progress.tick()
        return means, np.array(errors), passed

    def _series_terms(self, substep: int) -> int:
        """Explicit noise is cheap, and reaches the same space over many steps; not so over the first few."""
        if self._saved_substeps[0] <= _FEW_STEPS:
            return 4 if substep < _FEW_STEPS else 0
        return 2 if substep < _OPENING_STEPS else 0

    def _compare(self) -> tuple[float, float]:
        """A bound on the largest error of the variance over its largest value, and the relative error in L2."""
        if self._reduced is None:
            return 0.0, 0.0
        vectors, probes = self._reduced
        exact, reduced = self._full.values, probes.values
        mean = exact[:, 0].real.copy()
        if np.abs(vectors @ reduced[:, 0].real - mean).max() > self._tolerance / 10 * np.abs(mean).max():
            return np.inf, np.inf
        exact -= mean[:, None]
        miss = apply_real(vectors, reduced - reduced[:, :1])
        miss -= exact
        exact, miss = exact.view(float), miss.view(float)
        sizes = np.einsum("ij,ij->j", exact, exact).reshape(-1, 2).sum(axis=1)
        if not sizes.any():
            return (np.inf, np.inf) if miss.any() else (0.0, 0.0)
        weights = np.repeat(np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0), 2)
        variance, error = (np.einsum("ij,ij,j->i", part, part, weights) for part in (exact, miss))
        # |Var(f + e) − Var f| ≤ 2 √(Var f Var e) + Var e at each node.
        worst = np.max(2 * np.sqrt(variance * error) + error) / variance.max()
        volume = self._space.root_volumes[:, 0] ** 2
        return float(worst), float(np.sqrt(volume @ error / (volume @ variance)))
