"""Where each noise is the one that acts. A norm over the domain hides a weak noise that has a region to itself.

Noises are compared by their effect on u, which is what one implicit step makes of their loads. The loads themselves
would not do: a source in air has a tiny load, and a noisy Dirichlet value a huge one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.run import Run
from fechaos.fem.assembly import AssembledTerm
from fechaos.noise.increments import increment_covariance
from fechaos.stepping.grading import dyadic_below, length_unit
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.system import System
from fechaos.support.types import Array

_MEANS = 4  # saved times at which the load of a multiplier is looked at
_STEPS_A_SPAN = 64  # In so short a step a noise acts near its load, as it does early on and on a flux.
_HIDDEN = 10.0  # times its overall share, from which a term's local one says that it has a region to itself
_ROUNDING = 1e-24  # of the largest squared effect
_MOST_BOOST = 1e8  # A noise that is weaker still is at the rounding of the others.


@dataclass(frozen=True)
class Dominance:
    """Each term's share of the squared effect of all noises: the `local` one where it is largest, and `overall`."""

    local: Array
    overall: Array

    @property
    def hidden(self) -> Array:
        """The terms that are weak overall, but have a region to themselves."""
        return (self.local >= _HIDDEN * self.overall) & (self.local > 0)

    @property
    def boosts(self) -> Array:
        """The factors that would make each term as strong overall as it is where it dominates."""
        return np.sqrt(np.clip(self.local / np.maximum(self.overall, 1e-300), 1.0, _MOST_BOOST**2))

    @classmethod
    def of(cls, run: Run, means: list[Array] | None = None) -> "Dominance":
        """`means` are the unknowns at the saved times after 0. Until they are known, the survey's will do."""
        discretisation, count, times, decay = run.discretisation, run.count, run.times, run.growth.decay
        if count == 1:
            return cls(np.ones(1), np.ones(1))
        means = (means or run.mean_solver(run.leading).on(run.survey)) if len(run.full.acting) else []
        span = min(times[-1], 1 / decay) if run.given is None and decay > 0 else times[-1]  # over which noise adds up
        # The survey and the mean have such steps too, so their LU serves.
        length = dyadic_below(min(times[1], span / _STEPS_A_SPAN), length_unit(times))
        step = run.full.on(TimeGrid.even(np.array([0.0, length if run.given is None else run.given.lengths[0]])))
        total = sum(_effects(discretisation, step, means, span), np.zeros(step.size))
        if not 0 < total.max() < np.inf:
            return cls(np.zeros(count), np.zeros(count))
        floor = _ROUNDING * total.max()
        shares = [
            (np.max(effect / (total + floor)), effect.sum()) for effect in _effects(discretisation, step, means, span)
        ]
        local, sums = np.array(shares).T
        return cls(local, sums / total.sum())


def _effects(discretisation: Discretisation, step: System, means: list[Array], span: float) -> Iterator[Array]:
    """For each term, the variance that it causes at each unknown, up to a common factor."""
    positions = np.unique(np.linspace(0, len(means) - 1, _MEANS if means else 0).astype(int))
    fields = np.array([discretisation.whole_mean(means[k], discretisation.times[k + 1]) for k in positions]).T
    variances = {
        noise: increment_covariance(noise, np.array([0.0, span])).path_variance()[-1]
        for noise in set(discretisation.noises(step.term_count))
    }
    for term in discretisation.assembly.first_terms(step.term_count):
        responses = step.factor(0).solve(_loads(discretisation, term, fields)[discretisation.order])
        yield variances[term.noise] * np.sum(responses**2, axis=1)


def _loads(discretisation: Discretisation, term: AssembledTerm, fields: Array) -> Array:
    """Columns whose squares add up to those of the term's load, where u is any of the `fields`."""
    columns = [np.zeros((discretisation.dofs, 1))]
    for part in discretisation.noise_parts(term):
        for matrix, largest in zip(part.values, part.largest, strict=True):
            columns.append(largest * (matrix @ fields) / np.sqrt(fields.shape[1]))
    columns += [np.array(part.values).T * part.largest for part in discretisation.additive_parts(term)]
    return np.hstack(columns)
