"""The statistics that a solution, its point values and its functionals have in common."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fechaos.results.frames.arguments import finite_array, probabilities, require_room_for_each
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.local_error import above_rounding, warn_about_local_error
from fechaos.results.frames.quantities import point_view
from fechaos.results.frames.view import View
from fechaos.results.models.model import DegreeCut
from fechaos.results.models.source import SAMPLES, Source
from fechaos.results.sampling.sampler import room_for
from fechaos.results.statistics.sample_statistics import sampled_exceedance, sampled_quantiles
from fechaos.results.statistics.tails import gaussian_exceedance, gaussian_quantiles, warn_about_tails
from fechaos.support.checks import characteristic_set, whole_number
from fechaos.support.errors import warn_accuracy
from fechaos.support.types import Array

_ROUNDING_VARIANCE = 1e-28  # of the largest: the square of a few dozen rounding errors

#: What a statistic returns: an array for a field, and a plain number too for a lone point or a functional.
Value = TypeVar("Value", bound=Array | float)


class Statistics(Generic[Value]):
    """Statistics of linear quantities of the solution. `t` is a saved time, by default the last.

    A value has shape (dofs,) for a solution and (points,) for `at`. It is a number for a lone point or a functional.
    Moments take one pass over the coefficients. They have no sampling error, unless `print` gives one.
    """

    def __init__(self, source: Source, view: View, check_tails: bool = True) -> None:
        self._source = source
        self._view = view
        self._check_tails = check_tails

    @property
    def times(self) -> Array:
        """The saved times, starting with 0."""
        return self._source.times.copy()

    def mean(self, t: float | None = None) -> Value:
        """The expected value.

        Its shape is (dofs,) for a solution and (points,) for `at`. A lone point or a functional gives a number.
        """
        return self._view.arranged(self._finite_mean(t))

    def variance(self, t: float | None = None) -> Value:
        """The variance, from the coefficients.

        Its shape is (dofs,) for a solution and (points,) for `at`. A lone point or a functional gives a number.
        """
        return self._view.arranged(self._checked_variance(t))

    def std(self, t: float | None = None) -> Value:
        """The standard deviation.

        Its shape is (dofs,) for a solution and (points,) for `at`. A lone point or a functional gives a number.
        """
        return self._view.arranged(np.sqrt(self._checked_variance(t)))

    def covariance(self, point: ArrayLike, t: float | None = None) -> Value:
        """The covariance with u at `point`. If u has several components, they make a new first axis."""
        return self._covariance(point_view(self._source.locator, point, single=True), t)

    def coefficient(self, index: Sequence[tuple[int, int]], t: float | None = None) -> Value:
        """The chaos coefficient of `index`: pairs (term, mode) in any order, or [] for the mean.

        Unless both `degree` and `modes` were given, each saved time has its own modes.
        """
        if not (pairs := list(characteristic_set(index))):
            return self.mean(t)
        row, frame = self._source.row(pairs), self._frame(t)
        field = frame.expand(frame.weights[row : row + 1]) if row < len(frame.weights) else 0.0 * frame.mean[None]
        return self._finished("coefficient", self._view.of_rows(field)[0].copy())

    def sobol(self, t: float | None = None, total: bool = False) -> Array:
        """Each noise's share of the variance, along a new first axis, and 0 where there is no variance.

        The share is that of the noise acting alone; with `total`, its interactions with the others count too.

        A `RandomField` start counts as one more noise, in the last row. Without one, a field has shape (noises, dofs).
        """
        frame = self._frame(t)
        groups = self._source.rows_by_noise(self._position(t), total)
        held = np.empty((len(groups), self._view.size))
        for part, piece in self._view.pieces(frame):
            for noise, rows in enumerate(groups):
                held[noise, part] = piece.variance(rows)
        variance = self._checked_variance(t)
        is_random = variance > _ROUNDING_VARIANCE * variance.max(initial=0.0)
        held /= np.where(is_random, variance, np.inf)
        return self._view.arranged(np.minimum(held, 1.0, out=held))

    def realize(self, increments: ArrayLike, t: float | None = None, *, grid: ArrayLike | None = None) -> Value:
        """The value for a recorded noise, given by the increments of X with shape (noises, steps).

        There may be any number of equal steps over the run, or they lie between the times `grid`.

        A `RandomField` start is taken at its mean. The result has the shape of `mean`.
        """
        return self._finished("realisation", self._source.realize(self._position(t), self._view, increments, grid))

    def sample(self, count: int, t: float | None = None, seed: int = 0) -> Array:
        """`count` realisations along a new first axis. One seed gives the same ones at every time.

        For a field the shape is (count, dofs). A sample of a chaos expansion solves no equation. Paths are stepped
        after `march`, for a term with `space`, and in a stationary state that is not Gaussian.
        """
        count, seed = whole_number("count", count, 1), whole_number("seed", seed, 0)
        [samples] = self._source.paths(self._view, [self._position(t)], count, seed)
        self._check_truncation(t)
        warn_unless_finite("sample", samples)
        return self._view.arranged(samples)

    def quantile(self, q: ArrayLike, t: float | None = None, *, count: int = SAMPLES, seed: int = 0) -> Value:
        """The value that is not exceeded with probability `q`. Several q make a first axis.

        It is exact where the solution is Gaussian. Otherwise it comes from `count` samples, with an `AccuracyWarning`
        if they or the degree cannot resolve the tail.

        Sampling costs `count` times the number of values, so on a large mesh ask at points.
        """
        q = probabilities("q", q)
        require_room_for_each("quantiles", q, self._view.size)
        count, seed = self._needed(count, t), whole_number("seed", seed, 0)
        variance = self._checked_variance(t)
        if self._source.report.gaussian:
            return self._view.arranged(gaussian_quantiles(self._finite_mean(t), np.sqrt(variance), q))
        quantiles = sampled_quantiles(self._source.sampler.at(self._position(t), count, seed), self._view, count, q)
        is_random = above_rounding(variance, self._view, self._frame(t))
        self._warn_about_tails("quantile", np.minimum(q, 1 - q).reshape(-1, 1), is_random, count, t)
        return self._finished("quantile", quantiles)

    def exceedance(self, level: ArrayLike, t: float | None = None, *, count: int = SAMPLES, seed: int = 0) -> Value:
        """The probability of a value above `level`. Several levels make a first axis.

        It is exact where the solution is Gaussian. Otherwise it comes from `count` samples, with an `AccuracyWarning`
        if they or the degree cannot resolve the tail: for a whole field, only if they cannot at any node.

        Sampling costs `count` times the number of values, so on a large mesh ask at points.
        """
        levels = finite_array("level", level)
        require_room_for_each("levels", levels, self._view.size)
        count, seed = self._needed(count, t), whole_number("seed", seed, 0)
        variance = self._checked_variance(t)
        mean = self._finite_mean(t)
        if self._source.report.gaussian:
            return self._view.arranged(gaussian_exceedance(mean, np.sqrt(variance), levels))
        above = sampled_exceedance(self._source.sampler.at(self._position(t), count, seed), self._view, count, levels)
        is_random = above_rounding(variance, self._view, self._frame(t))
        if is_random.any():
            tails = self._exceedance_tails(above.reshape(-1, self._view.size)[:, is_random])
            self._warn_about_tails("exceedance", tails, is_random, count, t)
        return self._view.arranged(above)

    def _check_truncation(self, t: float | None) -> None:
        """Warn of a local error. A whole field does not: `tol` is its measure, and some node is always worse."""

    def _exceedance_tails(self, above: Array) -> Array:
        """The tails that must be resolved, given probabilities (levels, quantities).

        Some node of a field is always far in a tail. The field is unresolved only if all are, and in the same one.
        """
        return np.minimum(np.minimum(above.max(axis=1), 1 - above.min(axis=1)), 0.5)[:, None]

    def _degree_cut(self, is_random: Array, t: float | None) -> DegreeCut | None:
        return self._source.degree_cut(self._position(t), self._view, pooled=True)

    def _warn_about_tails(self, statistic: str, tails: Array, is_random: Array, count: int, t: float | None) -> None:
        if self._check_tails and is_random.any():
            warn_about_tails(statistic, tails, count, self._degree_cut(is_random, t))

    def _finished(self, name: str, values: Array) -> Value:
        warn_unless_finite(name, values)
        return self._view.arranged(values)

    def _finite_mean(self, t: float | None) -> Array:
        mean = self._view.mean(self._frame(t))
        warn_unless_finite("mean", mean)
        return mean

    def _checked_variance(self, t: float | None) -> Array:
        variance = self._view.variance(self._frame(t).compact)
        warn_unless_finite("variance", variance)
        self._check_truncation(t)
        return variance

    def _position(self, t: float | None) -> int:
        return self._source.model.position(t)

    def _frame(self, t: float | None) -> Frame:
        return self._source.frames[self._position(t)]

    def _needed(self, count: int, t: float | None) -> int:
        """The samples worth drawing: one, where nothing is random yet."""
        count = whole_number("count", count, 1)
        return count if len(self._frame(t).weights) else 1

    def _covariance(self, other: View, t: float | None) -> Value:
        frame = self._frame(t).compact
        theirs = other.of_frame(frame)
        rows = theirs.expand(theirs.weights)
        covariance = room_for(other.size, self._view.size)
        for part, piece in self._view.pieces(frame):
            covariance[:, part] = piece.expand(rows.T @ piece.weights)
        self._check_truncation(t)
        return self._finished("covariance", covariance.reshape(*other.shape, self._view.size))


class Quantity(Statistics[Array | float]):
    """Point values or a functional of a solution, as `solution.at` and `solution.functional` return them.

    Examples:
        >>> import skfem, fechaos as fc
        >>> problem = fc.Problem(skfem.MeshLine(), initial=20.0, terms=fc.Term(fc.White(), additive=2.0))
        >>> middle = fc.solve(problem, t_end=1.0).at(0.5)
        >>> print(f"{middle.exceedance(22.0):.3f}")
        0.159
    """

    def covariance(self, point: ArrayLike | None = None, t: float | None = None) -> Array | float:
        """The covariance with u at `point`, or without a point the matrix of these quantities' covariances."""
        return self._covariance(self._view, t) if point is None else super().covariance(point, t)

    def _check_truncation(self, t: float | None) -> None:
        source, measured = self._source, self._source.report.errors.truncation
        field_error = 0.0 if measured is None else measured[self._position(t)]
        warn_about_local_error(self._view, self._frame(t), source.report.tol, field_error, source.model.remedy)

    def _exceedance_tails(self, above: Array) -> Array:
        return np.minimum(above, 1 - above)

    def _degree_cut(self, is_random: Array, t: float | None) -> DegreeCut | None:
        cut = self._source.degree_cut(self._position(t), self._view, pooled=False)
        return None if cut is None else replace(cut, error=np.broadcast_to(cut.error, is_random.shape)[is_random])

    def __repr__(self) -> str:
        return f"<fechaos.{type(self).__name__} of shape {self._view.shape}>"


def warn_unless_finite(name: str, values: Array | float) -> None:
    """Warn if the statistic `name` has a NaN or an infinity."""
    if not np.isfinite(values).all():
        warn_accuracy(
            f"The {name} is not finite: the solution overflowed. Check that the sizes of the noises and the rates are "
            "in the units of the time, or scale u down."
        )
