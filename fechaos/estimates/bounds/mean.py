"""Suprema over time, and an a priori bound on the norm of the mean.

Write E u = w + v, where w extends the Dirichlet data and v is zero on that boundary. Then M v' = A v + F + A w − M w'.
With the growth rate μ, Grönwall's inequality bounds ‖v(t)‖ by exp(μt/2) ‖v(0)‖ plus the integral of
exp(μ(t − s)/2) times the norm of the load. For the load F + A w an energy estimate gives a second bound, from its
dual norm, and the smaller is taken. The data are replaced by upper bounds that are constant on short intervals.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import exprel

from fechaos.estimates.bounds.operators import Operators
from fechaos.linalg.lu.block import sparse_solver
from fechaos.support.types import Array

_INTERVALS = 256  # Each costs a look at the data, and an upper bound on it is loose by their change across it.
_END_SHIFT = 0.25  # The largest shift of an end, in intervals. Each interval keeps at least half of its width.


def product(factor: Array | float, other: Array | float) -> Array:
    """The elementwise product, in which zero times an overflow is zero."""
    with np.errstate(all="ignore"):
        return np.where((np.asarray(factor) == 0) | (np.asarray(other) == 0), 0.0, np.multiply(factor, other))


class Timeline:
    """Intervals that cover (0, t_end). They are uneven, so that no periodic coefficient hides between their ends."""

    def __init__(self, t_end: float) -> None:
        shifts = _END_SHIFT * np.sin(np.arange(_INTERVALS + 1.0) ** 2)
        shifts[-1] = 0.0
        self.ends = t_end * (np.arange(_INTERVALS + 1) + shifts) / _INTERVALS
        self.widths = np.diff(self.ends)

    def envelope(self, function: Callable[[float], float], varying: bool, stride: int = 1) -> Array:
        """For each interval, a value above the function there. Only every `stride`-th end is looked at."""
        if not varying:
            return np.full(_INTERVALS, function(0.0))
        ends = self.ends[::stride]
        values = np.array([function(float(t)) for t in ends])
        return np.repeat(np.maximum(values[:-1], values[1:]) + _chord_margin(ends, values), stride)


def _chord_margin(points: Array, values: Array) -> Array:
    """Four times what the nearby curvature lets a function rise above each chord, which covers a corner too."""
    widths = np.diff(points)
    curvature = np.pad(np.abs(np.diff(np.diff(values) / widths)) / (widths[:-1] + widths[1:]), 1)
    return widths**2 * np.maximum(curvature[:-1], curvature[1:])


def _accumulated(rate: float, forcing: Array, widths: Array) -> Array:
    """y at the ends of the intervals, for y' = rate y + forcing and y(0) = 0."""
    values = np.zeros(len(widths) + 1)
    for at, (force, width) in enumerate(zip(forcing, widths, strict=True)):
        values[at + 1] = product(np.exp(rate * width), values[at]) + product(force, width * exprel(rate * width))
    return values


class MeanBound:
    """A bound on the norm of the mean.

    ‖E u(t)‖ ≤ exp(μt/2) `start` + `forced` on each interval, and `forced_at_end` in its place at t_end.
    The mean is split into w, which carries the Dirichlet data into the domain, and a part that is zero there.
    """

    def __init__(self, operators: Operators, timeline: Timeline, growth_rate: float, stride: int) -> None:
        self._operators = operators
        self._timeline = timeline
        self._stride = stride
        assembly = operators.assembly
        self._assembly = assembly
        self._rate = growth_rate
        # A rate above μ leaves some dissipation to absorb rough loads such as a flux through the boundary.
        self._energy_rate = growth_rate + max(-growth_rate / 2, 1 / operators.t_end)
        self._extension = self._extend()

        difference = (assembly.initial.get((), 0.0) - self._extension(0.0))[assembly.free]
        self.start = float(np.sqrt(difference @ operators.mass @ difference))
        moving = assembly.lift.varying
        carried = timeline.envelope(lambda t: self._norm(self._extension(t)), moving)
        driven = _accumulated(growth_rate / 2, self._speeds(), timeline.widths) if moving else np.zeros(_INTERVALS + 1)
        by_load = self._response()
        self.forced = carried + _larger_end(driven) + np.min([_larger_end(bound) for bound in by_load], axis=0)
        last = self._norm(self._extension(operators.t_end))
        self.forced_at_end = last + driven[-1] + min(bound[-1] for bound in by_load)

    def _norm(self, function: Array) -> float:
        return float(np.sqrt(function @ self._assembly.capacity @ function))

    def _extend(self) -> Callable[[float], Array]:
        """w(t): the steady state for the Dirichlet data, of a drift made dissipative if it is not."""
        assembly = self._assembly
        if not self._operators.has_lift:
            return assembly.lift.at
        steady = max(self._energy_rate / 2, 0.0) * assembly.capacity - assembly.drift.at(0.0)
        solve = sparse_solver(self._operators.restricted(steady))

        def extension(t: float) -> Array:
            values = assembly.lift.at(t).copy()
            values[assembly.free] = -solve((steady @ values)[assembly.free])
            return values

        return lru_cache(maxsize=2)(extension)

    def _speeds(self) -> Array:
        """‖w'‖ on each interval, from chords, so that a jump counts in full."""
        ends = self._timeline.ends
        moves = [self._norm(self._extension(ends[at]) - self._extension(ends[at + 1])) for at in range(_INTERVALS)]
        speeds = np.array(moves) / self._timeline.widths
        # A chord is too short where w turns, and there the speed changes from one interval to the next.
        changes = np.pad(np.abs(np.diff(speeds)), 1)
        return speeds + np.maximum(changes[:-1], changes[1:])

    def _response(self) -> list[Array]:
        """Two bounds on what the load F + A w adds: by its norm, and by its dual norm and the energy estimate."""
        assembly = self._assembly
        operators = self._operators
        timeline = self._timeline
        source = assembly.source.get(())
        if source is None and not operators.has_lift:
            return [np.zeros(_INTERVALS + 1)]
        drifting = assembly.drift.varying
        varying = drifting or assembly.lift.varying or (source is not None and source.varying)

        def load(t: float) -> Array:
            lifted = (
                assembly.drift.at(t) @ self._extension(t)
                if operators.has_lift
                else np.zeros(assembly.capacity.shape[0])
            )
            return lifted + (0.0 if source is None else source.at(t))

        @lru_cache(maxsize=1)
        def dissipation(t: float) -> Callable[[Array], Array]:
            return sparse_solver(self._energy_rate * operators.mass - operators.symmetric_drift(t))

        def dual_square(t: float) -> float:
            free = load(t)[assembly.free]
            return float(free @ dissipation(t if drifting else 0.0)(free))

        norms = timeline.envelope(lambda t: operators.load_norm(load(t)), varying)
        squares = timeline.envelope(dual_square, varying, self._stride if drifting else 1)
        return [
            _accumulated(self._rate / 2, norms, timeline.widths),
            np.sqrt(_accumulated(self._energy_rate, squares, timeline.widths)),
        ]


def _larger_end(values: Array) -> Array:
    return np.maximum(values[:-1], values[1:])
