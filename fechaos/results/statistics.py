"""The statistics that a solution, its point values and its functionals have in common."""

from collections.abc import Iterable, Sequence
from typing import Generic, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fechaos.results.arguments import characteristic_set, finite_array, probabilities, saved_position
from fechaos.results.frame import Frame
from fechaos.results.quantities import point_view
from fechaos.results.source import Sampler, Source
from fechaos.results.view import View
from fechaos.support.checks import whole_number
from fechaos.support.chunks import CHUNK, chunks
from fechaos.support.ram import require_memory
from fechaos.support.types import Array

SAMPLES = 10_000  # by default behind a quantile or an exceedance: a probability is then right to 0.005 or better
SORTED_AT_ONCE = 4 * CHUNK  # numbers. Each piece of a field may draw its variables anew, so pieces are large.
_ROUNDING_VARIANCE = 1e-28  # of the largest: the square of a few dozen rounding errors

#: What a statistic returns: an array for a field, and a plain number too for a lone point or a functional.
Value = TypeVar("Value", bound=Array | float)


class Statistics(Generic[Value]):
    """Statistics of linear quantities of the solution. `t` is a saved time, by default the last."""

    def __init__(self, source: Source, view: View) -> None:
        self._source = source
        self._view = view

    @property
    def times(self) -> Array:
        """The saved times, starting with 0."""
        return self._source.times.copy()

    def mean(self, t: float | None = None) -> Value:
        """The expected value."""
        return self._view.arranged(self._view.of_rows(self._frame(t).mean[None])[0] + self._view.offset)

    def variance(self, t: float | None = None) -> Value:
        """The variance, from the coefficients."""
        variance = np.empty(self._view.size)
        for part, piece in self._view.pieces(self._frame(t).compact):
            variance[part] = piece.variance()
        return self._view.arranged(variance)

    def std(self, t: float | None = None) -> Value:
        """The standard deviation."""
        return self._view.arranged(np.sqrt(np.ravel(self.variance(t))))

    def covariance(self, point: ArrayLike, t: float | None = None) -> Value:
        """The covariance with u at `point`. If u has several components, they make a new first axis."""
        return self._covariance(point_view(self._source.locator, point, single=True), t)

    def coefficient(self, index: Sequence[tuple[int, int]], t: float | None = None) -> Value:
        """The chaos coefficient of `index`: pairs (term, mode) in any order, or [] for the mean.

        After a solve with `tol`, the modes are those of the interval from 0 to `t`.
        """
        row = self._source.row(characteristic_set(index))
        frame = self._frame(t)
        if row == 0:
            return self.mean(t)
        field = frame.expand(frame.weights[row - 1 : row]) if row <= len(frame.weights) else 0.0 * frame.mean[None]
        return self._view.arranged(self._view.of_rows(field)[0].copy())

    def sobol(self, t: float | None = None, total: bool = False) -> Array:
        """Each noise's share of the variance, along a new first axis, and 0 where there is no variance.

        The share is that of the noise acting alone; with `total`, its interactions with the others count too.
        """
        frame = self._frame(t)
        groups = self._source.rows_by_noise(len(frame.weights), total)
        held = np.empty((len(groups), self._view.size))
        for part, piece in self._view.pieces(frame):
            for noise, rows in enumerate(groups):
                held[noise, part] = piece.variance(rows)
        variance = np.ravel(self.variance(t))
        above_rounding = variance > _ROUNDING_VARIANCE * variance.max(initial=0.0)
        held /= np.where(above_rounding, variance, np.inf)
        return self._view.arranged(np.minimum(held, 1.0, out=held))

    def realize(self, increments: ArrayLike, t: float | None = None, *, grid: ArrayLike | None = None) -> Value:
        """The value for a recorded noise, given by the increments of X with shape (noises, steps).

        The steps are uniform over the run, or lie between the times `grid`.
        """
        return self._view.arranged(self._source.realize(self._position(t), self._view, increments, grid))

    def sample(self, count: int, t: float | None = None, seed: int = 0) -> Array:
        """`count` realisations along a new first axis. One seed gives the same ones at every time."""
        draw = self._checked_sampler(count, t, seed)
        return self._view.arranged(_gathered(draw(self._view), _room(count, self._view.size)))

    def quantile(self, q: ArrayLike, t: float | None = None, *, count: int = SAMPLES, seed: int = 0) -> Value:
        """The value that is not exceeded with probability `q`, from `count` samples. Several q make a first axis."""
        q = probabilities("q", q)
        count = self._needed(count, t)
        draw = self._checked_sampler(count, t, seed)
        quantiles = np.empty((*q.shape, self._view.size))
        room = _room(count, min(self._view.size, max(1, SORTED_AT_ONCE // count)), order="F")
        for part in chunks(self._view.size, count, SORTED_AT_ONCE):
            samples = _gathered(draw(self._view.part(part)), room[:, : part.stop - part.start])
            samples.sort(axis=0)
            quantiles[..., part] = _between_ranks(samples, q * (count - 1))
        return self._view.arranged(quantiles)

    def exceedance(self, level: ArrayLike, t: float | None = None, *, count: int = SAMPLES, seed: int = 0) -> Value:
        """The probability of a value above `level`, from `count` samples. Several levels make a first axis."""
        levels = finite_array("level", level)
        count = self._needed(count, t)
        draw = self._checked_sampler(count, t, seed)
        above = np.zeros((*levels.shape, self._view.size))
        for part in chunks(self._view.size, count, SORTED_AT_ONCE):
            for samples in draw(self._view.part(part)):
                for which, value in np.ndenumerate(levels):
                    above[which][part] += np.count_nonzero(samples > value, axis=0)
        return self._view.arranged(above / count)

    def _position(self, t: float | None) -> int:
        return saved_position(self._source.times, t)

    def _frame(self, t: float | None) -> Frame:
        return self._source.frames[self._position(t)]

    def _checked_sampler(self, count: int, t: float | None, seed: int) -> Sampler:
        return self._source.sampler(self._position(t), whole_number("count", count, 1), whole_number("seed", seed, 0))

    def _needed(self, count: int, t: float | None) -> int:
        """The samples worth drawing: one, where nothing is random yet."""
        count = whole_number("count", count, 1)
        return count if len(self._frame(t).weights) else 1

    def _covariance(self, other: View, t: float | None) -> Value:
        frame = self._frame(t).compact
        theirs = other.of_frame(frame)
        rows = theirs.expand(theirs.weights)
        covariance = _room(other.size, self._view.size)
        for part, piece in self._view.pieces(frame):
            covariance[:, part] = piece.expand(rows.T @ piece.weights)
        return self._view.arranged(covariance.reshape(*other.shape, self._view.size))


class Quantity(Statistics[Array | float]):
    """Point values or a functional of a solution, as `solution.at` and `solution.functional` return them."""

    def covariance(self, point: ArrayLike | None = None, t: float | None = None) -> Array | float:
        """The covariance with u at `point`, or without a point the matrix of these quantities' covariances."""
        return self._covariance(self._view, t) if point is None else super().covariance(point, t)

    def __repr__(self) -> str:
        return f"<fechaos statistics of shape {self._view.shape} at {len(self.times)} saved times>"


def _room(rows: int, columns: int, order: Literal["C", "F"] = "C") -> Array:
    if rows * columns > SORTED_AT_ONCE:
        remedy = "Lower the count, or look at fewer places with `at`."
        require_memory(8.0 * rows * columns, f"{rows:,} by {columns:,} values", remedy)
    return np.empty((rows, columns), order=order)


def _gathered(blocks: Iterable[Array], samples: Array) -> Array:
    start = 0
    for block in blocks:
        samples[start : start + len(block)] = block
        start += len(block)
    return samples


def _between_ranks(ordered: Array, ranks: Array) -> Array:
    """As `np.quantile`, for sorted columns. Sorting in place is quicker than its partition, and needs no copy."""
    below = ordered[np.floor(ranks).astype(int)]
    above = ordered[np.ceil(ranks).astype(int)]
    return below + np.asarray(ranks % 1)[..., None] * (above - below)
