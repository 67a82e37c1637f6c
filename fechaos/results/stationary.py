"""The state that a long run settles to, and its quantities."""

import numpy as np
import skfem
from numpy.typing import ArrayLike

from fechaos.results.base import BaseSolution
from fechaos.results.frames.arguments import finite_array, require_room_for_each
from fechaos.results.frames.local_error import above_rounding
from fechaos.results.frames.quantities import functional_view, point_view
from fechaos.results.frames.view import View
from fechaos.results.models.settled import SettledModel
from fechaos.results.statistics.statistics import Quantity
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.types import Array

_WELL_OVER = 10  # times tol: a quantity with this error gets a warning, which is 1 % by default
_NEGLIGIBLE = 1e-8  # of the variance: a spectrum that holds less over an octave or so is not checked


class StationaryQuantity(Quantity):
    """Point values or a functional of a stationary state, which also have statistics over time.

    Examples:
        >>> import skfem, fechaos as fc
        >>> problem = fc.Problem(skfem.MeshLine(), reaction=-0.5, terms=fc.Term(fc.White(), additive=1.0))
        >>> print(f"{fc.stationary(problem).at(0.5).autocovariance(2.0):.3f}")
        0.368
    """

    @property
    def _model(self) -> SettledModel:
        assert isinstance(self._source.model, SettledModel)
        return self._source.model

    def autocovariance(self, lags: ArrayLike) -> Array | float:
        """The covariance of each quantity at two times that lie `lags` apart. Several lags make a first axis."""
        lags = _checked("lags", lags, self._view)
        self._check_truncation(None)
        covariance = self._source.covariance_in_time(self._view, 0.0, lags.ravel())
        return self._finished("autocovariance", covariance.reshape(*lags.shape, self._view.size))

    def spectrum(self, frequencies: ArrayLike) -> Array | float:
        """The one-sided spectral density at `frequencies`, in cycles per unit of time. Several make a first axis.

        Its integral from 0 to infinity is the variance. It is infinite at 0 with long memory, and with a `Frozen`
        noise, all of whose variance is a line there.
        """
        frequencies = _checked("frequencies", frequencies, self._view)
        if (frequencies < 0).any():
            raise InputError(
                f"frequencies must not be negative, since the spectrum is one-sided; got {frequencies.min():g}."
            )
        flat, model = frequencies.ravel(), self._model
        spectrum = model.state.response.spectrum(self._view, 2 * np.pi * flat)
        if model.coarser is not None:
            finite = np.isfinite(spectrum).all(axis=1)
            other = model.coarser.response.spectrum(self._view, 2 * np.pi * flat[finite])
            variance = self._view.variance(model.state.frame.compact)
            bands = np.maximum(flat[finite, None], np.abs(model.state.response.rates.eigenvalues).min())
            self._compare("spectrum", spectrum[finite], other, variance, _NEGLIGIBLE * variance / bands)
        return self._view.arranged(spectrum.reshape(*frequencies.shape, self._view.size))

    def _check_truncation(self, t: float | None) -> None:
        model = self._model
        if model.coarser is not None:
            variance, other = (self._view.variance(state.frame.compact) for state in (model.state, model.coarser))
            self._compare("variance", variance, other, variance, 0.0)

    def _compare(self, name: str, values: Array, others: Array, variance: Array, floor: Array | float) -> None:
        """Warn where the two subspaces disagree."""
        tol = self._source.report.tol
        assert tol is not None
        gaps = np.abs(values - others)
        over = gaps > _WELL_OVER * tol * values + floor
        over &= above_rounding(variance, self._view, self._model.state.frame)
        if over.any():
            worst = np.max(gaps[over] / np.maximum(values, others)[over])
            warn_accuracy(
                f"{over.sum():,} of the {over.size:,} values of this {name} may be off, by up to {100 * worst:.2g} %: "
                f"they are far smaller than those elsewhere in the field, to which tol applies. {self._model.remedy}"
            )


class StationarySolution(BaseSolution):
    """The result of `stationary`. Its statistics are the same at all times, so they need no `t`."""

    def at(self, points: ArrayLike) -> StationaryQuantity:
        """The statistics of u at `points`, of shape (dim, count), with `autocovariance` and `spectrum`."""
        return StationaryQuantity(self._source, point_view(self._source.locator, points))

    def functional(
        self, form: skfem.LinearForm | skfem.Functional | ArrayLike, *, boundary: str | None = None
    ) -> StationaryQuantity:
        """The statistics of an average, a flux or another number linear in u, with `autocovariance` and `spectrum`."""
        return StationaryQuantity(self._source, functional_view(self._source.basis, form, boundary))


def _checked(name: str, values: ArrayLike, view: View) -> Array:
    array = finite_array(name, values)
    require_room_for_each(name, array, view.size)
    return array
