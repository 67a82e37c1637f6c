"""Random drives for probes: in the kept variables only, or with the whole law of the noises."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.time_bases import Basis, TimeBases, term_rows
from fechaos.stepping.pathwise import Drive, apply_real, complex_normals
from fechaos.stepping.system import System
from fechaos.support.types import Array


@dataclass(frozen=True)
class Tilt:
    """A law in which some independent variables of `basis`, of the given terms, have a larger variance."""

    terms: Array
    basis: Basis
    variances: Array

    def values(self, increments: Array) -> Array:
        return np.einsum("vs,svp->vp", self.basis.weights, increments[:, self.terms])

    def apply(self, increments: Array) -> None:
        """Turn draws from the plain law into draws from this one, in place."""
        shifts = (np.sqrt(self.variances)[:, None] - 1) * self.values(increments)
        for term, integrals, shift in zip(self.terms, self.basis.integrals, shifts, strict=True):
            increments[:, term] += np.outer(integrals, shift)

    def log_density(self, increments: Array) -> Array:
        """Relative to the plain law."""
        return (1 - 1 / self.variances) @ np.abs(self.values(increments)) ** 2 - np.log(self.variances).sum()


def drive_of(variables: Array, basis: Basis, z: Array, term_count: int) -> Drive:
    """The drive for values `z` of some variables, all others being zero."""
    increments = np.zeros((basis.integrals.shape[1], term_count, z.shape[1]), complex)
    for term, rows in term_rows(variables).items():
        increments[:, term] = apply_real(basis.integrals[rows].T, z[rows])
    return Drive(increments, dict(zip(map(tuple, variables.tolist()), z, strict=True)))


def data_variables(system: System) -> Array:
    """The modes of each term, from 0 to the last that `Expansion` data use."""
    pairs = {(term, lower) for index in system.data_indices for term, mode in index for lower in range(mode + 1)}
    return np.array(sorted(pairs), dtype=np.int64).reshape(-1, 2)


class Ensemble:
    """Complex increments with the covariance of the noises, drawn from `tilts` in turn and from the plain law.

    High degrees have heavy tails, which the tilts reach. `weights` undo them, and are at most the number of laws.
    """

    def __init__(self, run: Discretisation, term_count: int, count: int, seed: list[int], tilts: list[Tilt]) -> None:
        self._seed = seed
        rng = np.random.default_rng(seed)
        self.increments = np.empty((len(run.grid) - 1, term_count, count), complex)
        for term in range(term_count):
            self.increments.view(float)[:, term] = run.increments(term).sample(rng, 2 * count) / np.sqrt(2)
        laws = len(tilts) + 1
        for number, tilt in enumerate(tilts, 1):
            tilt.apply(self.increments[:, :, number::laws])
        shares = np.bincount(np.arange(count) % laws, minlength=laws) / count
        densities = [np.zeros(count), *(tilt.log_density(self.increments) for tilt in tilts)]
        self.weights = np.exp(-logsumexp(densities, b=shares[:, None], axis=0))

    def values(self, variables: Array, basis: Basis) -> Array:
        """z for each variable, shape (variables, probes)."""
        z = np.zeros((len(variables), self.increments.shape[2]), complex)
        for term, rows in term_rows(variables).items():
            if term < self.increments.shape[1]:
                z[rows] = apply_real(basis.weights[rows], self.increments[:, term])
            # The increments on a grid tell most of a cosine's variable, but not all.
            seen = basis.weights[rows] @ basis.integrals[rows].T * (term < self.increments.shape[1])
            unseen = np.eye(len(seen)) - (seen + seen.T) / 2
            if np.abs(unseen).max() > 1e-9:
                shift = 1e-12 - min(np.linalg.eigvalsh(unseen)[0], 0.0)
                normals = complex_normals(np.random.default_rng([*self._seed, term + 1]), *z[rows].shape)
                z[rows] += np.linalg.cholesky(unseen + shift * np.eye(len(seen))) @ normals
        return z

    def drive(self, system: System, bases: TimeBases) -> Drive:
        variables = data_variables(system)
        z = self.values(variables, bases.basis(variables))
        return Drive(self.increments, dict(zip(map(tuple, variables.tolist()), z, strict=True)))
