"""The noises whose dX/dt is stationary, or becomes so, by their spectra.

With r the covariance of dX/dt, the one-sided density at ω = 2πf is S = 2 ∫ r(t) e^(−iωt) dt. A state with
u' = −λu + dX/dt has E[u dX/dt] = ∫ r(t) e^(−λt) dt over t > 0, where a δ at 0 counts half.

    noise               r(t)                       S / 2                         E[u dX/dt]
    Fractional          H (2H − 1) |t|^(2H−2)      Γ(2H+1) sin(πH) ω^(1−2H)      Γ(2H+1) λ^(1−2H) / 2
    Fluctuation         s² e^(−a|t|)               2 s² a / (a² + ω²)            s² / (a + λ)
    OrnsteinUhlenbeck   δ − a e^(−a|t|) / 2        ω² / (a² + ω²)                λ / 2(a + λ)

White noise is the first with H = 1/2, and a frozen one the second with a = 0, whose spectrum is a line at 0.
"""

import math
from dataclasses import dataclass

import numpy as np

from fechaos.linalg.triangular import Rates
from fechaos.noise.processes import Exponential, Fluctuation, Fractional, Frozen, Noise, OrnsteinUhlenbeck, White
from fechaos.support.errors import InputError
from fechaos.support.types import Array


@dataclass(frozen=True)
class Colour:
    """One row of the table: `kind` is "fractional", "fluctuation" or "increments" (of an Ornstein–Uhlenbeck X)."""

    kind: str
    hurst: float = 0.5
    rate: float = 0.0
    variance: float = 0.0  # of a fluctuation

    @property
    def is_frozen(self) -> bool:
        return self.kind == "fluctuation" and self.rate == 0

    @property
    def low_power(self) -> float:
        """The power of ω that the density follows near 0."""
        return 2.0 if self.kind == "increments" else 1 - 2 * self.hurst

    def density(self, omega: Array) -> Array:
        """S at angular frequencies that are not negative. A line, and long memory, are infinite at 0."""
        if self.is_frozen:
            return np.where(omega == 0, np.inf, 0.0)
        if self.kind == "fractional":
            with np.errstate(divide="ignore"):
                return 2 * math.gamma(2 * self.hurst + 1) * math.sin(math.pi * self.hurst) * omega**self.low_power
        size = np.hypot(self.rate, omega)
        return 2 * (omega / size) ** 2 if self.kind == "increments" else 4 * self.variance * self.rate / size / size

    def correlation(self, rates: Rates, loads: Array) -> Array:
        """E[u dX/dt] for u' = −rates u + load dX/dt, a column for each load."""
        if self.kind == "fractional":
            return math.gamma(2 * self.hurst + 1) / 2 * rates.power_times(self.low_power, loads)
        if self.kind == "increments":
            return rates.solve(self.rate, rates.power_times(1, loads)) / 2
        return self.variance * rates.solve(self.rate, loads)


WHITE = Colour("fractional")


def colour_of(noise: Noise) -> Colour:
    match noise:
        case White():
            return WHITE
        case Fractional():
            return Colour("fractional", hurst=noise.hurst)
        case OrnsteinUhlenbeck():
            return Colour("increments", rate=noise.rate)
        case Exponential():
            return Colour("fluctuation", rate=1 / noise.correlation_time, variance=0.5 / noise.correlation_time)
        case Fluctuation():
            return Colour("fluctuation", rate=1 / noise.correlation_time, variance=noise.std**2)
        case Frozen():
            return Colour("fluctuation", variance=1.0)
    raise InputError(
        f"A stationary state needs the spectrum of each noise, and that of {noise!r} is not known, nor whether it has "
        "one. Use White, Fluctuation, Exponential, OrnsteinUhlenbeck, Fractional or Frozen (several terms add their "
        "spectra), or `solve` over a long run."
    )
