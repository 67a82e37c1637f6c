"""The history of a user's function or form, f(t) ≈ Σ c_k(t) q_k.

1. Look at the whole field at scattered times, until a batch of them shows no new shape.
2. Scan a few points at very many times. Fit the c_k there, and take a snapshot wherever the fit fails.
3. Refine the times until c is piecewise linear.
4. Compare with the whole field at other times. If that fails, add the shapes and points that were missed, and repeat.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from fechaos.fem.data.functions import VALUES_PER_CALL
from fechaos.fem.data.signal import Signal
from fechaos.fem.histories.history import History
from fechaos.fem.histories.knots import (
    MOST_KNOTS,
    SCAN_TIMES,
    TOLERANCE,
    early_knots,
    follow,
    norms,
    scan_times,
    widened,
    widest_gap,
)
from fechaos.fem.histories.span import REMEDY, Fit, Span
from fechaos.support.chunks import chunks
from fechaos.support.errors import InputError
from fechaos.support.ram import require_memory
from fechaos.support.types import Array

FEW_POINTS = 16  # watched beside the pivots once the scan has shown that a few shapes suffice
_LOOKS = 24  # whole fields in a batch: all batches together cost about as much as 100 time steps' assemblies
_ROUNDS = 4  # Each costs a scan. A field that still surprises after these is called unresolved.
_SNAPSHOTS_AT_ONCE = 8  # between two factorisations of the fit
_INSET = 2.0**-44  # of the run: how near an end a function is taken if it is singular there, as 1 / √t is
_BESIDE = 0.01  # of the way to the next knot: the value is nearly the knot's, and safe from rounding
_SECONDS = 2.0  # for a scan that has to evaluate the whole field each time, by an estimate that needs no clock
_FEWEST_TIMES = 128  # of such a scan, however costly
_FIT_PRODUCTS = 4e10  # rank × values × times of a scan: several seconds
_FEWEST_FITS = 4096  # of a scan, however high the rank
_MOST_NUMBERS = 2**25  # rank × knots added by refinement: a quarter of a gigabyte
KNOT_COPIES = 6  # of the coefficients at all knots, while they are refined, sorted and thinned
_LEAD = 0.381966  # of the run: the golden section, a time that no user's function singles out


class Sampler(ABC):
    """A datum with `components` numbers at each of `points` points, that can be evaluated at any time."""

    name: str
    components: int
    points: int
    watched: Array  # the points to scan, any beginning of them well spread
    scan_count = SCAN_TIMES
    extra_count = MOST_KNOTS  # calls that refinement may add

    @abstractmethod
    def whole(self, t: float) -> Array:
        """All values at one time, shape (components × points,)."""

    def block(self, times: Array, points: Array) -> Array:
        """The values at some points, shape (times, components, points), or with 1 last if they are all the same."""
        return np.array([self.whole(t).reshape(self.components, -1)[:, points] for t in times.tolist()])

    def distrust(self) -> None:
        """`block` has disagreed with `whole`: use a plainer way, if there is one."""
        return

    def watch_all(self, seconds_per_call: float) -> None:
        """Scan all points, at as many times as are affordable."""
        self.watched = np.arange(self.points)
        self.scan_count = int(np.clip(_SECONDS / 2 / seconds_per_call, _FEWEST_TIMES, SCAN_TIMES))
        self.extra_count = max(self.scan_count, 2 * _FEWEST_TIMES)


def ordinary_time(t_end: float) -> float:
    """A time of the run at which a function is unlikely to be singular."""
    return _LEAD * t_end


def scanned_history(sampler: Sampler, saved_times: Array, t_end: float) -> History:
    """The history whose values are shapes of the sampler's `whole`, each with a root mean square of 1."""
    return _Scan(sampler, t_end).history(saved_times)


