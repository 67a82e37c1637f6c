"""Random noise paths for probes: in the kept variables only, or with the whole law of the noises.

|v(z)|² has heavy tails where high degrees matter. So the probes use importance sampling: most are drawn from laws in
which the leading variables are larger, and each is weighted by the plain density over that of the mixture of all laws
(the balance heuristic). A weight is at most the number of laws.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from fechaos.chaos.variables import VariableTable
from fechaos.discrete.time_bases import GridNoises, TimeBases
from fechaos.noise.modes import Modes
from fechaos.stepping.operators import Operators
from fechaos.stepping.pathwise import NoisePaths, apply_real, complex_normals
from fechaos.support.types import Array

_UNSEEN_THRESHOLD = 1e-9  # Modes that the increments determine are orthonormal to better than this.
_CHOLESKY_SHIFT = 1e-12  # keeps a singular covariance definite in spite of rounding


@dataclass(frozen=True)
class ImportanceLaw:
    """A law in which some independent variables, with these `terms` and `modes`, have larger `variances`."""

    terms: Array
    modes: Modes
    variances: Array
    real: Array  # for each variable

    def values(self, increments: Array) -> Array:
        return np.einsum("sv,svp->vp", self.modes.weights, increments[:, self.terms])

    def apply(self, increments: Array) -> None:
        """Turn draws from the plain law into draws from this one, in place."""
        shifts = (np.sqrt(self.variances)[:, None] - 1) * self.values(increments)
        for term, integrals, shift in zip(self.terms, self.modes.integrals.T, shifts, strict=True):
            increments[:, term] += np.outer(integrals, shift)

    def log_density(self, increments: Array) -> Array:
        """Relative to the plain law."""
        halves = np.where(self.real, 0.5, 1.0)
        squares = np.abs(self.values(increments)) ** 2
        return (halves * (1 - 1 / self.variances)) @ squares - halves @ np.log(self.variances)


def _as_real(normals: Array) -> Array:
    """Real normals of the same covariance as these complex ones."""
    return np.sqrt(2) * normals.real


def _by_variable(variables: VariableTable, z: Array) -> dict[tuple[int, int], Array]:
    return dict(zip(variables.numbers, z, strict=True))


def paths_of(variables: VariableTable, modes: Modes, z: Array, term_count: int) -> NoisePaths:
    """The paths for values `z` of some variables, all others being zero."""
    increments = np.zeros((len(modes.integrals), term_count, z.shape[1]), complex)
    for source, columns in variables.by_source().items():
        if source < term_count:
            increments[:, source] = apply_real(modes.integrals[:, columns], z[columns])
    return NoisePaths(increments, _by_variable(variables, z))


def data_variables(operators: Operators) -> VariableTable:
    """The modes of each source, from 0 to the last that random data use."""
    last = dict(sorted(pair for index in operators.data_indices for pair in index))
    return VariableTable.of((source, mode) for source, highest in last.items() for mode in range(highest + 1))


class NoiseSample:
    """Increments with the covariance of the noises, complex but for the ordinary product.

    They are drawn from the plain law and from `laws` in turn.
    """

    def __init__(self, noises: GridNoises, count: int, seed: list[int], laws: list[ImportanceLaw]) -> None:
        self._seed = seed
        rng = np.random.default_rng(seed)
        self.increments = np.empty((len(noises.times) - 1, len(noises.noises), count), complex)
        for term in range(len(noises.noises)):
            self.increments.view(float)[:, term] = noises.increments(term).sample(rng, 2 * count) / np.sqrt(2)
        self.ordinary = noises.ordinary
        for term in self.ordinary:
            self.increments[:, term] = _as_real(self.increments[:, term])
        self.weights = self._mix(laws) if laws else np.ones(count)

    def _mix(self, laws: list[ImportanceLaw]) -> Array:
        count = self.increments.shape[2]
        turns = len(laws) + 1
        for number, law in enumerate(laws, 1):
            law.apply(self.increments[:, :, number::turns])
        fractions = np.bincount(np.arange(count) % turns, minlength=turns) / count
        densities = [np.zeros(count), *(law.log_density(self.increments) for law in laws)]
        return np.exp(-logsumexp(densities, b=fractions[:, None], axis=0))

    def values(self, variables: VariableTable, modes: Modes) -> Array:
        """z for each variable, shape (variables, probes)."""
        z = np.zeros((len(variables), self.increments.shape[2]), complex)
        for source, columns in variables.by_source().items():
            normals = complex_normals(np.random.default_rng([*self._seed, source + 1]), *z[columns].shape)
            if source >= self.increments.shape[1]:  # It is no noise, so the increments tell nothing of it.
                z[columns] = normals
                continue
            weights = modes.weights[:, columns].T
            z[columns] = apply_real(weights, self.increments[:, source])
            seen = weights @ modes.integrals[:, columns]
            unseen = np.eye(len(seen)) - (seen + seen.T) / 2
            # They tell most of a cosine's variable, but not all.
            if np.abs(unseen).max() > _UNSEEN_THRESHOLD:
                shift = _CHOLESKY_SHIFT - min(np.linalg.eigvalsh(unseen)[0], 0.0)
                normals = _as_real(normals) if source in self.ordinary else normals
                z[columns] += np.linalg.cholesky(unseen + shift * np.eye(len(unseen))) @ normals
        return z

    def paths(self, operators: Operators, bases: TimeBases) -> NoisePaths:
        variables = data_variables(operators)
        return NoisePaths(self.increments, _by_variable(variables, self.values(variables, bases.modes(variables))))


def on_other_grid(increments: Array, times: Array, others: Array) -> Array:
    """The increments between the times `others` of the paths that are linear between `times`, and still after them."""
    paths = np.concatenate([np.zeros_like(increments[:1]), np.cumsum(increments, axis=0)])
    step = np.clip(np.searchsorted(times, others, side="right") - 1, 0, len(increments) - 1)
    fraction = np.minimum((others - times[step]) / np.diff(times)[step], 1.0)
    return np.diff(paths[step] + fraction[:, None, None] * increments[step], axis=0)
