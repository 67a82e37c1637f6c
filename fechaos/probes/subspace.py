"""A small subspace that holds all chaos coefficients: found with probes, and checked with fresh ones.

Probes span what the coefficients span. Their snapshots give a basis by proper orthogonal decomposition, in which the
same S-system runs on small dense matrices. A sweep steps three kinds of probe on the full mesh together: one without
noise, builders, and witnesses. The basis is made of the first two kinds, and must then hold the witnesses. If it does
not, another sweep adds to it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise

import numpy as np

from fechaos.discrete.time_bases import TimeBases
from fechaos.linalg.sketch import SketchedBasis
from fechaos.probes.reduction import Reduction, Workload, largest_rank
from fechaos.probes.sampling import NoiseSample
from fechaos.probes.snapshots import Snapshots
from fechaos.probes.subspace_check import Judge
from fechaos.probes.timing import Timing
from fechaos.stepping.operators import Operators
from fechaos.stepping.pathwise import NoisePaths, Probes
from fechaos.support.progress import Progress
from fechaos.support.ram import available_bytes
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_PROBES_BY_SWEEP = (8, 16, 16, 32, 32, 64, 64, 128)  # The first most often passes.
_FEW_TERMS = 12  # More noises than these need more builders than the first sweep has, so it is left out.
_WITNESSES = (3, 7)  # in a sweep of up to 16 probes, and in a larger one
_WITNESS_SCALES = (0.3, 1.6)  # of the noise: small ones show the low degrees, and large ones the high
_BUILDER_SCALES = (1.0, 2.0)  # With smaller ones the largest witness fails, and larger ones raise the rank.
_TURNS = 32  # times in a run that a builder may change its sign. Four builders then do the work of about eight.
_RESOLUTION = 1 / 100  # of the tolerance, to which snapshots are held. The first check then passes on smooth problems.
_THRIFT = 2.0  # A smaller basis, at so many times the resolution, is tried first.
_LOCAL_RESOLUTION = 1 / 2  # of that, where points and fluxes are checked too
_TIGHTENING = 1.5  # of the resolution after each failed check
_HOPELESS_FACTOR = 30  # An error of so many tolerances that a sweep does not halve is not worth pursuing.
_SPARE_RANK = 32  # Twice the useful rank and so many more snapshot directions cannot be cut back to it.
_OPENING_STEPS = 2  # in which a probe takes the noise implicitly, so that second-order shapes show from the start
_FEW_STEPS = 12  # Before a saved time this early, it does so to fourth order throughout.
_LOOKS = 32  # at the builders in one sweep, and more where the solution changes shape: at the start, and on new steps
_OPENING_LOOKS = 8
_COARSE_FRACTIONS = (0.25, 0.35, 0.5)  # of the rank. Each costs twice the one before.
_WITNESS_MEMORY = 0.1  # of what is free. Where they do not fit at all saved times, they are kept at some.
_MOST_BOOST = 1e8  # of a weak noise in the probes. One that is weaker still is at the rounding of the others.

DrawPaths = Callable[[int, int], NoisePaths]  # (probes, number of the sweep)


@dataclass(frozen=True)
class Coarse:
    """A row of its coordinates, times `lift`, gives those in the subspace that it is a part of."""

    operators: Operators
    lift: Array


@dataclass(frozen=True)
class Subspace:
    """The projected `operators`, and the relative `errors` in L2 measured at the saved times after 0.

    `coarse()` looks for a part of it that is good enough for work of less weight.
    """

    operators: Operators
    errors: Array
    coarse: Callable[[], Coarse | None]


def whole_noise(timing: Timing, leading: int = 0) -> DrawPaths:
    """Draws of all the noise, in which an additive term is as strong overall as it is where it dominates."""
    operators = timing.full
    noises = timing.noises_on(timing.survey.times)
    bases = TimeBases(noises, "legendre", leading)

    def draw(count: int, sweep: int) -> NoisePaths:
        paths = NoiseSample(noises, count, [0, Stream.SUBSPACE, sweep], []).paths(operators, bases)
        if not timing.has_additive:
            return paths
        dominance = timing.dominance
        boost = np.sqrt(np.clip(dominance.local / np.maximum(dominance.overall, 1e-300), 1.0, _MOST_BOOST**2))
        boost[operators.acting] = 1.0
        return NoisePaths(paths.increments * boost[:, None], paths.variables)

    return draw


def find_subspace(
    timing: Timing, draw: DrawPaths, reduction: Reduction, workload: Workload, progress: Progress
) -> Subspace | None:
    """A subspace in which fresh probes meet the tolerance at each saved time, or None.

    Where all noise is additive, each node and each edge must also be right beside its own variance.
    """
    operators = timing.full
    most_rank = largest_rank(operators, reduction, workload, len(timing.survey))
    if most_rank == 0:
        return None
    local = not len(operators.acting)
    resolution = reduction.tolerance * _RESOLUTION * (_LOCAL_RESOLUTION if local else 1.0)
    snapshots = Snapshots(SketchedBasis(operators.size, resolution), operators.initial.values.parts)
    judge = Judge(operators, reduction.tolerance, local)
    seconds_left = np.inf if reduction.forced or not workload.fits else workload.seconds(operators)
    earlier = np.inf
    for number, count in enumerate(_PROBES_BY_SWEEP[operators.term_count > _FEW_TERMS :]):
        seconds_left -= Workload(len(timing.survey), 0, 2 * count).seconds(operators)
        if seconds_left < 0 and number > 0:
            break
        progress.stage("Finding the subspace", len(timing.survey))
        sweep = _Sweep(timing, draw(count, number))
        try:
            sweep.run(snapshots, 2 * most_rank + _SPARE_RANK, progress)
        except OverflowError:
            break
        vectors = snapshots.basis.leading(resolution**2 * snapshots.count)
        if not 0 < vectors.shape[1] <= most_rank:
            break
        widest = operators.projected(vectors)
        thrifty = snapshots.basis.modes_needed((_THRIFT * resolution) ** 2 * snapshots.count)
        for rank in sorted({max(thrifty, 1), widest.size}):
            trial = widest.leading(rank)
            excess, errors = sweep.judged(trial, judge)
            if excess.max() <= 1:
                fine = trial.diagonalised()
                timing.use_subspace(fine, sweep.means())
                return Subspace(fine, errors, cache(partial(_coarse, trial, fine, timing, sweep.witnesses)))
        if number > 1 and errors.max() > max(earlier / 2, _HOPELESS_FACTOR * reduction.tolerance):
            break
        earlier = errors.max()
        resolution /= _TIGHTENING
        snapshots.basis.tighten(_TIGHTENING)
        sweep.give_witnesses(snapshots, ~(excess <= 1))
    return None


class _Sweep:
    """One pass over the survey grid. The first probe has no noise, and the witnesses come next."""

    def __init__(self, timing: Timing, paths: NoisePaths) -> None:
        self._timing = timing
        first_builder = 1 + _WITNESSES[paths.count > 16]
        self._paths = _varied(paths, first_builder, timing.full.acting)
        self.witnesses = self._paths.first(first_builder)
        grid = timing.survey
        self._system = timing.full.on(grid)
        steps = self._system.steps
        self._saved = [steps.before(step) for step in grid.steps_before(timing.times[1:])]
        lengths = grid.lengths[steps.grid_step]
        self._graded = np.append(False, np.abs(np.diff(np.log(lengths))) > 0.5) & (not grid.given)
        self._seen: dict[int, Array] = {}  # the first probe and the witnesses, after some numbers of substeps

    def run(self, snapshots: Snapshots, most_directions: int, progress: Progress) -> None:
        """Raises OverflowError if the probes overflow, or the snapshots have too many directions."""
        probes = Probes(self._system, self._paths)
        first_builder = self.witnesses.count
        fitting = int(_WITNESS_MEMORY * available_bytes() / (16 * first_builder * self._system.size))
        kept = set(self._saved[:: -(1 + len(self._saved) // max(fitting, 1))]) | {self._saved[0]}
        stride = max(self._saved[-1] // _LOOKS, 1)
        few_saved = set(self._saved) if len(self._saved) < _LOOKS else set()
        earlier = probes.columns(0, 1)[:, 0].real
        with np.errstate(over="ignore", invalid="ignore"):
            for done in range(1, self._saved[-1] + 1):
                probes.step(done - 1, _series_order(done - 1, self._saved[0]))
                if done in kept:
                    self._seen[done] = probes.columns(0, first_builder)
                if done % stride == 0 or done <= _OPENING_LOOKS or done in few_saved or self._graded[done - 1]:
                    mean = probes.columns(0, 1)[:, 0].real.copy()
                    snapshots.take_mean(mean, earlier)
                    if done in few_saved:
                        snapshots.take_mean(mean)
                    snapshots.take_fluctuations(probes.columns(first_builder, self._paths.count), mean)
                    earlier = mean
                if snapshots.basis.rank > most_directions:
                    raise OverflowError
                progress.tick()
            snapshots.flush()

    def judged(self, trial: Operators, judge: Judge) -> tuple[Array, Array]:
        """At each saved time: the bound on the variance's error over what is allowed, and the error in L2."""
        found = []
        with np.errstate(over="ignore", invalid="ignore"):
            for done, reduced in zip(self._saved, _stepped(trial, self._timing, self.witnesses), strict=True):
                if done in self._seen:
                    edges = bool(self._graded[done - 2 : done].any())
                    found.append(judge.compare(self._seen[done], reduced, trial, edges))
        excess, errors = np.array(found)[np.searchsorted(list(self._seen), self._saved)].T
        return excess, errors

    def give_witnesses(self, snapshots: Snapshots, failed: Array) -> None:
        """At the saved times where they were not held. They are spent, so they may as well build."""
        for done in sorted(self._seen.keys() & set(np.array(self._saved)[failed].tolist())):
            mean = self._seen[done][:, 0].real
            snapshots.take_mean(mean)
            snapshots.take_fluctuations(self._seen[done][:, 1:].copy(), mean)

    def means(self) -> list[Array] | None:
        """The probe without noise at the saved times, if it was kept at all of them."""
        return [own[:, 0].real.copy() for own in self._seen.values()] if len(self._seen) == len(self._saved) else None


