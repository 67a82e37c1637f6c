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
from fechaos.results.sampling.time_modes import TimeModes
from fechaos.support.chunks import chunks
from fechaos.support.types import Array

_ROUNDING_EIGENVALUE = 1e-12  # of the largest. The root of a smaller one would magnify mere rounding.


class JointLaw:
    """The variables, which belong to `terms`, of all the saved `times`."""

    def __init__(self, time_modes: TimeModes, terms: Array, times: Array) -> None:
        positions, self._expansion = time_modes.expansions()
        self._shape = (len(positions), len(terms))
        self._roots: list[tuple[Array, Array]] = []
        if len(positions) == 1:
            return
        by_term = {int(term): np.flatnonzero(terms == term) for term in np.unique(terms)}
        if time_modes.one_grid:
            expansions = [time_modes.modes[position] for position in positions]
            covariances = (_covariance(expansions, columns) for columns in by_term.values())
        else:
            path = SharedPath(time_modes, times)
            averages = [path.averages(position) for position in positions]
            covariances = (
                _shared_covariance(path.increments(term), averages, columns) for term, columns in by_term.items()
            )
        for columns, covariance in zip(by_term.values(), covariances, strict=True):
            self._roots.append((columns, _joint_root(covariance, len(columns))))

    def draw(self, positions: list[int], count: int, seed: int, width: int) -> Iterator[Array]:
        """Chunks (positions, variables, samples), small enough for the caller to hold `width` numbers for each."""
        generator = np.random.default_rng(seed)
        for part in chunks(count, max(len(positions) * width, self._shape[0] * self._shape[1])):
            # A sample's normals are consecutive in the stream, so chunking does not change them.
            normals = generator.standard_normal((part.stop - part.start, *self._shape))
            values = np.tile(normals[:, 0].T, (len(positions), 1, 1))
            for columns, root in self._roots:
                shared = normals[:, :, columns].reshape(len(normals), -1).T
                values[:, columns] = root[self._expansion[positions]] @ shared
            yield values


def _covariance(expansions: Sequence[Modes], columns: Array) -> Array:
    """The covariance of the variables `columns` of expansions on one grid."""
    weights = np.hstack([modes.weights[:, columns] for modes in expansions])
    integrals = np.hstack([modes.integrals[:, columns] for modes in expansions])
    return weights.T @ integrals


def _shared_covariance(increments: Increments, averages: Sequence[Array], columns: Array) -> Array:
    """The covariance between different expansions' variables `columns`, from their weights on the shared grid."""
    found = loadings(increments, [average[:, columns] for average in averages])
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
