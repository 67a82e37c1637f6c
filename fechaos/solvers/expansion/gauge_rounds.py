"""The last rounds of `solve` with a tolerance, which hold each node and flux to the aim.

The selection ranks indices by their share of a norm of u. Here it is handed the weighted variances of the worst gauges
in place of the L2 norm. The error is still measured at all gauges, and without any weights.
"""

import numpy as np

from fechaos.probes.grids.check_choice import check_for
from fechaos.probes.sensitivity import sensitivities
from fechaos.solvers.expansion.examiner import PILOT_STAGES, Examiner
from fechaos.solvers.expansion.selection import Limit, Selection
from fechaos.solvers.expansion.stage_layout import MOST_MODES
from fechaos.solvers.expansion.stages import Stage, Trial
from fechaos.solvers.expansion.workspace import Workspace
from fechaos.stepping.pathwise import apply_real, complex_normals
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_GROWTH = (0.25, 1.5)  # of a set, added in one round. Predictions in so narrow a norm are too rough for longer strides.
_LEAST_ADDED = 16  # indices, so that a small set does not creep
_LEAST_GAIN = 0.95  # A round that leaves more of the error has met something that indices do not mend.
_THRESHOLD = 1e-3  # of the aim: it would take a thousand slighter indices to matter


def hold_gauges(examiner: Examiner, selection: Selection, workspace: Workspace, terms: int) -> Limit | None:
    """Enlarge the selection in the first `terms` until its gauges pass. Returns any limit that stopped it sooner."""
    earlier: dict[Stage, float] = {}
    while failed := examiner.failing(PILOT_STAGES, at_gauges=True):
        size, aim = len(selection.chosen), workspace.gauge_aim(selection.chosen)
        errors = {stage: float(trial.gauges.worst.max()) for stage, trial in failed.items()}
        most, cause = workspace.index_limit()
        if (1 + _GROWTH[0]) * size > most:
            return cause
        if all(error > _LEAST_GAIN * earlier.get(stage, np.inf) for stage, error in errors.items()):
            return Limit.NO_GAIN
        earlier |= errors
        importances, energies = zip(*(_focused(*failure, workspace) for failure in failed.items()), strict=True)
        selection.rank_by(np.max(importances, axis=0)[:terms])
        selection.record(np.max(energies, axis=0))
        added = int(np.clip(max(errors.values()) / aim - 1, *_GROWTH) * size) + _LEAST_ADDED
        selection.add_best(min(added, most - size), _THRESHOLD * aim, most)
        if len(selection.chosen) == size:
            return Limit.NO_GAIN
    return None


def _focused(stage: Stage, trial: Trial, workspace: Workspace) -> tuple[Array, Array]:
    """At a stage's worst gauges: the importance of each (term, mode), and the share of each index."""
    operators, errors = workspace.operators, trial.gauges
    rows = workspace.run.gauges.weights(errors.chosen, operators) * np.sqrt(errors.weights)[:, None]
    energies = np.sum((trial.coefficients[errors.position][:, : operators.size] @ rows.T) ** 2, axis=1)
    energies[0] = 0.0

    noises, step = stage.bases.noises, int(stage.saved_steps[errors.position])
    paths = check_for(workspace.run, operators).paths(noises)
    mixtures = complex_normals(np.random.default_rng([0, Stream.FOCUS]), len(rows), paths.count)
    starts = apply_real(operators.space.adjoint_starts(rows.T), mixtures)
    [sensitivity] = sensitivities(operators, stage.grid, noises, paths, starts, [step])
    importance = np.zeros((operators.term_count, MOST_MODES))
    count = min(MOST_MODES, step)
    for term in np.flatnonzero(sensitivity.by_term.any(axis=1)).tolist():
        integrals = stage.bases.of_term(term, count, step).integrals
        importance[term, :count] = np.sum((integrals.T @ sensitivity.slopes[term].view(float)) ** 2, axis=1)
    return importance / (sensitivity.total.sum() or 1.0), energies
