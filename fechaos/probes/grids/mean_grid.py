"""The mean of a run, with its error: on the user's grid, or on one of its own that a subspace may help to find."""

from dataclasses import replace

import numpy as np

from fechaos.discrete.mean import Mean
from fechaos.discrete.run import Run
from fechaos.discrete.survey import unresolved
from fechaos.probes.subspace.search import Subspace
from fechaos.support.types import Array

_COSTLY_SECONDS = 1.0  # for an LU in each step, from which the subspace's own mean is taken if it is good enough
_SURVEY_SAFETY = 10.0  # The subspace was built on the survey grid, and holds the mean less well on any other.
_SUBSPACE_DOUBT = 3.0  # times its error in the mean on a user's grid, which a finer grid may have instead


def solve_mean(run: Run, subspace: Subspace | None) -> Mean:
    run.progress.stage("Solving for the mean", 1)
    if subspace is not None and not subspace.operators.has_mean:
        subspace = None
    on_mesh = run.mean_solver(run.leading)
    if run.given is not None:
        surveyed = None if subspace is None else subspace.means
        return measured_mean(run, subspace, surveyed or on_mesh.on(run.given))
    if subspace is not None:
        # The subspace finds the grid, so that the full mesh is stepped only once.
        guide = run.mean_solver(subspace.operators).to_accuracy(run.aim / 4)
        if run.full.drift.weights is not None and on_mesh.step_seconds * len(guide.grid) > _COSTLY_SECONDS:
            errors = guide.errors + _SURVEY_SAFETY * _subspace_errors(run, subspace, guide.ranges)
            if errors.max() <= run.aim:
                return replace(guide, errors=errors)
        mean = on_mesh.guided_by(guide)
        if mean.errors.max() <= run.aim:
            return mean
    return on_mesh.to_accuracy(run.aim, polished=True)


def measured_mean(run: Run, subspace: Subspace | None, values: list[Array]) -> Mean:
    """The `values` from a user's grid, with their errors against a far more accurate mean."""
    solver = run.mean_solver(run.for_reference(run.leading if subspace is None else subspace.operators))
    reference = solver.to_accuracy(run.aim)
    errors = solver.gaps(values, reference.values, reference.ranges)
    if subspace is not None and errors.max() > run.aim:
        # Beside a mean that hardly moves, the subspace's own error would pass for one of the grid.
        of_subspace = solver.gaps(values, run.mean_solver(subspace.operators).on(run.survey), reference.ranges)
        errors = np.maximum(errors - _SUBSPACE_DOUBT * np.maximum.accumulate(of_subspace), 0.0)
    return replace(reference, values=values, errors=errors)


def _subspace_errors(run: Run, subspace: Subspace, ranges: Array) -> Array:
    """Its largest error in the mean up to each saved time, over the `ranges`, on the survey grid.

    That says nothing of other grids unless the survey follows all that varies.
    """
    times = run.survey.times
    if subspace.means is None or unresolved(run.discretisation.mean_histories(), times[:-1], times[1:]).any():
        return np.full(len(ranges), np.inf)
    solver = run.mean_solver(subspace.operators)
    return np.maximum.accumulate(solver.gaps(solver.on(run.survey), subspace.means, ranges))
