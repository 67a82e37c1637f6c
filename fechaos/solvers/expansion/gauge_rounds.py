"""The last rounds of `solve` with a tolerance, which hold each node and flux to the aim.

The selection ranks indices by their share of a norm of u. Here it is handed the weighted variances of the worst gauges
in place of the L2 norm. The error is still measured at all gauges, and without any weights.
"""

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.probes.sensitivity import sensitivities
from fechaos.solvers.expansion.examiner import PILOT_STAGES, Examiner
from fechaos.solvers.expansion.selection import Limit, Selection
from fechaos.solvers.expansion.stage_layout import MOST_MODES
from fechaos.solvers.expansion.stages import Stage
from fechaos.solvers.expansion.workspace import Workspace
from fechaos.stepping.pathwise import apply_real, complex_normals
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_GROWTH = (0.25, 1.5)  # of a set, added in one round. Predictions in so narrow a norm are too rough for longer strides.
_LEAST_ADDED = 16  # indices, so that a small set does not creep
_LEAST_GAIN = 0.95  # A round that leaves more of the error has met something that indices do not mend.
_THRESHOLD = 1e-3  # of the aim: it would take a thousand slighter indices to matter


def hold_gauges(
    indices: IndexSet, examiner: Examiner, selection: Selection, workspace: Workspace, terms: int
) -> tuple[IndexSet, Limit | None]:
    """Enlarge a set in the first `terms` until its gauges pass, or until that costs too much or stops helping.

    Returns it, and any limit that held it back.
    """
    earlier: dict[Stage, float] = {}
    while pilots := examiner.failing(indices, PILOT_STAGES, at_gauges=True):
        aim = workspace.gauge_aim(indices)
        errors = {stage: float(stage.trial.gauges.worst.max()) for stage in pilots if stage.trial is not None}
        most, limit = workspace.index_limit()
        if (1 + _GROWTH[0]) * len(indices) > most:
            return indices, limit
        if all(error > _LEAST_GAIN * earlier.get(stage, np.inf) for stage, error in errors.items()):
            break
        earlier |= errors
        importances, energies = zip(*(_focused(stage, workspace) for stage in pilots), strict=True)
        selection.rank_by(np.max(importances, axis=0)[:terms])
        selection.record(np.max(energies, axis=0))
        added = int(np.clip(max(errors.values()) / aim - 1, *_GROWTH) * len(indices)) + _LEAST_ADDED
        selection.add_best(min(added, most - len(indices)), _THRESHOLD * aim, most)
        if len(selection.indices) == len(indices):
            break
        indices = selection.indices.trimmed()
    return indices, None


def _focused(stage: Stage, workspace: Workspace) -> tuple[Array, Array]:
    """At a stage's worst gauges: the importance of each (term, mode), and the share of each index."""
    assert stage.trial is not None
    operators, errors = workspace.operators, stage.trial.gauges
    rows = workspace.timing.gauges.weights(errors.chosen, operators) * np.sqrt(errors.weights)[:, None]
    energies = np.sum((stage.trial.coefficients[errors.position][:, : operators.size] @ rows.T) ** 2, axis=1)
    energies[0] = 0.0

    noises, step = stage.bases.noises, int(stage.saved_steps[errors.position])
    paths = workspace.timing.check(operators).paths(noises)
    mixtures = complex_normals(np.random.default_rng([0, Stream.FOCUS]), len(rows), paths.count)
    starts = apply_real(operators.space.adjoint_starts(rows.T), mixtures)
    [sensitivity] = sensitivities(operators, stage.grid, noises, paths, starts, [step])
    importance = np.zeros((operators.term_count, MOST_MODES))
    count = min(MOST_MODES, step)
    for term in np.flatnonzero(sensitivity.by_term.any(axis=1)).tolist():
        integrals = stage.bases.of_term(term, count, step).integrals
        importance[term, :count] = np.sum((integrals.T @ sensitivity.slopes[term].view(float)) ** 2, axis=1)
    return importance / (sensitivity.total.sum() or 1.0), energies