def _stepped(operators: Operators, timing: Timing, paths: NoisePaths) -> list[Array]:
    """Probes in a subspace at the saved times, by the very steps of a sweep."""
    system = operators.on(timing.survey)
    saved = [system.steps.before(step) for step in timing.survey.steps_before(timing.times[1:])]
    probes = Probes(system, paths)
    values = []
    with np.errstate(over="ignore", invalid="ignore"):
        for first, last in pairwise([0, *saved]):
            for substep in range(first, last):
                probes.step(substep, _series_order(substep, saved[0]))
            values.append(probes.values)
    return values


def _coarse(ordered: Operators, fine: Operators, timing: Timing, witnesses: NoisePaths) -> Coarse | None:
    """The first few of the `ordered` vectors, which span `fine`, that hold each witness's fluctuation roughly."""

    def fluctuations(operators: Operators) -> Array:
        values = np.array(_stepped(operators, timing, witnesses))
        return np.pad(values[:, :, 1:] - values[:, :, :1], ((0, 0), (0, fine.size - operators.size), (0, 0)))

    if not len(fine.acting) or timing.has_derivatives or fine.space.component_count > 1:
        return None  # Derivatives pass variance through fast modes, and a norm would not notice a weak component.
    wanted = fluctuations(ordered)
    allowed = timing.budget.coarse_subspace * np.linalg.norm(wanted, axis=1)
    for fraction in _COARSE_FRACTIONS:
        coarse = ordered.leading(math.ceil(fraction * fine.size))
        with np.errstate(over="ignore", invalid="ignore"):
            if np.all(np.linalg.norm(fluctuations(coarse) - wanted, axis=1) <= allowed):
                coarse = coarse.diagonalised()
                assert coarse.vectors is not None
                assert fine.vectors is not None
                return Coarse(coarse, timing.discretisation.space.mass_times(coarse.vectors).T @ fine.vectors)
    return None


def _varied(paths: NoisePaths, first_builder: int, acting: Array) -> NoisePaths:
    """The paths of the three kinds of probe. Builders turn their multipliers round, so that a few get far."""
    builders = paths.count - first_builder
    scales = [np.zeros(1), np.geomspace(*_WITNESS_SCALES, first_builder - 1), np.geomspace(*_BUILDER_SCALES, builders)]
    paths = paths.scaled(np.concatenate(scales))
    steps = len(paths.increments)
    signs = np.random.default_rng([paths.count, Stream.BUILDER_SIGNS]).choice([-1, 1], (_TURNS, len(acting), builders))
    paths.increments[:, acting, first_builder:] *= signs[np.arange(steps) * _TURNS // steps]
    return paths


def _series_order(substep: int, first_saved: int) -> int:
    """Explicit noise is cheap, and reaches the same space over many steps; not so over the first few."""
    if first_saved <= _FEW_STEPS:
        return 4 if substep < _FEW_STEPS else 0
    return 2 if substep < _OPENING_STEPS else 0
