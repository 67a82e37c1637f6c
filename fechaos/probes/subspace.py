"""A small subspace that holds all chaos coefficients: found with probes, and checked with fresh ones.

Probes span what the coefficients span. Their snapshots give a basis by proper orthogonal decomposition, in which the
same S-system runs on small dense matrices. Each sweep steps fresh probes f on the full mesh and in the subspace on
trial. With e their difference, |Var(f + e) − Var f| ≤ 2 √(Var f Var e) + Var e at each node. If that is too large, the
sweep's snapshots enrich the basis.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fechaos.discrete.time_bases import TimeBases
from fechaos.linalg.lowrank import GrowingBasis
from fechaos.linalg.sparse import SparseSpace
from fechaos.probes.reduction import Reduction, Workload, largest_rank
from fechaos.probes.sampling import NoiseSample
from fechaos.probes.snapshots import Snapshots
from fechaos.probes.timing import Timing
from fechaos.stepping.operators import Operators
from fechaos.stepping.pathwise import NoisePaths, Probes, apply_real
from fechaos.support.progress import Progress
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_PROBES_BY_SWEEP = (
    16,
    8,
    16,
    16,
    32,
    32,
    64,
    64,
    128,
)  # The first builds, the second most often passes; then they grow.
_SCALES = (0.3, 1.6)  # of the probes: small ones show the low degrees, and large ones the high
_SAFETY = 0.3  # of the tolerance, since a check has few probes
_MEAN_FRACTION = 0.1  # of the tolerance that the mean may be off by
_RESOLUTION = 1 / 60  # of the tolerance, to which snapshots are held. The first check then passes on smooth problems.
_LOCAL_RESOLUTION = 1 / 4  # of that, where points and fluxes are checked too
_TIGHTENING = 1.5  # of the resolution after each failed check
_HOPELESS_FACTOR = 30  # An error of so many tolerances that a sweep does not halve is not worth pursuing.
_SPARE_RANK = 32  # Twice the useful rank and so many more snapshot directions cannot be cut back to it.
_OPENING_STEPS = 2  # in which a probe takes the noise implicitly, so that second-order shapes show from the start
_FEW_STEPS = 12  # Before a saved time this early, it does so to fourth order throughout.
_LOCAL_FACTOR = 10  # times the tolerance, for a variance beside its own size and not beside the largest
_SMALL_VALUE = 1e-4  # of the largest variance at a node, below which a node's own size no longer counts
_SMALL_GRADIENT = 1e-2  # the same for differences along edges
_OTHER_COMPONENT = 1e-20  # of the largest component's variance: rounding
_MOST_BOOST = 1e8  # of a weak noise in the probes. One that is weaker still is at the rounding of the others.

DrawPaths = Callable[[int, int], NoisePaths]  # (probes, number of the sweep)


@dataclass(frozen=True)
class Subspace:
    """The projected `operators`, and the relative `errors` in L2 measured at the saved times after 0."""

    operators: Operators
    errors: Array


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
    basis = GrowingBasis(operators.size, resolution)
    snapshots = Snapshots(basis, operators.initial.values.parts)
    judge = _Judge(operators, reduction.tolerance, local)
    seconds_left = np.inf if reduction.forced or not workload.fits else workload.seconds(operators)
    trial: Operators | None = None
    earlier = np.inf
    for number, count in enumerate(_PROBES_BY_SWEEP):
        seconds_left -= Workload(len(timing.survey), 0, 2 * count).seconds(operators)
        if seconds_left < 0 and number > 1:
            break
        progress.stage("Checking the subspace" if trial else "Finding the subspace", len(timing.survey))
        # The first probe has no noise.
        paths = draw(count, number).scaled(np.append(0.0, np.geomspace(*_SCALES, count - 1)))
        with np.errstate(over="ignore", invalid="ignore"):
            findings = _sweep(timing, trial, paths, judge, snapshots, most_rank, progress)
        if findings is None:
            break
        errors, passed = findings
        if trial is not None and passed:
            timing.reduced = trial
            return Subspace(trial, errors)
        if number > 2 and errors.max() > max(earlier / 2, _HOPELESS_FACTOR * reduction.tolerance):
            break
        earlier = errors.max()
        if trial is not None:
            basis.resolution /= _TIGHTENING
        snapshots.flush()
        vectors = basis.leading(basis.resolution**2 * snapshots.count)
        if not 0 < vectors.shape[1] <= most_rank:
            break
        trial = operators.projected(vectors)
    return None


def _sweep(
    timing: Timing,
    trial: Operators | None,
    paths: NoisePaths,
    judge: "_Judge",
    snapshots: Snapshots,
    most_rank: int,
    progress: Progress,
) -> tuple[Array, bool] | None:
    """(the errors of the subspace on trial, whether all pass), or None if the rank outgrows its use."""
    grid = timing.survey
    system = timing.full.on(grid)
    steps = system.steps
    saved = [steps.before(step) for step in grid.steps_before(timing.times[1:])]
    is_saved = set(saved)
    lengths = grid.lengths[steps.grid_step]
    graded = np.append(False, np.abs(np.diff(np.log(lengths))) > 0.5) & (not grid.given)
    full = Probes(system, paths)
    reduced = None if trial is None else Probes(trial.on(grid), paths)
    errors = []
    passed = True
    snapshots.start(full, paths.count, saved)
    for substep in range(saved[-1]):
        order = _series_order(substep, saved[0])
        full.step(substep, order)
        if reduced is not None:
            reduced.step(substep, order)
        fails = False
        if substep + 1 in is_saved:
            excess, error = (0.0, 0.0)
            if trial is not None and reduced is not None:
                excess, error = judge.compare(
                    full.values, reduced.values, trial, edges=bool(graded[substep - 1 : substep + 1].any())
                )
            errors.append(error)
            fails = not excess <= 1
            passed &= not fails
        snapshots.take(substep + 1, everything=fails, graded=bool(graded[substep]))
        if snapshots.basis.rank > 2 * most_rank + _SPARE_RANK or not snapshots.finite:
            return None
        progress.tick()
    return np.array(errors), passed


def _series_order(substep: int, first_saved: int) -> int:
    """Explicit noise is cheap, and reaches the same space over many steps; not so over the first few."""
    if first_saved <= _FEW_STEPS:
        return 4 if substep < _FEW_STEPS else 0
    return 2 if substep < _OPENING_STEPS else 0


class _Judge:
    """Compares probes on the full mesh with the same in a subspace."""

    def __init__(self, operators: Operators, tolerance: float, local: bool) -> None:
        assert isinstance(operators.space, SparseSpace)
        self._space = operators.space
        self._tolerance = tolerance
        self._local = local

    def compare(self, exact: Array, reduced: Array, trial: Operators, edges: bool) -> tuple[float, float]:
        """The largest bound on an error of the variance over what is allowed, and the relative error in L2."""
        assert trial.vectors is not None
        mean = exact[:, 0].real.copy()
        if (
            np.abs(trial.vectors @ reduced[:, 0].real - mean).max()
            > _MEAN_FRACTION * self._tolerance * np.abs(mean).max()
        ):
            return np.inf, np.inf
        exact -= mean[:, None]
        miss = apply_real(trial.vectors, reduced - reduced[:, :1])
        miss -= exact
        exact = exact.view(float)
        miss = miss.view(float)
        sizes = np.einsum("ij,ij->j", exact, exact).reshape(-1, 2).sum(axis=1)
        if not sizes.any():
            return (np.inf, np.inf) if miss.any() else (0.0, 0.0)
        weights = np.repeat(np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0), 2)
        variance, error = _squares(exact, miss, weights)
        components = self._space.components
        excess = _bound(variance, error, components, 1.0) / (_SAFETY * self._tolerance)
        if self._local:
            local = _bound(variance, error, components, _SMALL_VALUE)
            if edges:
                first, second = self._edges
                along = _squares(exact[first] - exact[second], miss[first] - miss[second], weights)
                floor = _SMALL_VALUE**2 * variance.max()
                local = max(local, _bound(along[0] + floor, along[1], components[first], _SMALL_GRADIENT))
            excess = max(excess, local / (_LOCAL_FACTOR * self._tolerance))
        volume = self._space.root_volumes[:, 0] ** 2
        return excess, float(np.sqrt(volume @ error / (volume @ variance)))

    @property
    def _edges(self) -> tuple[Array, Array]:
        """Neighbouring unknowns of one component."""
        pairs = sp.triu(self._space.mass.matrix(), 1).tocoo()
        same = self._space.components[pairs.row] == self._space.components[pairs.col]
        return pairs.row[same], pairs.col[same]


def _squares(exact: Array, miss: Array, weights: Array) -> tuple[Array, Array]:
    return np.einsum("ij,ij,j->i", exact, exact, weights), np.einsum("ij,ij,j->i", miss, miss, weights)


def _bound(variance: Array, error: Array, components: Array, small: float) -> float:
    """The largest error of a variance, over itself or the fraction `small` of its component's largest."""
    largest = np.full(components.max(initial=0) + 1, _OTHER_COMPONENT * variance.max(initial=0.0))
    np.maximum.at(largest, components, variance)
    return float(
        np.max((2 * np.sqrt(variance * error) + error) / np.maximum(variance, small * largest[components]), initial=0.0)
    )
