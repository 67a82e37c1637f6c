"""How many terms of a series a march must carry.

The sensitivities give a first count. Probes with all assembled terms, and with only that many, then show what the
others add at each node and flux. The count grows until that is slight.
"""

import math
from dataclasses import dataclass

import numpy as np

from fechaos.discrete.plan import MARCHED_MODES
from fechaos.discrete.run import Run
from fechaos.discrete.time_bases import TimeBases
from fechaos.probes.meter import ROUGH_ACCURACY, solve_probes
from fechaos.probes.sampling import NoiseSample
from fechaos.probes.series_pool import with_enough_terms
from fechaos.stepping.pathwise import NoisePaths
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_PROBES = 32  # give the share that a node misses to about a quarter
_GROWTH = 1.4  # of the count from one try to the next. A march's cost rises about as its square.


@dataclass(frozen=True)
class SeriesCut:
    """The terms after `count` hold these fractions of the variance at each saved time after 0."""

    count: int
    total: Array
    at_nodes: Array


def cut_series(run: Run) -> SeriesCut:
    run, beyond, shares = with_enough_terms(run, None)
    budget, gauges, operators, grid = run.budget, run.gauges, run.full, run.survey
    most = min(MARCHED_MODES, run.count) if len(operators.acting) else run.count
    rests = np.cumsum(shares[::-1])[::-1] + beyond
    count = int(np.clip(np.count_nonzero(rests > budget.truncation_aim), 1, most))

    positions = np.unique(np.searchsorted(run.surveyed, run.times[1:][run.some_positions()]))
    system, noises = operators.on(grid), run.noises_on(grid.times)
    ends = [system.steps.before(step) for step in grid.steps_before(run.surveyed[positions])]
    paths = NoiseSample(noises, _PROBES, [0, Stream.SERIES_CUT], []).paths(operators, TimeBases(noises, "legendre"))
    volumes, relevance = run.discretisation.space.root_volumes[:, 0] ** 2, np.ones(operators.space.component_count)

    def probes(terms: int) -> list[Array]:
        first = NoisePaths(paths.increments * (np.arange(run.count) < terms)[:, None], paths.variables)
        return solve_probes(system, [first], ends, ROUGH_ACCURACY)[0]

    def variances(values: Array) -> Array:
        return gauges.variances(operators, values.view(float).T)

    whole = probes(run.count)
    sizes = np.array([variances(values - values.mean(axis=1, keepdims=True)) for values in whole])
    inverses = np.array([gauges.inverse_scales(size, relevance) for size in sizes])
    while True:
        missing = np.array([variances(all_terms - kept) for all_terms, kept in zip(whole, probes(count), strict=True)])
        total = missing[:, gauges.nodes] @ volumes / (sizes[:, gauges.nodes] @ volumes + np.finfo(float).tiny)
        at_gauges = missing * inverses
        if count >= most or (total.max() <= budget.truncation_aim and at_gauges.max() <= budget.gauge):
            break
        count = min(math.ceil(_GROWTH * count), most)
    total, at_nodes = (
        np.minimum(np.interp(run.times[1:], run.surveyed[positions], part) + beyond, 1.0)
        for part in (total, at_gauges[:, gauges.nodes].max(axis=1))
    )
    return SeriesCut(count, total, at_nodes)
