"""What users are told about the time grid."""

import numpy as np

from fechaos.discrete.budget import GIVEN_LIMIT
from fechaos.discrete.causes import huge_robin
from fechaos.discrete.design import faded_level
from fechaos.discrete.run import Run
from fechaos.noise.increments import increment_covariance
from fechaos.noise.processes import Custom
from fechaos.probes.grids.run_grids import GridErrors
from fechaos.stepping.grading import SHORTEST_STEP

_LEAST_INCREMENT = 1e-9  # of a user's covariance. Steps a hundred times shorter then keep a few digits.


def grid_findings(run: Run, errors: GridErrors, remedy_if_given: str) -> tuple[list[str], list[str]]:
    """The warnings about the time grid, and notes that are only printed."""
    limit = run.budget.time_grid if run.given is None else GIVEN_LIMIT
    grid = "The time grid" if run.given is None else f"The time grid of {len(run.given):,} even steps"
    remedy = remedy_if_given if run.given is not None else _remedy(run)
    warnings = []
    for values, what in ((errors.variance, "the variance"), (errors.mean, "the mean's range")):
        worst = int(np.argmax(values))
        if not values[worst] <= limit:
            size = f"{100 * values[worst]:.2g} %" if values[worst] < 1 else "more than 100 %"
            warnings.append(f"{grid} is off by {size} of {what} at t = {run.times[worst + 1]:g}. {remedy}")
    warnings += _lost_to_rounding(run)
    notes = []
    if errors.faded.any():
        notes.append(
            f"At t = {run.times[errors.faded.argmax() + 1]:g} the variance has faded below "
            f"{faded_level(run):g} of its earlier peak, and is accurate only beside that level."
        )
    return warnings, notes


def _lost_to_rounding(run: Run) -> list[str]:
    """A user's covariance gives increments as differences of its values, which no check of the steps can see."""
    custom = {noise for noise in run.noises if isinstance(noise, Custom)}
    if not custom or run.growth.decay * run.times[-1] <= 1:
        return []
    times = np.array([0.0, run.times[-1] - 1 / run.growth.decay, run.times[-1]])
    warnings = []
    for noise in custom:
        increments = increment_covariance(noise, times)
        if increments.diagonal()[1] < _LEAST_INCREMENT * increments.path_variance().max():
            warnings.append(
                f"Over the time in which the solution forgets, the increments of {noise!r} are lost to rounding "
                "beside its variance. Shorten the run, or use one of the built-in noises."
            )
    return warnings


def _remedy(run: Run) -> str:
    if (robin := huge_robin(run.discretisation.assembly, run.times[-1])) is not None:
        return robin
    if run.shortest(run.full) < SHORTEST_STEP * run.times[-1]:
        return "The run spans more time scales than floats can hold. Shorten it, or use a coarser mesh."
    if run.discretisation.scheme == "euler":
        return "More steps would cost too much. Use the default scheme, or raise tol."
    return "More steps would cost too much. Shorten the run, save fewer times, or raise tol."
