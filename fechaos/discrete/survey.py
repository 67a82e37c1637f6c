"""A short time grid for probes that only look around: for a subspace, or at the terms of a series."""

from functools import partial
from itertools import pairwise

import numpy as np

from fechaos.discrete.discretisation import Discretisation
from fechaos.stepping.grading import Bisection, length_unit
from fechaos.stepping.grid import TimeGrid
from fechaos.support.types import Array

_STEPS = 64  # over the run
_DEVIATION = 0.02  # of its squared swing, by which the drift may vary in such a step: ten steps a cycle,
_DEPTH = 32  # but no step is shorter than its distance from the end over this.


def survey_grid(discretisation: Discretisation, count: int, shortest: float) -> TimeGrid:
    """Through all saved times. It shows every time scale of the first `count` terms, though none accurately."""
    times = discretisation.times
    unit = length_unit(times)
    longest = times[-1] / _STEPS
    graded = {times[-1]}
    for history in discretisation.all_histories(count):
        # Each pattern of the data shows its fastest response at the saved time where it is strongest.
        graded |= set(times[1:][np.abs(history.signal.at(times[1:])).argmax(axis=0)])

    def too_long(end: float, starts: Array, ends: Array, lengths: Array) -> Array:
        distance = np.minimum(starts, end - ends) if end in graded else starts
        return lengths > np.minimum(np.maximum(distance, shortest), longest)

    def moves(starts: Array, ends: Array, lengths: Array) -> Array:
        """A drift that is averaged over its cycles would not take the solution where it really goes."""
        found = np.zeros(len(lengths), bool)
        for history in discretisation.histories(discretisation.assembly.drift):
            found |= history.signal.deviations(starts, ends) > _DEVIATION * history.signal.swing
        return found & (lengths > np.maximum(longest, times[-1] - ends) / _DEPTH)

    parts = [Bisection(a, b, unit).refine(partial(too_long, b)).refine(moves).grid() for a, b in pairwise(times)]
    return TimeGrid.joined(parts)