def telling_knots(signal: Signal) -> Array:
    """The knots at which the leading coefficients are least and greatest."""
    leading = signal.values[:, : _LOOKS // 2]
    return np.union1d(leading.argmin(axis=0), leading.argmax(axis=0))


def times_beside(signal: Signal, knots: Array) -> Array:
    """Times just before and after these knots. On a knot, rounding may decide which side of a jump a call takes."""
    times = signal.times
    gaps = times[np.clip([knots - 1, knots + 1], 0, len(times) - 1)] - times[knots]
    beside = times[knots] + _BESIDE * gaps
    return np.unique(beside[_BESIDE * np.abs(gaps) > _INSET * times[-1]])


class _Scan:
    def __init__(self, sampler: Sampler, t_end: float) -> None:
        self._sampler = sampler
        self._t_end = t_end
        self._span = Span(sampler.name, sampler.components, sampler.points)
        self._scale = np.sqrt(sampler.points)
        self._random = np.random.default_rng(0)
        self._earliest = self._usable(0.0, _INSET * t_end)
        self._latest = self._usable(t_end, (1 - _INSET) * t_end)
        self._watch(sampler.watched)

    def history(self, saved_times: Array) -> History:
        self._look(np.array([ordinary_time(self._t_end), 0.0, self._t_end]))
        for _ in range(_ROUNDS):
            while self._look(self._scattered_times()):
                pass
            count = self._affordable_times()
            times, kept = scan_times(count, saved_times, self._t_end), saved_times
            if count >= _FEWEST_FITS:  # Where calls are costly, these would be most of the scan.
                early = early_knots(saved_times, self._t_end)
                times, kept = np.union1d(times, early), np.union1d(kept, early)
            signal, unresolved = self._signal(times, kept)
            if self._verify(signal):
                break
        else:
            unresolved = True
        shapes = self._scale * self._span.shapes if self._span.rank else np.ones((1, self._span.shapes.shape[1]))
        size = signal.values.shape[1]

        def coefficients(times: Array) -> Array:
            return self._coefficients(times, learn=False)[:, :size]

        return History(
            self._sampler.name, list(shapes[:size]), signal, coefficients, False, unresolved, widest_gap(count)
        )

    def _usable(self, end: float, inside: float) -> float:
        """An end of the run, or a time just inside if the datum fails only there."""
        try:
            self._sampler.whole(end)
        except InputError as error:
            try:
                self._sampler.whole(inside)
            except InputError:
                raise error from error.__cause__
            return inside
        return end

    def _watch(self, points: Array) -> None:
        self._watched = points
        self._fit = Fit(self._span, points)

    def _scattered_times(self) -> Array:
        count = max(_LOOKS, self._span.rank)
        return self._random.permutation(np.arange(count) + self._random.random(count)) * (self._t_end / count)

    def _snapshots(self, times: Array, budget: int | None = None) -> Iterator[tuple[Array, Array]]:
        times = np.clip(times, self._earliest, self._latest)
        for part in chunks(len(times), self._span.shapes.shape[1], budget):
            yield times[part], np.array([self._sampler.whole(t) for t in times[part].tolist()])

    def _look(self, times: Array) -> bool:
        """Take in the whole field at these times, and say whether it had new shapes."""
        rank = self._span.rank
        for _, snapshots in self._snapshots(times):
            self._span.extend(snapshots)
        if self._span.rank > rank:
            self._watch(self._watched)
        return self._span.rank > rank

    def _affordable_times(self) -> int:
        values = self._span.components * len(self._fit.points)
        affordable = int(_FIT_PRODUCTS / (values * max(self._span.rank, 1)))
        return min(self._sampler.scan_count, max(affordable, _FEWEST_FITS))

    def _signal(self, times: Array, kept: Array) -> tuple[Signal, bool]:
        rank = max(self._span.rank, 1)
        extra = min(self._sampler.extra_count, _MOST_NUMBERS // rank)
        what = f"{self._sampler.name}, which takes {rank:,} shapes at {len(times):,} times,"
        require_memory(KNOT_COPIES * 8.0 * rank * len(times), what, REMEDY)
        self._watch(self._sampler.watched)
        values = self._coefficients(times)
        if self._span.is_low_rank and self._sampler.scan_count == SCAN_TIMES:
            self._watch(self._sampler.watched[:FEW_POINTS])
        return follow(self._coefficients, times, values, kept, extra)

    def _coefficients(self, times: Array, learn: bool = True) -> Array:
        """The c_k at these times. With `learn`, shapes are added where they fail to fit."""
        times = np.clip(times, self._earliest, self._latest)
        found = []
        for part in chunks(len(times), self._span.components * len(self._fit.points), VALUES_PER_CALL):
            while True:
                coefficients, residuals = self._fit(self._sampler.block(times[part], self._fit.points))
                if not (learn and self._look_at_worst(times[part], residuals)):
                    break
            found.append(coefficients)
        size = max(self._span.rank, 1)
        return np.concatenate([np.zeros((0, size)), *(widened(part, size) for part in found)]) / self._scale

    def _look_at_worst(self, times: Array, residuals: Array) -> bool:
        failed = np.flatnonzero(residuals > self._span.threshold)
        if not len(failed):
            return False
        others = failed[:: 1 + len(failed) // _SNAPSHOTS_AT_ONCE]
        return self._look(times[np.union1d(others, [residuals.argmax()])])

    def _verify(self, signal: Signal) -> bool:
        """Whether the fit gives the whole field at new times, at extremes and after jumps. If not, mend it."""
        after_jumps = np.searchsorted(signal.times, self._random.permutation(signal.jumps)[:_LOOKS], "right") - 1
        knots = np.union1d(telling_knots(signal), after_jumps)
        times = np.concatenate([self._scattered_times(), times_beside(signal, knots)])
        allowed = max(TOLERANCE * self._scale * np.sqrt(signal.swing), _LOOKS * self._span.threshold)
        failed: list[float] = []
        for part, snapshots in self._snapshots(times, VALUES_PER_CALL if self._span.is_low_rank else None):
            coefficients = self._fit(self._sampler.block(part, self._fit.points))[0]
            failed.extend(part[norms(snapshots - coefficients @ self._span.shapes) > allowed])
        if failed and not self._look(np.array(failed)):
            self._sampler.distrust()
        return not failed
