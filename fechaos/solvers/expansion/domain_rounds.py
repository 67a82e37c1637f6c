"""The first rounds of `solve` with a tolerance, which hold the error over the whole domain to the aim.

A round tries the index set on one stage after another, until a few have failed. It then lowers the threshold of the
selection by as much as should bring those to the aim. A stage that has passed is not measured again.
"""

import math

import numpy as np

from fechaos.solvers.expansion.examiner import PILOT_STAGES, Examiner
from fechaos.solvers.expansion.pace import Pace
from fechaos.solvers.expansion.selection import Limit, Selection
from fechaos.solvers.expansion.workspace import Workspace


def hold_domain(examiner: Examiner, selection: Selection, workspace: Workspace) -> Limit | None:
    """Enlarge the selection until every stage passes. Returns what stopped it sooner, if anything did."""
    pace = Pace(workspace.run.budget)

    def enlarge(factor: float, lowest: float = pace.lowest_threshold) -> Limit | None:
        most, cause = workspace.index_limit()
        limit = selection.enlarge(factor * selection.threshold, lowest, most, cause)
        if workspace.moves_to_subspace(len(selection.chosen), limit):
            examiner.start_again()
            if limit in (Limit.MEMORY, Limit.WORK):  # The subspace has room for more.
                return enlarge(1.0, lowest)
        return limit

    selection.threshold = pace.first_threshold
    # A set that begins with indices need not grow before it is tried.
    limit = enlarge(1.0, pace.first_threshold / 2 if len(selection.chosen) > 1 else pace.lowest_threshold)
    if workspace.operators.ordinary:
        examiner.failing(math.inf)  # Each stage needs a crude set, against which the bias of later ones is measured.

    while failed := examiner.failing(PILOT_STAGES):
        size = len(selection.chosen)
        selection.record(np.max([trial.energies for trial in failed.values()], axis=0))
        pace.record(size, failed, examiner.unmeasured)
        most, cause = workspace.index_limit()
        if (limit is not None and size >= most / 2) or pace.has_stalled():
            return limit or Limit.NO_GAIN
        if pace.is_hopeless(most, workspace.index_seconds):
            return cause

        limit = enlarge(pace.threshold_factor(selection.held_back))
        # A round that adds little costs as much as the one before, and tells nothing new.
        while limit is None and not selection.held_back and len(selection.chosen) < pace.least_size():
            limit = enlarge(0.5)
        if len(selection.chosen) == size:
            return limit
    return None
