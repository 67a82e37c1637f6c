"""A short time grid for probes that only look around: for a subspace, or at the terms of a series."""

from functools import partial
from itertools import pairwise

import numpy as np

from fechaos.discrete.discretisation import Discretisation
from fechaos.fem.data.signal import Signal
from fechaos.fem.histories.history import History
from fechaos.stepping.grading import Bisection, length_unit
from fechaos.stepping.grid import TimeGrid
from fechaos.support.types import Array

_STEPS = 64  # over the run
_SPREADING_STEPS = 32  # What only spreads and decays takes the same shapes with longer steps.
_DEVIATION = 0.02  # of its squared swing, by which the drift may vary in such a step: ten steps a cycle,
_DEPTH = 32  # but no step is shorter than its distance from the end over this.
_BURST = 1 / 8  # of a multiplier's whole effect, at most, in one step


def survey_grid(
    discretisation: Discretisation, times: Array, count: int, shortest: float, only_spreads: bool
) -> TimeGrid:
    """Through the saved `times`, from 0.

    It shows every time scale of the first `count` terms, though none accurately.
    """
    unit = length_unit(discretisation.times)
    longest = times[-1] / (_SPREADING_STEPS if only_spreads else _STEPS)
    graded = {times[-1]}
    for history in discretisation.all_histories(count):
        # Each pattern of the data shows its fastest response at the saved time where it is strongest.
        graded |= set(times[1:][np.abs(history.signal.at(times[1:])).argmax(axis=0)])

    def too_long(end: float, starts: Array, ends: Array, lengths: Array) -> Array:
        distance = np.minimum(starts, end - ends) if end in graded else starts
        return lengths > np.minimum(np.maximum(distance, shortest), longest)

    def moves(starts: Array, ends: Array, lengths: Array) -> Array:
        """A drift that is averaged over its cycles would not take the solution where it really goes."""
        found = unresolved(discretisation.histories(discretisation.assembly.drift), starts, ends)
        return found & (lengths > np.maximum(longest, times[-1] - ends) / _DEPTH)

    def bursts(starts: Array, ends: Array, lengths: Array) -> Array:
        """A multiplier that acts within a step or two would not show its higher degrees."""
        found = np.zeros(len(lengths), bool)
        for signal in multipliers:
            found |= _effects(signal, starts, ends) > _BURST * _effects(signal, times[:1], times[-1:])
        return found

    terms = discretisation.assembly.first_terms(count)
    multipliers = [history.signal for history in discretisation.histories(*(term.operator for term in terms))]
    parts = [
        Bisection(a, b, unit).refine(partial(too_long, b)).refine(moves).refine(bursts) for a, b in pairwise(times)
    ]
    return TimeGrid.joined([part.grid() for part in parts])


def unresolved(histories: list[History], starts: Array, ends: Array) -> Array:
    """The steps within which any of these varies too much for the survey to follow it."""
    found = np.zeros(len(starts), bool)
    for history in histories:
        found |= history.signal.deviations(starts, ends) > _DEVIATION * history.signal.swing
    return found


def _effects(signal: Signal, starts: Array, ends: Array) -> Array:
    """The integral of its square over each step."""
    return (ends - starts) * (np.sum(signal.averages(starts, ends) ** 2, axis=1) + signal.deviations(starts, ends))
