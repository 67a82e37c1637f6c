"""Which variables a saved time needs, from the sensitivity of the solution there.

Legendre polynomials need about √(λt) modes to follow a response exp(−λ(t − s)), and very many for a pulse. Where they
do not serve, the modes after X(t) are the leading singular vectors of the sensitivity to the whitened increments, and
then cosines in a time that runs fast where that sensitivity is large.

The importance of a variable v is Σ_α α_v |u_α|² = E|∂v/∂z_v|², which the sensitivity gives for all at once.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from fechaos.discrete.budget import ErrorBudget
from fechaos.discrete.dominance import Dominance
from fechaos.discrete.time_bases import TimeBases
from fechaos.noise.adapted import adapted_modes
from fechaos.noise.increments import Increments
from fechaos.noise.modes import Modes
from fechaos.probes.sampling import ImportanceLaw
from fechaos.probes.sensitivity import Functionals, Sensitivity
from fechaos.stepping.operators import Operators
from fechaos.support.types import Array

_ADDITIVE_MODES = 12  # Legendre modes serve an additive noise if so many hold it at every point and flux.
_MULTIPLIER_MODES = 8  # They serve a multiplier if so many hold all but the next fraction.
_MULTIPLIER_MISSING = 0.02  # Rough probes leave about a hundredth beyond eight modes of any kind.
_ADAPTED_GAIN = 0.5  # Adapted modes must leave out less than this part of what Legendre's do.
_ADDITIVE_CUT = 1e-10  # Singular directions with less of the variance than this are too close to rounding.
_MULTIPLIER_CUT = 1e-3  # Those with less are the chance shapes of the probes' own noise.
_SATURATED = 0.8  # of the probes' directions. If an additive noise fills more, it has others that they did not see.
_FADED_RELEVANCE = 0.01  # A variance that has faded away still gets its few main variables.
_NO_EFFECT = 1e-20  # of a term's effect on another component: rounding
_LAW_DEGREES = (2, 5, 10)  # Each law of the importance sampling draws the sizes that one of these calls for.
_LAW_MODES = 4  # of each term that may be enlarged
_LAW_VARIABLES = 24  # at most: the weights of more vary too much
_LAW_IMPORTANCE = 0.01  # the least of a variable that is enlarged


@dataclass(frozen=True, eq=False)
class AdaptedFamily:
    """A constant, the `leading` functions, and the `envelope` times cosines of rising order in the `phase`."""

    leading: Array
    envelope: Array
    phase: Array

    @classmethod
    def of(cls, slopes: Array, increments: Increments, step: int, cut: float, most: int) -> "AdaptedFamily":
        """For real `slopes` of shape (steps, columns), which are zero from `step` on."""
        envelope = np.sqrt(np.sum(slopes[:step] ** 2, axis=1))
        pace = envelope * np.sqrt(increments.diagonal()[:step])
        phase = np.pi * (np.cumsum(pace) - pace / 2) / pace.sum()
        if slopes.shape[1] > len(slopes):
            slopes = np.asarray(np.linalg.qr(slopes.T, mode="r")).T
        constant = (np.arange(len(slopes)) < step)[:, None] * 1.0
        images = increments.dot(np.hstack([constant, slopes]))
        gram = slopes.T @ images[:, 1:]
        total = np.trace(gram)
        if (variance := float(constant[:, 0] @ images[:, 0])) > 0:
            gram -= np.outer(slopes.T @ images[:, 0], slopes.T @ images[:, 0]) / variance
        values, vectors = np.linalg.eigh((gram + gram.T) / 2)
        leading = slopes[:step] @ vectors[:, values > cut * total][:, ::-1][:, :most]
        return cls(leading, envelope, phase)

    def __call__(self, size: int) -> Array:
        waves = np.cos(np.outer(self.phase, np.arange(max(size - 1 - self.leading.shape[1], 0))))
        functions = np.hstack([np.ones((len(self.phase), 1)), self.leading, self.envelope[:, None] * waves])[:, :size]
        lengths = np.linalg.norm(functions, axis=0)
        return functions / np.where(lengths > 0, lengths, 1.0)


class VariableRanking:
    """The largest `importance` of each (term, mode) at any saved time, and the modes `required` of each term.

    Those are kept at the first degree whatever their importance, for the sake of points, fluxes and weak noises.
    """

    def __init__(
        self, operators: Operators, functionals: Functionals, dominance: Dominance, budget: ErrorBudget, modes: int
    ) -> None:
        self.importance = np.zeros((operators.term_count, modes))
        self.required = np.zeros(operators.term_count, dtype=int)
        self._acts = np.isin(np.arange(operators.term_count), operators.acting)
        self._functionals = functionals
        self._dominance = dominance
        self._budget = budget

    def add(self, sensitivity: Sensitivity, bases: TimeBases, relevance: Array, count: int) -> list[ImportanceLaw]:
        """Adapt `bases` to a saved time and rank its first `count` modes. Returns laws for its importance sampling."""
        functionals = self._functionals
        relevance = relevance if relevance.any() else relevance + _FADED_RELEVANCE
        by_term = functionals.by_group(sensitivity.by_term)
        totals = functionals.by_group(sensitivity.total)
        scales = np.divide(relevance, totals, out=np.zeros_like(totals), where=totals > 0)
        # What each term's own variance in each group counts for: its share there, or where it is the one that acts.
        felt = by_term > _NO_EFFECT * by_term.max(axis=1, keepdims=True)
        weights = np.maximum(by_term * scales, felt * relevance * self._local_shares()[:, None])
        counts = np.full(len(by_term), min(count, self.importance.shape[1]))
        if bases.may_adapt:
            self._adapt(sensitivity, bases, by_term, weights, counts)
        leading = np.zeros((len(by_term), _LAW_MODES))
        for term in np.flatnonzero(weights.any(axis=1)).tolist():
            energies = self._energies(sensitivity, bases, term, counts[term])
            shares = np.max((energies * scales)[:, : functionals.components], axis=1)
            self.importance[term, : len(shares)] = np.maximum(self.importance[term, : len(shares)], shares)
            leading[term, : len(shares)] = shares[:_LAW_MODES]
            needed = self._needed(term, energies, by_term[term], weights[term], bases.may_adapt)
            self.required[term] = max(self.required[term], needed)
        return self._laws(leading, bases, sensitivity.step) if self._acts.any() else []

    def _local_shares(self) -> Array:
        dominance = self._dominance
        return np.where(self._acts & ~dominance.hidden, 0.0, dominance.local)

    def _needed(self, term: int, energies: Array, variances: Array, weights: Array, adapted: bool) -> int:
        """The fewest modes that hold a term's own variance as well as its weights ask."""
        allowed = self._budget.local_variance if adapted else self._budget.truncation_aim
        if self._acts[term]:
            allowed = self._budget.truncation
            weights = np.minimum(weights, self._local_shares()[term])[: self._functionals.components]
        missing = _missing(energies, variances)[:, : len(weights)] * weights
        return min(int(np.sum(missing.max(axis=1) > allowed)), len(energies))

    def _energies(self, sensitivity: Sensitivity, bases: TimeBases, term: int, count: int) -> Array:
        """What each mode holds of a term's variance in each group, shape (modes, groups)."""
        parts = bases.of_term(term, count, sensitivity.step).integrals.T @ sensitivity.slopes[term].view(float)
        return self._functionals.by_group(parts[:, ::2] ** 2 + parts[:, 1::2] ** 2)

    def _adapt(self, sensitivity: Sensitivity, bases: TimeBases, by_term: Array, weights: Array, counts: Array) -> None:
        """Give adapted modes to the terms that Legendre's do not serve, and lower the `counts` of additive ones."""
        components = self._functionals.components
        multipliers = defaultdict(list)
        for term in np.flatnonzero(weights.any(axis=1)).tolist():
            if self._acts[term]:
                multipliers[bases.noises.noises[term]].append(term)
                continue
            legendre = _missing(self._energies(sensitivity, bases, term, _ADDITIVE_MODES), by_term[term])[-1]
            counts[term] = min(_ADDITIVE_MODES, self.importance.shape[1])
            if np.max(legendre * weights[term]) > self._budget.local_variance:
                slopes = self._weighted_slopes(sensitivity, term, by_term[term], weights[term])
                increments = bases.noises.increments(term)
                family = AdaptedFamily.of(slopes, increments, sensitivity.step, _ADDITIVE_CUT, slopes.shape[1])
                bases.adapt([term], sensitivity.step, family)
                found = family.leading.shape[1]
                counts[term] = min(found + 1, self.importance.shape[1])
                if found > _SATURATED * slopes.shape[1]:
                    self.required[term] = max(
                        self.required[term], min(4 * found, sensitivity.step, self.importance.shape[1])
                    )
        white = np.arange(weights.shape[1]) < components
        for terms in multipliers.values():
            # Multipliers with one noise share their modes.
            slopes = np.hstack(
                [self._weighted_slopes(sensitivity, term, by_term[term], white * weights[term]) for term in terms]
            )
            legendre = bases.of_term(terms[0], _MULTIPLIER_MODES, sensitivity.step)
            shared = _family_if_better(slopes, legendre, bases.noises.increments(terms[0]), sensitivity.step)
            if shared is not None:
                bases.adapt(terms, sensitivity.step, shared)

    def _weighted_slopes(self, sensitivity: Sensitivity, term: int, variances: Array, weights: Array) -> Array:
        """A term's slopes as real columns, with each group's variance scaled to its weight."""
        scales = np.sqrt(np.divide(weights, variances, out=np.zeros_like(weights), where=variances > 0))
        return (sensitivity.slopes[term] * (scales @ self._functionals.groups)).view(float)

    @staticmethod
    def _laws(importance: Array, bases: TimeBases, step: int) -> list[ImportanceLaw]:
        count = min(_LAW_VARIABLES, np.count_nonzero(importance > _LAW_IMPORTANCE))
        leading = np.argsort(-importance, axis=None)[:count]
        if not len(leading):
            return []
        if bases.name == "cosine":
            bases = TimeBases(bases.noises, "legendre")  # A law needs variables that the increments determine.
        terms, modes = np.divmod(leading, _LAW_MODES)
        chosen = [
            (bases.of_term(term, _LAW_MODES, step), mode) for term, mode in zip(terms.tolist(), modes, strict=True)
        ]
        integrals = np.column_stack([basis.integrals[:, mode] for basis, mode in chosen])
        weights = np.column_stack([basis.weights[:, mode] for basis, mode in chosen])
        live = weights.any(axis=0)
        enlarged = Modes(integrals[:, live], weights[:, live])
        real = np.isin(terms[live], bases.noises.ordinary)
        shares = importance.flat[leading[live]]
        # A real variable reaches the same degree with twice the variance.
        return [ImportanceLaw(terms[live], enlarged, 1 + (1 + real) * degree * shares, real) for degree in _LAW_DEGREES]


