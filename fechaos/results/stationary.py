"""The state that a long run settles to, and its quantities."""

from typing import TYPE_CHECKING

import numpy as np
import skfem
from numpy.typing import ArrayLike

from fechaos.fem.integration.triple import Triple
from fechaos.io.hdf5.store import Store
from fechaos.results.base import BaseSolution
from fechaos.results.frames.arguments import finite_array, require_room_for_each
from fechaos.results.frames.local_error import above_rounding
from fechaos.results.frames.quantities import functional_view, point_view
from fechaos.results.frames.view import View
from fechaos.results.models.settled import StationarySource, packed, read_source
from fechaos.results.statistics.statistics import Quantity
from fechaos.results.statistics.summary import noise_share_lines, opening_lines
from fechaos.results.storage.common import Packed
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.types import Array

if TYPE_CHECKING:  # Matplotlib is optional.
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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

    _source: StationarySource

    def autocovariance(self, lags: ArrayLike) -> Array | float:
        """The covariance of each quantity at two times that lie `lags` apart. Several lags make a first axis."""
        lags = np.abs(_checked("lags", lags, self._view))
        variance = self._checked_variance(None)
        covariance = np.tile(variance, (*lags.shape, 1))
        if lags.any():
            covariance[lags > 0] = self._source.state.response.autocovariance(self._view, lags[lags > 0])
        return self._finished("autocovariance", covariance)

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
        flat, source = frequencies.ravel(), self._source
        spectrum = source.state.response.spectrum(self._view, 2 * np.pi * flat)
        if source.coarser is not None:
            finite = np.isfinite(spectrum).all(axis=1)
            other = source.coarser.response.spectrum(self._view, 2 * np.pi * flat[finite])
            variance = self._view.variance(source.state.frame.compact)
            bands = np.maximum(flat[finite, None], np.abs(source.state.response.rates.eigenvalues).min())
            self._compare("spectrum", spectrum[finite], other, variance, _NEGLIGIBLE * variance / bands)
        return self._view.arranged(spectrum.reshape(*frequencies.shape, self._view.size))

    def _position(self, t: float | None) -> int:
        return _only_position(t)

    def _check_truncation(self, t: float | None) -> None:
        source = self._source
        if source.coarser is not None:
            variance, other = (self._view.variance(state.frame.compact) for state in (source.state, source.coarser))
            self._compare("variance", variance, other, variance, 0.0)

    def _compare(self, name: str, values: Array, others: Array, variance: Array, floor: Array | float) -> None:
        """Warn where the two subspaces disagree."""
        source = self._source
        assert source.report.tol is not None
        gaps = np.abs(values - others)
        over = gaps > _WELL_OVER * source.report.tol * values + floor
        over &= above_rounding(variance, self._view, source.state.frame)
        if over.any():
            worst = np.max(gaps[over] / np.maximum(values, others)[over])
            warn_accuracy(
                f"{over.sum():,} of the {over.size:,} values of this {name} may be off, by up to {100 * worst:.2g} %: "
                f"they are far smaller than those elsewhere in the field, to which tol applies. {source.remedy}"
            )

    def __repr__(self) -> str:
        return f"<fechaos statistics of shape {self._view.shape} in a stationary state>"


class StationarySolution(BaseSolution):
    """The result of `stationary`. Its statistics are the same at all times, so they need no `t`."""

    _source: StationarySource

    def __init__(self, source: StationarySource, triple: Triple | None = None) -> None:
        super().__init__(source, triple)

    def at(self, points: ArrayLike) -> StationaryQuantity:
        """The statistics of u at `points`, of shape (dim, count), with `autocovariance` and `spectrum`."""
        return StationaryQuantity(self._source, point_view(self._source.locator, points))

    def functional(
        self, form: skfem.LinearForm | skfem.Functional | ArrayLike, *, boundary: str | None = None
    ) -> StationaryQuantity:
        """The statistics of an average, a flux or another number linear in u, with `autocovariance` and `spectrum`."""
        return StationaryQuantity(self._source, functional_view(self._source.basis, form, boundary))

    def plot(
        self,
        field: str | ArrayLike | None = None,
        t: float | None = None,
        *,
        component: int = 0,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """A Matplotlib figure of the mean and the standard deviation, or of one `field`, as for any solution."""
        figure = super().plot(field, self.times[_only_position(t)], component=component, ax=ax)
        for axes in figure.axes if ax is None else [ax]:
            axes.set_title(axes.get_title().replace(" at t = 0", ", stationary"))
        return figure

    def __str__(self) -> str:
        source = self._source
        _, space, _, noises = opening_lines(source.basis, source.times, [], source.report)
        by_row = self._norms.of_rows(source.state.frame, "L2")
        by_noise = np.array([by_row[rows].sum() for rows in source.rows_by_noise(0, total=False)])
        return "\n".join(
            [
                "fechaos stationary state",
                space,
                noises,
                f"  total variance: {by_row.sum():.6g}",
                *noise_share_lines(by_row.sum(), by_noise, source.report.noise_names),
                *(f"  {note}" for note in source.report.notes),
                "    This does not cover the mesh: refine it and compare.",
            ]
        )

    def __repr__(self) -> str:
        return f"<fechaos stationary state: {self.basis.N:,} degrees of freedom>"

    def _position(self, t: float | None) -> int:
        return _only_position(t)

    def _packed(self) -> tuple[str, Packed]:
        return "stationary", packed(self._source)


def read_stationary(store: Store) -> StationarySolution:
    """The solution in a file of the kind "stationary"."""
    return StationarySolution(read_source(store))


def _only_position(t: float | None) -> int:
    if t is not None and finite_array("t", t).ndim:
        raise InputError("A stationary state is the same at all times. To relate two, use autocovariance(lags).")
    return 0


def _checked(name: str, values: ArrayLike, view: View) -> Array:
    array = finite_array(name, values)
    require_room_for_each(name, array, view.size)
    return array
