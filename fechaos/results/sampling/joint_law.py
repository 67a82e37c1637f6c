"""Draws the variables of a few saved times from their joint normal law, so that one seed is one path of the noise.

One term's variables at the saved times i and j have the covariance C_ij = W_iᵀ D W_j, where W are their weights and D
is the covariance of the noise's increments. With z standard normal, those of time j are its rows of C^(1/2) z.
A sample then takes one normal for each variable and saved time, however many steps there are. The root is cubic in
the number of saved times.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fechaos.noise.adapted import Modes
from fechaos.noise.increments import Increments
from fechaos.results.sampling.shared_path import SharedPath, loadings
from fechaos.results.sampling.time_modes import Variables
from fechaos.support.chunks import chunks
from fechaos.support.types import Array

_ROUNDING_EIGENVALUE = 1e-12  # of the largest. The root of a smaller one would magnify mere rounding.


class JointLaw:
    """The variables, which belong to `terms`, of all the saved `times`."""

    def __init__(self, variables: Variables, terms: Array, times: Array) -> None:
        positions, self._expansion = variables.expansions()
        self._shape = (len(positions), len(terms))
        self._roots: list[tuple[Array, Array]] = []
        if len(positions) == 1:
            return
        owns = {int(term): np.flatnonzero(terms == term) for term in np.unique(terms)}
        if variables.one_grid:
            expansions = [variables.modes[position] for position in positions]
            covariances = (_covariance(expansions, own) for own in owns.values())
        else:
            path = SharedPath(variables, times)
            averages = [path.averages(position) for position in positions]
            covariances = (_shared_covariance(path.increments(term), averages, own) for term, own in owns.items())
        for own, covariance in zip(owns.values(), covariances, strict=True):
            self._roots.append((own, _joint_root(covariance, len(own))))

    def draw(self, position: int, count: int, seed: int, width: int) -> Iterator[Array]:
        """Chunks (variables, samples), small enough for the caller to hold `width` numbers for each sample."""
        generator = np.random.default_rng(seed)
        for part in chunks(count, max(width, self._shape[0] * self._shape[1])):
            # A sample's normals are consecutive in the stream, so chunking does not change them.
            normals = generator.standard_normal((part.stop - part.start, *self._shape))
            values = normals[:, 0].T.copy()
            for own, root in self._roots:
                values[own] = root[self._expansion[position]] @ normals[:, :, own].reshape(len(normals), -1).T
            yield values


def _covariance(expansions: Sequence[Modes], own: Array) -> Array:
    """The covariance of the variables `own` of expansions on one grid."""
    weights = np.hstack([modes.weights[:, own] for modes in expansions])
    integrals = np.hstack([modes.integrals[:, own] for modes in expansions])
    return weights.T @ integrals


def _shared_covariance(increments: Increments, averages: Sequence[Array], own: Array) -> Array:
    """The covariance between different expansions' variables `own`, from their weights on the shared grid."""
    found = loadings(increments, [average[:, own] for average in averages])
    weights = np.hstack([each.shared for each in found])
    return weights.T @ increments.dot(weights)


def _joint_root(covariance: Array, size: int) -> Array:
    """For each expansion of `size` variables, orthonormal rows that turn shared normals into them."""
    covariance = (covariance + covariance.T) / 2
    for start in range(0, len(covariance), size):
        covariance[start : start + size, start : start + size] = np.eye(size)
    # The symmetric root is unique, so samples do not depend on which eigenvectors LAPACK picks.
    values, vectors = np.linalg.eigh(covariance)
    kept = values > _ROUNDING_EIGENVALUE * values[-1]
    root = (vectors[:, kept] * np.sqrt(values[kept])) @ vectors[:, kept].T
    left, _, right = np.linalg.svd(root.reshape(-1, size, len(root)), full_matrices=False)
    return left @ right
