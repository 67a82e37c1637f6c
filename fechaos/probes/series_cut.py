"""How many terms of a series a march must carry.

The sensitivities give a first count. Probes with all assembled terms, and with only that many, then show what the
others add at each node and flux. The count grows until that is slight.
"""

import math

import numpy as np

from fechaos.discrete.budget import ErrorBudget
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.plan import MARCHED_MODES
from fechaos.discrete.run import Run
from fechaos.discrete.series import least_terms
from fechaos.discrete.time_bases import TimeBases
from fechaos.probes.meter import ROUGH_ACCURACY, solve_probes
from fechaos.probes.sampling import NoiseSample
from fechaos.probes.series_pool import with_enough_terms
from fechaos.stepping.pathwise import NoisePaths
from fechaos.support.progress import Progress
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_PROBES = 32  # give the share that a node misses to about a quarter
_GROWTH = 1.4  # of the count from one try to the next. A march's cost rises about as its square.


def cut_series(discretisation: Discretisation, budget: ErrorBudget, progress: Progress) -> tuple[int, Array, Array]:
    """The count, and at each saved time from 0 what the later terms hold of the total variance and of a node's."""
    run = Run.of(discretisation, least_terms(discretisation.assembly, 0), budget, None, progress)
    run, beyond, shares = with_enough_terms(run, None)
    gauges, operators, grid = run.gauges, run.full, run.survey
    most = min(MARCHED_MODES, run.count) if len(operators.acting) else run.count
    rests = np.cumsum(shares[::-1])[::-1] + beyond
    count = int(np.clip(np.count_nonzero(rests > budget.truncation_aim), 1, most))

    positions = np.unique(np.searchsorted(run.surveyed, run.times[1:][run.some_positions()]))
    system, noises = operators.on(grid), run.noises_on(grid.times)
    ends = [system.steps.before(step) for step in grid.steps_before(run.surveyed[positions])]
    paths = NoiseSample(noises, _PROBES, [0, Stream.SERIES_CUT], []).paths(operators, TimeBases(noises, "legendre"))

    def probes(terms: int) -> list[Array]:
        first = NoisePaths(paths.increments * (np.arange(run.count) < terms)[:, None], paths.variables)
        return solve_probes(system, [first], ends, ROUGH_ACCURACY)[0]

    def variances(values: Array) -> Array:
        return gauges.variances(operators, values.view(float).T)

    whole = probes(run.count)
    sizes = np.array([variances(values - values.mean(axis=1, keepdims=True)) for values in whole])
    while True:
        missing = np.array([variances(all_terms - kept) for all_terms, kept in zip(whole, probes(count), strict=True)])
        total, at_gauges = gauges.shares(missing, sizes)
        if count >= most or (total.max() <= budget.truncation_aim and at_gauges.max() <= budget.gauge):
            break
        count = min(math.ceil(_GROWTH * count), most)
    total, at_nodes = (
        np.minimum(np.interp(run.times, run.surveyed[positions], part + beyond, left=0.0), 1.0)
        for part in (total, at_gauges[:, gauges.nodes].max(axis=1))
    )
    return count, total, at_nodes
