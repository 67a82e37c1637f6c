"""How a stationary state answers its noises, frequency by frequency.

The modes obey z' = −Λ z + Σ loads dX/dt, and the field is `modes` z + Σ direct dX/dt. So a quantity c·u has the gain
c·modes (iω + Λ)⁻¹ load + c·direct for each load, and its spectrum is the sum of |gain|² times the noise's density.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from fechaos.linalg.triangular import Rates
from fechaos.noise.spectra import Colour
from fechaos.results.frames.view import View
from fechaos.results.spectra.cosine_transform import cosine_transform
from fechaos.stepping.pathwise import apply_real
from fechaos.support.chunks import chunks
from fechaos.support.types import Array

_QUANTITIES_AT_ONCE = 64  # They share their frequencies, of which each keeps a few thousand values.
_FLAT = 1e-5  # of the slowest rate, and of 1 / lag: below this a spectrum is a plain power, to its square
_INSTANT = 1e-100  # over the fastest rate: no shorter lag differs from it, and its frequencies would overflow
_FAR = 1e9  # over the lag: the frequencies above this add under 1e-9 of the variance to its covariance


@dataclass(frozen=True, eq=False)
class Forcing:
    """Independent noises of one colour, one for each column of `loads`. Only a lone one may act `direct`ly."""

    colour: Colour
    loads: Array
    direct: Array | None = None


@dataclass(frozen=True, eq=False)
class Response:
    """`modes` and `direct` combine the leading `vectors`, or are whole fields where `vectors` is None."""

    rates: Rates
    modes: Array
    forcings: Sequence[Forcing]
    vectors: Array | None = None

    def spectrum(self, view: View, omega: Array) -> Array:
        """The one-sided density per cycle, shape (frequencies, quantities)."""
        spectrum = np.zeros((len(omega), view.size))
        for part, picks in self._picks(view):
            for forcing in self.forcings:
                spectrum[:, part] += self._density(forcing, picks, omega)
        return spectrum

    def autocovariance(self, view: View, lags: Array) -> Array:
        """At lags above 0, shape (lags, quantities)."""
        covariance = np.zeros((len(lags), view.size))
        sizes = np.abs(self.rates.eigenvalues)
        lags = np.maximum(lags, _INSTANT / sizes.max())
        for part, picks in self._picks(view):
            for forcing in self.forcings:
                colour = forcing.colour
                if colour.is_frozen:
                    covariance[:, part] += colour.variance * self._squared_gains(forcing, picks, np.zeros(1))
                    continue
                lowest = _FLAT * min(sizes.min(), colour.rate or np.inf, 1 / lags.max())
                highest = _FAR * max(1 / lags.min(), sizes.min())
                density = partial(self._density, forcing, picks)
                covariance[:, part] += cosine_transform(density, lowest, highest, lags) / (2 * np.pi)
                covariance[:, part] += lowest * density(np.array([lowest])) / (colour.low_power + 1) / (2 * np.pi)
        return covariance

    def _picks(self, view: View) -> list[tuple[slice, Array | sp.csr_array]]:
        """Runs of the quantities, as rows that apply to `modes`."""
        if self.vectors is not None:
            picks = view.of_rows(self.vectors.T).T[:, : len(self.modes)]
        elif isinstance(view.pick, slice):
            picks = sp.identity(len(self.modes), format="csr")[view.pick]
        else:
            picks = view.pick
        return [(part, picks[part]) for part in chunks(view.size, 1, _QUANTITIES_AT_ONCE)]

    def _density(self, forcing: Forcing, picks: Array | sp.csr_array, omega: Array) -> Array:
        gains = self._squared_gains(forcing, picks, omega)
        return np.multiply(gains, forcing.colour.density(omega)[:, None], out=gains, where=gains > 0)

    def _squared_gains(self, forcing: Forcing, picks: Array | sp.csr_array, omega: Array) -> Array:
        outputs, loads = (picks @ self.modes).T, forcing.loads
        direct = 0.0 if forcing.direct is None else (picks @ forcing.direct)[:, None]
        squares = np.empty((len(omega), outputs.shape[1]))
        # The solves go to the narrower side.
        from_loads = loads.shape[1] <= outputs.shape[1]
        solved, other = (loads, outputs) if from_loads else (outputs, loads)
        for part in chunks(len(omega), max(solved.size, solved.shape[1] * other.shape[1])):
            waves = np.hstack([self.rates.solve(1j * each, solved, not from_loads) for each in omega[part]])
            gains = other.T @ waves if np.iscomplexobj(other) else apply_real(other.T, waves)
            gains = gains.reshape(other.shape[1], -1, solved.shape[1])
            gains = gains.transpose((1, 0, 2) if from_loads else (1, 2, 0))
            squares[part] = np.sum(np.abs(gains + direct) ** 2, axis=2)
        return squares
