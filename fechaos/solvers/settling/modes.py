"""C y' = −K y + g with dense matrices, as z' = −Λ z + `from_loads` g and y = `shapes` z for a triangular Λ.

It is (σ C + K)⁻¹ C that is decomposed, for σ midway through the decades of the rates. Rounding then costs the slowest
and the fastest rate only the square root of their ratio. A symmetric problem has eigenvectors. Any other gets a Schur
form, because the eigenvectors of transport are close to dependent.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from fechaos.linalg.triangular import Rates
from fechaos.solvers.settling.equation import Equation, mean_grows, no_decay
from fechaos.support.errors import InputError
from fechaos.support.types import Array

_LEAST_DAMPING = 1e-9  # of a mode's frequency: less is rounding


@dataclass(frozen=True, eq=False)
class Modes:
    rates: Rates
    shapes: Array
    from_loads: Array

    @property
    def slowest(self) -> float:
        """The least rate of decay."""
        return float(self.rates.eigenvalues.real.min())

    def least_stable(self) -> tuple[complex, Array]:
        """The rate with the least real part, and its eigenvector."""
        place = int(np.argmin(self.rates.eigenvalues.real))
        rate, shape, triangle = self.rates.eigenvalues[place], self.shapes[:, place], self.rates.entries
        if place and not self.rates.is_diagonal:
            earlier = Rates(triangle[:place, :place]).solve(-rate, triangle[:place, place])
            shape = shape - self.shapes[:, :place] @ earlier
        return complex(rate), shape

    def refusal(self) -> InputError | None:
        """Why these modes never settle, if they do not."""
        rates = self.rates.eigenvalues
        margins = _LEAST_DAMPING * np.abs(rates)
        if (rates.real < -margins).any():
            return mean_grows(-self.slowest)
        return no_decay() if (rates.real <= margins).any() else None


def modes_of(equation: Equation, capacity: Array, stiffness: Array, components: Array, shift_factor: float) -> Modes:
    """Of the equation's own matrices or their projections. The `shift_factor` changes nothing but the rounding."""
    shift = shift_factor * (equation.slowest * equation.fastest) ** 0.5
    shifted = shift * capacity + stiffness
    if equation.is_symmetric:
        return _eigenvectors(capacity, shifted, shift, np.argsort(components, kind="stable"))
    sizes = equation.component_sizes[components]
    inverse = np.linalg.inv(shifted * sizes / sizes[:, None]) / sizes
    triangle, vectors = scipy.linalg.rsf2csf(*scipy.linalg.schur(inverse @ capacity * sizes))
    identity = np.eye(len(triangle))
    rates = scipy.linalg.solve_triangular(triangle, identity)
    return Modes(Rates(rates - shift * identity), sizes[:, None] * vectors, rates @ (vectors.conj().T @ inverse))


def _eigenvectors(capacity: Array, shifted: Array, shift: float, order: Array) -> Modes:
    """In an `order` by component, so that rounding does not mix those that are not coupled."""
    places = np.ix_(order, order)
    try:
        values, vectors = scipy.linalg.eigh(capacity[places], shifted[places], overwrite_a=True, overwrite_b=True)
    except np.linalg.LinAlgError:
        raise mean_grows(None) from None
    # A value that rounding has made negative gives a negative rate, which is refused.
    shapes = vectors[np.argsort(order)] / np.sqrt(np.abs(values))
    return Modes(Rates(1 / values - shift), shapes, shapes.T)
