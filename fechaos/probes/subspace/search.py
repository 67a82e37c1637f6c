"""A small subspace that holds all chaos coefficients: found with probes, and checked with fresh ones.

Probes span what the coefficients span. Their snapshots give a basis by proper orthogonal decomposition, in which the
same S-system runs on small dense matrices. If that basis does not hold the witnesses of its sweep, another sweep adds
to it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from fechaos.discrete.dominance import Dominance
from fechaos.discrete.run import Run
from fechaos.discrete.time_bases import TimeBases
from fechaos.linalg.sketch import SketchedBasis
from fechaos.probes.sampling import NoiseSample
from fechaos.probes.subspace.check import Judge
from fechaos.probes.subspace.coarse import Coarse, find_coarse
from fechaos.probes.subspace.reduction import Reduction, Workload, largest_rank
from fechaos.probes.subspace.snapshots import Snapshots
from fechaos.probes.subspace.survey_sweep import Sweep
from fechaos.stepping.operators import Operators
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_PROBES_BY_SWEEP = (8, 16, 16, 32, 32, 64, 64, 128)  # The first most often passes.
_FEW_TERMS = 12  # More noises than these need more builders than the first sweep has, so it is left out.
_RESOLUTION = 1 / 100  # of the tolerance, to which snapshots are held. The first check then passes on smooth problems.
_THRIFT = 1.6  # A smaller basis, at so many times the resolution, is tried first.
_ADDITIVE_RESOLUTION = 1 / 2  # of that where all noise is additive, since fainter nodes are then checked
_TIGHTENING = 1.5  # of the resolution after each failed check
_HOPELESS_FACTOR = 30  # An error of so many tolerances that a sweep does not halve is not worth pursuing.
_SPARE_RANK = 32  # Twice the useful rank and so many more snapshot directions cannot be cut back to it.


@dataclass(frozen=True)
class Subspace:
    """The projected `operators`, and the relative `errors` in L2 measured at the saved times after 0.

    `means` are the unknowns at those times on the full mesh and the survey grid, if the search came by them all.
    `coarse()` looks for a part of it that is good enough for work of less weight.
    """

    operators: Operators
    errors: Array
    means: list[Array] | None
    coarse: Callable[[], Coarse | None]


def find_subspace(run: Run, reduction: Reduction, workload: Workload) -> Subspace | None:
    """A subspace in which fresh probes meet the tolerance at each surveyed time, or None."""
    operators = run.full
    most_rank = largest_rank(operators, reduction, workload, len(run.survey))
    initial = operators.without_start(run.discretisation.assembly.fleeting).initial.values.parts
    if most_rank < max(initial.shape[1], 1):
        return None
    resolution = reduction.tolerance * _RESOLUTION * (1.0 if len(operators.acting) else _ADDITIVE_RESOLUTION)
    snapshots = Snapshots(SketchedBasis(operators.size, resolution), initial)
    judge = Judge(operators, reduction.tolerance)
    seconds_left = np.inf if reduction.forced or not workload.fits else workload.seconds(operators)
    boosts = Dominance.of(run).boosts if run.has_additive else np.ones(run.count)
    boosts[operators.acting] = 1.0
    bases, earlier = TimeBases(run.noises_on(run.survey.times), "legendre"), np.inf
    for number, count in enumerate(_PROBES_BY_SWEEP[operators.term_count > _FEW_TERMS :]):
        seconds_left -= Workload(len(run.survey), 0, 2 * count).seconds(operators)
        if seconds_left < 0 and number > 0:
            break
        run.progress.stage("Finding the subspace", len(run.survey))
        sample = NoiseSample(bases.noises, count, [0, Stream.SUBSPACE, number], [])
        sweep = Sweep(run, sample.paths(operators, bases), boosts)
        try:
            sweep.run(snapshots, 2 * most_rank + _SPARE_RANK)
        except OverflowError:
            break
        dropped = resolution**2 * snapshots.count
        if not 0 < snapshots.basis.modes_needed(dropped) <= most_rank:
            break
        widest = operators.projected(snapshots.basis.leading(dropped))
        thrifty = snapshots.basis.modes_needed(_THRIFT**2 * dropped)
        for rank in sorted({max(thrifty, 1), widest.size}):
            trial = widest.leading(rank)
            excess, errors = sweep.judged(trial, judge)
            if excess.max() <= 1:
                fine = trial.diagonalised(run.survey.times[-1])
                coarse = cache(partial(find_coarse, trial, fine, run, sweep.witnesses))
                return Subspace(fine, sweep.at_saved_times(errors), sweep.means(), coarse)
        if number > 1 and errors.max() > max(earlier / 2, _HOPELESS_FACTOR * reduction.tolerance):
            break
        earlier = errors.max()
        resolution /= _TIGHTENING
        snapshots.basis.tighten(_TIGHTENING)
        sweep.give_witnesses(snapshots, ~(excess <= 1))
    return None