def _family_if_better(slopes: Array, legendre: Modes, increments: Increments, step: int) -> AdaptedFamily | None:
    """Adapted modes for multipliers, if those fitted to half the probes beat Legendre's on the other half."""
    held_out = np.arange(slopes.shape[1]) % 4 >= 2
    others = slopes[:, held_out]
    total = np.sum(others * increments.dot(others))
    by_legendre = total - np.sum((legendre.integrals.T @ others) ** 2)
    if 2 * by_legendre <= _MULTIPLIER_MISSING:
        return None
    trial = AdaptedFamily.of(slopes[:, ~held_out], increments, step, _MULTIPLIER_CUT, _MULTIPLIER_MODES)
    adapted = adapted_modes(increments, trial, _MULTIPLIER_MODES)
    if total - np.sum((adapted.integrals.T @ others) ** 2) > _ADAPTED_GAIN * by_legendre:
        return None
    return AdaptedFamily.of(slopes, increments, step, _MULTIPLIER_CUT, _MULTIPLIER_MODES)


def _missing(energies: Array, variances: Array) -> Array:
    """The fraction of each group's variance that the first 0, 1, … modes leave out."""
    held = np.vstack([np.zeros(len(variances)), np.cumsum(energies, axis=0)])
    return np.maximum(variances - held, 0.0) / np.where(variances > 0, variances, np.inf)
