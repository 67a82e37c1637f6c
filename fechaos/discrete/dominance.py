"""Where each noise is the one that acts. A norm over the domain hides a weak noise that has a region to itself."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fechaos.discrete.discretisation import Discretisation
from fechaos.noise.increments import increment_covariance
from fechaos.support.types import Array

_MEANS = 4  # saved times at which the load of a multiplier is looked at
_HIDDEN = 10.0  # times its overall share, from which a term's local one says that it has a region to itself
_ROUNDING = 1e-24  # of the largest squared load


@dataclass(frozen=True)
class Dominance:
    """Each term's share of the squared load of all noises: the `local` one where it is largest, and `overall`."""

    local: Array
    overall: Array

    @property
    def hidden(self) -> Array:
        """The terms that are weak overall, but have a region to themselves."""
        return (self.local >= _HIDDEN * self.overall) & (self.local > 0)

    @classmethod
    def of(cls, discretisation: Discretisation, count: int, means: list[Array], span: float) -> "Dominance":
        """`means` are the unknowns at the saved times after 0, if the noise depends on them, and `span` the
        time over which the noise adds up.
        """
        total = sum(_loads(discretisation, count, means, span), np.zeros(len(discretisation.order)))
        if not 0 < total.max() < np.inf:
            return cls(np.zeros(count), np.zeros(count))
        floor = _ROUNDING * total.max()
        shares = [(np.max(own / (total + floor)), own.sum()) for own in _loads(discretisation, count, means, span)]
        local, sums = np.array(shares).T
        return cls(local, sums / total.sum())


def _loads(discretisation: Discretisation, count: int, means: list[Array], span: float) -> Iterator[Array]:
    positions = np.unique(np.linspace(0, len(means) - 1, _MEANS if means else 0).astype(int))
    fields = np.array([discretisation.whole_mean(means[k], discretisation.times[k + 1]) for k in positions]).T
    variances = {
        noise: increment_covariance(noise, np.array([0.0, span])).path_variance()[-1]
        for noise in set(discretisation.noises(count))
    }
    for term in discretisation.assembly.first_terms(count):
        squares = np.zeros(discretisation.dofs)
        for part in discretisation.noise_parts(term):
            for matrix, largest in zip(part.values, part.largest, strict=True):
                squares += np.mean((largest * (matrix @ fields)) ** 2, axis=1)
        for part in discretisation.additive_parts(term):
            squares += part.largest**2 @ np.array(part.values) ** 2
        yield variances[term.noise] * squares[discretisation.order] / discretisation.space.root_volumes[:, 0] ** 2
